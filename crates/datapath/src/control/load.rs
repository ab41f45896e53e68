//! The recent history of cycle counts, from which loads are worked out.

use std::time::Duration;

use megaflow::Millis;

pub(super) const SAMPLE_INTERVAL: Millis = 5000;
/// A load is measured over this many intervals, the last of which is under way.
const SAMPLES: usize = 12;
pub const LOAD_PERIOD: Duration = Duration::from_millis(SAMPLES as Millis * SAMPLE_INTERVAL);

/// The last readings of a growing count, oldest first.
#[derive(Clone, Copy)]
pub(super) struct History([u64; SAMPLES]);

impl History {
    pub fn starting_at(count: u64) -> Self {
        Self([count; SAMPLES])
    }

    pub fn push(&mut self, count: u64) {
        self.0.rotate_left(1);
        self.0[SAMPLES - 1] = count;
    }

    pub fn growth(&self, count: u64) -> u64 {
        self.growth_over(SAMPLES, count)
    }

    pub fn growth_over(&self, samples: usize, count: u64) -> u64 {
        count.saturating_sub(self.0[SAMPLES - samples.clamp(1, SAMPLES)])
    }
}

/// When loads were last sampled and balanced.
pub(super) struct LoadTimes {
    /// The cycle counter at each sampling.
    pub cycles: History,
    pub sampled_at: Millis,
    pub balanced_at: Millis,
}
