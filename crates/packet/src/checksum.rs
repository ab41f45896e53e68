//! The Internet checksum (RFC 1071) and SCTP's CRC. Values are numbers, not wire bytes.

use flow::Narrow;

use crate::layout::write16;

/// A ones' complement sum that is not yet folded to 16 bits, so that adding to it costs nothing.
#[derive(Clone, Copy)]
pub struct Sum(u64);

impl Sum {
    #[inline(always)]
    pub fn of(data: &[u8]) -> Self {
        // Wide words in the machine's order vectorise, and give the same sum but for a byte swap.
        let (words, rest) = data.as_chunks::<4>();
        let last = match *rest {
            [a] => [a, 0, 0, 0],
            [a, b] => [a, b, 0, 0],
            [a, b, c] => [a, b, c, 0],
            _ => [0; 4],
        };
        let word = |bytes: &[u8; 4]| u64::from(u32::from_ne_bytes(*bytes));
        Self(words.iter().map(word).sum::<u64>() + word(&last))
    }

    /// Whether it is that of data with a right checksum in it.
    #[inline(always)]
    pub fn is_whole(self) -> bool {
        self.0 != 0 && self.0.is_multiple_of(0xffff)
    }
}

impl std::ops::Add for Sum {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

/// The ones' complement sum of `data`, not inverted.
#[inline]
pub fn sum(data: &[u8]) -> u16 {
    u16::from_be(fold(Sum::of(data).0))
}

#[inline]
pub(crate) fn fold(total: u64) -> u16 {
    let (half, carry) = total.low::<u32>().overflowing_add((total >> 32) as u32);
    let half = half + u32::from(carry);
    add(half.low::<u16>(), (half >> 16) as u16)
}

/// Ones' complement addition.
#[inline]
pub fn add(a: u16, b: u16) -> u16 {
    let (total, carry) = a.overflowing_add(b);
    total + u16::from(carry)
}

/// The checksum of `data`, whose own checksum field must be zero.
#[inline]
pub fn of(data: &[u8]) -> u16 {
    !sum(data)
}

/// Turns the pseudo-header's sum at `field` into the checksum of `covered`.
#[inline]
pub fn complete(covered: &mut [u8], field: usize) {
    let sum = of(covered);
    // To UDP a zero means that there is no checksum; to TCP both forms are the same.
    write16(covered, field, if sum == 0 { 0xffff } else { sum });
}

/// The sum of a pseudo-header. `addresses` are the source and destination, IPv4 or IPv6.
#[inline]
pub fn pseudo_header(addresses: &[u8], protocol: u8, len: usize) -> u16 {
    fold(u64::from(sum(addresses)) + u64::from(protocol) + len as u64)
}

/// The wire bytes of the checksum of an SCTP packet, whatever its checksum field holds.
pub fn sctp(packet: &[u8]) -> [u8; 4] {
    let parts = [packet.get(..8), Some(&[0; 4]), packet.get(12..)];
    parts.into_iter().flatten().fold(0, crc32c::crc32c_append).to_le_bytes()
}
