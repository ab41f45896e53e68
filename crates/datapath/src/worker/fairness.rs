//! Shares a saturated thread among its queues by time rather than by packets.
//!
//! Otherwise one port whose packets all miss would slow every other port to its own pace. Equal
//! shares would still leave its neighbour a little under half, as the processor's caches are shared
//! too. So time spent on misses, or on a port with many more masks than another, counts extra.

/// The most by which a queue's time is multiplied.
const MAX_SURCHARGE: f32 = 3.0;
/// Ports with up to this many masks are all charged alike.
const FEW_MASKS: usize = 32;

/// What one batch cost.
pub(super) struct Expense {
    pub cycles: u64,
    /// The part of `cycles` that went on misses.
    pub miss_cycles: u64,
    /// The distinct masks of the port's megaflows.
    pub masks: usize,
}

#[derive(Default)]
pub(super) struct Share {
    /// The time that the queue has been charged, on the same scale as [`Fairness::horizon`].
    charged: u64,
    masks: usize,
}

/// In each round only the queues that are furthest behind are polled.
pub(super) struct Fairness {
    /// The least that a busy queue had been charged when the last round ended.
    horizon: u64,
    /// The fewest masks of a busy queue.
    fewest: usize,
    /// These two gather the values for the next round.
    next_horizon: u64,
    next_fewest: usize,
}

impl Default for Fairness {
    fn default() -> Self {
        Self { horizon: 0, fewest: usize::MAX, next_horizon: u64::MAX, next_fewest: usize::MAX }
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
    pub fn charge(&mut self, share: &mut Share, expense: Expense) {
        share.masks = expense.masks.max(FEW_MASKS);
        let surcharge = (share.masks as f32 / self.fewest as f32).clamp(1.0, MAX_SURCHARGE);
        let (misses, rest) =
            (expense.miss_cycles as f32, expense.cycles.saturating_sub(expense.miss_cycles) as f32);
        share.charged = self.horizon + (MAX_SURCHARGE * misses + surcharge * rest) as u64;
        self.note_busy(share);
    }

    #[inline]
    fn note_busy(&mut self, share: &Share) {
        self.next_horizon = self.next_horizon.min(share.charged);
        self.next_fewest = self.next_fewest.min(share.masks);
    }

    /// Returns whether any queue had packets or may have.
    #[inline]
    pub fn end_round(&mut self) -> bool {
        let busy = self.next_horizon != u64::MAX;
        let horizon = if busy { self.next_horizon } else { self.horizon };
        *self = Self { horizon, fewest: self.next_fewest, ..Self::default() };
        busy
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The percentage of the time that a plain queue gets beside another, both saturated.
    fn share_beside(cycles: u64, miss_cycles: u64, masks: usize) -> u64 {
        let (mut fairness, mut shares, mut spent) =
            (Fairness::default(), <[Share; 2]>::default(), [0; 2]);
        for _ in 0..200_000 {
            let expenses = [
                Expense { cycles: 2000, miss_cycles: 0, masks: 1 },
                Expense { cycles, miss_cycles, masks },
            ];
            for (queue, expense) in expenses.into_iter().enumerate() {
                if !fairness.must_wait(&shares[queue]) {
                    spent[queue] += expense.cycles;
                    fairness.charge(&mut shares[queue], expense);
                }
            }
            assert!(fairness.end_round());
        }
        (100.0 * spent[0] as f64 / (spent[0] + spent[1]) as f64).round() as u64
    }

    #[test]
    fn misses_and_masks_mostly_slow_their_own_port() {
        assert_eq!(share_beside(9000, 0, 20), 50);
        assert_eq!(share_beside(200_000, 200_000, 1), 75);
        assert_eq!(share_beside(1500, 0, 512), 75);
    }
}
