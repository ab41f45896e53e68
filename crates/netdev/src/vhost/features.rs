//! What the switch offers a guest, and a front end.

use crate::vnet::{self, OffloadCapabilities};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Features: u64 {
        const CSUM = 1 << 0;
        const GUEST_CSUM = 1 << 1;
        const MTU = 1 << 3;
        const GUEST_TSO4 = 1 << 7;
        const GUEST_TSO6 = 1 << 8;
        const GUEST_ECN = 1 << 9;
        /// This only allows the switch to send the guest UFO frames, which it never does.
        const GUEST_UFO = 1 << 10;
        const HOST_TSO4 = 1 << 11;
        const HOST_TSO6 = 1 << 12;
        const HOST_ECN = 1 << 13;
        const MRG_RXBUF = 1 << 15;
        const CTRL_VQ = 1 << 17;
        const GUEST_ANNOUNCE = 1 << 21;
        const MQ = 1 << 22;
        const LOG_ALL = 1 << 26;
        const ANY_LAYOUT = 1 << 27;
        const INDIRECT_DESC = 1 << 28;
        const EVENT_IDX = 1 << 29;
        const PROTOCOL_FEATURES = 1 << 30;
        const VERSION_1 = 1 << 32;
        const RING_PACKED = 1 << 34;
        const IN_ORDER = 1 << 35;
        const GUEST_USO4 = 1 << 54;
        const GUEST_USO6 = 1 << 55;
        const HOST_USO = 1 << 56;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ProtocolFeatures: u64 {
        const MQ = 1 << 0;
        const LOG_SHMFD = 1 << 1;
        const RARP = 1 << 2;
        const REPLY_ACK = 1 << 3;
        const NET_MTU = 1 << 4;
        const CONFIGURE_MEM_SLOTS = 1 << 15;
    }
}

/// The header with its count of merged buffers.
pub const LONG_HEADER: usize = vnet::HEADER_LEN + 2;

impl Features {
    #[inline]
    pub fn header_len(self) -> usize {
        if self.intersects(Self::MRG_RXBUF | Self::VERSION_1) {
            LONG_HEADER
        } else {
            vnet::HEADER_LEN
        }
    }

    /// The offloads that the guest accepts in the frames that it receives.
    #[inline]
    pub fn capabilities(self) -> OffloadCapabilities {
        OffloadCapabilities {
            checksum: self.contains(Self::GUEST_CSUM),
            tcp4: self.contains(Self::GUEST_TSO4),
            tcp6: self.contains(Self::GUEST_TSO6),
            ecn: self.contains(Self::GUEST_ECN),
            udp: self.contains(Self::GUEST_USO4 | Self::GUEST_USO6),
        }
    }
}
