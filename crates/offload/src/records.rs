//! What the daemon and the kernel's program read of each other, besides keys.

use zerocopy::{FromZeros, Immutable, IntoBytes};

/// A frame costs the program at most this many lookups, and as many more if it is tunnelled.
pub const MASKS_PER_PORT: usize = 8;

/// What the program knows of a device that frames come in on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, IntoBytes, Immutable)]
#[repr(C)]
pub struct PortRecord {
    /// The numbers of the masks to try, for plain frames and for tunnelled ones. A zero ends a list.
    pub masks: [[u16; MASKS_PER_PORT]; 2],
    /// The UDP ports of the tunnels that end here, or zero.
    pub vxlan_port: u16,
    pub geneve_port: u16,
}

/// Bits of [`FlowRecord::flags`].
pub mod flags {
    pub const DROPS: u32 = 1;
    /// The frame belongs to a connection, so its lengths and checksums must be right.
    pub const TRACKED: u32 = 1 << 1;
    pub const SETS_ETHERNET: u32 = 1 << 2;
    pub const SETS_IP: u32 = 1 << 3;
    pub const SETS_TRANSPORT: u32 = 1 << 4;
    pub const DECAPSULATES: u32 = 1 << 5;
    pub const ENCAPSULATES: u32 = 1 << 6;
    /// The host's neighbour table gives the outer Ethernet header.
    pub const TO_NEIGHBOUR: u32 = 1 << 7;
    /// The frame leaves by a NIC, whose driver acts on its offload metadata.
    pub const TO_NIC: u32 = 1 << 8;
    /// The outer UDP header that it adds has a checksum.
    pub const OUTER_CHECKSUM: u32 = 1 << 9;
}

/// Gives a header's bytes as `old & keep | set`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromZeros, IntoBytes, Immutable)]
#[repr(C)]
pub struct Blend<const N: usize> {
    pub keep: [u8; N],
    pub set: [u8; N],
}

impl<const N: usize> Blend<N> {
    pub const NOTHING: Self = Self { keep: [0xff; N], set: [0; N] };

    /// Also gives the bits of `mask`, at the start of the header, their `value`.
    pub fn then(&mut self, value: &[u8], mask: &[u8]) {
        for (at, (value, mask)) in value.iter().zip(mask).enumerate() {
            self.keep[at] &= !mask;
            self.set[at] = self.set[at] & !mask | value & mask;
        }
    }
}

/// Two bytes come before the outer Ethernet header, so that the IP header is aligned.
pub const HEADER_PADDING: usize = 2;
pub const HEADER_ROOM: usize = 72;

/// All that a flow does, in the order in which the program does it. Any list of edits that ends in
/// one output comes down to this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromZeros, IntoBytes, Immutable)]
#[repr(C)]
pub struct FlowRecord {
    /// Its entry in the array of [counters](word).
    pub slot: u32,
    pub flags: u32,
    /// A frame with more than this after its link header, in any segment, goes to the threads.
    pub max_payload: u32,
    /// The length of the outer headers that it adds.
    pub header_len: u32,
    /// For `bpf_skb_adjust_room`, and what to ask for on a kernel that refuses that.
    pub room_flags: [u64; 2],
    /// A tunnel's flow runs only during this [`tunnel::PolicyEpoch`].
    pub policy_count: u64,
    pub policy_mask: u64,
    pub ip: Blend<40>,
    pub ethernet: Blend<16>,
    pub transport: Blend<4>,
    /// Without their lengths, their checksums and the UDP source port.
    pub header: [u8; HEADER_ROOM],
    /// The first of the UDP source ports and their number, which is zero for GRE.
    pub source_ports: [u32; 2],
    /// With an outer checksum: the index of the stamp device, and the number by which the program finds
    /// this record again when a frame comes back from there.
    pub stamp_device: u32,
    pub ticket: u32,
    pub pops: u32,
    pub pushes: u32,
    /// As on the wire, in the order in which they are pushed.
    pub tags: [[u8; 4]; 2],
    /// In the machine's byte order.
    pub mark: Blend<4>,
    pub ifindex: u32,
    /// A `bpf_redir_neigh`.
    pub next_hop: [u32; 5],
}

/// The words of a flow's slot, which both sides change without a system call.
pub mod word {
    /// The flow's serial number times four, plus its [stage](super::stage).
    pub const STATE: usize = 0;
    pub const PACKETS: usize = 1;
    pub const BYTES: usize = 2;
    /// Of those packets, the ones that were lost for want of memory.
    pub const LOST: usize = 3;
    /// The sequence number after the last TCP segment in the high half, and its acknowledgement.
    pub const SEGMENT: usize = 4;
    /// The jiffy of the last drop times 16, plus how many drops of that jiffy went to the threads.
    pub const DROP_QUOTA: usize = 5;
    /// A slot has a cache line to itself.
    pub const COUNT: usize = 8;
}

pub mod stage {
    pub const PREPARING: u64 = 1;
    /// Only now does the program run it.
    pub const OPEN: u64 = 2;
    pub const CLOSED: u64 = 3;
    pub const BITS: u64 = 3;
}
