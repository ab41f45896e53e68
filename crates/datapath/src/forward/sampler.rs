//! The `sample` action, and the sample actions that a megaflow starts with.

use megaflow::sample::{Egress, Point, Probability};
use megaflow::{FlowId, LANES, Lanes, Millis};
use packet::Packet;

use crate::action_list::{Op, SAMPLES, SampleOp, sample_class};
use crate::backend::ThreadBackend;

/// Chooses the packets that are sampled.
///
/// For each class of probabilities it counts down to the next candidate, so a batch without one costs a
/// subtraction. Each sample then takes at least half of its own class's candidates. The gaps are
/// geometric, which makes this the same as a toss for each packet, whoever shares a countdown.
pub(super) struct Sampler {
    gaps: [u64; Self::CLASSES],
    /// What turns the logarithm of a uniform number into a gap.
    scales: [f64; Self::CLASSES],
    random: fastrand::Rng,
}

impl Sampler {
    const CLASSES: usize = u32::BITS as usize;

    pub fn new(random: fastrand::Rng) -> Self {
        let scales = std::array::from_fn(|class| 1.0 / (-1.0 / (1u64 << class) as f64).ln_1p());
        let mut sampler = Self { gaps: [0; Self::CLASSES], scales, random };
        sampler.gaps = std::array::from_fn(|class| sampler.gap(class as u32));
        sampler
    }

    /// Runs a sample action in the middle of a list.
    #[inline]
    pub fn sample(&mut self, sample: &SampleOp, packets: &[Packet], now: Millis) {
        let class = sample.probability.class();
        let candidates = self.candidates(class, packets.len());
        if !candidates.is_empty() {
            self.export(sample, class, packets, candidates, now);
        }
    }

    /// Runs the leading sample actions of a batch whose lists all have the [`SAMPLES`] bits of `list`.
    #[inline]
    pub fn sample_alike(
        &mut self,
        list: u32,
        packets: &[Packet],
        found: &[FlowId; LANES],
        backend: &ThreadBackend,
        now: Millis,
    ) {
        let class = sample_class(list);
        let candidates = self.candidates(class, packets.len());
        if !candidates.is_empty() {
            self.run_leading(class, candidates, packets, found, backend, now);
        }
    }

    /// Runs the leading sample actions of a batch in which they differ in class, or some packets
    /// have none.
    #[inline(never)]
    pub fn sample_mixed(
        &mut self,
        lists: &[u32; LANES],
        packets: &[Packet],
        found: &[FlowId; LANES],
        backend: &ThreadBackend,
        now: Millis,
    ) {
        let mut left = Lanes::first(packets.len()).those(|lane| lists[lane] & SAMPLES != 0);
        while let Some(list) = left.clone().next().map(|lane| lists[lane]) {
            let alike = left.those(|lane| (lists[lane] ^ list) & SAMPLES == 0);
            left = left.without(alike);
            let candidates = self.candidates(sample_class(list), packets.len());
            let candidates = candidates.those(|lane| alike.contains(lane));
            self.run_leading(sample_class(list), candidates, packets, found, backend, now);
        }
    }

    /// Candidates whose flows start with the same sample actions run them together.
    #[inline(never)]
    fn run_leading(
        &mut self,
        class: u32,
        mut candidates: Lanes,
        packets: &[Packet],
        found: &[FlowId; LANES],
        backend: &ThreadBackend,
        now: Millis,
    ) {
        let mut lists = [0; LANES];
        candidates.for_each(|lane| lists[lane] = backend.compiled(found[lane]).samples);
        while let Some(list) = candidates.clone().next().map(|lane| lists[lane]) {
            let together = candidates.those(|lane| lists[lane] == list);
            candidates = candidates.without(together);
            for op in backend.lists().ops(list).iter() {
                if let Op::Sample(sample) = op {
                    self.export(sample, class, packets, together, now);
                }
            }
        }
    }

    /// Shows the exporter its share of the `candidates`. Packets that leave through a bond are
    /// shown member by member, each with its own egress port.
    fn export(
        &mut self,
        sample: &SampleOp,
        class: u32,
        packets: &[Packet],
        candidates: Lanes,
        now: Millis,
    ) {
        let mut lanes = self.winners(candidates, class, sample.probability);
        if lanes.is_empty() {
            return;
        }
        let Some((balancer, bond)) = &sample.bond else {
            return sample.exporter.observe(&sample.point, packets, lanes, now);
        };
        let mut ports = [None; LANES];
        lanes.for_each(|lane| ports[lane] = balancer.port_of(packets[lane].data()));
        while let Some(port) = lanes.clone().next().map(|lane| ports[lane]) {
            let alike = lanes.those(|lane| ports[lane] == port);
            lanes = lanes.without(alike);
            let member = bond.members.iter().find(|member| Some(member.1) == port);
            let egress =
                member.map_or(Egress::Unknown, |&(number, port)| Egress::Port(number, port));
            sample.exporter.observe(&Point { egress, ..sample.point }, packets, alike, now);
        }
    }

    /// Of the first `count` lanes, each with a probability of one in 2<sup>class</sup>.
    #[inline]
    fn candidates(&mut self, class: u32, count: usize) -> Lanes {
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
        ((1.0 - self.random.f64()).ln() * self.scales[class as usize]) as u64
    }

    /// Those of the `candidates` of a class that win `probability`, which must be of that class or above.
    fn winners(&mut self, candidates: Lanes, class: u32, probability: Probability) -> Lanes {
        if probability == Probability::CERTAIN {
            return candidates;
        }
        candidates.those(|_| self.random.u32(..) < probability.get() << class)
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
            let (mut sampler, probability) =
                (Sampler::new(fastrand::Rng::with_seed(seed)), Probability::new(part, whole));
            assert!(class <= probability.class());
            let (mut offered, mut won) = ([0.0; 2], [0.0; 2]);
            for count in (1..=64).cycle().take(BATCHES) {
                let candidates = sampler.candidates(class, count);
                let winners = sampler.winners(candidates, class, probability);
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
