//! The Nicira actions that have a few fixed arguments or properties.

use flow::action::{
    Bundle, Clause, Encap, Multipath, NshProperty, ObservationId, Sample, SampleDirection,
};
use flow::{Controller, Field, Narrow, PacketInReason, PacketType, PortNo};

use super::fields::{pack, read_short_field, unpack, with_header, writable};
use super::{nicira, nx, with_bytes};
use crate::Result;
use crate::check::ensure;
use crate::codec::bytes::{Put, Reader, padding};
use crate::error::Error;

/// The properties of [`nx::CONTROLLER2`].
mod controller_property {
    pub const MAX_LEN: u16 = 0;
    pub const ID: u16 = 1;
    pub const REASON: u16 = 2;
    pub const USERDATA: u16 = 3;
    pub const PAUSE: u16 = 4;
    pub const METER: u16 = 5;
}

/// The class and the types of the properties of `encap(nsh)`.
const NSH_CLASS: u16 = 4;
const MD_TYPE: u8 = 1;
const TLV: u8 = 2;

fn read_choice<T: TryFrom<u16>>(body: &mut Reader) -> Result<T> {
    body.get::<u16>()?.try_into().map_err(|_| Error::OFPBAC_BAD_ARGUMENT)
}

fn read_reason(body: &mut Reader) -> Result<PacketInReason> {
    body.get::<u8>()?.try_into().map_err(|_| Error::NXBRC_BAD_REASON)
}

pub fn read_controller(body: &mut Reader) -> Result<Controller> {
    let (max_len, id, reason) = (body.get()?, body.get()?, read_reason(body)?);
    Ok(Controller { max_len, id, reason, ..Controller::default() })
}

pub fn read_controller2(body: &mut Reader) -> Result<Controller> {
    use controller_property::*;
    let mut controller = Controller::default();
    ensure(body.array()? == [0; 6], Error::NXBRC_MUST_BE_ZERO)?;
    body.short = Error::OFPBPC_BAD_LEN;
    while !body.rest.is_empty() {
        match body.element(true)? {
            (MAX_LEN, mut value) => controller.max_len = value.get()?,
            (ID, mut value) => controller.id = value.get()?,
            (REASON, mut value) => controller.reason = read_reason(&mut value)?,
            (USERDATA, value) => controller.userdata = value.rest.into(),
            (PAUSE, _) => controller.pause = true,
            (METER, mut value) => controller.meter = value.get()?,
            _ => return Err(Error::OFPBPC_BAD_TYPE),
        }
    }
    Ok(controller)
}

pub fn write_controller(controller: &Controller, out: &mut Vec<u8>) {
    use controller_property::*;
    let Controller { max_len, id, reason, ref userdata, pause, meter } = *controller;
    if userdata.is_empty() && !pause && meter == 0 {
        return nicira(out, nx::CONTROLLER, |out| out.put(max_len).put(id).put(reason as u8));
    }
    let properties: [(_, _, &[u8]); 6] = [
        (MAX_LEN, max_len != u16::MAX, &max_len.to_be_bytes()),
        (ID, id != 0, &id.to_be_bytes()),
        (REASON, reason != PacketInReason::Action, &[reason as u8]),
        (USERDATA, !userdata.is_empty(), userdata),
        (PAUSE, pause, &[]),
        (METER, meter != 0, &meter.to_be_bytes()),
    ];
    nicira(out, nx::CONTROLLER2, |out| {
        out.zeros(6);
        for (kind, _, value) in properties.into_iter().filter(|property| property.1) {
            out.element(kind, true, |out| out.extend_from_slice(value));
        }
        out
    });
}

pub fn read_multipath(body: &mut Reader) -> Result<Multipath> {
    let (fields, basis, _) = (read_choice(body)?, body.get()?, body.take(2)?);
    let (algorithm, max_link, argument) = (read_choice(body)?, body.get()?, body.get()?);
    let (_, packed) = (body.take(2)?, body.get()?);
    let target = writable(unpack(packed, read_short_field(body)?)?)?;
    let multipath = Multipath { fields, basis, algorithm, max_link, argument, target };
    ensure(multipath.fits_target(), Error::OFPBAC_BAD_ARGUMENT).map(|()| multipath)
}

pub fn write_multipath(it: &Multipath, out: &mut Vec<u8>) {
    nicira(out, nx::MULTIPATH, |out| {
        out.put(it.fields as u16).put(it.basis).zeros(2).put(it.algorithm as u16).put(it.max_link);
        with_header(out.put(it.argument).zeros(2).put(pack(it.target)), it.target.field)
    });
}

pub fn read_bundle(body: &mut Reader, loads: bool) -> Result<Bundle> {
    let (algorithm, fields, basis) = (read_choice(body)?, read_choice(body)?, body.get()?);
    ensure(read_short_field(body) == Ok(Field::InPort), Error::OFPBAC_BAD_ARGUMENT)?;
    let count = usize::from(body.get::<u16>()?);
    let target = match loads {
        true => Some(writable(unpack(body.get()?, read_short_field(body)?)?)?),
        false => ensure(body.array()? == [0; 6], Error::OFPBAC_BAD_ARGUMENT).map(|()| None)?,
    };
    let is_sound = body.array()? == [0; 4]
        && count <= Bundle::MAX_MEMBERS
        && target.is_none_or(|target| target.width >= 16);
    ensure(is_sound, Error::OFPBAC_BAD_ARGUMENT)?;
    let members = (0..count).map(|_| body.get().map(PortNo)).collect::<Result<_>>()?;
    Ok(Bundle { fields, basis, algorithm, target, members })
}

pub fn write_bundle(it: &Bundle, out: &mut Vec<u8>) {
    nicira(out, if it.target.is_some() { nx::BUNDLE_LOAD } else { nx::BUNDLE }, |out| {
        out.put(it.algorithm as u16).put(it.fields as u16).put(it.basis);
        with_header(out, Field::InPort).put(it.members.len().saturate::<u16>());
        match it.target {
            Some(target) => with_header(out.put(pack(target)), target.field),
            None => out.zeros(6),
        };
        it.members.iter().fold(out.zeros(4), |out, port| out.put(port.0))
    });
}

pub fn read_clause(body: &mut Reader) -> Result<Clause> {
    let clause = Clause { index: body.get()?, count: body.get()?, id: body.get()? };
    let is_sound = (2..=Clause::MAX).contains(&clause.count) && clause.index < clause.count;
    ensure(is_sound, Error::NXBAC_BAD_CONJUNCTION).map(|()| clause)
}

/// A field's header and run of bits, or a header of zeros and a number.
fn read_observation_id(body: &mut Reader) -> Result<ObservationId> {
    let header: [u8; 4] = body.array()?;
    if header == [0; 4] {
        return body.get().map(ObservationId::Number);
    }
    let field = read_short_field(&mut Reader::new(&header, body.short))?;
    let source = unpack(body.get()?, field)?;
    ensure(body.array()? == [0; 2], Error::NXBRC_MUST_BE_ZERO)?;
    ensure(source.width <= ObservationId::BITS, Error::OFPBAC_BAD_ARGUMENT)?;
    Ok(ObservationId::Field(source))
}

pub fn read_sample(body: &mut Reader, subtype: u16) -> Result<Sample> {
    let read_id = |body: &mut Reader| match subtype {
        nx::SAMPLE4 => read_observation_id(body),
        _ => body.get().map(ObservationId::Number),
    };
    let mut sample = Sample {
        probability: body.get()?,
        collector_set: body.get()?,
        domain: read_id(body)?,
        point: read_id(body)?,
        port: if subtype == nx::SAMPLE { PortNo::NONE } else { PortNo(body.get()?) },
        direction: SampleDirection::Inferred,
    };
    if matches!(subtype, nx::SAMPLE3 | nx::SAMPLE4) {
        sample.direction = body.get::<u8>()?.try_into().map_err(|_| Error::OFPBAC_BAD_ARGUMENT)?;
    }
    ensure(sample.probability != 0, Error::OFPBAC_BAD_ARGUMENT).map(|()| sample)
}

pub fn write_sample(it: &Sample, out: &mut Vec<u8>) {
    let subtype = match (it.direction, it.port) {
        _ if it.domain.source().or(it.point.source()).is_some() => nx::SAMPLE4,
        (SampleDirection::Inferred, PortNo::NONE) => nx::SAMPLE,
        (SampleDirection::Inferred, _) => nx::SAMPLE2,
        _ => nx::SAMPLE3,
    };
    nicira(out, subtype, |out| {
        out.put(it.probability).put(it.collector_set);
        for id in [it.domain, it.point] {
            match id {
                ObservationId::Number(number) if subtype != nx::SAMPLE4 => out.put(number),
                ObservationId::Number(number) => out.zeros(4).put(number),
                ObservationId::Field(run) => with_header(out, run.field).put(pack(run)).zeros(2),
            };
        }
        if subtype == nx::SAMPLE { out } else { out.put(it.port.0).put(it.direction as u8) }
    });
}

pub fn read_encap(body: &mut Reader) -> Result<Encap> {
    let (_, header) = (body.take(2)?, PacketType(body.get()?));
    ensure(Encap::HEADERS.iter().any(|known| known.1 == header), Error::NXBAC_BAD_HEADER_TYPE)?;
    body.short = Error::NXBAC_BAD_ED_PROP;
    let mut properties = Vec::new();
    while !body.rest.is_empty() {
        let (class, kind, len) = (body.get()?, body.get()?, usize::from(body.get::<u8>()?));
        let value = body.take(len.checked_sub(4).ok_or(body.short)?)?;
        body.take(padding(len))?;
        properties.push(match (class, kind, value) {
            (NSH_CLASS, MD_TYPE, &[md_type @ (1 | 2), ..]) => NshProperty::MdType(md_type),
            (NSH_CLASS, TLV, &[high, low, kind, len @ ..0x80, ref value @ ..]) => {
                NshProperty::Tlv {
                    class: u16::from_be_bytes([high, low]),
                    kind,
                    value: value.get(..len.into()).ok_or(body.short)?.into(),
                }
            }
            (NSH_CLASS, MD_TYPE | TLV, _) => return Err(Error::NXBAC_BAD_ED_PROP),
            _ => return Err(Error::NXBAC_UNKNOWN_ED_PROP),
        });
    }
    Ok(Encap { header, properties: properties.into() })
}

pub fn write_encap(encap: &Encap, out: &mut Vec<u8>) {
    nicira(out, nx::ENCAP, |out| {
        out.zeros(2).put(encap.header.0);
        for property in &encap.properties {
            match property {
                NshProperty::MdType(md_type) => {
                    out.put(NSH_CLASS).put(MD_TYPE).put(5u8).put(*md_type).zeros(3)
                }
                NshProperty::Tlv { class, kind, value } => {
                    let len = value.len().narrow::<u8>();
                    out.put(NSH_CLASS).put(TLV).put(8 + len).put(*class).put(*kind).put(len);
                    with_bytes(out, value).zeros(padding(value.len()))
                }
            };
        }
        out
    });
}
