//! Gives a thread's caches huge pages once it is busy, and takes their memory back once it is idle.

use megaflow::{Millis, Sweeps, Translate};

use crate::backend::ThreadBackend;
use crate::forward::Forwarder;

/// A thread is busy once it has received this many packets in one period.
const BUSY_PACKETS: u64 = 1024;
const PERIOD: Millis = 100;
/// The pause between two steps of warming, in which the thread catches up with its queues.
const WARMING_PAUSE: Millis = 4;
/// It is idle when it has no megaflows, and has received nothing for this long.
const IDLE_TIME: Millis = 5000;

#[derive(Default)]
pub(super) struct Footprint {
    /// The thread's count of packets at the last look.
    received: u64,
    /// When the period began, and the packets since.
    period: (Millis, u64),
    warmed_at: Millis,
    /// When a packet last came. None while the caches are as new.
    used_at: Option<Millis>,
}

impl Footprint {
    /// Takes a short step, if one is due. No packet may be under way.
    pub fn adjust<T: Translate>(&mut self, forwarder: &mut Forwarder<T>, sweeps: &mut Sweeps) {
        let (flows, now) = (&mut forwarder.flows, forwarder.now);
        // The count may have been cleared.
        let packets = flows.stats.received.saturating_sub(self.received);
        self.received = flows.stats.received;
        if now >= self.period.0 + PERIOD {
            self.period = (now, 0);
        }
        self.period.1 += packets;
        if packets > 0 {
            self.used_at = Some(now);
        }
        if self.period.1 >= BUSY_PACKETS
            && now >= self.warmed_at + WARMING_PAUSE
            && let Some(cache) = flows.table.backend.cache_mut()
            && cache.warm()
        {
            self.warmed_at = now;
        }
        if self.due(flows.table.is_empty()).is_some_and(|due| due <= now) {
            let backend = ThreadBackend::new(flows.settings().backend);
            sweeps.release_memory(&mut flows.table, backend, now);
            flows.connections.clear();
            self.used_at = None;
        }
    }

    /// When the thread will be idle, if no packet comes.
    pub fn due(&self, is_table_empty: bool) -> Option<Millis> {
        self.used_at.filter(|_| is_table_empty).map(|used_at| used_at + IDLE_TIME)
    }
}
