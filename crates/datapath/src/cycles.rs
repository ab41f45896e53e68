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

/// Arm lets programs read only its generic timer, which ticks between 1 MHz and about 1 GHz. It is
/// scaled to nanoseconds, since a whole number of ticks in a microsecond could be far off.
#[cfg(target_arch = "aarch64")]
#[allow(unsafe_code)]
#[inline]
pub(crate) fn cycles() -> u64 {
    use std::arch::asm;
    static SCALE: LazyLock<u64> = LazyLock::new(|| {
        let hertz: u64;
        // SAFETY: Linux lets every process read the register, and that touches no memory.
        unsafe { asm!("mrs {}, cntfrq_el0", out(reg) hertz, options(nomem, nostack)) };
        // Firmware may have left it unset or wrong. The rate is measured anyway.
        (1_000_000_000u64 << 32).checked_div(hertz).unwrap_or(1 << 32)
    });
    let ticks: u64;
    // SAFETY: as above.
    unsafe { asm!("mrs {}, cntvct_el0", out(reg) ticks, options(nomem, nostack)) };
    ((u128::from(ticks) * u128::from(*SCALE)) >> 32) as u64
}

/// Nanoseconds stand in for cycles.
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counter_keeps_time_at_its_measured_rate() {
        let rate = cycles_per_microsecond();
        assert!(rate >= 100, "{rate} is too coarse");
        let (outer, before, inner) = (Instant::now(), cycles(), Instant::now());
        std::thread::sleep(Duration::from_millis(20));
        let (least, after, most) = (inner.elapsed(), cycles(), outer.elapsed());
        let counted = Duration::from_micros((after - before) / rate);
        assert!((least / 2..most * 2).contains(&counted), "{counted:?} in {least:?}");
    }
}
