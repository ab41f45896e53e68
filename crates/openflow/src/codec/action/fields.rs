//! The actions that write and copy fields, and the ways in which actions name a field.

use flow::Version::{self, V10, V12, V15};
use flow::field::low_bits;
use flow::slot::VLAN_PRESENT;
use flow::{Action, Field, Narrow, SetField, Subfield, Tlv};

use super::{nicira, nx, standard};
use crate::Result;
use crate::check::ensure;
use crate::codec::bytes::{Put, Reader};
use crate::codec::matching::oxm::{self, EntryHeader};
use crate::error::Error;

pub fn read_field(body: &mut Reader) -> Result<Field> {
    let header = EntryHeader::read(body)?;
    header.field().filter(|_| !header.has_mask).ok_or(Error::OFPBMC_BAD_FIELD)
}

/// Reads a header where there is no room for an experimenter.
pub fn read_short_field(body: &mut Reader) -> Result<Field> {
    read_field(&mut Reader::new(body.take(4)?, Error::OFPBMC_BAD_FIELD))
}

pub fn with_header(out: &mut Vec<u8>, field: Field) -> &mut Vec<u8> {
    oxm::write_header(field, V10, false, out);
    out
}

pub fn subfield(field: Field, offset: u16, width: u16) -> Result<Subfield> {
    Subfield::new(field, offset.into(), width.into()).ok_or(Error::OFPBAC_BAD_SET_LEN)
}

/// A subfield from ten bits of offset and six of width.
pub fn unpack(packed: u16, field: Field) -> Result<Subfield> {
    subfield(field, packed >> 6, (packed & 63) + 1)
}

pub fn pack(run: Subfield) -> u16 {
    run.offset << 6 | (run.width.min(64) - 1)
}

pub fn writable(target: Subfield) -> Result<Subfield> {
    ensure(target.field.info().writable, Error::OFPBAC_BAD_SET_ARGUMENT).map(|()| target)
}

/// Takes what is left, which must be zeros.
pub fn read_zeros(body: &mut Reader) -> Result<()> {
    ensure(body.take_rest().iter().all(|byte| *byte == 0), Error::NXBRC_MUST_BE_ZERO)
}

pub fn read_load(body: &mut Reader) -> Result<Action> {
    let target = writable(unpack(body.get()?, read_short_field(body)?)?)?;
    let (Subfield { field, offset, width }, value) = (target, u128::from(body.get::<u64>()?));
    ensure(value <= low_bits(width.into()), Error::OFPBAC_BAD_ARGUMENT)?;
    Ok(match field.tlv_index() {
        Some(index) => Action::SetTlv(Box::new(Tlv::run(index, offset, width, &value.into()))),
        None => Action::SetField(SetField::load(target, value)),
    })
}

/// Whether the standard `set_field` action may do this; `load` always may.
fn is_standard_write(set: &SetField) -> bool {
    match set.field() {
        Field::InPortOxm => false,
        Field::VlanVid => set.value_and_mask().0.narrow::<u16>() & VLAN_PRESENT != 0,
        _ => true,
    }
}

pub fn read_set_field(body: &mut Reader, version: Version) -> Result<Action> {
    match read_write(body, version >= V15)? {
        Action::SetField(set) if !is_standard_write(&set) => Err(Error::OFPBAC_BAD_SET_ARGUMENT),
        action => Ok(action),
    }
}

pub fn read_write(body: &mut Reader, may_mask: bool) -> Result<Action> {
    body.short = Error::OFPBAC_BAD_SET_LEN;
    let header = EntryHeader::read(body)?;
    let unknown =
        if header.is_known() { Error::OFPBAC_BAD_SET_LEN } else { Error::OFPBAC_BAD_SET_TYPE };
    let field = header.field().ok_or(unknown)?;
    ensure(may_mask || !header.has_mask, Error::OFPBAC_BAD_SET_MASK)?;
    let action = if let Some(index) = field.tlv_index() {
        Action::SetTlv(Box::new(header.tlv(body, index)?))
    } else {
        let (value, mask) = header.payload(body, field.exact_mask())?;
        let is_valid = field.info().writable && field.is_valid(value) && value & !mask == 0;
        ensure(is_valid, Error::OFPBAC_BAD_SET_ARGUMENT)?;
        Action::SetField(SetField::new(field, value, mask, false))
    };
    read_zeros(body).map(|()| action).map_err(|_| Error::OFPBAC_BAD_SET_ARGUMENT)
}

pub fn write_set_field(set: &SetField, version: Version, out: &mut Vec<u8>) {
    let (field, (value, mask)) = (set.field(), set.value_and_mask());
    let is_plain = !set.is_load() && mask == field.exact_mask();
    if (version >= V15 || version >= V12 && is_plain) && (is_plain || is_standard_write(set)) {
        return out.element(standard::SET_FIELD, false, |out| {
            oxm::write_entry(field, value, mask, version, out);
        });
    }
    if field.has_long_header() {
        return nicira(out, nx::LOAD2, |out| {
            oxm::write_entry(field, value, mask, V10, out);
            out
        });
    }
    for (run, value) in set.runs() {
        nicira(out, nx::LOAD, |out| with_header(out.put(pack(run)), field).put(value));
    }
}

pub fn write_set_tlv(tlv: &Tlv, version: Version, out: &mut Vec<u8>) {
    if version >= V15 || version >= V12 && tlv.is_exact() {
        standard(out, standard::SET_FIELD, |out| oxm::write_tlv(tlv, out));
    } else {
        nicira(out, nx::LOAD2, |out| oxm::write_tlv(tlv, out));
    }
}

pub fn read_move(body: &mut Reader, padding: usize) -> Result<Action> {
    let (width, from, to, _) = (body.get()?, body.get()?, body.get()?, body.take(padding)?);
    let source = subfield(read_field(body)?, from, width)?;
    let target = writable(subfield(read_field(body)?, to, width)?)?;
    read_zeros(body).map(|()| Action::Move { source, target })
}

pub fn write_move(source: Subfield, target: Subfield, version: Version, out: &mut Vec<u8>) {
    let body = |out: &mut Vec<u8>, padding, version| {
        out.put(source.width).put(source.offset).put(target.offset).zeros(padding);
        for run in [source, target] {
            oxm::write_header(run.field, version, false, out);
            // An option is said to be as long as the move needs.
            if let (Some(_), Some(len)) = (run.field.tlv_index(), out.last_mut()) {
                *len = 4 * (run.offset + run.width).div_ceil(32).narrow::<u8>();
            }
        }
    };
    if version >= V15 {
        return out.element(standard::COPY_FIELD, false, |out| body(out, 2, version));
    }
    nicira(out, nx::MOVE, |out| {
        body(out, 0, V10);
        out
    });
}
