//! Geneve (RFC 8926).

use flow::Narrow;
use packet::layout::read16;

use super::{Payload, read32};
use crate::metadata::{Metadata, flags};

const LEN: usize = 8;
const OPTION_HEADER: usize = 4;
const OAM: u8 = 0x80;
const HAS_CRITICAL: u8 = 0x40;
/// The most bytes of options in a header.
pub const MAX_OPTIONS: usize = 252;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GeneveOption<'a> {
    pub class: u16,
    pub kind: u8,
    /// A multiple of four bytes, and at most 124.
    pub data: &'a [u8],
}

impl GeneveOption<'_> {
    /// Whether a receiver that does not know it must drop the packet.
    pub fn is_critical(&self) -> bool {
        self.kind & 0x80 != 0
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.class.to_be_bytes());
        out.extend([self.kind, (self.data.len() / 4).narrow::<u8>()]);
        out.extend(self.data);
    }
}

/// The options at the start of `bytes`, as far as they are whole.
#[inline]
pub fn options(mut bytes: &[u8]) -> impl Iterator<Item = GeneveOption<'_>> {
    std::iter::from_fn(move || {
        let (&[high, low, kind, words], rest) = bytes.split_first_chunk::<OPTION_HEADER>()?;
        let data;
        (data, bytes) = rest.split_at_checked(4 * usize::from(words & 0x1f))?;
        Some(GeneveOption { class: u16::from_be_bytes([high, low]), kind, data })
    })
}

pub(crate) fn write(
    out: &mut Vec<u8>,
    metadata: &Metadata,
    payload: u16,
    raw: &[u8],
) -> Option<()> {
    let oam = if metadata.has(flags::OAM) { OAM } else { 0 };
    let critical = if options(raw).any(|option| option.is_critical()) { HAS_CRITICAL } else { 0 };
    out.extend([(raw.len() / 4).narrow::<u8>(), oam | critical]);
    out.extend(payload.to_be_bytes());
    out.extend((metadata.id.low::<u32>() << 8).to_be_bytes());
    out.extend(raw);
    (raw.len() <= MAX_OPTIONS).then_some(())
}

#[inline]
pub(crate) fn read(bytes: &[u8], metadata: &mut Metadata) -> Option<Payload> {
    let [words, bits] = *bytes.first_chunk().filter(|[first, _]| first >> 6 == 0)?;
    let at = LEN + 4 * usize::from(words);
    let raw = bytes.get(LEN..at)?;
    let whole: usize = options(raw).map(|option| OPTION_HEADER + option.data.len()).sum();
    metadata.id = (read32(bytes, 4)? >> 8).into();
    metadata.flags |= flags::KEY;
    metadata.set(flags::OAM, bits & OAM != 0);
    (whole == raw.len()).then_some(Payload { at, kind: read16(bytes, 2)?, options: LEN..at })
}
