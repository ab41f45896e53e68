//! GRE (RFC 2784), with keys and sequence numbers (RFC 2890).

use packet::layout::read16;

use super::{Payload, erspan, read32};
use crate::metadata::{Metadata, flags};

const HAS_CHECKSUM: u16 = 0x8000;
const HAS_KEY: u16 = 0x2000;
const HAS_SEQUENCE: u16 = 0x1000;
/// Source routing, recursion control and the version.
const MUST_BE_ZERO: u16 = 0x4c07;
pub(crate) const CHECKSUM_AT: usize = 4;

/// Any sequence number is the last word.
pub(crate) fn write(
    out: &mut Vec<u8>,
    checksum: bool,
    key: Option<u32>,
    sequence: bool,
    payload: u16,
) {
    let words = [
        (HAS_CHECKSUM, checksum.then_some(0)),
        (HAS_KEY, key),
        (HAS_SEQUENCE, sequence.then_some(0)),
    ];
    let bits: u16 = words.iter().filter_map(|(bit, word)| word.and(Some(bit))).sum();
    out.extend(bits.to_be_bytes());
    out.extend(payload.to_be_bytes());
    out.extend(words.into_iter().filter_map(|(_, word)| word).flat_map(u32::to_be_bytes));
}

#[inline]
pub(crate) fn read(bytes: &[u8], metadata: &mut Metadata) -> Option<Payload> {
    let (bits, kind) =
        (read16(bytes, 0).filter(|bits| bits & MUST_BE_ZERO == 0)?, read16(bytes, 2)?);
    let after = |earlier: u16| 4 + 4 * (bits & earlier).count_ones() as usize;
    metadata.set(flags::CHECKSUM, bits & HAS_CHECKSUM != 0);
    if bits & HAS_KEY != 0 {
        metadata.id = read32(bytes, after(HAS_CHECKSUM))?.into();
        metadata.flags |= flags::KEY;
    }
    let at = after(HAS_CHECKSUM | HAS_KEY | HAS_SEQUENCE);
    if !erspan::PROTOCOLS.contains(&kind) {
        return Some(Payload::new(at, kind));
    }
    // The first type of ERSPAN, which has neither a sequence number nor a header, is not supported.
    let inner =
        erspan::read(bytes.get(at..).filter(|_| bits & HAS_SEQUENCE != 0)?, kind, metadata)?;
    Some(Payload::new(at + inner.at, inner.kind))
}
