//! Packet-in and packet-out.

use flow::Version::{V10, V11, V12, V13, V15};
use flow::{Field, Key, Match, Narrow, PortNo, Tlvs, slot};

use crate::Result;
use crate::codec::bytes::Reader;
use crate::codec::coder::{Coder, Side, present};
use crate::codec::matching::Strictness::{Loose, Strict};
use crate::codec::matching::oxm;
use crate::error::Error;
use crate::model::*;

/// The subtype of `NXT_PACKET_IN`. The later extensions are made of properties.
const PACKET_IN: u32 = 17;

const PACKET: u16 = 0;
const TOTAL_LEN: u16 = 1;
const BUFFER_ID: u16 = 2;
const TABLE: u16 = 3;
const COOKIE: u16 = 4;
const REASON: u16 = 5;
const METADATA: u16 = 6;
const USERDATA: u16 = 7;
const CONTINUATION: u16 = 8;

fn in_port(c: &mut Coder, metadata: &mut Key) -> Result<()> {
    let mut port = PortNo(metadata.get(slot::IN_PORT).narrow::<u16>());
    c.port(&mut port, Error::OFPBRC_BAD_PORT)?;
    metadata.set(slot::IN_PORT, port.0);
    Ok(())
}

/// Runs `layout` on a match that holds `metadata` and `tlvs`.
fn as_match(
    c: &mut Coder,
    (metadata, tlvs): (&mut Key, &mut Tlvs),
    layout: impl FnOnce(&mut Coder, &mut Match) -> Result<()>,
) -> Result<()> {
    let mut matching = if c.reads() { Match::default() } else { Match::of_metadata(metadata) };
    matching.tlvs = std::mem::take(tlvs);
    layout(c, &mut matching)?;
    (*metadata, *tlvs) = (matching.value, matching.tlvs);
    Ok(())
}

pub fn packet_in(c: &mut Coder, pin: &mut PacketIn) -> Result<()> {
    pin.reason = pin.reason.known_in(c.version());
    if c.is_extension() && c.form.id.number != PACKET_IN {
        return packet_in2(c, pin);
    }
    let version = if c.is_extension() { V13 } else { c.version() };
    c.number(&mut pin.buffer_id)?;
    if version == V11 {
        in_port(c, &mut pin.metadata)?;
        in_port(c, &mut pin.metadata.clone())?;
    }
    pin.total_len = c.exchange(u16::try_from(pin.total_len).unwrap_or(u16::MAX))?.into();
    if version == V10 {
        in_port(c, &mut pin.metadata)?;
    }
    c.choice::<u8, _>(&mut pin.reason, Error::NXBRC_BAD_REASON)?;
    if version == V10 { c.pad(1) } else { c.number(&mut pin.table) }?;
    if version >= V13 {
        c.number(&mut pin.cookie)?;
    }
    if version >= V12 {
        as_match(c, (&mut pin.metadata, &mut pin.tlvs), |c, matching| {
            if !c.is_extension() {
                return c.standard_match(matching, Loose);
            }
            let length = c.length()?;
            c.pad(6)?;
            c.nx_match(length, matching, None, Loose)
        })?;
        c.pad(2)?;
    }
    c.rest(&mut pin.packet)
}

fn packet_in2(c: &mut Coder, pin: &mut PacketIn) -> Result<()> {
    let kinds = present([
        (PACKET, true),
        (TOTAL_LEN, pin.total_len as usize > pin.packet.len()),
        (BUFFER_ID, pin.buffer_id != NO_BUFFER),
        (TABLE, true),
        (COOKIE, pin.cookie != u64::MAX),
        (REASON, true),
        (METADATA, true),
        (USERDATA, !pin.userdata.is_empty()),
        (CONTINUATION, !pin.continuation.is_empty()),
    ]);
    c.properties(kinds, |c, kind| match kind {
        PACKET => c.rest(&mut pin.packet),
        TOTAL_LEN => c.number(&mut pin.total_len),
        BUFFER_ID => c.number(&mut pin.buffer_id),
        TABLE => c.number(&mut pin.table),
        COOKIE => c.pad(4).and_then(|()| c.number(&mut pin.cookie)),
        REASON => c.choice::<u8, _>(&mut pin.reason, Error::NXBRC_BAD_REASON),
        METADATA => as_match(c, (&mut pin.metadata, &mut pin.tlvs), bare_match),
        USERDATA => boxed(c, &mut pin.userdata),
        CONTINUATION => c.pad(4).and_then(|()| boxed(c, &mut pin.continuation)),
        _ => Ok(()),
    })?;
    pin.total_len = pin.total_len.max(pin.packet.len().narrow::<u32>());
    Ok(())
}

fn boxed(c: &mut Coder, bytes: &mut Box<[u8]>) -> Result<()> {
    let mut list = std::mem::take(bytes).into_vec();
    c.rest(&mut list).map(|()| *bytes = list.into())
}

/// Match entries with no header or padding.
fn bare_match(c: &mut Coder, matching: &mut Match) -> Result<()> {
    let version = c.version();
    match &mut c.side {
        Side::Read(reader) => {
            let entries = Reader::new(reader.take_rest(), Error::OFPBMC_BAD_LEN);
            oxm::read_match(entries, matching, None, Loose)?;
        }
        Side::Write(writer) => oxm::write_match(matching, version, writer.out),
    }
    Ok(())
}

pub fn packet_out(c: &mut Coder, out: &mut PacketOut) -> Result<()> {
    c.number(&mut out.buffer_id)?;
    if !c.since(V15) {
        in_port(c, &mut out.metadata)?;
    }
    let length = c.length()?;
    match c.version() {
        V10 => {}
        V15 => {
            c.pad(2)?;
            as_match(c, (&mut out.metadata, &mut out.tlvs), pipeline_match)?;
        }
        _ => c.pad(6)?,
    }
    c.measured(c.mark(), length, |c| c.actions(&mut out.actions))?;
    let port = PortNo(out.metadata.get(slot::IN_PORT).narrow::<u16>());
    let is_source = matches!(port, PortNo::LOCAL | PortNo::NONE | PortNo::CONTROLLER);
    c.expect(is_source || !port.is_reserved(), Error::OFPBRC_BAD_PORT)?;
    c.rest(&mut out.packet)
}

/// A match on the ingress port and other metadata, but on no header.
fn pipeline_match(c: &mut Coder, matching: &mut Match) -> Result<()> {
    c.standard_match(matching, Strict).map_err(|error| match error {
        Error::OFPBMC_BAD_PREREQ => Error::OFPBRC_PIPELINE_FIELDS_ONLY,
        other => other,
    })?;
    let is_matched = |field: &Field| field.get_mask(&matching.mask) != 0;
    let mut matched = Field::ALL.iter().filter(|field| is_matched(field));
    c.expect(matched.all(|field| field.is_metadata()), Error::OFPBRC_PIPELINE_FIELDS_ONLY)?;
    c.expect(is_matched(&Field::InPort), Error::OFPBRC_BAD_PORT)
}
