//! Rate limits on ports. The logic takes the time as an argument, in nanoseconds.

mod bucket;
mod egress;
mod ingress;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use crate::Counts;
pub(crate) use egress::Egress;
pub(crate) use ingress::Ingress;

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

/// What is in force on a port.
#[derive(Clone, Debug)]
pub struct QosReport {
    pub kind: &'static str,
    pub port: Discipline,
    pub queues: Vec<QueueReport>,
}

#[derive(Clone, Debug)]
pub struct QueueReport {
    pub id: u32,
    /// With all defaults filled in.
    pub discipline: Discipline,
    pub tx: Counts,
    pub dropped: u64,
    pub age: Duration,
}

/// Real time, since rates mean nothing on a clock that tests have stopped.
pub(crate) fn nanoseconds() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as u64
}
