//! ERSPAN versions 1 and 2, also called types II and III. They follow a GRE header.

use flow::Narrow;

use super::{ETHERNET, Payload, read32};
use crate::metadata::{Erspan, Metadata, flags};

/// GRE's protocol for each version.
pub(crate) const PROTOCOLS: [u16; 2] = [0x88be, 0x22eb];
/// The bits of a key that are the session id.
pub const SESSION: u32 = 0x3ff;
const INDEX: u32 = 0xf_ffff;
/// From the start of the GRE header.
pub(crate) const SEQUENCE_AT: usize = 4;
pub(crate) const TIMESTAMP_AT: usize = 12;

/// The protocol in the GRE header before an ERSPAN header of this version.
pub(crate) fn gre_protocol(version: u8) -> Option<u16> {
    PROTOCOLS.get(usize::from(version).checked_sub(1)?).copied()
}

pub(crate) fn write(out: &mut Vec<u8>, metadata: &Metadata) {
    let Erspan { version, index, direction, hardware } = metadata.erspan;
    out.extend((u32::from(version) << 28 | metadata.id.low::<u32>() & SESSION).to_be_bytes());
    if version == 1 {
        out.extend((index & INDEX).to_be_bytes());
    } else {
        out.extend((u64::from(hardware & 0x3f) << 4 | u64::from(direction & 1) << 3).to_be_bytes());
    }
}

pub(crate) fn read(bytes: &[u8], protocol: u16, metadata: &mut Metadata) -> Option<Payload> {
    let first = read32(bytes, 0)?;
    let version = (first >> 28) as u8;
    if gre_protocol(version) != Some(protocol) {
        return None;
    }
    metadata.id = (first & SESSION).into();
    metadata.flags |= flags::KEY;
    if version == 1 {
        metadata.erspan = Erspan { version, index: read32(bytes, 4)? & INDEX, ..Erspan::default() };
        return Some(Payload::new(8, ETHERNET));
    }
    let last = read32(bytes, 8)?;
    let (frame_type, has_subheader) = (last >> 10 & 0x1f, last & 1 != 0);
    let (direction, hardware) = ((last >> 3 & 1) as u8, (last >> 4 & 0x3f) as u8);
    metadata.erspan = Erspan { version, index: 0, direction, hardware };
    (frame_type == 0).then(|| Payload::new(if has_subheader { 20 } else { 12 }, ETHERNET))
}
