//! What patch and tunnel ports have in place of a device. Translation follows such a port, so it has
//! no queue to count in.

use std::sync::Arc;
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

/// One end of a link between two bridges.
#[derive(Debug)]
pub struct Patch {
    pub name: String,
    /// The name of the other end.
    pub peer: String,
    pub sent: Arc<SharedCounters>,
    pub received: Arc<SharedCounters>,
}

impl PartialEq for Patch {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}
