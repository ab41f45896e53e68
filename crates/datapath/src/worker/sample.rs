//! The `sample` action, and the samples that a megaflow starts with.

use packet::{Batch, Packet};

use super::forward::Forwarder;
use crate::program::{PREFACE, preface_class};
use crate::{Action, Sample, Translate};
use megaflow::{LANES, Lanes};

impl<T: Translate> Forwarder<T> {
    #[inline]
    pub(super) fn sample(&mut self, sample: &Sample, batch: &Batch) {
        let class = sample.chance.class();
        let candidates = self.lottery.candidates(class, batch.len());
        if !candidates.is_empty() {
            self.show(sample, class, batch, candidates);
        }
    }

    fn show(&mut self, sample: &Sample, class: u32, packets: &[Packet], candidates: Lanes) {
        let winners = self.lottery.winners(candidates, class, sample.chance);
        if !winners.is_empty() {
            sample.observer.observe(packets, winners, self.flows.now);
        }
    }

    /// Runs the prefaces of a batch whose programs all have the [`PREFACE`] bits of `program`.
    #[inline]
    pub(super) fn sample_alike(&mut self, program: u32, batch: &Batch) {
        let class = preface_class(program);
        let candidates = self.lottery.candidates(class, batch.len());
        if !candidates.is_empty() {
            self.run_prefaces(class, batch, candidates);
        }
    }

    /// Runs the prefaces of a batch in which they differ in class, or some packets have none.
    #[inline(never)]
    pub(super) fn sample_mixed(&mut self, programs: &[u32; LANES], batch: &Batch) {
        let mut left = Lanes::first(batch.len()).those(|lane| programs[lane] & PREFACE != 0);
        while let Some(program) = left.clone().next().map(|lane| programs[lane]) {
            let alike = left.those(|lane| (programs[lane] ^ program) & PREFACE == 0);
            left = left.without(alike);
            let candidates = self.lottery.candidates(preface_class(program), batch.len());
            let candidates = candidates.those(|lane| alike.contains(lane));
            self.run_prefaces(preface_class(program), batch, candidates);
        }
    }

    /// Packets with the same preface run it together.
    #[inline(never)]
    fn run_prefaces(&mut self, class: u32, batch: &Batch, mut candidates: Lanes) {
        let mut prefaces = [None; LANES];
        candidates.for_each(|lane| prefaces[lane] = self.flows.preface(self.lookups.found[lane]));
        while let Some(preface) = candidates.clone().next().map(|lane| prefaces[lane]) {
            let together = candidates.those(|lane| prefaces[lane] == preface);
            candidates = candidates.without(together);
            let Some(preface) = preface else { continue };
            for action in self.flows.programs.actions(preface).iter() {
                if let Action::Sample(sample) = action {
                    self.show(sample, class, batch, together);
                }
            }
        }
    }
}
