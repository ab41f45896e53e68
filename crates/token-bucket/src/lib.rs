//! The token bucket behind meters, policers, shapers, and the limits on packet-ins and log messages.
//!
//! It reads no clock. Times are nanoseconds from any fixed moment.
#![forbid(unsafe_code)]

mod shared;

use std::time::Duration;

pub use shared::{Demand, Limiter, Shared};

pub const SECOND: u64 = 1_000_000_000;

/// A duration as a bucket counts time.
pub fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// Earns `per_second` units a second, up to `burst`. It can go into debt. The default never has any.
#[derive(Clone, Copy, Debug, Default)]
pub struct TokenBucket {
    per_second: u64,
    burst: u64,
    /// In billionths of a unit, so that a nanosecond adds `per_second` of them.
    tokens: i128,
    filled_at: u64,
}

#[inline]
fn scaled(units: u64) -> i128 {
    i128::from(units) * i128::from(SECOND)
}

impl TokenBucket {
    pub fn full(per_second: u64, burst: u64) -> Self {
        Self { per_second, burst, tokens: scaled(burst), filled_at: 0 }
    }

    /// Changes the limits, and keeps what has been spent.
    pub fn set_rate(&mut self, per_second: u64, burst: u64) {
        self.tokens += scaled(burst) - scaled(self.burst);
        (self.per_second, self.burst) = (per_second, burst);
    }

    /// Adds what has been earned since the last call.
    #[inline]
    pub fn refill(&mut self, now: u64) {
        // Another thread's idea of now may be a little ahead.
        let passed = now.saturating_sub(self.filled_at);
        self.filled_at += passed;
        let earned = i128::from(passed).saturating_mul(self.per_second.into());
        self.tokens = self.tokens.saturating_add(earned).min(scaled(self.burst));
    }

    /// Takes `cost` if the bucket holds that much, and so never goes into debt.
    #[inline]
    pub fn try_take(&mut self, cost: u64) -> bool {
        (self.tokens >= scaled(cost)).then(|| self.spend(cost)).is_some()
    }

    /// Whether it holds `cost`, or is full. If a full bucket did not afford everything, a burst below
    /// 64 KiB would shut offloaded TCP out.
    #[inline]
    pub fn affords(&self, cost: u64) -> bool {
        self.burst > 0 && self.tokens >= scaled(cost.min(self.burst))
    }

    /// Takes `cost`, even if that leaves a debt.
    #[inline]
    pub fn spend(&mut self, cost: u64) {
        self.tokens -= scaled(cost);
    }

    /// Spends `cost` if the bucket [affords](Self::affords) it.
    #[inline]
    pub fn try_spend(&mut self, cost: u64) -> bool {
        self.affords(cost).then(|| self.spend(cost)).is_some()
    }

    /// Puts back tokens that were spent but not used.
    pub fn refund(&mut self, units: u64) {
        self.tokens = (self.tokens + scaled(units)).min(scaled(self.burst));
    }

    /// The whole units that it holds.
    pub fn available(&self) -> u64 {
        (self.tokens / i128::from(SECOND)).try_into().unwrap_or(0)
    }

    fn is_full(&self) -> bool {
        self.tokens == scaled(self.burst)
    }

    /// Whether it earns tokens, and has no debt.
    #[inline]
    pub fn is_solvent(&self) -> bool {
        self.tokens >= 0 && self.per_second > 0
    }

    /// When it will hold `units`; for zero, when any debt will be paid.
    pub fn ready_at(&self, units: u64) -> u64 {
        let missing = (self.tokens - scaled(units)).min(0).unsigned_abs();
        let wait = missing.div_ceil(self.per_second.max(1).into());
        self.filled_at.saturating_add(wait.try_into().unwrap_or(u64::MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_spending_can_exceed_the_burst_and_the_debt_is_paid_in_time() {
        let mut bucket = TokenBucket::full(10, 5);
        assert!(!bucket.try_take(6));
        assert!(bucket.try_spend(15));
        assert_eq!([bucket.ready_at(0), bucket.ready_at(5)], [SECOND, SECOND * 3 / 2]);
        bucket.refill(SECOND - 1);
        assert!(!bucket.is_solvent());
        bucket.refill(100 * SECOND);
        assert_eq!([bucket.try_take(5), bucket.try_take(1)], [true, false]);
    }
}
