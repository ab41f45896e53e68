//! What threads count, for ports and about themselves.

use std::ops::AddAssign;

use megaflow::{Counter, Counts};
use offload::PortCounts;
use packet::DropReason;

use crate::cache::Hits;
use crate::drop_monitor::DropReport;

/// Where on its way through a port a packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Receive,
    /// After it came in on the port, and before it reached another.
    Forward,
    Transmit,
}

impl Stage {
    pub const ALL: [Self; 3] = [Self::Receive, Self::Forward, Self::Transmit];

    pub const fn name(self) -> &'static str {
        ["receive", "forward", "transmit"][self as usize]
    }
}

/// A number for each stage and reason.
#[derive(Clone, Debug)]
struct ByReason<T>([[T; DropReason::COUNT]; Stage::ALL.len()]);

impl<T: Default> Default for ByReason<T> {
    fn default() -> Self {
        Self(Stage::ALL.map(|_| std::array::from_fn(|_| T::default())))
    }
}

/// One thread's counters for one port, on cache lines of their own.
#[derive(Default)]
#[repr(C, align(128))]
pub(crate) struct PortCounters {
    pub rx_packets: Counter,
    pub rx_bytes: Counter,
    pub tx_packets: Counter,
    pub tx_bytes: Counter,
    drops: ByReason<Counter>,
}

impl PortCounters {
    #[inline]
    pub fn count_drops(&self, stage: Stage, reason: DropReason, packets: u64) {
        self.drops.0[stage as usize][reason as usize].add(packets);
    }

    pub fn add_to(&self, total: &mut PortStats) {
        total.rx += Counts { packets: self.rx_packets.get(), bytes: self.rx_bytes.get() };
        total.tx += Counts { packets: self.tx_packets.get(), bytes: self.tx_bytes.get() };
        for (total, counter) in
            total.drops.0.as_flattened_mut().iter_mut().zip(self.drops.0.as_flattened())
        {
            *total += counter.get();
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct PortStats {
    pub rx: Counts,
    pub tx: Counts,
    drops: ByReason<u64>,
}

impl PortStats {
    /// The reasons for which packets were dropped at `stage`, with their numbers.
    pub fn drops(&self, stage: Stage) -> impl Iterator<Item = (DropReason, u64)> {
        DropReason::ALL
            .iter()
            .copied()
            .zip(self.drops.0[stage as usize])
            .filter(|(_, count)| *count > 0)
    }

    pub(crate) fn add_offloaded(&mut self, PortCounts { rx, tx, drops }: PortCounts) {
        self.rx += rx;
        self.tx += tx;
        for (reason, packets) in drops {
            self.drops.0[Stage::Forward as usize][reason as usize] += packets;
        }
    }

    pub fn dropped(&self, stage: Stage) -> u64 {
        self.drops.0[stage as usize].iter().sum()
    }
}

/// What one thread has done since its statistics were last cleared.
#[derive(Clone, Debug, Default)]
pub struct ThreadStats {
    pub received: u64,
    pub rx_batches: u64,
    pub recirculated: u64,
    /// Keys that the vector code extracted.
    pub vectored: u64,
    pub hits: Hits,
    pub misses: u64,
    /// Entries made in the connection cache.
    pub folds: u64,
    pub sent: u64,
    pub tx_batches: u64,
    pub iterations: u64,
    pub sleeps: u64,
    pub total_cycles: u64,
    pub busy_cycles: u64,
    /// The part of `busy_cycles` that misses took.
    pub miss_cycles: u64,
    pub sleep_cycles: u64,
}

impl ThreadStats {
    pub fn lookups(&self) -> Lookups {
        let Hits { connection, emc, smc, megaflow, .. } = self.hits;
        Lookups { hits: connection + emc + smc + megaflow, misses: self.misses }
    }

    /// The packets that have hit the connection cache, or have been given an entry in it.
    #[inline]
    pub(crate) fn connection_uses(&self) -> u64 {
        self.hits.connection + self.folds
    }
}

/// The most counters of rules' drops that are kept for threads that have stopped. Past it they start
/// afresh, as a thread's own do.
const MAX_FINAL_RULE_DROPS: usize = 1 << 15;

/// What outlasts a thread, or the sum of that for several.
#[derive(Clone, Default)]
pub(crate) struct FinalCounts {
    pub lookups: Lookups,
    pub drops: DropReport,
}

impl FinalCounts {
    pub fn add(&mut self, other: &Self) {
        self.lookups += other.lookups;
        if self.drops.rule_drops.len() > MAX_FINAL_RULE_DROPS {
            self.drops.rule_drops.clear();
        }
        self.drops.add(&other.drops);
    }
}

/// Lookups in all cache levels together.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lookups {
    pub hits: u64,
    pub misses: u64,
}

impl AddAssign for Lookups {
    fn add_assign(&mut self, other: Self) {
        self.hits += other.hits;
        self.misses += other.misses;
    }
}
