//! Which slots are in use. Homes take them in runs, always the lowest that are free, so that the
//! high chunks empty when there are few connections.

use std::collections::BTreeMap;

use flow::Narrow;
use parking_lot::Mutex;

use super::MAX_SLOTS;

/// How many slots a home takes at a time.
const RUN: u32 = u32::BITS;
/// How many slots take memory, or give it back, at a time.
pub(super) const CHUNK: usize = (RUN * u128::BITS) as usize;

/// For each chunk that was ever used, a bit for each run that a home has.
#[derive(Default)]
pub(super) struct Runs(Mutex<Vec<u128>>);

impl Runs {
    fn take_below(&self, end: u32) -> Option<u32> {
        let mut chunks = self.0.lock();
        let chunk = chunks.iter().position(|runs| *runs != u128::MAX).unwrap_or(chunks.len());
        let run = chunks.get(chunk).map_or(0, |runs| runs.trailing_ones());
        let first = Some((chunk * CHUNK).narrow::<u32>() + run * RUN)
            .filter(|it| *it < end.min(MAX_SLOTS))?;
        if chunk == chunks.len() {
            chunks.push(0);
        }
        chunks[chunk] |= 1 << run;
        Some(first)
    }

    fn give(&self, first: u32) {
        self.0.lock()[first as usize / CHUNK] &= !(1 << (first % CHUNK.narrow::<u32>() / RUN));
    }

    /// No slot of this number or higher was ever used.
    pub fn high_water(&self) -> u32 {
        (self.0.lock().len() * CHUNK).narrow::<u32>()
    }

    /// No slot of this number or higher is in use.
    pub fn end(&self) -> u32 {
        let chunks = self.0.lock();
        let last = chunks.iter().rposition(|runs| *runs != 0);
        last.map_or(0, |at| {
            (at * CHUNK).narrow::<u32>() + (u128::BITS - chunks[at].leading_zeros()) * RUN
        })
    }

    /// The first slot of each chunk that has none in use.
    pub fn unused_chunks(&self) -> Vec<usize> {
        let chunks = self.0.lock();
        (0..chunks.len()).filter(|chunk| chunks[*chunk] == 0).map(|chunk| chunk * CHUNK).collect()
    }
}

/// One home's free slots: by the first of each run, a bit for each.
#[derive(Default)]
pub(super) struct Free(BTreeMap<u32, u32>);

impl Free {
    pub fn take_below(&mut self, end: u32, runs: &Runs) -> Option<u32> {
        if self.0.first_key_value().is_none_or(|(first, _)| *first >= end) {
            self.0.insert(runs.take_below(end)?, u32::MAX);
        }
        let mut run = self.0.first_entry()?;
        let slot = run.key() + run.get().trailing_zeros();
        *run.get_mut() &= run.get() - 1;
        if *run.get() == 0 {
            run.remove();
        }
        Some(slot)
    }

    pub fn give(&mut self, slot: u32, runs: &Runs) {
        let first = slot - slot % RUN;
        let bits = self.0.entry(first).or_default();
        *bits |= 1 << (slot % RUN);
        if *bits == u32::MAX {
            self.0.remove(&first);
            runs.give(first);
        }
    }
}
