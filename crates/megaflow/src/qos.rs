//! A port's rate limits, as settings. Translation reads its queues, and the datapath enforces them.

use std::collections::BTreeMap;

/// A token bucket: so many units a second, and at most `burst` of them at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rate {
    pub per_second: u64,
    pub burst: u64,
}

/// Limits on what a port receives. Both apply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policing {
    pub bits: Option<Rate>,
    pub packets: Option<Rate>,
}

/// Limits on what a port sends. A packet meets that of its queue, and then that of the port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Qos {
    /// The type's name in the database.
    pub kind: &'static str,
    pub port: Discipline,
    /// Packets for no queue, or for one that is not here, take queue 0.
    pub queues: BTreeMap<u32, QueueSettings>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct QueueSettings {
    pub discipline: Discipline,
    /// Marks the packets that are sent to this queue by name.
    pub dscp: Option<u8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Discipline {
    #[default]
    Unlimited,
    /// Drops what RFC 4115 marks red. The units are bytes, without the Ethernet header.
    Police { committed: Rate, excess: Rate },
    /// Delays packets. If the port shapes, so must all its queues.
    Shape(Shape),
}

/// In bits. A port has only a maximum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    pub min_rate: u64,
    /// By default the port's, or the link's.
    pub max_rate: Option<u64>,
    /// By default, and at least, what the rate earns in 10 ms.
    pub burst: Option<u64>,
    /// Spare bandwidth goes to the lowest number first.
    pub priority: u32,
}
