//! Where each value lives in a [`Key`](crate::Key).
//!
//! Values are in network byte order. The first 32 bytes mirror an Ethernet and IPv4 header so
//! closely that extracting them takes two loads and a blend.

/// A run of at most 16 bytes in a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slot {
    pub offset: usize,
    pub len: usize,
}

impl Slot {
    pub const fn new(offset: usize, len: usize) -> Self {
        Self { offset, len }
    }

    pub const fn range(self) -> std::ops::Range<usize> {
        self.offset..self.offset + self.len
    }

    /// The value with every bit of the slot set.
    pub const fn ones(self) -> u128 {
        u128::MAX >> (128 - 8 * self.len)
    }
}

// The core: all that an IPv4 packet with at most one VLAN tag needs.
pub const ETH_DST: Slot = Slot::new(0, 6);
pub const ETH_SRC: Slot = Slot::new(6, 6);
/// The type after the VLAN tags; [`ETH_TYPE_NONE`] for an 802.3 frame without one.
pub const ETH_TYPE: Slot = Slot::new(12, 2);
/// [`FRAG_ANY`] and [`FRAG_LATER`].
pub const NW_FRAG: Slot = Slot::new(14, 1);
/// DSCP and ECN, of IPv4 or IPv6.
pub const NW_TOS: Slot = Slot::new(15, 1);
pub const NW_TTL: Slot = Slot::new(16, 1);
/// The IP protocol, or the low byte of the ARP opcode.
pub const NW_PROTO: Slot = Slot::new(17, 1);
pub const TCP_FLAGS: Slot = Slot::new(18, 2);
/// The IPv4 source, or the ARP sender's address.
pub const NW_SRC: Slot = Slot::new(20, 4);
/// The IPv4 destination, or the ARP target's address.
pub const NW_DST: Slot = Slot::new(24, 4);
/// The source port, or the ICMP type in the low byte.
pub const TP_SRC: Slot = Slot::new(28, 2);
/// The destination port, or the ICMP code in the low byte.
pub const TP_DST: Slot = Slot::new(30, 2);
/// A datapath port in the caches; a 16-bit OpenFlow port in the tables.
pub const IN_PORT: Slot = Slot::new(32, 2);
/// A bit for each [`Block`](crate::Block) of the extension that is in use. No rule matches on it.
pub const EXTENDED: Slot = Slot::new(34, 1);
/// Bits of [`ct_state`](crate::field::ct_state).
pub const CT_STATE: Slot = Slot::new(35, 1);
pub const RECIRC_ID: Slot = Slot::new(36, 4);
/// The outer tag and the inner one, each a TPID followed by a TCI. The inner one is in the extension.
pub const VLAN: [Slot; 2] = [Slot::new(40, 4), Slot::new(48, 4)];
pub const VLAN_TPID: Slot = Slot::new(40, 2);
/// The outer TCI, with [`VLAN_PRESENT`] in place of the DEI bit; zero without a tag.
pub const VLAN_TCI: Slot = Slot::new(42, 2);
pub const CT_ZONE: Slot = Slot::new(44, 2);
/// The IP protocol of the connection's original direction.
pub const CT_NW_PROTO: Slot = Slot::new(46, 1);

// The extension is the rest of what the datapath knows about a packet. First, further headers.
pub const DP_HASH: Slot = Slot::new(52, 4);
/// Label stack entries, outermost first.
pub const MPLS: [Slot; 3] = [Slot::new(56, 4), Slot::new(60, 4), Slot::new(64, 4)];
pub const IPV6_LABEL: Slot = Slot::new(68, 4);
pub const IPV6_SRC: Slot = Slot::new(72, 16);
pub const IPV6_DST: Slot = Slot::new(88, 16);
pub const ND_TARGET: Slot = Slot::new(104, 16);
/// The ARP sender's MAC, or the neighbour discovery source option.
pub const ARP_SHA: Slot = Slot::new(120, 6);
/// The ARP target's MAC, or the neighbour discovery target option.
pub const ARP_THA: Slot = Slot::new(126, 6);
pub const PKT_MARK: Slot = Slot::new(132, 4);
pub const SKB_PRIORITY: Slot = Slot::new(136, 4);
/// The four bytes after the checksum of an ICMPv6 message.
pub const ND_RESERVED: Slot = Slot::new(140, 4);
pub const NSH_FLAGS: Slot = Slot::new(144, 1);
pub const NSH_TTL: Slot = Slot::new(145, 1);
pub const NSH_MD_TYPE: Slot = Slot::new(146, 1);
pub const NSH_NEXT: Slot = Slot::new(147, 1);
/// The service path and the index in it.
pub const NSH_PATH: Slot = Slot::new(148, 4);
/// The four words of metadata type 1.
pub const NSH_CONTEXT: Slot = Slot::new(152, 16);
/// The I-TAG of a backbone frame: priority, flags and I-SID.
pub const PBB_TAG: Slot = Slot::new(168, 4);
/// OpenFlow's summary of the IPv6 extension headers.
pub const IPV6_EXTHDR: Slot = Slot::new(172, 2);
/// The type of the first link-layer option of a neighbour discovery message.
pub const ND_OPTION: Slot = Slot::new(174, 1);

/// Where the slots of [`Field::ADDED`](crate::Field::ADDED) begin.
pub(crate) const ADDED: usize = 176;

/// A slot that comes after those; `offset` does not count them.
const fn later(offset: usize, len: usize) -> Slot {
    Slot::new(offset + crate::field::added::ROOM, len)
}

// Then the connection: its mark, its label and its original direction.
pub const CT_MARK: Slot = later(176, 4);
pub const CT_TP_SRC: Slot = later(180, 2);
pub const CT_TP_DST: Slot = later(182, 2);
pub const CT_LABEL: Slot = later(184, 16);
pub const CT_NW_SRC: Slot = later(200, 4);
pub const CT_NW_DST: Slot = later(204, 4);
pub const CT_IPV6_SRC: Slot = later(208, 16);
pub const CT_IPV6_DST: Slot = later(224, 16);

// Then the tunnel that the packet came out of, or is to go into.
pub const TUN_ID: Slot = later(240, 8);
pub const TUN_SRC: Slot = later(248, 4);
pub const TUN_DST: Slot = later(252, 4);
pub const TUN_IPV6_SRC: Slot = later(256, 16);
pub const TUN_IPV6_DST: Slot = later(272, 16);
/// Bits of [`tunnel_flags`](crate::field::tunnel_flags).
pub const TUN_FLAGS: Slot = later(288, 2);
pub const TUN_TOS: Slot = later(290, 1);
pub const TUN_TTL: Slot = later(291, 1);
pub const TUN_GBP_ID: Slot = later(292, 2);
pub const TUN_GBP_FLAGS: Slot = later(294, 1);
pub const TUN_ERSPAN_VERSION: Slot = later(295, 1);
pub const TUN_ERSPAN_INDEX: Slot = later(296, 4);
pub const TUN_ERSPAN_DIRECTION: Slot = later(300, 1);
pub const TUN_ERSPAN_HARDWARE: Slot = later(301, 1);
pub const TUN_GTPU_FLAGS: Slot = later(302, 1);
pub const TUN_GTPU_TYPE: Slot = later(303, 1);
/// The Geneve options that the packet arrived with, in the datapath's own form.
pub const TUN_OPTIONS: [Slot; 2] = [later(304, 16), later(320, 16)];

// Values that exist only while a packet walks the tables.
pub const METADATA: Slot = later(336, 8);
/// The first of 32 consecutive 32-bit registers.
pub const REG0: Slot = later(344, 4);
pub const ACTSET_OUTPUT: Slot = later(472, 2);
pub const CONJ_ID: Slot = later(476, 4);
/// A [`PacketType`](crate::PacketType). In the datapath every packet has an Ethernet header: one
/// of another type has a stand-in, with zero addresses.
pub const PACKET_TYPE: Slot = later(480, 4);

pub const ETH_TYPE_NONE: u16 = 0x05ff;
pub const FRAG_ANY: u8 = 1;
pub const FRAG_LATER: u8 = 2;
pub const VLAN_PRESENT: u16 = 0x1000;

/// For each word of a key, a bit at the most significant end of every value that starts in it.
/// Bits are numbered as in `word.to_be()`.
pub const STARTS: [u64; crate::Key::WORDS] = {
    let slots = [
        ETH_SRC, ETH_TYPE, NW_FRAG, NW_TOS, NW_PROTO, TCP_FLAGS, NW_SRC, TP_SRC, TP_DST, RECIRC_ID,
        VLAN_TCI, CT_STATE, CT_ZONE, DP_HASH, MPLS[1], IPV6_LABEL, ARP_THA, PKT_MARK, NSH_PATH,
        CT_TP_SRC, CT_TP_DST, CT_NW_DST, TUN_DST,
    ];
    let mut starts = [1 << 63; crate::Key::WORDS];
    let mut index = 0;
    while index < slots.len() {
        let offset = slots[index].offset;
        starts[offset / 8] |= 1 << (63 - offset % 8 * 8);
        index += 1;
    }
    starts
};
