//! The `tun_metadata` fields, which hold Geneve options.
//!
//! Each may be 124 bytes long, so they are kept beside a [`Key`](crate::Key) rather than in it, and
//! cost nothing where they are not used.

use std::fmt;

use crate::field::low_bits;
use crate::matching::Term;
use crate::narrow::Narrow;
use crate::text::{HexBytes, parse_integer};

/// How many `tun_metadata` fields there are.
pub const TLV_FIELDS: u8 = 64;

/// A number as wide as the longest option, in network byte order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Wide(pub [u8; Wide::BYTES]);

impl Wide {
    pub const BYTES: usize = 124;
    pub const ZERO: Self = Self([0; Self::BYTES]);
    pub const ONES: Self = Self([0xff; Self::BYTES]);

    /// None if there are too many bytes.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut wide = Self::ZERO;
        wide.0[Self::BYTES.checked_sub(bytes.len())?..].copy_from_slice(bytes);
        Some(wide)
    }

    /// Reads a number as [`parse_integer`] does, or a longer one in hexadecimal.
    pub fn parse(text: &str) -> Option<Self> {
        if let Some(number) = parse_integer::<u128>(text) {
            return Some(number.into());
        }
        let digits = text.strip_prefix("0x").or(text.strip_prefix("0X"))?.trim_start_matches('0');
        let padding = "0".repeat(digits.len() % 2);
        let bytes = crate::text::parse_hex_bytes(&format!("{padding}{digits}"))?;
        Self::from_bytes(&bytes).filter(|_| bytes.len() > 16)
    }

    /// The low `len` bytes.
    pub fn low_bytes(&self, len: usize) -> &[u8] {
        &self.0[Self::BYTES - len.min(Self::BYTES)..]
    }

    /// How many bytes are left without the leading zeros.
    pub fn significant(&self) -> usize {
        self.0.iter().skip_while(|byte| **byte == 0).count()
    }

    /// The bits from `offset` on, from 1 to 128 of them.
    pub fn get(&self, offset: u16, width: u16) -> u128 {
        let (above, shift) =
            (&self.0[..Self::BYTES.saturating_sub((offset / 8).into())], offset % 8);
        let (higher, window) = above.split_at(above.len().saturating_sub(16));
        let low = window.iter().fold(0, |low, byte| low << 8 | u128::from(*byte));
        let high = u128::from(higher.last().copied().unwrap_or(0));
        (low >> shift | high.unbounded_shl(128 - u32::from(shift))) & low_bits(width.into())
    }

    /// Stores the low `width` bits of `value`, at most 128, from `offset` on.
    pub fn set(&mut self, offset: u16, width: u16, value: u128) {
        for bit in 0..usize::from(width) {
            let at = usize::from(offset) + bit;
            if let Some(byte) = (Self::BYTES - 1).checked_sub(at / 8).map(|at| &mut self.0[at]) {
                *byte = *byte & !(1 << (at % 8)) | u8::from(value >> bit & 1 != 0) << (at % 8);
            }
        }
    }

    /// Copies `width` bits, of any number, from `source` at `from` to here at `to`.
    pub fn copy(&mut self, to: u16, source: &Self, from: u16, width: u16) {
        for done in (0..width).step_by(128) {
            let part = (width - done).min(128);
            self.set(to + done, part, source.get(from + done, part));
        }
    }

    /// Whether no bit beyond the low `width` is set.
    pub fn fits(&self, width: u16) -> bool {
        let whole = usize::from(width / 8);
        let spare = self.0[..Self::BYTES - whole.min(Self::BYTES)].split_last();
        spare.is_none_or(|(partial, above)| {
            above.iter().all(|byte| *byte == 0)
                && u128::from(*partial) <= low_bits(u32::from(width % 8) + 1) >> 1
        })
    }

    pub fn combine(&self, other: &Self, op: impl Fn(u8, u8) -> u8) -> Self {
        Self(std::array::from_fn(|i| op(self.0[i], other.0[i])))
    }
}

impl From<u128> for Wide {
    fn from(number: u128) -> Self {
        let mut wide = Self::ZERO;
        wide.0[Self::BYTES - 16..].copy_from_slice(&number.to_be_bytes());
        wide
    }
}

impl fmt::Display for Wide {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [first, rest @ ..] = self.low_bytes(self.significant()) else {
            return f.write_str("0");
        };
        write!(f, "{first:#x}{}", HexBytes(rest))
    }
}

/// Some bits of one field. As a match with an empty mask, it asks only that the option be there.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Tlv {
    pub index: u8,
    /// Zero outside `mask`.
    pub value: Wide,
    pub mask: Wide,
}

impl Tlv {
    pub fn new(index: u8, value: &Wide, mask: Wide) -> Self {
        Self { index, value: value.combine(&mask, |value, mask| value & mask), mask }
    }

    pub fn exact(index: u8, value: Wide) -> Self {
        Self { index, value, mask: Wide::ONES }
    }

    /// The low `width` bits of `value`, placed at `offset`.
    pub fn run(index: u8, offset: u16, width: u16, value: &Wide) -> Self {
        let mut run = Self { index, value: Wide::ZERO, mask: Wide::ZERO };
        run.value.copy(offset, value, 0, width);
        run.mask.copy(offset, &Wide::ONES, 0, width);
        run
    }

    pub fn is_exact(&self) -> bool {
        self.mask == Wide::ONES
    }

    /// The fewest bytes that hold the value and any mask.
    pub fn wire_len(&self) -> usize {
        if self.is_exact() { self.value.significant().max(1) } else { self.mask.significant() }
    }

    /// Whether the two agree in the bits that both have.
    fn agrees(&self, other: &Self) -> bool {
        Self::new(0, &self.value, other.mask).value == Self::new(0, &other.value, self.mask).value
    }
}

/// Some of the fields, by ascending index: the options of a packet, or what a match asks of them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tlvs(Vec<Tlv>);

impl Tlvs {
    pub const NONE: Self = Self(Vec::new());

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Tlv> {
        self.0.iter()
    }

    pub fn get(&self, index: u8) -> Option<&Tlv> {
        self.0.iter().find(|tlv| tlv.index == index)
    }

    /// Lays the bits of `new` over those that its field has.
    pub fn merge(&mut self, new: &Tlv) {
        match self.0.binary_search_by_key(&new.index, |tlv| tlv.index) {
            Ok(at) => {
                let old = &mut self.0[at];
                let kept = old.value.combine(&new.mask, |value, mask| value & !mask);
                old.value = kept.combine(&new.value, |kept, new| kept | new);
                old.mask = old.mask.combine(&new.mask, |old, new| old | new);
            }
            Err(at) => self.0.insert(at, new.clone()),
        }
    }

    /// Writes to an option of a packet. If it was not there, its other bits are zero.
    pub fn write(&mut self, new: &Tlv) {
        if self.get(new.index).is_none() {
            self.merge(&Tlv::exact(new.index, Wide::ZERO));
        }
        self.merge(new);
    }

    pub fn remove(&mut self, index: u8) {
        self.0.retain(|tlv| tlv.index != index);
    }

    /// Whether all options that satisfy `other` satisfy `self`; so also whether a packet does.
    pub fn covers(&self, other: &Self) -> bool {
        self.iter().all(|ours| {
            other.get(ours.index).is_some_and(|theirs| {
                ours.agrees(theirs) && Tlv::new(0, &ours.mask, theirs.mask).value == ours.mask
            })
        })
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.iter().all(|ours| other.get(ours.index).is_none_or(|theirs| ours.agrees(theirs)))
    }

    /// For each field, a term with its index and then sixteen with its bits.
    pub(crate) fn pack(&self) -> impl Iterator<Item = Term> {
        self.iter().flat_map(|tlv| {
            let words = (0..16).map(|word| {
                let [value, mask] = [&tlv.value, &tlv.mask].map(|bits| bits.get(64 * word, 64));
                Term { value: value.low::<u64>(), mask: mask.low::<u64>() }
            });
            [Term { value: tlv.index.into(), mask: 0 }].into_iter().chain(words)
        })
    }

    pub(crate) fn unpack(terms: &[Term]) -> Self {
        let unpack = |[first, words @ ..]: &[Term; 17]| {
            let mut tlv =
                Tlv { index: first.value.narrow::<u8>(), value: Wide::ZERO, mask: Wide::ZERO };
            for (word, term) in (0..).zip(words).filter(|(_, term)| term.mask != 0) {
                tlv.value.set(64 * word, 64, term.value.into());
                tlv.mask.set(64 * word, 64, term.mask.into());
            }
            tlv
        };
        Self(terms.as_chunks().0.iter().map(unpack).collect())
    }
}
