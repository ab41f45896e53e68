//! The key that the kernel's program extracts and looks up.
//!
//! It holds those slots of a [`Key`] that a common packet can have. The program leaves any other
//! packet to the poll-mode threads, so the slots that are missing here are zero for all that it takes.

use std::ops::Range;

use flow::{Key, Slot, slot};
use packet::layout::eth_type;
use zerocopy::{Immutable, IntoBytes};

/// These lie where they do in a [`Key`], from the Ethernet addresses to the transport ports.
const HEADERS: Slot = Slot::new(0, slot::TP_DST.offset + slot::TP_DST.len);
/// In the machine's byte order, as is the next.
pub const IFINDEX: usize = 32;
/// All ones in a packet's key, and a mask's own number in the mask.
pub const MASK_NUMBER: usize = 36;
pub const VLAN: [usize; 2] = [40, 48];
pub const MARK: usize = 44;
pub const IPV6_LABEL: usize = 52;
pub const IPV6_SRC: usize = 56;
pub const IPV6_DST: usize = 72;
pub const ARP_SHA: usize = IPV6_SRC;
pub const ARP_THA: usize = IPV6_DST;
/// The length of the key of a packet that is not taken out of a tunnel.
pub const PLAIN_LEN: usize = 88;

/// For one that is, the above describe the inner packet, and this has the start of the outer one's key.
pub const OUTER: Range<usize> = PLAIN_LEN..PLAIN_LEN + VLAN[1];
/// The tunnel's header as it is on the wire, and then zeros.
pub const TUNNEL_HEADER: Range<usize> = OUTER.end..OUTER.end + 24;
pub const LEN: usize = TUNNEL_HEADER.end;

const COMMON: [(Slot, usize); 4] =
    [(HEADERS, 0), (slot::VLAN[0], VLAN[0]), (slot::VLAN[1], VLAN[1]), (slot::PKT_MARK, MARK)];
const OF_IPV6: [(Slot, usize); 3] =
    [(slot::IPV6_LABEL, IPV6_LABEL), (slot::IPV6_SRC, IPV6_SRC), (slot::IPV6_DST, IPV6_DST)];
const OF_ARP: [(Slot, usize); 2] = [(slot::ARP_SHA, ARP_SHA), (slot::ARP_THA, ARP_THA)];

/// A key, or a mask over one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct KernelKey(pub [u8; LEN]);

impl KernelKey {
    pub const ZERO: Self = Self([0; LEN]);

    /// Takes the slots that a packet of this Ethernet type has.
    pub fn of(key: &Key, kind: u16) -> Self {
        let particular: &[_] = match kind {
            eth_type::IPV6 => &OF_IPV6,
            eth_type::ARP | eth_type::RARP => &OF_ARP,
            _ => &[],
        };
        let mut lowered = Self::ZERO;
        COMMON.iter().chain(particular).for_each(|(slot, at)| lowered.put(*at, key.bytes(*slot)));
        lowered
    }

    pub fn put(&mut self, at: usize, bytes: &[u8]) {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
    }

    pub fn masked(&self, mask: &Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] & mask.0[at]))
    }

    /// Whether this mask has every bit of `other`.
    pub fn covers(&self, other: &Self) -> bool {
        other.masked(self) == *other
    }

    pub fn plain(&self) -> &[u8; PLAIN_LEN] {
        self.0.first_chunk().expect("the plain key is the start of the whole")
    }
}

/// A key with its mask, for one of the two flow maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KernelMatch {
    /// Not masked, since the mask may yet be narrowed.
    pub key: KernelKey,
    pub mask: KernelKey,
    /// The packet is taken out of a tunnel, and so has the whole key.
    pub is_tunnelled: bool,
}

impl KernelMatch {
    /// The mask that every mask of its kind can be narrowed to.
    pub fn exact_mask(is_tunnelled: bool) -> KernelKey {
        let len = if is_tunnelled { LEN } else { PLAIN_LEN };
        let is_set = |at: &usize| *at < len && !(MASK_NUMBER..MASK_NUMBER + 4).contains(at);
        KernelKey(std::array::from_fn(|at| if is_set(&at) { 0xff } else { 0 }))
    }
}
