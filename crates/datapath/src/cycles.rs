//! The processor's cycle counter.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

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
