//! Names for the things that megaflows depend on.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use classifier::Rank;
use flow::PortNo;
use megaflow::{Change, Tag};

use crate::bridge_id::BridgeId;

#[derive(Clone, Copy)]
pub enum Subject {
    /// The bridge's own settings.
    Bridge,
    /// A table's searches. See [`megaflow::Search`].
    Table(u8),
    Rule(Rank),
    Group(u32),
    Meter(u32),
    /// The existence and settings of a port.
    Port(PortNo),
    Liveness(PortNo),
    /// The existence and settings of all ports.
    Flooding,
    Mac(u64),
    /// The ports of the multicast table entry that has this hash.
    MulticastGroup(u64),
    /// The roles of a bond's members.
    Bond(u32),
    /// Which member of a bond owns a bucket.
    Bucket(u32, u8),
    /// Whether any bond hears its own floods again.
    Echoes,
    /// What controllers want to hear of.
    Interest,
    /// A datapath port that belongs to no bridge.
    UnusedPort(megaflow::Port),
    /// The patch port, of any bridge, whose name has this hash.
    Patch(u64),
}

impl Subject {
    pub fn patch(name: &str) -> Self {
        Self::Patch(BuildHasherDefault::<DefaultHasher>::new().hash_one(name))
    }

    pub fn multicast_group(key: protocols::snooping::GroupKey) -> Self {
        Self::MulticastGroup(BuildHasherDefault::<DefaultHasher>::new().hash_one(key))
    }

    pub fn tag(self, bridge: BridgeId) -> Tag {
        let (kind, id): (u64, u64) = match self {
            Self::Bridge => (0, 0),
            Self::Table(table) => (1, table.into()),
            Self::Rule(rank) => (2, rank),
            Self::Group(id) => (3, id.into()),
            Self::Port(port) => (4, port.0.into()),
            Self::Liveness(port) => (5, port.0.into()),
            Self::Flooding => (6, 0),
            Self::Mac(station) => (7, station),
            Self::Interest => (8, 0),
            Self::UnusedPort(port) => (9, port.into()),
            Self::Meter(id) => (10, id.into()),
            Self::Patch(name) => (11, name),
            Self::MulticastGroup(hash) => (12, hash),
            Self::Bond(id) => (13, id.into()),
            Self::Bucket(id, bucket) => (14, u64::from(id) << 8 | u64::from(bucket)),
            Self::Echoes => (15, 0),
        };
        Tag(id ^ (u64::from(bridge.0) << 8 | kind).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    pub fn change(self, bridge: BridgeId) -> Change {
        Change::Tag(self.tag(bridge))
    }
}
