//! Finds the megaflows that a change can affect, without looking at the others.

mod searches;

use ahash::AHashMap;
use flow::{Key, PackedMatch, Term};
use smallvec::SmallVec;

use crate::change::{Search, Tag};
use crate::id::FlowId;
use crate::matches::Matches;
use crate::translate::Translation;
use searches::{Dependant, Entry, Index};

/// Removing a megaflow only marks its entries as stale. They are swept out when they outnumber the
/// live ones.
#[derive(Default)]
pub(crate) struct Dependencies {
    tags: AHashMap<Tag, SmallVec<[Dependant; 2]>>,
    tables: AHashMap<Tag, Index>,
    /// By slot, how many megaflows have left it and how many entries the present one has.
    slots: Vec<(u32, u32)>,
    live: usize,
    stale: usize,
}

impl Dependencies {
    pub fn add(&mut self, id: FlowId, translation: &mut Translation) {
        if self.slots.len() <= id.index() {
            self.slots.resize(id.index() + 1, (0, 0));
        }
        translation.tags.sort_unstable();
        translation.tags.dedup();
        let (serial, entries) = &mut self.slots[id.index()];
        let flow = Dependant { id, serial: *serial };
        *entries = (translation.tags.len() + translation.searches.len()) as u32;
        self.live += *entries as usize;
        for &tag in &translation.tags {
            self.tags.entry(tag).or_default().push(flow);
        }
        for Search { table, rank, rewritten } in translation.searches.drain(..) {
            self.tables.entry(table).or_default().add(Entry { flow, rank, rewritten });
        }
    }

    pub fn remove(&mut self, id: FlowId) {
        let (serial, entries) = &mut self.slots[id.index()];
        *serial = serial.wrapping_add(1);
        self.live -= *entries as usize;
        self.stale += *entries as usize;
    }

    pub fn compact(&mut self) {
        if self.stale < self.live + 4096 {
            return;
        }
        let slots = &self.slots;
        self.tags.retain(|_, flows| {
            flows.retain(|flow| flow.is_live(slots));
            !flows.is_empty()
        });
        self.tables.retain(|_, index| index.retain(&|entry| entry.flow.is_live(slots)));
        self.stale = 0;
    }

    /// The megaflows whose translations read `tag`.
    pub fn take_tagged(&mut self, tag: Tag) -> Vec<FlowId> {
        let flows = self.tags.remove(&tag).into_iter().flatten();
        flows.filter(|flow| flow.is_live(&self.slots)).map(|flow| flow.id).collect()
    }

    /// The megaflows with a search of `table` that a new rule might win, perhaps more than once.
    pub fn take_outranked(
        &mut self,
        table: Tag,
        rank: u64,
        rule: &PackedMatch,
        matches: &Matches,
    ) -> Vec<FlowId> {
        let known = |entry: &Entry, word| {
            entry.flow.is_live(&self.slots).then(|| known_bits(matches, entry, word))
        };
        let mut outranked = Vec::new();
        if let Some(index) = self.tables.get_mut(&table) {
            index.take_outranked(rank, rule, &known, &mut |entry| outranked.push(entry.flow.id));
        }
        outranked
    }
}

impl Dependant {
    fn is_live(self, slots: &[(u32, u32)]) -> bool {
        slots[self.id.index()].0 == self.serial
    }
}

/// The bits of one word that were the same for every packet of the megaflow at the time of a search:
/// those that the megaflow matches on, and those that actions had rewritten by then.
fn known_bits(matches: &Matches, entry: &Entry, word: usize) -> Term {
    let Term { value, mask } = if word < Key::PACKET_WORDS {
        matches.term(entry.flow.id, word)
    } else {
        Term { value: Key::BLANK.words[word], mask: u64::MAX }
    };
    match entry.rewritten.iter().find(|(index, _)| usize::from(*index) == word) {
        Some((_, new)) => Term { value: value & !new.mask | new.value, mask: mask | new.mask },
        None => Term { value, mask },
    }
}
