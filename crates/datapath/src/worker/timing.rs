//! A poll-mode thread's times: when upkeep is due, and how long to spin before it sleeps.

use std::ops::RangeInclusive;

use crate::cycles::{cycles, cycles_per_microsecond};

/// How often a busy thread reads the clock, does upkeep and looks at its parked queues.
const TICK_MICROS: u64 = 100;
/// How often it looks at how much it sends on the ports of its queues.
const REVIEW_TICKS: u32 = 128;
/// How long a queue is polled after its last packet. It is the longer time while sleeps keep
/// being cut short, since waking then costs more than spinning would.
const SPIN_MICROS: RangeInclusive<u64> = 4..=256;

/// All times are in cycles.
pub(super) struct Timing {
    /// The cycle counter, as the thread last read it.
    pub now: u64,
    /// When the thread last had packets.
    pub busy_at: u64,
    /// See [`SPIN_MICROS`].
    pub spin: u64,
    next_tick: u64,
    ticks: u32,
    microsecond: u64,
}

impl Timing {
    pub fn new() -> Self {
        let microsecond = cycles_per_microsecond();
        let spin = microsecond * SPIN_MICROS.start();
        Self { now: cycles(), busy_at: 0, spin, next_tick: 0, ticks: 0, microsecond }
    }

    #[inline]
    pub fn max_spin(&self) -> u64 {
        self.microsecond * SPIN_MICROS.end()
    }

    /// Notes the end of a batch, and returns how long that took.
    #[inline]
    pub fn end_batch(&mut self) -> u64 {
        let before = std::mem::replace(&mut self.now, cycles());
        self.busy_at = self.now;
        self.now.saturating_sub(before)
    }

    #[inline]
    pub fn is_tick_due(&self) -> bool {
        self.now >= self.next_tick
    }

    /// Counts a tick, and says whether it is one at which the queues are reviewed.
    pub fn count_tick(&mut self) -> bool {
        self.ticks = (self.ticks + 1) % REVIEW_TICKS;
        self.ticks == 0
    }

    pub fn schedule_tick(&mut self) {
        self.now = cycles();
        self.next_tick = self.now + TICK_MICROS * self.microsecond;
    }

    /// After a sleep that packets have ended, they go before upkeep, and the length of the sleep
    /// tunes the spin. After any other, upkeep is due.
    pub fn end_sleep(&mut self, slept: u64, has_packets: bool) {
        if !has_packets {
            self.next_tick = 0;
            return;
        }
        let (least, most) = (self.microsecond * SPIN_MICROS.start(), self.max_spin());
        self.spin = if slept < most { 2 * self.spin } else { self.spin / 4 }.clamp(least, most);
        self.schedule_tick();
    }
}
