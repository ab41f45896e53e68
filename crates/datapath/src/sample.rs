//! Choosing a random share of the packets.

use megaflow::{Chance, Lanes};

/// One thread's source of luck.
///
/// For each class of chances it counts down to the next candidate, so a batch without one costs a
/// subtraction. Each sample then takes at least half of its own class's candidates. The gaps are
/// geometric, which makes this the same as a toss for each packet, whoever shares a countdown.
pub(crate) struct Lottery {
    gaps: [u64; Self::CLASSES],
    /// What turns the logarithm of a uniform number into a gap.
    scales: [f64; Self::CLASSES],
    luck: fastrand::Rng,
}

impl Lottery {
    const CLASSES: usize = u32::BITS as usize;

    pub fn new(luck: fastrand::Rng) -> Self {
        let scales = std::array::from_fn(|class| 1.0 / (-1.0 / (1u64 << class) as f64).ln_1p());
        let mut lottery = Self { gaps: [0; Self::CLASSES], scales, luck };
        lottery.gaps = std::array::from_fn(|class| lottery.gap(class as u32));
        lottery
    }

    /// Of the first `count` lanes, each with a chance of one in 2<sup>class</sup>.
    #[inline]
    pub fn candidates(&mut self, class: u32, count: usize) -> Lanes {
        let gap = &mut self.gaps[class as usize % Self::CLASSES];
        match gap.checked_sub(count as u64) {
            Some(left) => {
                *gap = left;
                Lanes::NONE
            }
            None if class == 0 => Lanes::first(count),
            None => self.draw(class, count as u64),
        }
    }

    #[inline(never)]
    fn draw(&mut self, class: u32, count: u64) -> Lanes {
        let (mut lanes, mut next) = (Lanes::NONE, self.gaps[class as usize]);
        while next < count {
            lanes.insert(next as usize);
            next += 1 + self.gap(class);
        }
        self.gaps[class as usize] = next - count;
        lanes
    }

    /// How many packets go by before the next candidate.
    fn gap(&mut self, class: u32) -> u64 {
        ((1.0 - self.luck.f64()).ln() * self.scales[class as usize]) as u64
    }

    /// Those of the `candidates` of a class that win `chance`, which must be of that class or above.
    pub fn winners(&mut self, candidates: Lanes, class: u32, chance: Chance) -> Lanes {
        if chance == Chance::CERTAIN {
            return candidates;
        }
        candidates.those(|_| self.luck.u32(..) < chance.get() << class)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of the winners, and where in their batches they are, are those of a toss for each.
    #[test]
    fn countdowns_choose_as_tosses_would() {
        const BATCHES: usize = 40_000;
        for (seed, (part, whole, class)) in
            (1..).zip([(1, 1, 0), (3, 4, 0), (1, 2, 1), (1, 10, 3), (1, 1000, 9), (1, 400, 2)])
        {
            let (mut lottery, chance) =
                (Lottery::new(fastrand::Rng::with_seed(seed)), Chance::new(part, whole));
            assert!(class <= chance.class());
            let (mut offered, mut won) = ([0.0; 2], [0.0; 2]);
            for count in (1..=64).cycle().take(BATCHES) {
                let candidates = lottery.candidates(class, count);
                let winners = lottery.winners(candidates, class, chance);
                assert!(winners.without(Lanes::first(count)).is_empty());
                for (half, (start, end)) in [(0, 16), (16, 64)].into_iter().enumerate() {
                    offered[half] += Lanes::first(count).between(start, end).len() as f64;
                    won[half] += winners.between(start, end).len() as f64;
                }
            }
            let share = f64::from(part) / f64::from(whole);
            for (offered, won) in offered.into_iter().zip(won) {
                let deviation = (offered * share * (1.0 - share)).sqrt();
                assert!((won - offered * share).abs() <= 4.0 * deviation, "{part}/{whole}: {won}");
            }
        }
    }
}
