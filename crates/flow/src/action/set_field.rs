//! `set_field` and `load`.

use crate::field::{Field, SlotBits, Subfield};
use crate::narrow::Narrow;

/// A write to some bits of a field: `set_field` or `load`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SetField(Write);

/// Only writes beyond bit 63 pay for an allocation.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Write {
    Narrow { field: Field, load: bool, value: u64, mask: u64 },
    Wide { field: Field, load: bool, value_and_mask: Box<(u128, u128)> },
}

impl SetField {
    /// `load` only picks the spelling, in text and on the wire.
    #[inline]
    pub fn new(field: Field, value: u128, mask: u128, load: bool) -> Self {
        let mask = mask & field.exact_mask();
        let value = value & mask;
        Self(match u64::try_from(mask) {
            Ok(mask) => Write::Narrow { field, load, value: value.low::<u64>(), mask },
            Err(_) => Write::Wide { field, load, value_and_mask: Box::new((value, mask)) },
        })
    }

    pub fn whole(field: Field, value: u128) -> Self {
        Self::new(field, value, u128::MAX, false)
    }

    #[inline]
    pub fn load(target: Subfield, value: u128) -> Self {
        Self::new(target.field, value << target.offset, target.mask(), true)
    }

    #[inline]
    pub fn field(&self) -> Field {
        let (Write::Narrow { field, .. } | Write::Wide { field, .. }) = self.0;
        field
    }

    pub fn is_load(&self) -> bool {
        let (Write::Narrow { load, .. } | Write::Wide { load, .. }) = self.0;
        load
    }

    #[inline]
    pub fn value_and_mask(&self) -> (u128, u128) {
        match &self.0 {
            Write::Narrow { value, mask, .. } => ((*value).into(), (*mask).into()),
            Write::Wide { value_and_mask, .. } => **value_and_mask,
        }
    }

    /// What the action does to a key that has the field.
    #[inline]
    pub fn slot_bits(&self) -> SlotBits {
        let (value, mask) = self.value_and_mask();
        self.field().slot_bits(value, mask)
    }

    /// The write as a series of loads, each of at most 64 adjacent bits.
    pub fn runs(&self) -> impl Iterator<Item = (Subfield, u64)> {
        let (field, (value, mask)) = (self.field(), self.value_and_mask());
        let mut left = mask & crate::field::low_bits(field.info().bits);
        std::iter::from_fn(move || {
            let offset = (left != 0).then(|| left.trailing_zeros())?;
            let run = Subfield::new(field, offset, (left >> offset).trailing_ones().min(64))?;
            left &= !run.mask();
            Some((run, ((value & run.mask()) >> offset).low::<u64>()))
        })
    }
}
