//! GTP-U version 1 (3GPP TS 29.281).

use flow::Narrow;
use packet::layout::read16;

use super::{Payload, ip_version, read32};
use crate::metadata::{Metadata, flags};

/// The mandatory header, which its length field does not count.
pub(crate) const LEN: usize = 8;
pub(crate) const LENGTH_AT: usize = 2;
const VERSION_1: u8 = 0x30;
const HAS_EXTENSION: u8 = 0x04;
const HAS_SEQUENCE: u8 = 0x02;
/// If any of these bits is set, all four optional bytes are present.
const OPTIONAL: u8 = 0x07;
/// The type of a message that carries a packet.
pub(crate) const USER_DATA: u8 = 255;

pub(crate) fn write(out: &mut Vec<u8>, metadata: &Metadata, sequence: bool) {
    let or = |given: u8, default: u8| if given == 0 { default } else { given };
    let bits = or(metadata.gtpu_flags, VERSION_1) | if sequence { HAS_SEQUENCE } else { 0 };
    out.extend([bits, or(metadata.gtpu_type, USER_DATA), 0, 0]);
    out.extend(metadata.id.low::<u32>().to_be_bytes());
    if bits & OPTIONAL != 0 {
        out.extend([0; 4]);
    }
}

/// The kind of payload means nothing unless the message's type is [`USER_DATA`].
pub(crate) fn read(bytes: &[u8], metadata: &mut Metadata) -> Option<Payload> {
    let [bits, kind] = *bytes.first_chunk().filter(|[bits, _]| bits & 0xf0 == VERSION_1)?;
    let message = bytes.get(..LEN + usize::from(read16(bytes, LENGTH_AT)?))?;
    (metadata.gtpu_flags, metadata.gtpu_type, metadata.id) =
        (bits, kind, read32(message, 4)?.into());
    metadata.flags |= flags::KEY;
    let mut at = if bits & OPTIONAL == 0 { LEN } else { LEN + 4 };
    // Each extension starts with its length and ends with the type of the next.
    while bits & HAS_EXTENSION != 0 && *message.get(at - 1)? != 0 {
        at += 4 * usize::from(*message.get(at).filter(|words| **words > 0)?);
    }
    let payload = message.get(at..)?;
    Some(Payload::new(at, if kind == USER_DATA { ip_version(payload)? } else { 0 }))
}
