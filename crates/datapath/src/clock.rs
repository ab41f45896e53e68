//! The switch's clock, which tests can stop and move, and the processor's cycle counter.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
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

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
#[inline]
pub(crate) fn cycles() -> u64 {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// Nanoseconds stand in for cycles.
#[cfg(not(target_arch = "x86_64"))]
pub(crate) fn cycles() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as u64
}

pub fn cycles_per_microsecond() -> u64 {
    static RATE: LazyLock<u64> = LazyLock::new(|| {
        let measure = |_| {
            let (start, before) = (Instant::now(), cycles());
            while start.elapsed() < Duration::from_micros(100) {}
            cycles().saturating_sub(before) * 1000 / start.elapsed().as_nanos() as u64
        };
        // Being preempted can only lower a measurement.
        (0..3).map(measure).fold(1, u64::max)
    });
    *RATE
}
