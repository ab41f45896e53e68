//! Finds the megaflows that a change can affect, without looking at the others.

mod searches;

use ahash::AHashMap;
use flow::{Key, Term};
use megaflow::{Change, Rewritten, Search, Tag};
use smallvec::SmallVec;

use crate::Translation;
use crate::cache::{FlowId, Store};
use searches::{Entry, Index};

/// A megaflow, as opposed to whichever one has its slot.
#[derive(Clone, Copy)]
struct Dependant {
    id: FlowId,
    serial: u32,
}

/// Entries for megaflows that have gone stay until they outnumber the others.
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

    pub fn tidy(&mut self) {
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

    /// Adds the megaflows that `change` can affect to `affected`, perhaps more than once.
    pub fn affected(&mut self, change: &Change, store: &Store, affected: &mut Vec<FlowId>) {
        let slots = &self.slots;
        match change {
            Change::Tag(tag) => {
                let flows = self.tags.remove(tag).into_iter().flatten();
                affected.extend(flows.filter(|flow| flow.is_live(slots)).map(|flow| flow.id));
            }
            Change::NewRule { table, rank, matching } => {
                let known = |entry: &Entry, word| {
                    entry.flow.is_live(slots).then(|| known_bits(store, entry, word))
                };
                if let Some(index) = self.tables.get_mut(table) {
                    index.take_beaten(*rank, matching, &known, &mut |entry| {
                        affected.push(entry.flow.id)
                    });
                }
            }
            Change::Everything => {
                affected.extend((0..slots.len() as u32).map(FlowId).filter(|&id| store.holds(id)));
            }
        }
    }
}

impl Dependant {
    fn is_live(self, slots: &[(u32, u32)]) -> bool {
        slots[self.id.index()].0 == self.serial
    }
}

/// The bits of one word that were the same for every packet of the megaflow at the time of a search.
fn known_bits(store: &Store, entry: &Entry, word: usize) -> Term {
    let (value, mask) = if word < Key::PACKET_WORDS {
        store.word(entry.flow.id, word)
    } else {
        (Key::BLANK.words[word], u64::MAX)
    };
    match entry.rewritten.iter().find(|(index, _)| usize::from(*index) == word) {
        Some((_, new)) => Term { value: value & !new.mask | new.value, mask: mask | new.mask },
        None => Term { value, mask },
    }
}
