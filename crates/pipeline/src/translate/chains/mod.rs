//! Chains: series of lookups that one translation has worked out, and that later ones take in one step.
//!
//! Most tables of a long pipeline set a register and go on to the next, alike for many megaflows. A
//! chain sums up such lookups: the bits of the key that they read, the bits that they write, and the rule
//! that the last of them finds, which the interpreter then runs as usual. Its megaflows also share its
//! record of the searches and its list of counters. `docs/internals/translation.md` gives the reasons.

mod record;
mod store;

use std::sync::Arc;

use flow::{Key, Term};
use megaflow::{SharedSearches, SharedStats};

use super::drop_cause::DropEffect;
use super::origin::Origin;
use super::packet_state::fields::Fields;
use super::xlate_cache::Lookups;
use crate::rule::Rule;

pub use record::record;
pub use store::{Chains, Found, NewChain};

/// What a chain asks of one word of the key.
struct Need {
    word: u8,
    term: Term,
    /// The bits that it chose to read because they cost its first megaflow nothing. Another megaflow
    /// that would have to match on them is better off without this chain.
    assumed: u64,
}

pub struct Chain {
    needs: Box<[Need]>,
    /// By word.
    writes: Box<[(u8, Term)]>,
    pub searches: Arc<SharedSearches>,
    pub lookups: Arc<SharedStats<Lookups>>,
    /// What the first lookup finds. Its reason means nothing.
    pub first: Origin,
    /// What the last lookup finds. Its actions are not part of the chain.
    pub rule: Option<Arc<Rule>>,
    pub last: Last,
    pub drop: DropEffect,
    /// What the interpreter would have counted towards its limits, besides the first lookup.
    pub steps: usize,
    pub work: usize,
}

/// The last lookup of a chain.
#[derive(Clone, Copy)]
pub struct Last {
    pub table: u8,
    /// None if it is the first too, and so does as its caller says.
    pub honours_miss: Option<bool>,
    /// How many lookups it is nested in, within the chain.
    pub levels: usize,
}

impl Chain {
    fn matches(&self, key: &Key) -> bool {
        self.needs.iter().all(|need| need.term.mismatch(key.words[usize::from(need.word)]) == 0)
    }

    #[inline]
    fn suits(&self, Fields { now, mask, .. }: &Fields) -> bool {
        let wrong = |need: &Need| {
            let word = usize::from(need.word);
            let known = mask.words[word] | now.written.words[word];
            need.term.mismatch(now.key.words[word]) | need.assumed & !known
        };
        self.needs.iter().fold(0, |any, need| any | wrong(need)) == 0
    }

    /// Reads and writes the fields as its lookups and actions would.
    #[inline]
    pub fn apply(&self, Fields { now, mask, dirty, .. }: &mut Fields) {
        for need in &self.needs {
            let word = usize::from(need.word);
            mask.words[word] |= need.term.mask & !now.written.words[word];
        }
        for &(word, Term { value, mask }) in &self.writes {
            let word = usize::from(word);
            now.key.words[word] = now.key.words[word] & !mask | value;
            now.written.words[word] |= mask;
        }
        *dirty |= !self.writes.is_empty();
    }
}
