//! The framing that the link protocols share.

use packet::layers::untagged;

use crate::Mac;

/// Without the checksum.
const MIN_LEN: usize = 60;

/// Joins `parts`, which begin with a tag or the type, into a frame of legal length.
pub fn frame(destination: Mac, source: Mac, parts: &[&[u8]]) -> Vec<u8> {
    let mut frame = [destination, source].concat();
    frame.extend(parts.concat());
    frame.resize(frame.len().max(MIN_LEN), 0);
    frame
}

/// What is left to read of a frame.
pub struct Bytes<'a>(pub &'a [u8]);

impl<'a> Bytes<'a> {
    /// The type or length that follows the frame's tags, and its payload.
    pub fn payload(frame: &'a [u8]) -> Option<(u16, Self)> {
        untagged(frame).map(|(kind, payload)| (kind, Self(payload)))
    }

    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }
}
