//! Rate limits on ports. The logic takes the time as an argument, in nanoseconds.

mod egress;
mod ingress;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub(crate) use egress::Egress;
pub(crate) use ingress::Ingress;
use megaflow::Counts;

pub use megaflow::qos::{Discipline, Policing, Qos, QueueSettings, Rate, Shape};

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
