//! Statistics that many megaflows count towards alike, summed up so that they are pushed once a round.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::clock::Millis;
use crate::counts::Counts;
use crate::translate::PushStats;

/// A `target` with the counts that wait to be pushed to it. All its megaflows must be in one flow table,
/// since the counts are read and written without a lock.
pub struct SharedStats<X: ?Sized> {
    packets: AtomicU64,
    bytes: AtomicU64,
    target: X,
}

impl<X> SharedStats<X> {
    pub fn new(target: X) -> Self {
        Self { packets: 0.into(), bytes: 0.into(), target }
    }
}

/// The shared statistics that have counts waiting, each once.
#[derive(Default)]
pub struct DeferredStats(Vec<Arc<SharedStats<dyn PushStats + Send + Sync>>>);

impl DeferredStats {
    #[inline]
    pub fn add<X>(&mut self, stats: &Arc<SharedStats<X>>, counts: Counts)
    where
        X: PushStats + Send + Sync + 'static,
    {
        let packets = stats.packets.load(Relaxed);
        if packets == 0 {
            self.0.push(Arc::clone(stats) as _);
        }
        stats.packets.store(packets + counts.packets, Relaxed);
        stats.bytes.store(stats.bytes.load(Relaxed) + counts.bytes, Relaxed);
    }

    #[inline]
    pub fn push(&mut self, now: Millis) {
        while let Some(stats) = self.0.pop() {
            let [packets, bytes] = [&stats.packets, &stats.bytes].map(|it| it.swap(0, Relaxed));
            stats.target.push_stats(Counts { packets, bytes }, now);
        }
    }
}
