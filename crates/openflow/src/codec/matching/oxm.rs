//! NXM and OXM: a field, its value and perhaps a mask, as one entry.

use std::sync::LazyLock;

use flow::field::Code;
use flow::slot::{self, VLAN_PRESENT};
use flow::{Field, Match, Narrow, Prerequisite, Tlv, Version, Wide};

use crate::Result;
use crate::check::ensure;
use crate::codec::bytes::{Put, Reader};
use crate::error::Error;

/// Class and number of the pseudo-field by which Nicira messages filter on cookies.
pub const COOKIE: (u16, u8) = (1, 30);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strictness {
    Strict,
    /// As strict, but a fixed-size match keeps the terms that lack their prerequisites.
    Verbatim,
    /// Skips unknown fields, as suits the metadata of a packet-in.
    Loose,
}

pub struct CookieFilter<'a> {
    pub value: &'a mut u64,
    pub mask: &'a mut u64,
}

impl CookieFilter<'_> {
    pub fn write(self, out: &mut Vec<u8>) {
        let ((class, number), value) = (COOKIE, *self.value & *self.mask);
        match *self.mask {
            0 => {}
            u64::MAX => _ = out.put(class).put(number << 1).put(8u8).put(value),
            mask => _ = out.put(class).put(number << 1 | 1).put(16u8).put(value).put(mask),
        }
    }
}

/// The header of an entry.
pub struct EntryHeader {
    id: (u16, u8),
    experimenter: u32,
    pub has_mask: bool,
    /// The length of the value and the mask.
    len: usize,
}

impl EntryHeader {
    #[inline]
    pub fn read(reader: &mut Reader) -> Result<Self> {
        let [high, low, number, len] = reader.array()?;
        let (class, mut len) = (u16::from_be_bytes([high, low]), usize::from(len));
        let mut experimenter = 0;
        if class == Code::EXPERIMENTER {
            experimenter = reader.get()?;
            len = len.checked_sub(4).ok_or(reader.short)?;
        }
        Ok(Self { id: (class, number >> 1), experimenter, has_mask: number & 1 != 0, len })
    }

    /// The field, if it is known and the length suits it.
    #[inline]
    pub fn field(&self) -> Option<Field> {
        Field::from_code(self.id.0, self.id.1, self.experimenter).filter(|field| {
            let bytes = self.len >> u8::from(self.has_mask);
            let is_shortened = field.tlv_index().is_some() && bytes <= Wide::BYTES;
            self.holds(if is_shortened { bytes } else { field.info().bytes })
        })
    }

    /// Whether there is such a field, whatever the length.
    pub fn is_known(&self) -> bool {
        Field::from_code(self.id.0, self.id.1, self.experimenter).is_some()
    }

    fn holds(&self, bytes: usize) -> bool {
        self.len == bytes << u8::from(self.has_mask)
    }

    /// Reads the value and mask of a known field. Without a mask, `exact` is returned for it.
    #[inline]
    pub fn payload(&self, reader: &mut Reader, exact: u128) -> Result<(u128, u128)> {
        let bytes = self.len >> u8::from(self.has_mask);
        Ok((reader.wide(bytes)?, if self.has_mask { reader.wide(bytes)? } else { exact }))
    }

    /// Reads the value and mask of a `tun_metadata` field. An empty entry is about no bit.
    pub fn tlv(&self, reader: &mut Reader, index: u8) -> Result<Tlv> {
        let bytes = self.len >> u8::from(self.has_mask);
        let mut next = || Wide::from_bytes(reader.take(bytes)?).ok_or(Error::OFPBMC_BAD_LEN);
        let value = next()?;
        let mask = if self.has_mask || bytes == 0 { next()? } else { Wide::ONES };
        let tlv = Tlv::new(index, &value, mask);
        ensure(tlv.value == value, Error::OFPBMC_BAD_WILDCARDS).map(|()| tlv)
    }
}

pub fn write_tlv<'a>(tlv: &Tlv, out: &'a mut Vec<u8>) -> &'a mut Vec<u8> {
    let (len, has_mask) = (tlv.wire_len(), !tlv.is_exact() && tlv.mask != Wide::ZERO);
    write_header(Field::tlv(tlv.index), Version::V10, has_mask, out);
    out.pop();
    out.push(len.narrow::<u8>() << u8::from(has_mask));
    out.extend_from_slice(tlv.value.low_bytes(len));
    out.extend_from_slice(tlv.mask.low_bytes(if has_mask { len } else { 0 }));
    out
}

/// Appends the header that `version` uses for `field`; nothing if OpenFlow cannot name the field.
pub fn write_header(field: Field, version: Version, has_mask: bool, out: &mut Vec<u8>) {
    let Some(code) = field.code(version) else { return };
    let len = (field.info().bytes << u8::from(has_mask)).narrow::<u8>();
    out.put(code.class).put(code.number << 1 | u8::from(has_mask));
    match code.experimenter {
        0 => out.put(len),
        experimenter => out.put(len + 4).put(experimenter),
    };
}

pub fn write_entry(field: Field, value: u128, mask: u128, version: Version, out: &mut Vec<u8>) {
    let (has_mask, bytes) = (mask != field.exact_mask(), field.info().bytes);
    write_header(field, version, has_mask, out);
    out.wide(value, bytes).wide(mask, if has_mask { bytes } else { 0 });
}

#[inline]
pub fn read_match(
    mut entries: Reader,
    matching: &mut Match,
    mut cookie: Option<CookieFilter>,
    strictness: Strictness,
) -> Result<()> {
    while !entries.rest.is_empty() {
        let header = EntryHeader::read(&mut entries)?;
        let mut payload = Reader::new(entries.take(header.len)?, entries.short);
        match (header.field(), &mut cookie) {
            (Some(field), _) if let Some(index) = field.tlv_index() => {
                ensure(matching.tlvs.get(index).is_none(), Error::OFPBMC_DUP_FIELD)?;
                matching.tlvs.merge(&header.tlv(&mut payload, index)?);
            }
            (Some(field), _) => {
                let (value, mask) = header.payload(&mut payload, field.exact_mask())?;
                add_term(matching, field, value, mask, strictness)?;
            }
            (None, Some(cookie)) if header.id == COOKIE && header.holds(8) => {
                ensure(*cookie.mask == 0, Error::OFPBMC_DUP_FIELD)?;
                let (value, mask) = header.payload(&mut payload, u128::MAX)?;
                (*cookie.value, *cookie.mask) = (value.narrow::<u64>(), mask.low::<u64>());
            }
            // Some senders count a match's padding in its length.
            _ if header.id == (0, 0) && header.len == 0 => {}
            _ => ensure(strictness == Strictness::Loose, Error::OFPBMC_BAD_FIELD)?,
        }
    }
    matching.imply_ethernet();
    let is_sound = Prerequisite::Ethernet.holds(&matching.value) || !matching.has_ethernet_terms();
    ensure(is_sound || strictness == Strictness::Loose, Error::OFPBMC_BAD_PREREQ)
}

#[inline]
fn add_term(
    matching: &mut Match,
    field: Field,
    value: u128,
    mask: u128,
    strictness: Strictness,
) -> Result<()> {
    ensure(value & !mask == 0, Error::OFPBMC_BAD_WILDCARDS)?;
    ensure(
        field.info().maskable || mask == 0 || mask == field.exact_mask(),
        Error::OFPBMC_BAD_MASK,
    )?;
    ensure(field.is_valid(value), Error::OFPBMC_BAD_VALUE)?;
    let is_present = strictness == Strictness::Loose || field.is_present(&matching.value);
    ensure(is_present, Error::OFPBMC_BAD_PREREQ)?;
    ensure(field.get_mask(&matching.mask) == 0, Error::OFPBMC_DUP_FIELD)?;
    if mask != 0 {
        field.require(matching, value, mask);
    }
    Ok(())
}

/// The order in which OVS sends fields, without the registers from 16 on and with them.
static WIRE_ORDER: LazyLock<[Vec<Field>; 2]> = LazyLock::new(|| {
    let all = in_wire_order();
    [all.iter().copied().filter(|field| !field.is_high_register()).collect(), all]
});

/// Each comes after its prerequisites.
fn in_wire_order() -> Vec<Field> {
    use Field::*;
    let mut fields: Vec<_> =
        Field::ALL.iter().copied().filter(|it| it.tlv_index().is_none()).collect();
    fields.sort_by_key(|field| match field {
        PacketType => 0,
        DpHash | RecircId | ConjId | InPort | InPortOxm | ActsetOutput => 1,
        _ if !field.is_metadata() => 2,
        _ if field.name().starts_with("tun_") => 3,
        _ if (Reg0..=Xxreg7).contains(field) => 4,
        Metadata => 6,
        _ => 5,
    });
    fields
}

/// Appends the entries of a match: NXM for OpenFlow 1.0 and 1.1, and OXM after that.
pub fn write_match(matching: &Match, version: Version, out: &mut Vec<u8>) {
    let is_oxm = version >= Version::V12;
    let splits_vlan = is_oxm && vlan_fits_oxm(matching);
    for &field in &WIRE_ORDER[usize::from(matching.mask.has_high_registers())] {
        let mask = field.get_mask(&matching.mask);
        // Where several fields cover the same bits, one of them is chosen.
        let is_chosen = || match field {
            Field::InPort | Field::NwTos => !is_oxm,
            Field::InPortOxm | Field::IpDscp => is_oxm,
            Field::VlanTci => !splits_vlan,
            Field::VlanVid | Field::VlanPcp => splits_vlan,
            _ if (Field::Reg0..=Field::Reg31).contains(&field) => version < Version::V15,
            _ if (Field::Xreg0..=Field::Xreg15).contains(&field) => version >= Version::V15,
            _ => !(Field::Xxreg0..=Field::Xxreg7).contains(&field) && field.code(version).is_some(),
        };
        if mask != 0 && is_chosen() && field.is_present(&matching.value) {
            write_entry(field, field.get(&matching.value), mask, version, out);
        }
    }
    matching.tlvs.iter().for_each(|tlv| _ = write_tlv(tlv, out));
}

/// OXM can match a priority only exactly, and only in a tag that is known to be there.
fn vlan_fits_oxm(matching: &Match) -> bool {
    let tci = matching.value.get(slot::VLAN_TCI).narrow::<u16>();
    match matching.mask.get(slot::VLAN_TCI).narrow::<u16>() {
        0..0x2000 => true,
        mask if mask & VLAN_PRESENT != 0 && tci == 0 => true,
        mask => mask >> 13 == 7 && tci & VLAN_PRESENT != 0,
    }
}
