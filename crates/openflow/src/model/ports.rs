//! Ports and their queues.

use std::time::Duration;

use flow::{PortNo, named_enum};

use super::Counts;

pub const ALL_QUEUES: u32 = u32::MAX;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct PortConfig: u32 {
        const PORT_DOWN = 1;
        const NO_STP = 1 << 1;
        const NO_RECV = 1 << 2;
        const NO_RECV_STP = 1 << 3;
        const NO_FLOOD = 1 << 4;
        const NO_FWD = 1 << 5;
        const NO_PACKET_IN = 1 << 6;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct PortState: u32 {
        const LINK_DOWN = 1;
        const BLOCKED = 1 << 1;
        const LIVE = 1 << 2;
        const STP_LEARN = 1 << 8;
        const STP_FORWARD = 2 << 8;
    }

    /// Link modes, numbered as in OpenFlow 1.1.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct PortFeatures: u32 {
        const HD_10MB = 1;
        const FD_10MB = 1 << 1;
        const HD_100MB = 1 << 2;
        const FD_100MB = 1 << 3;
        const HD_1GB = 1 << 4;
        const FD_1GB = 1 << 5;
        const FD_10GB = 1 << 6;
        const FD_40GB = 1 << 7;
        const FD_100GB = 1 << 8;
        const FD_1TB = 1 << 9;
        const OTHER = 1 << 10;
        const COPPER = 1 << 11;
        const FIBER = 1 << 12;
        const AUTO_NEG = 1 << 13;
        const AUTO_PAUSE = 1 << 14;
        const AUTO_PAUSE_ASYM = 1 << 15;
    }
}

impl PortConfig {
    /// The bits that only OpenFlow 1.0 can carry.
    pub const ONLY_10: Self = Self::NO_STP.union(Self::NO_RECV_STP).union(Self::NO_FLOOD);
}

impl PortFeatures {
    /// The speed of the fastest mode in kbit/s, or zero.
    pub fn speed(self) -> u32 {
        const MBPS: [u32; 10] = [10, 10, 100, 100, 1000, 1000, 10_000, 40_000, 100_000, 1_000_000];
        (0..MBPS.len()).rfind(|bit| self.bits() >> bit & 1 != 0).map_or(0, |bit| 1000 * MBPS[bit])
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortDesc {
    pub number: PortNo,
    pub mac: [u8; 6],
    /// Cut to 15 bytes on the wire.
    pub name: String,
    pub config: PortConfig,
    pub state: PortState,
    pub current: PortFeatures,
    pub advertised: PortFeatures,
    pub supported: PortFeatures,
    pub peer: PortFeatures,
    /// In kbit/s.
    pub current_speed: u32,
    /// In kbit/s.
    pub max_speed: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortMod {
    pub port: PortNo,
    /// Must be the port's own address.
    pub mac: [u8; 6],
    pub config: PortConfig,
    /// The bits of `config` to apply.
    pub mask: PortConfig,
    /// Empty to change nothing.
    pub advertise: PortFeatures,
}

named_enum! {
    pub enum PortReason: u8 {
        Add = 0 => "add",
        Delete = 1 => "delete",
        Modify = 2 => "modify",
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortStatus {
    pub reason: PortReason,
    pub port: PortDesc,
}

/// A port's counters; [`UNKNOWN_COUNT`](super::UNKNOWN_COUNT) for those it does not keep.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortStats {
    pub port: PortNo,
    pub rx: Counts,
    pub tx: Counts,
    pub rx_dropped: u64,
    pub tx_dropped: u64,
    pub rx_errors: u64,
    pub tx_errors: u64,
    pub rx_frame_errors: u64,
    pub rx_overruns: u64,
    pub rx_crc_errors: u64,
    pub collisions: u64,
    pub duration: Option<Duration>,
    /// The counters of RFC 2819, in the order of [`RFC2819_COUNTERS`]. From OpenFlow 1.4 on.
    pub rfc2819: Option<Box<[u64; RFC2819_COUNTERS.len()]>>,
    /// Whatever else the port counts, by name. From OpenFlow 1.4 on.
    pub custom: Vec<(String, u64)>,
}

/// Each counter's direction and name.
pub const RFC2819_COUNTERS: [(&str, &str); 21] = [
    ("rx", "1_to_64_packets"),
    ("rx", "65_to_127_packets"),
    ("rx", "128_to_255_packets"),
    ("rx", "256_to_511_packets"),
    ("rx", "512_to_1023_packets"),
    ("rx", "1024_to_1522_packets"),
    ("rx", "1523_to_max_packets"),
    ("tx", "1_to_64_packets"),
    ("tx", "65_to_127_packets"),
    ("tx", "128_to_255_packets"),
    ("tx", "256_to_511_packets"),
    ("tx", "512_to_1023_packets"),
    ("tx", "1024_to_1522_packets"),
    ("tx", "1523_to_max_packets"),
    ("tx", "multicast_packets"),
    ("rx", "broadcast_packets"),
    ("tx", "broadcast_packets"),
    ("rx", "undersized_errors"),
    ("rx", "oversize_errors"),
    ("rx", "rx_fragmented_errors"),
    ("rx", "rx_jabber_errors"),
];

/// Which queues a request is about: [`PortNo::ANY`] and [`ALL_QUEUES`] select all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct QueueSelector {
    pub port: PortNo,
    pub queue: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct QueueStats {
    pub port: PortNo,
    pub queue: u32,
    pub tx: Counts,
    pub tx_errors: u64,
    pub duration: Option<Duration>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct QueueDesc {
    pub port: PortNo,
    pub queue: u32,
    /// In tenths of a percent of the port's speed, like `max_rate`.
    pub min_rate: Option<u16>,
    pub max_rate: Option<u16>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct QueueConfig {
    /// The port that was asked about; sent before OpenFlow 1.4 only.
    pub port: PortNo,
    pub queues: Vec<QueueDesc>,
}
