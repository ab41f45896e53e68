//! A set of packets, in a form to edit and in a form to store.

use crate::field::Subfield;
use crate::key::Key;
use crate::slot::Slot;
use crate::tlv::{Tlv, Tlvs, Wide};

/// The packets whose key equals `value` in the bits of `mask`. `value` is zero outside `mask`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Match {
    pub value: Key,
    pub mask: Key,
    pub tlvs: Tlvs,
}

impl Match {
    pub fn new(key: &Key, mask: &Key) -> Self {
        Self { value: *key & *mask, mask: *mask, tlvs: Tlvs::NONE }
    }

    /// Requires the bits of `mask` in `slot` to equal those of `value`; other bits stay as they are.
    #[inline]
    pub fn require_masked(&mut self, slot: Slot, value: u128, mask: u128) {
        self.value.set_masked(slot, value, mask);
        self.mask.set_masked(slot, mask, mask);
    }

    #[inline]
    pub fn require(&mut self, slot: Slot, value: impl Into<u128>) {
        self.value.set(slot, value);
        self.mask.fill(slot);
    }

    /// Requires the run `target`, of any field, to equal the low bits of `value`.
    pub fn require_bits(&mut self, target: Subfield, value: &Wide) {
        let Subfield { field, offset, width } = target;
        match field.tlv_index() {
            Some(index) => self.tlvs.merge(&Tlv::run(index, offset, width, value)),
            None => field.require(self, value.get(0, width) << offset, target.mask()),
        }
    }

    /// Ignores [`Self::tlvs`].
    pub fn matches(&self, key: &Key) -> bool {
        *key & self.mask == self.value
    }

    pub fn pack(&self) -> PackedMatch {
        let present = (self.mask.words.iter().enumerate())
            .fold(0, |present, (index, &mask)| present | u64::from(mask != 0) << index);
        let terms = Words(present).map(|index| {
            let mask = self.mask.words[index];
            Term { value: self.value.words[index] & mask, mask }
        });
        if self.tlvs.is_empty() {
            return PackedMatch { present, terms: terms.collect() };
        }
        PackedMatch { present, terms: terms.chain(self.tlvs.pack()).collect() }
    }
}

/// What a match asks of one word of a key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Term {
    pub value: u64,
    pub mask: u64,
}

impl Term {
    /// The bits in which `word` fails the term.
    #[inline]
    pub fn mismatch(self, word: u64) -> u64 {
        (word ^ self.value) & self.mask
    }
}

/// A [`Match`] that holds only the words it cares about.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PackedMatch {
    present: u64,
    /// One for each bit of `present`, and then any that hold `tun_metadata`.
    terms: Box<[Term]>,
}

impl PackedMatch {
    /// The terms, each with the index of its word.
    #[inline]
    pub fn terms(&self) -> impl Iterator<Item = (usize, Term)> {
        Words(self.present).zip(self.terms.iter().copied())
    }

    /// The term for word `index`; its mask is zero if the match ignores that word.
    #[inline]
    pub fn term(&self, index: usize) -> Term {
        if self.present >> index & 1 == 0 {
            return Term::default();
        }
        self.terms[(self.present & ((1 << index) - 1)).count_ones() as usize]
    }

    /// For prefetching.
    pub fn stored_terms(&self) -> &[Term] {
        &self.terms
    }

    pub fn is_catch_all(&self) -> bool {
        self.terms.is_empty()
    }

    #[inline]
    pub fn has_tlvs(&self) -> bool {
        self.terms.len() > self.present.count_ones() as usize
    }

    pub fn tlvs(&self) -> Tlvs {
        Tlvs::unpack(&self.terms[self.present.count_ones() as usize..])
    }

    /// Ignores [`Self::tlvs`].
    #[inline]
    pub fn matches(&self, key: &Key) -> bool {
        self.terms().all(|(index, term)| term.mismatch(key.words[index]) == 0)
    }

    /// Whether some packet satisfies both matches.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.terms().all(|(index, ours)| {
            let theirs = other.term(index);
            ours.mismatch(theirs.value) & theirs.mask == 0
        }) && (!self.has_tlvs() || self.tlvs().overlaps(&other.tlvs()))
    }

    /// Whether every packet that satisfies `other` satisfies `self`.
    pub fn covers(&self, other: &Self) -> bool {
        self.terms().all(|(index, ours)| {
            let theirs = other.term(index);
            ours.mask & !theirs.mask == 0 && ours.mismatch(theirs.value) == 0
        }) && (!self.has_tlvs() || self.tlvs().covers(&other.tlvs()))
    }

    /// Widens the match as little as it can to cover `other` too.
    #[inline]
    pub fn widen(&mut self, other: &Self) {
        for (index, ours) in Words(self.present).zip(&mut self.terms) {
            let theirs = other.term(index);
            ours.mask &= theirs.mask & !(theirs.value ^ ours.value);
            ours.value &= ours.mask;
        }
        // The term that starts a packed option has no mask either.
        if self.terms.iter().any(|term| term.mask == 0) {
            *self = Match { tlvs: Tlvs::NONE, ..self.unpack() }.pack();
        }
    }

    pub fn unpack(&self) -> Match {
        let mut wide = Match { tlvs: self.tlvs(), ..Match::default() };
        for (index, term) in self.terms() {
            wide.value.words[index] = term.value;
            wide.mask.words[index] = term.mask;
        }
        wide
    }
}

/// The indices of the set bits of a word bitmap.
struct Words(u64);

impl Iterator for Words {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let index = (self.0 != 0).then(|| self.0.trailing_zeros() as usize);
        self.0 &= self.0.wrapping_sub(1);
        index
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.0.count_ones() as usize;
        (len, Some(len))
    }
}
