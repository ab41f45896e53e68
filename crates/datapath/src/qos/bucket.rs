//! A token bucket that can go into debt.

use super::Rate;

pub const SECOND: u64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, Default)]
pub struct Bucket {
    rate: Rate,
    /// In billionths of a unit, so that a nanosecond adds `per_second` of them.
    tokens: i128,
    filled_at: u64,
}

fn scaled(units: u64) -> i128 {
    i128::from(units) * i128::from(SECOND)
}

impl Bucket {
    pub fn full(rate: Rate) -> Self {
        Self { rate, tokens: scaled(rate.burst), filled_at: 0 }
    }

    pub fn refill(&mut self, now: u64) {
        // Another thread's idea of now may be a little ahead.
        let passed = now.saturating_sub(self.filled_at);
        self.filled_at += passed;
        let earned = i128::from(passed).saturating_mul(self.rate.per_second.into());
        self.tokens = self.tokens.saturating_add(earned).min(scaled(self.rate.burst));
    }

    /// A full bucket affords anything. Otherwise a burst below 64 KiB would shut offloaded TCP out.
    pub fn affords(&self, cost: u64) -> bool {
        self.rate.burst > 0 && self.tokens >= scaled(cost.min(self.rate.burst))
    }

    pub fn spend(&mut self, cost: u64) {
        self.tokens -= scaled(cost);
    }

    pub fn try_spend(&mut self, cost: u64) -> bool {
        self.affords(cost).then(|| self.spend(cost)).is_some()
    }

    pub fn is_solvent(&self) -> bool {
        self.tokens >= 0 && self.rate.per_second > 0
    }

    /// When any debt will be paid.
    pub fn solvent_at(&self) -> u64 {
        let wait = self.tokens.min(0).unsigned_abs().div_ceil(self.rate.per_second.max(1).into());
        self.filled_at.saturating_add(wait.try_into().unwrap_or(u64::MAX))
    }
}
