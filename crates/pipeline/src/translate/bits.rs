//! Reading and writing runs of bits: `set_field`, `move`, `push` and `pop`.

use flow::action::Parsed;
use flow::text::ValueText;
use flow::{Field, SlotBits, Subfield, Tlv, Wide, slot};
use packet::DropReason;
use packet::rewrite::Edit;

use super::trace::Kind;
use super::walk::{Flow, Walk};

const MAX_STACK_BYTES: usize = 1 << 16;

/// Each entry is its bytes and then their number.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Stack(Vec<u8>);

impl Stack {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Of a longer entry, only the last [`Wide::BYTES`] are kept.
    pub fn push(&mut self, bytes: &[u8]) {
        let bytes = &bytes[bytes.len().saturating_sub(Wide::BYTES)..];
        self.0.extend_from_slice(bytes);
        self.0.push(bytes.len() as u8);
    }

    fn pop(&mut self) -> Option<Wide> {
        let len = self.0.pop()?;
        Wide::from_bytes(self.0.drain(self.0.len() - usize::from(len)..).as_slice())
    }

    /// From the bottom up.
    pub fn entries(&self) -> Vec<Box<[u8]>> {
        let (mut entries, mut rest) = (Vec::new(), &self.0[..]);
        while let Some((len, below)) = rest.split_last() {
            let entry;
            (rest, entry) = below.split_at(below.len() - usize::from(*len));
            entries.push(entry.into());
        }
        entries.reverse();
        entries
    }
}

impl Walk<'_> {
    /// Writes to `field` if the packet has it.
    #[inline]
    pub fn write_field(&mut self, field: Field, bits: SlotBits) {
        if matches!(field, Field::EthType | Field::NwProto) {
            self.retype(field, bits);
        } else {
            self.fields.write_field(field, bits);
        }
    }

    pub fn set(&mut self, field: Field, value: u128) {
        self.write_field(field, field.slot_bits(value, u128::MAX));
    }

    /// Gives the bytes behind a header another meaning, which only another pass can find.
    #[cold]
    fn retype(&mut self, field: Field, bits: SlotBits) {
        if !self.fields.has(field) {
            return;
        }
        let old = self.fields.read(bits.slot);
        let new = old & !bits.mask | bits.value;
        if new != old {
            let is_link = bits.slot == slot::ETH_TYPE;
            let edit = if is_link { Edit::EthType(new as u16) } else { Edit::IpProto(new as u8) };
            self.edit_at_once(edit, |walk| walk.fields.write(bits.slot, new));
            self.progress.parsed = if is_link { Parsed::Nothing } else { Parsed::Link };
        }
    }

    /// At most 128 bits. Those of an absent option are zero.
    #[inline]
    pub fn read_bits(&mut self, source: Subfield) -> u128 {
        match source.field.tlv_index() {
            None => self.fields.read_subfield(source),
            Some(_) => self.read_wide(source).get(0, 128),
        }
    }

    pub fn read_wide(&mut self, source: Subfield) -> Wide {
        let Some(index) = source.field.tlv_index() else {
            return self.fields.read_subfield(source).into();
        };
        let mut value = Wide::ZERO;
        if let Some(tlv) = self.fields.now.tlvs.get(index) {
            value.copy(0, &tlv.value, source.offset, source.width);
        }
        value
    }

    #[inline]
    pub fn write_bits(&mut self, target: Subfield, value: u128) {
        match target.field.tlv_index() {
            None => self.write_field(target.field, target.slot_bits(value)),
            Some(_) => self.write_wide(target, &value.into()),
        }
    }

    fn write_wide(&mut self, target: Subfield, value: &Wide) {
        let Subfield { field, offset, width } = target;
        match field.tlv_index() {
            None => self.write_bits(target, value.get(0, width)),
            Some(index) => self.fields.now.tlvs.write(&Tlv::run(index, offset, width, value)),
        }
    }

    pub fn move_bits(&mut self, source: Subfield, target: Subfield) {
        if !self.fields.has(source.field) {
            return;
        }
        if source.width <= 128 {
            let value = self.read_bits(source);
            self.write_bits(target, value);
        } else {
            let value = self.read_wide(source);
            self.write_wide(target, &value);
        }
        self.note_value(target);
    }

    pub fn push(&mut self, source: Subfield) -> Flow {
        if self.stack.len() >= MAX_STACK_BYTES {
            let why = "resubmits yielded over 64 kB of stack";
            return self.abort(DropReason::TooDeep, why, "Stack too deep");
        }
        let value = self.read_wide(source);
        self.stack.push(value.low_bytes(source.width.div_ceil(8).into()));
        Ok(())
    }

    pub fn pop(&mut self, target: Subfield) {
        let Some(value) = self.stack.pop() else {
            return self.note(Kind::Error, |_| "stack underflow".into());
        };
        self.write_wide(target, &value);
        self.note_value(target);
    }

    pub fn note_value(&mut self, run: Subfield) {
        if self.trace.is_none() {
            return;
        }
        // Looking must not narrow the megaflow.
        let mask = self.fields.mask;
        let value = self.read_wide(run);
        self.fields.mask = mask;
        self.note(Kind::Detail, |names| match run.field {
            field if run == Subfield::whole(field) && field.tlv_index().is_none() => {
                let (value, mask) = (value.get(0, 128), field.exact_mask());
                format!("{run} is now {}", ValueText { field, value, mask, names })
            }
            _ => format!("{run} is now {value}"),
        });
    }
}
