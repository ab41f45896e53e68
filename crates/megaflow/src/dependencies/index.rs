//! The searches of one table, indexed by the rules that have been added to it.
//!
//! Recording a search only appends it. A new rule that meets many searches splits them on one of
//! its own bits, as a step of quicksort would, so later rules like it pass most of them by. The
//! index thus costs nothing while rules stand still, and takes the shape of the changes.

use flow::{PackedMatch, Term};

use crate::searches::agree;

/// Fewer entries than this are simply scanned.
const SMALL: usize = 32;
const MAX_DEPTH: usize = 48;

pub(super) trait Ranked {
    /// The rank of the rule that a search found.
    fn rank(&self) -> u64;
}

/// What is certain about one word of an entry's key; nothing if its megaflow has gone.
pub(super) trait Known<E>: Fn(&E, usize) -> Option<Term> {}
impl<E, F: Fn(&E, usize) -> Option<Term>> Known<E> for F {}

pub(super) struct Index<E> {
    /// Below a split, those that have not been sorted into its sides yet.
    entries: Vec<E>,
    split: Option<Box<(Test, [Index<E>; 3])>>,
}

impl<E> Default for Index<E> {
    fn default() -> Self {
        Self { entries: Vec::new(), split: None }
    }
}

#[derive(Clone, Copy)]
enum Test {
    Bit { word: usize, bit: u64 },
    RankAtLeast(u64),
}

/// The side for entries in which the tested bit may be anything. The others are 0 and 1.
const EITHER: usize = 2;

struct NewRule<'a> {
    rank: u64,
    matching: &'a PackedMatch,
}

impl Test {
    fn side<E: Ranked>(self, entry: &E, known: &impl Known<E>) -> Option<usize> {
        Some(match self {
            Self::Bit { word, bit } => side(known(entry, word)?, bit),
            Self::RankAtLeast(rank) => usize::from(entry.rank() >= rank),
        })
    }

    /// The side whose entries `rule` cannot beat, if there is one.
    fn spared(self, rule: &NewRule) -> Option<usize> {
        match self {
            Self::Bit { word, bit } => 1usize.checked_sub(side(rule.matching.term(word), bit)),
            Self::RankAtLeast(rank) => (rule.rank <= rank).then_some(1),
        }
    }
}

fn side(term: Term, bit: u64) -> usize {
    if term.mask & bit == 0 { EITHER } else { usize::from(term.value & bit != 0) }
}

impl<E: Ranked> Index<E> {
    pub fn add(&mut self, entry: E) {
        self.entries.push(entry);
    }

    /// Returns whether any entry is left.
    pub fn retain(&mut self, keep: &impl Fn(&E) -> bool) -> bool {
        self.entries.retain(keep);
        self.entries.shrink_to(2 * self.entries.len());
        self.split.take_if(|split| split.1.each_mut().map(|side| side.retain(keep)) == [false; 3]);
        !self.entries.is_empty() || self.split.is_some()
    }

    /// Removes the searches that a new rule might win, and hands them to `outranked`.
    pub fn take_outranked(
        &mut self,
        rank: u64,
        matching: &PackedMatch,
        known: &impl Known<E>,
        outranked: &mut impl FnMut(&E),
    ) {
        self.visit(&NewRule { rank, matching }, known, outranked, 0);
    }

    /// Does [`Self::take_outranked`] for this node and those below it.
    ///
    /// A leaf with many entries first becomes a split, if some test would spare enough of them from
    /// this rule. A leaf is then scanned: an entry is outranked if the rule outranks what its search
    /// found, and agrees with every bit that is known of its key. A split sorts the entries that
    /// have come since the last visit into its sides, and visits those that the rule can reach.
    fn visit(
        &mut self,
        rule: &NewRule,
        known: &impl Known<E>,
        outranked: &mut impl FnMut(&E),
        depth: usize,
    ) {
        if self.split.is_none() && self.entries.len() > SMALL && depth < MAX_DEPTH {
            self.split = self.choose(rule, known).map(|test| Box::new((test, Default::default())));
        }
        let Some((test, sides)) = self.split.as_deref_mut() else {
            return self.entries.retain(|entry| {
                let Some(_) = known(entry, 0) else { return false };
                let agrees = |(word, term): (usize, Term)| {
                    known(entry, word).is_some_and(|ours| agree(ours, term))
                };
                let is_beaten = entry.rank() < rule.rank && rule.matching.terms().all(agrees);
                if is_beaten {
                    outranked(entry);
                }
                !is_beaten
            });
        };
        for entry in std::mem::take(&mut self.entries) {
            if let Some(side) = test.side(&entry, known) {
                sides[side].entries.push(entry);
            }
        }
        let spared = test.spared(rule);
        for (_, side) in sides.iter_mut().enumerate().filter(|(side, _)| Some(*side) != spared) {
            side.visit(rule, known, outranked, depth + 1);
        }
    }

    /// The test that spares the most of a sample from `rule`, if it spares enough to be worth it.
    fn choose(&self, rule: &NewRule, known: &impl Known<E>) -> Option<Test> {
        let sample = || self.entries.iter().step_by(self.entries.len() / SMALL);
        let outranking = sample().filter(|entry| entry.rank() >= rule.rank).count();
        let mut best = (outranking, Test::RankAtLeast(rule.rank));
        for (word, term) in rule.matching.terms() {
            let mut spared = [0; 64];
            for ours in sample().filter_map(|entry| known(entry, word)) {
                let wrong = ours.mismatch(term.value) & term.mask;
                spared
                    .iter_mut()
                    .enumerate()
                    .for_each(|(bit, count)| *count += (wrong >> bit & 1) as usize);
            }
            for (bit, count) in spared.into_iter().enumerate() {
                if count > best.0 {
                    best = (count, Test::Bit { word, bit: 1 << bit });
                }
            }
        }
        (best.0 >= SMALL / 8).then_some(best.1)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use fastrand::Rng;
    use flow::Match;

    use super::*;

    impl Ranked for (usize, u64) {
        fn rank(&self) -> u64 {
            self.1
        }
    }

    fn term(rng: &mut Rng) -> Term {
        let mask = !(u64::MAX >> rng.u32(12..40));
        Term { value: rng.u64(..) & mask, mask }
    }

    fn rule(term: Term) -> PackedMatch {
        let mut matching = Match::default();
        (matching.value.words[3], matching.mask.words[3]) = (term.value, term.mask);
        matching.pack()
    }

    #[test]
    fn finds_what_a_scan_finds_and_soon_looks_at_little_else() {
        let rng = &mut Rng::with_seed(1);
        let searches: Vec<_> = (0..20_000).map(|_| (term(rng), rng.u64(..100))).collect();
        let mut index = Index::default();
        for (id, &(_, rank)) in searches.iter().enumerate() {
            index.add((id, rank));
        }
        let looks = Cell::new(0);
        let known = |entry: &(usize, u64), word| {
            looks.update(|looks| looks + 1);
            Some(if word == 3 { searches[entry.0].0 } else { Term::default() })
        };
        let mut left: Vec<usize> = (0..searches.len()).collect();
        for round in 0..400 {
            if round == 300 {
                looks.set(0);
            }
            let (new, rank, mut found) = (term(rng), rng.u64(..120), Vec::new());
            index.take_outranked(rank, &rule(new), &known, &mut |entry| found.push(entry.0));
            found.sort_unstable();
            let is_beaten = |id: &mut usize| {
                searches[*id].1 < rank && searches[*id].0.mismatch(new.value) & new.mask == 0
            };
            assert_eq!(found, left.extract_if(.., is_beaten).collect::<Vec<_>>());
        }
        assert!(
            looks.get() / 100 < searches.len() / 10,
            "{} looks for each rule",
            looks.get() / 100
        );
    }
}
