//! The counters of patch and tunnel ports, which have no queue to count in.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Packets and bytes that crossed in one direction.
#[derive(Debug, Default)]
pub struct SharedCounters([AtomicU64; 2]);

impl SharedCounters {
    pub fn add(&self, packets: u64, bytes: u64) {
        self.0[0].fetch_add(packets, Relaxed);
        self.0[1].fetch_add(bytes, Relaxed);
    }

    /// Packets, and bytes.
    pub fn get(&self) -> [u64; 2] {
        self.0.each_ref().map(|count| count.load(Relaxed))
    }
}
