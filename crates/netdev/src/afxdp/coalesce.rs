//! Adaptive interrupt coalescing for virtual devices, which have none of their own.
//!
//! A veth runs a whole NAPI poll for every frame that it is sent. Under load it is about a quarter
//! cheaper to let frames gather; light traffic is left to go through at once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::linux::napi;

/// The longest that a frame waits. A veth's ring of 256 frames cannot fill in this time.
const DELAY: Duration = Duration::from_micros(50);
const WINDOW: Duration = Duration::from_millis(20);
/// Frames a second above which coalescing starts, and below which it stops.
const START_RATE: f64 = 200_000.0;
const STOP_RATE: f64 = 100_000.0;

/// A device, which coalesces while any of its queues is busy.
pub struct Coalescer {
    ifindex: u32,
    busy_queues: Mutex<usize>,
}

impl Coalescer {
    pub fn new(ifindex: u32) -> Arc<Self> {
        Arc::new(Self { ifindex, busy_queues: Mutex::new(0) })
    }

    #[cold]
    fn count(&self, busy: bool) {
        let mut queues = self.busy_queues.lock();
        *queues = if busy { *queues + 1 } else { *queues - 1 };
        if *queues == usize::from(busy) {
            let (old, new) = if busy { (Duration::ZERO, DELAY) } else { (DELAY, Duration::ZERO) };
            if let Err(error) = napi::replace_deferral(self.ifindex, old, new) {
                tracing::debug!("device {} cannot coalesce: {error}", self.ifindex);
            }
        }
    }
}

/// One queue's frame rate.
struct Rate {
    since: Instant,
    frames: usize,
    busy: bool,
}

impl Rate {
    /// Returns whether the queue has become busy or quiet.
    #[inline]
    fn add(&mut self, frames: usize, now: Instant) -> Option<bool> {
        self.frames += frames;
        let passed = Some(now - self.since).filter(|passed| *passed >= WINDOW)?;
        let busy = self.frames as f64 / passed.as_secs_f64()
            > if self.busy { STOP_RATE } else { START_RATE };
        (std::mem::replace(self, Self { since: now, frames: 0, busy }).busy != busy).then_some(busy)
    }
}

pub struct Gauge {
    device: Arc<Coalescer>,
    rate: Rate,
}

impl Gauge {
    pub fn new(device: Arc<Coalescer>) -> Self {
        Self { device, rate: Rate { since: Instant::now(), frames: 0, busy: false } }
    }

    #[inline]
    pub fn note(&mut self, frames: usize) {
        if frames > 0
            && let Some(busy) = self.rate.add(frames, Instant::now())
        {
            self.device.count(busy);
        }
    }
}

impl Drop for Gauge {
    fn drop(&mut self) {
        if self.rate.busy {
            self.device.count(false);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn coalescing_follows_the_rate_without_flapping() {
        let start = Instant::now();
        let mut rate = Rate { since: start, frames: 0, busy: false };
        let windows = (1..).zip([3000, 5000, 3000, 1000, 3000]);
        let changes: Vec<_> =
            windows.map(|(number, frames)| rate.add(frames, start + number * WINDOW)).collect();
        assert_eq!(changes, [None, Some(true), None, Some(false), None]);
    }
}
