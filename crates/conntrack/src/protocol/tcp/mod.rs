//! TCP segments, and the two ways of judging them.

pub(super) mod kernel;
pub(super) mod userspace;

use flow::Narrow;
use serde::{Deserialize, Serialize};

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const PSH: u8 = 0x08;
pub(crate) const ACK: u8 = 0x10;
const URG: u8 = 0x20;
const HEADER: usize = 20;
const MAX_SHIFT: u8 = 14;

/// What is known of a peer's window scale option.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Scale(u8);

impl Scale {
    const ABSENT: Self = Self(0xfe);
    /// The handshake was not seen.
    const UNKNOWN: Self = Self(0xff);
    /// A flag beside a shift: the connection is from before a restart.
    const RESTORED: u8 = 0x40;

    fn restored(self) -> Self {
        if self == Self::ABSENT { self } else { Self(self.own_shift() | Self::RESTORED) }
    }

    fn is_restored(self) -> bool {
        self.0 & !0xf == Self::RESTORED
    }

    #[inline(always)]
    fn own_shift(self) -> u8 {
        (self.0 & !Self::RESTORED).min(MAX_SHIFT)
    }

    /// Windows are scaled only if both ends offered it.
    fn shift(self, other: Self) -> u8 {
        if self == Self::ABSENT || other == Self::ABSENT { 0 } else { self.own_shift() }
    }
}

impl From<Scale> for u8 {
    fn from(scale: Scale) -> Self {
        scale.0
    }
}

impl Default for Scale {
    fn default() -> Self {
        Self::UNKNOWN
    }
}

/// A segment whose header is known to be whole.
pub(crate) struct Segment<'a> {
    pub sequence: u32,
    pub acknowledged: u32,
    pub flags: u8,
    window: u16,
    options: &'a [u8],
    pub payload: &'a [u8],
}

/// Whether `a` is `b` or comes before it.
#[inline(always)]
pub(crate) fn not_after(a: u32, b: u32) -> bool {
    b.wrapping_sub(a).cast_signed() >= 0
}

#[inline(always)]
fn latest(a: u32, b: u32) -> u32 {
    if not_after(a, b) { b } else { a }
}

impl<'a> Segment<'a> {
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let header: &[u8; HEADER] = bytes.first_chunk()?;
        let word = |index: usize| u32::from_be_bytes(header.as_chunks().0[index]);
        let (options, payload) = bytes.split_at_checked(usize::from(header[12] >> 4) * 4)?;
        Some(Self {
            sequence: word(1),
            acknowledged: word(2),
            flags: header[13],
            window: word(3).low::<u16>(),
            options: options.get(HEADER..)?,
            payload,
        })
    }

    #[inline(always)]
    fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// How many sequence numbers it takes up.
    #[inline(always)]
    fn len(&self) -> u32 {
        self.payload.len().narrow::<u32>() + u32::from(self.has(SYN | FIN))
    }

    #[inline(always)]
    fn end(&self) -> u32 {
        self.sequence.wrapping_add(self.len())
    }

    /// Some stacks set the flag on a reset and leave the number zero.
    #[inline(always)]
    fn acknowledgement(&self) -> Option<u32> {
        Some(self.acknowledged).filter(|number| self.has(ACK) && !(self.has(RST) && *number == 0))
    }

    fn scale(&self) -> Scale {
        let mut rest = self.options;
        loop {
            rest = match *rest {
                _ if !self.has(SYN) => return Scale::UNKNOWN,
                [3, 3, shift, ..] => return Scale(shift.min(MAX_SHIFT)),
                [1, ..] => &rest[1..],
                [2..=255, len @ 2..=255, ..] if usize::from(len) <= rest.len() => {
                    &rest[len.into()..]
                }
                _ => return Scale::ABSENT,
            }
        }
    }
}
