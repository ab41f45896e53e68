//! Merged tuples (Daly and others, "TupleMerge", 2019): the structure that the classifier's
//! decision tree is measured against.

use std::cmp::Reverse;
use std::hash::{BuildHasher, Hasher};

use ahash::{AHashMap, RandomState};
use classifier::{Rank, Rule};
use flow::{Key, PackedMatch};

/// A bucket longer than this sends further rules to a more specific table.
const COLLISIONS: usize = 8;

struct Tuple<R> {
    /// Pairs of a word and its mask.
    mask: Vec<(usize, u64)>,
    top: Rank,
    /// Highest rank first.
    buckets: AHashMap<u64, Vec<R>>,
}

/// In order of their highest rank, so that a lookup can stop early.
pub struct MergedTuples<R> {
    tuples: Vec<Tuple<R>>,
    hasher: RandomState,
}

impl<R: Rule> MergedTuples<R> {
    pub fn new(mut rules: Vec<R>) -> Self {
        rules.sort_by_key(|rule| Reverse(rule.rank()));
        let mut merged = Self { tuples: Vec::new(), hasher: RandomState::new() };
        rules.into_iter().for_each(|rule| merged.append(rule));
        merged
    }

    fn hash(&self, tuple: &Tuple<R>, word: impl Fn(usize) -> u64) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        tuple.mask.iter().for_each(|&(index, mask)| hasher.write_u64(word(index) & mask));
        hasher.finish()
    }

    fn append(&mut self, rule: R) {
        let matcher = rule.matcher();
        let hash = |merged: &Self, at: usize| {
            merged.hash(&merged.tuples[at], |index| matcher.term(index).value)
        };
        let (coarse, exact) = (mask_of(matcher, whole_bytes), mask_of(matcher, |mask| mask));
        let fits = |&at: &usize| {
            let tuple = &self.tuples[at];
            tuple.mask.iter().all(|&(index, mask)| mask & !matcher.term(index).mask == 0)
                && (tuple.mask == exact
                    || tuple
                        .buckets
                        .get(&hash(self, at))
                        .is_none_or(|bucket| bucket.len() < COLLISIONS))
        };
        let at = (0..self.tuples.len()).find(fits).unwrap_or_else(|| {
            let mask =
                if self.tuples.iter().any(|tuple| tuple.mask == coarse) { exact } else { coarse };
            self.tuples.push(Tuple { mask, top: rule.rank(), buckets: AHashMap::new() });
            self.tuples.len() - 1
        });
        let hash = hash(self, at);
        self.tuples[at].buckets.entry(hash).or_default().push(rule);
    }

    /// Also adds to `mask` what a megaflow needs: each probed table's mask and each compared rule's.
    pub fn lookup_masking(&self, key: &Key, mask: &mut Key) -> Option<&R> {
        let mut best: Option<&R> = None;
        for tuple in &self.tuples {
            let floor = best.map_or(0, Rule::rank);
            if tuple.top < floor {
                break;
            }
            tuple.mask.iter().for_each(|&(index, bits)| mask.words[index] |= bits);
            let bucket = tuple.buckets.get(&self.hash(tuple, |index| key.words[index]));
            for rule in bucket.into_iter().flatten().take_while(|rule| rule.rank() > floor) {
                rule.matcher().terms().for_each(|(index, term)| mask.words[index] |= term.mask);
                if rule.matcher().matches(key) {
                    best = Some(rule);
                    break;
                }
            }
        }
        best
    }
}

fn mask_of(matcher: &PackedMatch, relax: impl Fn(u64) -> u64) -> Vec<(usize, u64)> {
    matcher.terms().map(|(index, term)| (index, relax(term.mask))).collect()
}

fn whole_bytes(mask: u64) -> u64 {
    u64::from_ne_bytes(mask.to_ne_bytes().map(|byte| if byte == 0xff { byte } else { 0 }))
}
