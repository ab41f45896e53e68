//! Shares a saturated thread among its queues by time rather than by packets.
//!
//! Otherwise one port whose packets all miss would slow every other port to its own pace. A queue
//! whose packets cost more than the cheapest busy queue's is charged extra for its time, so the
//! cheap queue keeps more than half of the thread.

/// The most by which an expensive queue's time is multiplied.
const MAX_SURCHARGE: f32 = 3.0;

#[derive(Default)]
pub(super) struct Share {
    /// The time that the queue has been charged, on the same scale as [`Fairness::horizon`].
    charged: u64,
    /// Cycles a packet in its last batch.
    cost: f32,
}

/// In each round only the queues that are furthest behind are polled.
pub(super) struct Fairness {
    horizon: u64,
    cheapest: f32,
    next_horizon: u64,
    next_cheapest: f32,
}

impl Default for Fairness {
    fn default() -> Self {
        Self { horizon: 0, cheapest: f32::MAX, next_horizon: u64::MAX, next_cheapest: f32::MAX }
    }
}

impl Fairness {
    #[inline]
    pub fn must_wait(&mut self, share: &Share) -> bool {
        let ahead = share.charged > self.horizon;
        if ahead {
            self.note_busy(share);
        }
        ahead
    }

    #[inline]
    pub fn charge(&mut self, share: &mut Share, cycles: u64, packets: usize) {
        share.cost = cycles.max(1) as f32 / packets as f32;
        let surcharge = (share.cost / self.cheapest).clamp(1.0, MAX_SURCHARGE);
        share.charged = self.horizon + (cycles as f32 * surcharge) as u64;
        self.note_busy(share);
    }

    #[inline]
    fn note_busy(&mut self, share: &Share) {
        self.next_horizon = self.next_horizon.min(share.charged);
        self.next_cheapest = self.next_cheapest.min(share.cost);
    }

    /// Returns whether any queue had packets or may have.
    #[inline]
    pub fn end_round(&mut self) -> bool {
        let busy = self.next_horizon != u64::MAX;
        let horizon = if busy { self.next_horizon } else { self.horizon };
        *self = Self { horizon, cheapest: self.next_cheapest, ..Self::default() };
        busy
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The part of the time that the first of two saturated queues gets.
    fn first_share(costs: [u64; 2]) -> f64 {
        let (mut fairness, mut shares, mut spent) =
            (Fairness::default(), [Share::default(), Share::default()], [0; 2]);
        for _ in 0..100_000 {
            for queue in 0..2 {
                if !fairness.must_wait(&shares[queue]) {
                    fairness.charge(&mut shares[queue], 64 * costs[queue], 64);
                    spent[queue] += costs[queue];
                }
            }
            assert!(fairness.end_round());
        }
        spent[0] as f64 / (spent[0] + spent[1]) as f64
    }

    #[test]
    fn cheap_traffic_keeps_most_of_the_thread_and_none_starves() {
        assert!((first_share([30, 30]) - 0.5).abs() < 0.01);
        assert!((first_share([30, 5000]) - 0.75).abs() < 0.01);
    }
}
