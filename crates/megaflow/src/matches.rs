//! A flow table's own copy of each flow's match, so that invalidation asks nothing of a back end.

use flow::{Key, Match, PackedMatch, Term};

use crate::id::FlowId;
use crate::intern::Interner;

/// By slot. Flows share their masks, so most take 52 bytes here.
#[derive(Default)]
pub(crate) struct Matches {
    masks: Interner<Box<[u64]>>,
    mask_numbers: Vec<u32>,
    /// The first words of each key, masked.
    cores: Vec<[u64; Key::CORE_WORDS]>,
    /// Those of the later words that the mask uses. It grows only for flows that have any.
    extensions: Vec<Box<[u64]>>,
}

/// The words of a mask that a packet's key has, without the zeros at their end.
pub fn significant_words(mask: &Key) -> &[u64] {
    let words = &mask.words[..Key::PACKET_WORDS];
    // Most masks end with the core, which one pass without branches shows.
    if words[Key::CORE_WORDS..].iter().fold(0, |any, word| any | word) == 0 {
        return &words[..Key::CORE_WORDS];
    }
    &words[..words.iter().rposition(|word| *word != 0).map_or(0, |last| last + 1)]
}

impl Matches {
    pub fn insert(&mut self, id: FlowId, key: &Key, mask: &Key) {
        let (slot, mask) = (id.index(), significant_words(mask));
        if self.cores.len() <= slot {
            self.cores.resize(slot + 1, [0; _]);
            self.mask_numbers.resize(slot + 1, 0);
        }
        self.mask_numbers[slot] = self.masks.acquire(mask, |mask| mask.into());
        self.cores[slot] = std::array::from_fn(|word| key.words[word] & mask[word]);
        if mask.len() > Key::CORE_WORDS {
            let used = || (Key::CORE_WORDS..mask.len()).filter(|word| mask[*word] != 0);
            let mut values = Vec::with_capacity(used().count());
            values.extend(used().map(|word| key.words[word] & mask[word]));
            self.extensions.resize_with(self.extensions.len().max(slot + 1), Box::default);
            self.extensions[slot] = values.into();
        }
    }

    pub fn remove(&mut self, id: FlowId) {
        self.masks.release(self.mask_numbers[id.index()]);
        if let Some(extension) = self.extensions.get_mut(id.index()) {
            *extension = Box::default();
        }
    }

    /// One word of a flow's match.
    pub fn term(&self, id: FlowId, word: usize) -> Term {
        let masks = &self.masks[self.mask_numbers[id.index()]];
        let mask = masks.get(word).copied().unwrap_or(0);
        let value = match self.cores[id.index()].get(word) {
            Some(value) => *value,
            None if mask == 0 => 0,
            None => {
                let before = masks[Key::CORE_WORDS..word].iter().filter(|mask| **mask != 0);
                self.extensions[id.index()][before.count()]
            }
        };
        Term { value, mask }
    }

    pub fn get(&self, id: FlowId) -> PackedMatch {
        let mut matching = Match::default();
        for word in 0..Key::PACKET_WORDS {
            let Term { value, mask } = self.term(id, word);
            (matching.value.words[word], matching.mask.words[word]) = (value, mask);
        }
        matching.pack()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_match_comes_back_as_it_went_in() {
        let (mut rng, mut matches) = (fastrand::Rng::with_seed(1), Matches::default());
        for round in 0..2000 {
            let (id, mut key, mut mask) = (FlowId(1 + round % 7), Key::ZERO, Key::ZERO);
            key.words.fill_with(|| rng.u64(..));
            for _ in 0..rng.u8(..5) {
                mask.words[rng.usize(..Key::PACKET_WORDS)] = rng.u64(..);
            }
            if round >= 7 {
                matches.remove(id);
            }
            matches.insert(id, &key, &mask);
            assert_eq!(matches.get(id), Match::new(&key, &mask).pack());
        }
        assert!(matches.masks.len() <= 7);
    }
}
