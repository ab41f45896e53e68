//! Reading and writing fields, and runs of their bits.

use flow::action::Parsed;
use flow::field::ip_proto;
use flow::{Field, SlotBits, Subfield, Tlv, Wide, slot};
use packet::rewrite::Edit;

use super::Packet;

impl Packet {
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
            self.edit_at_once(edit, |this| this.fields.write(bits.slot, new));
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

    pub fn write_wide(&mut self, target: Subfield, value: &Wide) {
        let Subfield { field, offset, width } = target;
        match field.tlv_index() {
            None => self.write_bits(target, value.get(0, width)),
            Some(index) => self.fields.now.tlvs.write(&Tlv::run(index, offset, width, value)),
        }
    }

    pub fn set_port_number(&mut self, slot: flow::Slot, port: u16) {
        let has_ports = matches!(
            self.fields.read(slot::NW_PROTO) as u8,
            ip_proto::TCP | ip_proto::UDP | ip_proto::SCTP
        );
        if has_ports
            && self.fields.has(Field::NwTtl)
            && self.fields.read_masked(slot::NW_FRAG, slot::FRAG_LATER.into()) == 0
        {
            self.fields.write(slot, port);
        }
    }

    pub fn set_in_tag(&mut self, field: Field, value: u128, push: bool) {
        if push || self.fields.vlans()[0].is_present() {
            self.set(field, value);
        }
    }

    pub fn ttl(&mut self, field: Field) -> Option<u128> {
        self.fields.has(field).then(|| self.fields.read_subfield(flow::Subfield::whole(field)))
    }

    pub fn decrement(&mut self, field: Field) {
        if let Some(ttl) = self.ttl(field) {
            self.set(field, ttl.saturating_sub(1));
        }
    }
}
