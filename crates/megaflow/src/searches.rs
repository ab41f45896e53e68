//! The record of a translation's lookups, by which a new rule finds the megaflows that it would win.
//!
//! Whether it would depends on the key as the lookup saw it: the megaflow's match, with the bits that
//! actions had rewritten by then. Those are kept as a log of changes, since one lookup mostly sees what
//! the last did.

use std::sync::Arc;

use flow::{Key, PackedMatch, Term};

use crate::change::{Change, Tag};

/// After this many changes the log starts from a whole key again, which bounds the cost of reading it.
const MAX_SPAN: usize = 128;
/// Added to a word's index for a change to which of its bits are rewritten.
const MASK_OF: u8 = 64;

/// A new value for one word of the key, or for its mask. Unaligned, to take 9 bytes.
#[derive(Clone, Copy)]
pub(crate) struct Rewrite {
    index: u8,
    bytes: [u8; 8],
}

/// The part of a log that gives the rewritten bits at one moment.
#[derive(Clone, Copy, Default)]
pub(crate) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    /// The bits of a word that were rewritten. Those after the packet's words are always known.
    pub fn term(self, log: &[Rewrite], word: usize) -> Term {
        let latest = |index| {
            let log = &log[self.start as usize..self.end as usize];
            log.iter().rfind(|it| it.index == index).map(|it| u64::from_ne_bytes(it.bytes))
        };
        let value = latest(word as u8).unwrap_or(Key::BLANK.words[word]);
        let is_packet = word < Key::PACKET_WORDS;
        Term {
            value,
            mask: if is_packet { latest(MASK_OF + word as u8).unwrap_or(0) } else { u64::MAX },
        }
    }
}

/// One lookup.
#[derive(Clone, Copy)]
pub(crate) struct Search {
    pub table: Tag,
    /// The rank of the rule that was found, or zero for none. Of two rules that match, the one of
    /// higher rank wins.
    pub rank: u64,
    pub rewritten: Span,
}

/// The lookups of one translation.
pub struct Searches {
    pub(crate) own: Vec<Search>,
    /// Each with the bits that were rewritten when it began.
    pub(crate) shared: Vec<(Arc<SharedSearches>, Span)>,
    pub(crate) log: Vec<Rewrite>,
    /// What the log says from `start` on.
    values: Key,
    masks: Key,
    start: usize,
}

impl Default for Searches {
    fn default() -> Self {
        let (own, shared, log) = Default::default();
        Self { own, shared, log, values: Key::BLANK, masks: Key::ZERO, start: 0 }
    }
}

impl Searches {
    /// Records a lookup of `key`, of which actions have set the bits `written`.
    pub fn add(&mut self, table: Tag, rank: u64, key: &Key, written: &Key) {
        let rewritten = self.note(key, written);
        self.own.push(Search { table, rank, rewritten });
    }

    /// The same for a series of lookups that began with `key`.
    pub fn add_shared(&mut self, searches: &Arc<SharedSearches>, key: &Key, written: &Key) {
        let rewritten = self.note(key, written);
        self.shared.push((Arc::clone(searches), rewritten));
    }

    pub(crate) fn clear(&mut self) {
        self.own.clear();
        self.shared.clear();
        self.log.clear();
        self.restart();
    }

    fn restart(&mut self) {
        (self.values, self.masks, self.start) = (Key::BLANK, Key::ZERO, self.log.len());
    }

    fn note(&mut self, key: &Key, written: &Key) -> Span {
        const CHUNK: usize = 6;
        const REGISTER_CHUNK: usize = 4;
        if self.log.len() - self.start > MAX_SPAN {
            self.restart();
        }
        let Self { log, values, masks, .. } = self;
        let mut set = |place: &mut u64, index: usize, new: u64| {
            if std::mem::replace(place, new) != new {
                log.push(Rewrite { index: index as u8, bytes: new.to_ne_bytes() });
            }
        };
        for first in (0..Key::PACKET_WORDS).step_by(CHUNK) {
            let words = first..Key::PACKET_WORDS.min(first + CHUNK);
            // Most chunks have not changed, which one pass without branches shows.
            let changes = words.clone().fold(0, |any, at| {
                let mask = written.words[at];
                any | (key.words[at] & mask ^ values.words[at]) | (mask ^ masks.words[at])
            });
            if changes != 0 {
                for at in words {
                    set(&mut values.words[at], at, key.words[at] & written.words[at]);
                    set(&mut masks.words[at], usize::from(MASK_OF) + at, written.words[at]);
                }
            }
        }
        for first in (Key::PACKET_WORDS..Key::WORDS).step_by(REGISTER_CHUNK) {
            let words = first..Key::WORDS.min(first + REGISTER_CHUNK);
            if words.clone().fold(0, |any, at| any | key.words[at] ^ values.words[at]) != 0 {
                words.for_each(|at| set(&mut values.words[at], at, key.words[at]));
            }
        }
        Span { start: self.start as u32, end: self.log.len() as u32 }
    }
}

/// A series of lookups that many translations make alike, and so record once between them.
pub struct SharedSearches {
    /// What all their keys have in common when the series begins.
    pub matching: PackedMatch,
    /// What it reads besides. Changes to these invalidate every megaflow that has made it.
    pub tags: Box<[Tag]>,
    pub searches: Box<[SharedSearch]>,
}

pub struct SharedSearch {
    pub table: Tag,
    /// The rank of the rule that was found, or zero for none.
    pub rank: u64,
    /// The bits that actions have set since the series began.
    pub rewritten: Arc<PackedMatch>,
}

impl SharedSearches {
    /// Whether a change may give the series another outcome for some key.
    pub fn is_affected_by(&self, change: &Change) -> bool {
        match change {
            Change::Everything => true,
            Change::Tag(tag) => self.tags.contains(tag),
            Change::NewRule { table, rank, matching } => self.searches.iter().any(|search| {
                search.table == *table
                    && search.rank < *rank
                    && matching.terms().all(|(word, term)| agree(self.known(search, word), term))
            }),
        }
    }

    /// The bits of one word that are the same for all keys at the time of `search`.
    pub(crate) fn known(&self, search: &SharedSearch, word: usize) -> Term {
        overwrite(self.matching.term(word), search.rewritten.term(word))
    }
}

pub(crate) fn overwrite(old: Term, new: Term) -> Term {
    Term { value: old.value & !new.mask | new.value, mask: old.mask | new.mask }
}

/// Whether some word satisfies both.
pub(crate) fn agree(a: Term, b: Term) -> bool {
    a.mismatch(b.value) & b.mask == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_gives_back_the_key_of_every_search() {
        let (mut rng, mut searches) = (fastrand::Rng::with_seed(1), Searches::default());
        for _ in 0..3 {
            let (mut key, mut written, mut seen) = (Key::BLANK, Key::ZERO, Vec::new());
            written.words[Key::PACKET_WORDS..].fill(u64::MAX);
            for _ in 0..500 {
                for _ in 0..rng.u8(..3) {
                    key.words[rng.usize(..Key::WORDS)] = rng.u64(..4);
                    written.words[rng.usize(..Key::PACKET_WORDS)] = rng.u64(..4);
                }
                searches.add(Tag(0), 0, &key, &written);
                seen.push((key & written, written));
            }
            for (Search { rewritten, .. }, (key, written)) in searches.own.iter().zip(seen) {
                assert!((rewritten.end - rewritten.start) as usize <= MAX_SPAN + 2 * Key::WORDS);
                for word in 0..Key::WORDS {
                    let expected = Term { value: key.words[word], mask: written.words[word] };
                    assert_eq!(rewritten.term(&searches.log, word), expected);
                }
            }
            searches.clear();
        }
    }
}
