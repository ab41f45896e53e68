//! Chooses the packets whose connections get an entry.
//!
//! Folding costs several times what forwarding a packet does. So only one in some of the packets
//! that miss is tried, and the fewer the more often that fails, or makes an entry that is never used.
//! A busy connection is chosen soon, and a short one mostly not at all.

use megaflow::Lanes;

/// The bounds of the average distance between two chosen packets.
const MIN_GAP: u32 = 4;
const MAX_GAP: u32 = 1024;

pub(super) struct Admission {
    /// How many packets go by before the next is chosen.
    countdown: u32,
    gap: u32,
    /// The least that `gap` may be, by what became of recent entries.
    floor: u32,
    random: fastrand::Rng,
}

impl Default for Admission {
    fn default() -> Self {
        Self { countdown: 0, gap: MIN_GAP, floor: MIN_GAP, random: fastrand::Rng::new() }
    }
}

impl Admission {
    /// Takes lanes out of `missed` up to the next chosen one. The gaps are random, so that traffic
    /// which repeats itself does not have the same packets chosen each time.
    #[inline]
    pub fn choose(&mut self, missed: &mut Lanes) -> Option<usize> {
        if let Some(left) = self.countdown.checked_sub((*missed).len() as u32) {
            self.countdown = left;
            return None;
        }
        let lane = missed.nth(self.countdown as usize);
        self.countdown = self.random.u32(..2 * self.gap - 1);
        lane
    }

    pub fn note_attempt(&mut self, has_succeeded: bool) {
        let gap = if has_succeeded { self.gap / 2 } else { self.gap + self.gap / 4 };
        self.gap = gap.clamp(self.floor, MAX_GAP);
    }

    pub fn forget_setbacks(&mut self) {
        (self.countdown, self.gap, self.floor) =
            (self.countdown.min(2 * MIN_GAP), MIN_GAP, MIN_GAP);
    }

    /// For a time in which `made` entries were made, and `wasted` ones went that had not paid.
    pub fn note_waste(&mut self, made: u64, wasted: u64) {
        let floor = if 2 * wasted > made { 4 * self.floor } else { self.floor / 2 };
        self.floor = floor.clamp(MIN_GAP, MAX_GAP);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 64,000 packets are chosen if every attempt ends the same way.
    fn chosen(admission: &mut Admission, has_succeeded: bool) -> usize {
        let mut count = 0;
        for _ in 0..1000 {
            let mut missed = Lanes::first(64);
            while admission.choose(&mut missed).is_some() {
                admission.note_attempt(has_succeeded);
                count += 1;
            }
        }
        count
    }

    #[test]
    fn failures_and_waste_make_attempts_rare_until_they_stop() {
        let admission = &mut Admission::default();
        assert!((15_000..17_000).contains(&chosen(admission, true)));
        assert!(chosen(admission, false) < 150);
        assert!(chosen(admission, true) > 13_000);
        (0..4).for_each(|_| admission.note_waste(100, 90));
        assert!(chosen(admission, true) < 150);
        (0..8).for_each(|_| admission.note_waste(100, 10));
        assert!(chosen(admission, true) > 13_000);
    }
}
