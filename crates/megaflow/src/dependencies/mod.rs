//! Finds the megaflows that a change can affect, without looking at the others.

mod index;
mod shared;

use ahash::AHashMap;
use flow::{Key, PackedMatch, Term};
use smallvec::SmallVec;

use crate::change::Tag;
use crate::id::FlowId;
use crate::matches::Matches;
use crate::searches::{Rewrite, Search, Span, overwrite};
use crate::translate::Translation;
use index::{Index, Ranked};
use shared::{Place, Shared};

/// A megaflow. The serial number tells it from the others that have had its slot.
#[derive(Clone, Copy)]
struct Dependant {
    id: FlowId,
    serial: u32,
}

impl Dependant {
    fn is_live(self, slots: &[Slot]) -> bool {
        slots[self.id.index()].serial == self.serial
    }
}

#[derive(Clone, Default)]
struct Slot {
    /// How many megaflows have left it.
    serial: u32,
    /// How many entries the present one has.
    entries: u32,
    log: Box<[Rewrite]>,
}

/// One search by one megaflow.
struct Entry {
    flow: Dependant,
    rank: u64,
    rewritten: Span,
    /// The shared search that it comes from, if any. `rewritten` is then from the start of its series.
    shared: Option<Place>,
}

impl Ranked for Entry {
    fn rank(&self) -> u64 {
        self.rank
    }
}

/// Removing a megaflow only marks its entries as stale. They are swept out when they outnumber the
/// live ones.
#[derive(Default)]
pub(crate) struct Dependencies {
    tags: AHashMap<Tag, SmallVec<[Dependant; 2]>>,
    tables: AHashMap<Tag, Index<Entry>>,
    shared: Shared,
    slots: Vec<Slot>,
    live: usize,
    /// Nothing says when a shared search loses its last megaflow, so new ones count as stale too.
    stale: usize,
    /// The entries of shared searches that the last sweep kept.
    shared_kept: usize,
}

impl Dependencies {
    pub fn add(&mut self, id: FlowId, translation: &mut Translation) {
        self.compact();
        if self.slots.len() <= id.index() {
            self.slots.resize(id.index() + 1, Slot::default());
        }
        let Translation { tags, searches, .. } = translation;
        tags.sort_unstable();
        tags.dedup();
        let slot = &mut self.slots[id.index()];
        let flow = Dependant { id, serial: slot.serial };
        slot.entries = (tags.len() + searches.own.len() + searches.shared.len()) as u32;
        slot.log = searches.log[..].into();
        self.live += slot.entries as usize;
        for &tag in &*tags {
            self.tags.entry(tag).or_default().push(flow);
        }
        for Search { table, rank, rewritten } in searches.own.drain(..) {
            self.tables.entry(table).or_default().add(Entry {
                flow,
                rank,
                rewritten,
                shared: None,
            });
        }
        for (shared, rewritten) in searches.shared.drain(..) {
            self.stale += self.shared.add(shared, flow, rewritten);
        }
    }

    pub fn remove(&mut self, id: FlowId) {
        let slot = &mut self.slots[id.index()];
        self.live -= slot.entries as usize;
        self.stale += slot.entries as usize;
        *slot = Slot { serial: slot.serial.wrapping_add(1), ..Slot::default() };
    }

    pub fn compact(&mut self) {
        if self.stale < self.live + self.shared_kept + 4096 {
            return;
        }
        let slots = &self.slots;
        self.tags.retain(|_, flows| {
            flows.retain(|flow| flow.is_live(slots));
            !flows.is_empty()
        });
        self.tables.retain(|_, index| index.retain(&|entry| entry.flow.is_live(slots)));
        self.shared_kept = self.shared.retain(|flow| flow.is_live(slots));
        self.stale = 0;
    }

    /// The megaflows whose translations read `tag`, perhaps more than once.
    pub fn take_tagged(&mut self, tag: Tag) -> Vec<FlowId> {
        let mut flows = self.tags.remove(&tag).unwrap_or_default();
        self.shared.take_tagged(tag, &mut flows);
        flows.into_iter().filter(|flow| flow.is_live(&self.slots)).map(|flow| flow.id).collect()
    }

    /// The megaflows with a search of `table` that a new rule might win, perhaps more than once.
    ///
    /// A shared search knows less of the key than each of its megaflows does. So one that the rule might
    /// win is not held against them all, but becomes an entry for each, for this rule and for later ones.
    pub fn take_outranked(
        &mut self,
        table: Tag,
        rank: u64,
        rule: &PackedMatch,
        matches: &Matches,
    ) -> Vec<FlowId> {
        for place in self.shared.take_outranked(table, rank, rule) {
            self.unshare(table, place);
        }
        let known = |entry: &Entry, word| {
            entry.flow.is_live(&self.slots).then_some(())?;
            let id = entry.flow.id;
            let matched =
                if word < Key::PACKET_WORDS { matches.term(id, word) } else { Term::default() };
            let known = overwrite(matched, entry.rewritten.term(&self.slots[id.index()].log, word));
            let shared = entry.shared.and_then(|place| self.shared.search(place));
            Some(shared.map_or(known, |search| overwrite(known, search.rewritten.term(word))))
        };
        let mut outranked = Vec::new();
        if let Some(index) = self.tables.get_mut(&table) {
            index.take_outranked(rank, rule, &known, &mut |entry| outranked.push(entry.flow.id));
        }
        outranked
    }

    fn unshare(&mut self, table: Tag, place: Place) {
        let Some(rank) = self.shared.search(place).map(|search| search.rank) else { return };
        let index = self.tables.entry(table).or_default();
        for &(flow, rewritten) in self.shared.users(place) {
            if flow.is_live(&self.slots) {
                index.add(Entry { flow, rank, rewritten, shared: Some(place) });
                self.slots[flow.id.index()].entries += 1;
                self.live += 1;
            }
        }
    }
}
