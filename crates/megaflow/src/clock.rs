//! The switch's clock, which tests can stop and move.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Milliseconds on a [`Clock`].
pub type Millis = u64;

const RUNNING: u64 = u64::MAX;

/// Monotonic time for timeouts, ageing and meters. Clones show the same time.
#[derive(Clone)]
pub struct Clock(Arc<State>);

struct State {
    start: Instant,
    stopped_at: AtomicU64,
    warped: AtomicU64,
}

impl Default for Clock {
    fn default() -> Self {
        Self(Arc::new(State {
            start: Instant::now(),
            stopped_at: RUNNING.into(),
            warped: 0.into(),
        }))
    }
}

impl Clock {
    /// Never zero, so that zero can stand for "never".
    pub fn now(&self) -> Millis {
        let passed = match self.0.stopped_at.load(Relaxed) {
            RUNNING => self.passed(),
            stopped_at => stopped_at,
        };
        1 + passed + self.0.warped.load(Relaxed)
    }

    /// From now on only [`Self::warp`] moves the time.
    pub fn stop(&self) {
        self.0.stopped_at.fetch_min(self.passed(), Relaxed);
    }

    pub fn warp(&self, by: Duration) {
        self.0.warped.fetch_add(by.as_millis().min(u32::MAX.into()) as u64, Relaxed);
    }

    /// Moves on to `time`, unless that has passed.
    pub fn skip_to(&self, time: Millis) {
        self.0.warped.fetch_add(time.saturating_sub(self.now()), Relaxed);
    }

    fn passed(&self) -> Millis {
        self.0.start.elapsed().as_millis() as u64
    }
}
