//! Rate limits on ports. The logic takes the time as an argument, in nanoseconds.

mod egress;
mod ingress;
mod policer;
mod scheduler;
mod shaper;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub(crate) use egress::Egress;
pub(crate) use ingress::Ingress;
use megaflow::Counts;
use packet::Batch;
use token_bucket::Demand;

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

/// The size of a batch, in which a packet that is yet to be segmented counts as its segments.
fn wire_size(batch: &Batch) -> Demand {
    let totals = batch.iter().map(|packet| packet.wire_totals());
    let (packets, bytes) = totals.fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
    Demand { packets: packets as u64, bytes: bytes as u64 }
}

/// Real time, since rates mean nothing on a clock that tests have stopped.
pub(crate) fn nanoseconds() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as u64
}
