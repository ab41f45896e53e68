//! Hellos, errors, roles, subscriptions, dialects and bundles.

use flow::Version::{V12, V14};
use flow::Versions;

use crate::Result;
use crate::check::ensure;
use crate::codec::bytes::{Put, Reader};
use crate::codec::coder::{Coder, Side};
use crate::codec::{Envelope, HEADER_LEN, Message, first_message};
use crate::error::Error;
use crate::model::*;

const VERSION_BITMAP: u16 = 1;

/// What a hello without a bitmap offers.
pub fn versions_up_to(newest: u8) -> Versions {
    Versions(u32::MAX >> (31 - newest.min(31)) & !1)
}

/// When reading, `hello` starts with the versions that its header implies.
pub fn hello(c: &mut Coder, hello: &mut Hello) -> Result<()> {
    let implied = versions_up_to(c.version() as u8);
    match &mut c.side {
        Side::Write(_) if hello.versions == implied => {}
        Side::Write(writer) => {
            writer.out.element(VERSION_BITMAP, true, |out| _ = out.put(hello.versions.0));
        }
        Side::Read(reader) => {
            let mut elements = Reader::new(reader.take_rest(), reader.short);
            while !elements.rest.is_empty() {
                let Ok((kind, mut body)) = elements.element(true) else {
                    hello.has_unknown_data = true;
                    break;
                };
                match body.get().ok().filter(|_| kind == VERSION_BITMAP).and_then(offered) {
                    Some(versions) => hello.versions = versions,
                    None => hello.has_unknown_data = true,
                }
            }
        }
    }
    Ok(())
}

fn offered(bitmap: u32) -> Option<Versions> {
    if bitmap & 1 != 0 {
        tracing::warn!(target: "ofp_util", "peer claims to support invalid OpenFlow version 0x00");
    }
    if bitmap <= 1 {
        tracing::warn!(target: "ofp_util", "peer does not support any OpenFlow version (between 0x01 and 0x1f)");
    }
    (bitmap > 1).then_some(Versions(bitmap & !1))
}

pub fn error(c: &mut Coder, ErrorMessage { number, data }: &mut ErrorMessage) -> Result<()> {
    const NICIRA_TYPE: u16 = 0xb0c2;
    const EXPERIMENTER_TYPE: u16 = 0xffff;
    let head = match number.vendor {
        0 => (number.kind, number.code),
        _ if c.since(V12) => (EXPERIMENTER_TYPE, number.kind),
        _ => (NICIRA_TYPE, 0),
    };
    match (c.exchange(head.0)?, c.exchange(head.1)?) {
        (NICIRA_TYPE, 0) => {
            c.number(&mut number.vendor)?;
            c.numbers([&mut number.kind, &mut number.code])?;
        }
        (EXPERIMENTER_TYPE, kind) => {
            number.kind = kind;
            c.number(&mut number.vendor)?;
        }
        standard => (number.kind, number.code) = standard,
    }
    c.rest(data)
}

pub fn role(c: &mut Coder, message: &mut RoleMessage) -> Result<()> {
    if c.is_extension() {
        // Nicira's numbering lacks "no change".
        let number = c.exchange(u32::from(message.role).saturating_sub(1))?.saturating_add(1);
        message.role = number.try_into().map_err(|_| Error::OFPRRFC_BAD_ROLE)?;
        return Ok(());
    }
    c.choice::<u32, _>(&mut message.role, Error::OFPRRFC_BAD_ROLE)?;
    c.pad(4)?;
    generation(c, &mut message.generation)
}

pub fn role_request(c: &mut Coder, message: &mut RoleMessage) -> Result<()> {
    role(c, message)?;
    let has_generation = !c.is_extension() && message.role != Role::NoChange;
    message.generation = has_generation.then(|| message.generation.unwrap_or(u64::MAX));
    Ok(())
}

fn generation(c: &mut Coder, generation: &mut Option<u64>) -> Result<()> {
    *generation = Some(c.exchange(generation.unwrap_or(u64::MAX))?).filter(|id| *id != u64::MAX);
    Ok(())
}

pub fn role_status(c: &mut Coder, status: &mut RoleStatus) -> Result<()> {
    c.choice::<u32, _>(&mut status.role.role, Error::OFPRRFC_BAD_ROLE)?;
    c.choice::<u8, _>(&mut status.reason, Error::NXBRC_BAD_REASON)?;
    c.pad(3)?;
    generation(c, &mut status.role.generation)?;
    c.skip_rest()
}

pub fn async_config(c: &mut Coder, config: &mut AsyncConfig) -> Result<()> {
    let has_properties = if c.is_extension() { c.form.id.number == 27 } else { c.since(V14) };
    let version = c.version();
    if !has_properties {
        return AsyncKind::ALL[..3].iter().try_for_each(|kind| {
            for masks in [&mut config.primary, &mut config.secondary] {
                let (mask, known) = (&mut masks[*kind as usize], kind.reasons(version));
                *mask = Some(c.exchange(mask.unwrap_or(0) & known)? & known);
            }
            Ok(())
        });
    }
    // A property's type is twice the kind, plus one for the primary role.
    let is_reply = !c.is_extension() && c.form.id.number == 27;
    let given = [config.secondary, config.primary];
    let types = (0..12u16).filter(|n| given[usize::from(n % 2)][usize::from(n / 2)].is_some());
    c.properties(types, |c, number| {
        let Some(kind) = AsyncKind::ALL.get(usize::from(number / 2)) else {
            if is_reply {
                return Ok(());
            }
            tracing::warn!(target: "ofp_connection", "unknown async config property type {number}");
            return Err(Error::OFPACFC_UNSUPPORTED);
        };
        let masks = if number % 2 == 1 { &mut config.primary } else { &mut config.secondary };
        let mask = masks[*kind as usize].get_or_insert(0);
        c.number(mask)?;
        let (name, known) = (kind.name(), kind.reasons(V14));
        c.expect(is_reply || *mask & !known == 0, Error::OFPACFC_INVALID).inspect_err(|_| {
            tracing::warn!(target: "ofp_connection", "bad value {mask:#x} for {name} (allowed mask {known:#x})");
        })
    })
}

pub fn flow_format(c: &mut Coder, nxm: &mut bool) -> Result<()> {
    const NXM: u32 = 2;
    let format = c.exchange(if *nxm { NXM } else { 0 })?;
    *nxm = format == NXM;
    ensure(*nxm || format == 0, Error::OFPBRC_EPERM)
}

pub fn table_ids(c: &mut Coder, enabled: &mut bool) -> Result<()> {
    *enabled = c.exchange(u8::from(*enabled))? != 0;
    c.pad(7)
}

pub fn packet_in_format(c: &mut Coder, format: &mut PacketInFormat) -> Result<()> {
    c.choice::<u32, _>(format, Error::OFPBRC_EPERM)
}

pub fn controller_id(c: &mut Coder, id: &mut u16) -> Result<()> {
    *id = c.exchange(u64::from(*id))?.try_into().map_err(|_| Error::NXBRC_MUST_BE_ZERO)?;
    Ok(())
}

pub fn bundle_control(c: &mut Coder, control: &mut BundleControl) -> Result<()> {
    c.number(&mut control.id)?;
    c.choice::<u16, _>(&mut control.step, Error::OFPBFC_BAD_TYPE)?;
    bundle_flags(c, &mut control.flags)?;
    c.skip_rest()
}

fn bundle_flags(c: &mut Coder, flags: &mut BundleFlags) -> Result<()> {
    *flags = BundleFlags::from_bits(c.exchange(flags.bits())?).ok_or(Error::OFPBFC_BAD_FLAGS)?;
    Ok(())
}

pub fn bundle_add(c: &mut Coder, add: &mut BundleAdd) -> Result<()> {
    c.number(&mut add.id)?;
    c.pad(2)?;
    bundle_flags(c, &mut add.flags)?;
    let reader = match &mut c.side {
        Side::Read(reader) => reader,
        Side::Write(writer) => {
            let inner = Message::from(std::mem::take(&mut add.change));
            return inner.encode(c.protocol, c.xid, writer.out);
        }
    };
    ensure(reader.rest.len() >= HEADER_LEN, Error::OFPBFC_MSG_BAD_LEN)?;
    let inner =
        first_message(reader.take_rest()).ok().flatten().ok_or(Error::OFPBFC_MSG_BAD_LEN)?;
    ensure(inner[0] == c.version() as u8, Error::OFPBFC_BAD_VERSION)?;
    let inner = Envelope::open(inner)?;
    ensure(inner.header.xid == c.xid, Error::OFPBFC_MSG_BAD_XID)?;
    // Tested before decoding, which would otherwise recurse once for each nested bundle message.
    ensure(!std::ptr::eq(inner.form, c.form), Error::OFPBFC_MSG_UNSUP)?;
    add.change = inner.decode(false)?.into_change().ok_or_else(|| {
        tracing::warn!(target: "ofp_bundle", "{} message not allowed inside OFPT14_BUNDLE_ADD_MESSAGE", inner.form);
        Error::OFPBFC_MSG_UNSUP
    })?;
    Ok(())
}

/// A request has only flags for scheduling, which no switch need support.
pub fn bundle_features_request(c: &mut Coder, flags: &mut u32) -> Result<()> {
    c.number(flags)?;
    c.pad(4)?;
    c.properties([], |_, _| Ok(()))
}

pub fn bundle_features(c: &mut Coder, capabilities: &mut BundleFlags) -> Result<()> {
    c.flags(capabilities, BundleFlags::all())?;
    c.pad(6)?;
    c.properties([], |_, _| Ok(()))
}

pub fn request_forward(c: &mut Coder, forward: &mut RequestForward) -> Result<()> {
    let reader = match &mut c.side {
        Side::Read(reader) => reader,
        Side::Write(writer) => {
            let inner = match std::mem::take(&mut forward.request) {
                Forwarded::Group(request) => Message::GroupMod(request),
                Forwarded::Meter(request) => Message::MeterMod(request),
            };
            return inner.encode(c.protocol, forward.xid, writer.out);
        }
    };
    let inner = first_message(reader.take_rest())?.ok_or(Error::OFPBRC_BAD_LEN)?;
    ensure(inner[0] == c.version() as u8, Error::OFPBRC_BAD_VERSION)?;
    let inner = Envelope::open(inner)?;
    // Tested before decoding, so that nothing nests.
    let is_known = matches!((inner.kind.blank)(), Message::GroupMod(_) | Message::MeterMod(_));
    forward.xid = inner.header.xid;
    forward.request = match is_known.then(|| inner.decode(false)).transpose()? {
        Some(Message::GroupMod(request)) => Forwarded::Group(request),
        Some(Message::MeterMod(request)) => Forwarded::Meter(request),
        _ => return Err(Error::OFPBFC_MSG_UNSUP),
    };
    Ok(())
}

pub fn controller_status(c: &mut Coder, status: &mut ControllerStatus) -> Result<()> {
    const URI: u16 = 0;
    let mut uri = std::mem::take(&mut status.uri).into_bytes();
    c.record(|c| {
        c.number(&mut status.id)?;
        c.choice::<u32, _>(&mut status.role, Error::OFPRRFC_BAD_ROLE)?;
        c.choice::<u8, _>(&mut status.reason, Error::NXBRC_BAD_REASON)?;
        status.is_up = c.exchange(u8::from(!status.is_up))? == 0;
        c.pad(6)?;
        c.properties([URI], |c, kind| if kind == URI { c.rest(&mut uri) } else { Ok(()) })
    })?;
    status.uri = String::from_utf8_lossy(&uri).trim_end_matches('\0').into();
    Ok(())
}

pub fn controller_statuses(c: &mut Coder, all: &mut Vec<ControllerStatus>) -> Result<()> {
    c.entries(all, controller_status)
}
