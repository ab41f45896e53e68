//! How large an AF_XDP frame is, and how much of it a driver uses.

use flow::Narrow;
use packet::FRAME_SIZE;
use packet::layout::{ETH_HEADER, VLAN_HEADER};

pub const LINK_HEADERS: usize = ETH_HEADER + VLAN_HEADER;
/// The kernel keeps the start of each frame for XDP.
const XDP_HEADROOM: usize = 256;
/// NICs such as igb and ixgbe take their buffer size in whole units of this.
const NIC_UNIT: usize = 1024;
/// A NIC also has a second tag and the frame check sequence to find room for.
const NIC_EXTRA: usize = VLAN_HEADER + 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frames {
    pub size: usize,
    /// Whether a NIC fills them, rather than the kernel.
    pub zero_copy: bool,
}

impl Frames {
    /// Small frames suit the processor's cache, but a NIC might use only 1 KiB of each.
    pub fn suited_to(zero_copy: bool) -> Self {
        Self { size: if zero_copy { 2 * FRAME_SIZE } else { FRAME_SIZE }, zero_copy }
    }

    /// The bytes of a packet that one frame is sure to hold.
    #[inline]
    pub fn room(self) -> usize {
        let room = self.size - XDP_HEADROOM;
        if self.zero_copy { room / NIC_UNIT * NIC_UNIT } else { room }
    }

    /// The highest MTU at which no packet needs two frames.
    pub fn single_buffer_mtu(self) -> u32 {
        (self.room() - LINK_HEADERS - if self.zero_copy { NIC_EXTRA } else { 0 }).narrow::<u32>()
    }
}

/// Finds the pieces of packets that a NIC has cut up without saying so.
///
/// A peer can send more than the MTU. A driver without multi-buffer support may then fill one frame,
/// and hand over the rest in the next as if it were a packet, made of bytes that the peer chose.
pub struct CutDetector {
    /// No packet within the MTU is this long.
    full: usize,
    is_cut: bool,
}

impl CutDetector {
    pub fn new(frames: Frames, multi_buffer: bool) -> Self {
        let may_cut = frames.zero_copy && !multi_buffer;
        Self { full: if may_cut { frames.room() } else { usize::MAX }, is_cut: false }
    }

    /// Whether the next frame, of `len` bytes, is such a piece.
    #[inline]
    pub fn is_piece(&mut self, len: usize) -> bool {
        std::mem::replace(&mut self.is_cut, len == self.full) || self.is_cut
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nic_that_rounds_its_buffers_down_still_holds_the_mtu() {
        let frames = Frames::suited_to(true);
        assert_eq!((frames.room(), frames.single_buffer_mtu()), (3072, 3046));
        assert_eq!(Frames::suited_to(false).single_buffer_mtu(), 1774);
    }

    #[test]
    fn no_piece_of_a_cut_packet_passes() {
        let lens = [1514, 3072, 3072, 60, 3068, 60];
        let pieces = |zero_copy, multi_buffer| {
            let mut detector = CutDetector::new(Frames::suited_to(zero_copy), multi_buffer);
            lens.map(|len| detector.is_piece(len))
        };
        assert_eq!(pieces(true, false), [false, true, true, true, false, false]);
        assert_eq!([pieces(true, true), pieces(false, false)], [[false; 6]; 2]);
    }
}
