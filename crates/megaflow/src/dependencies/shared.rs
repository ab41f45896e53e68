//! The searches that megaflows have in common, each series with a list of those that made it.

use std::sync::Arc;

use ahash::AHashMap;
use flow::PackedMatch;

use super::Dependant;
use super::index::{Index, Ranked};
use crate::change::Tag;
use crate::searches::{SharedSearch, SharedSearches, Span};

/// One search of one series.
#[derive(Clone, Copy)]
pub(super) struct Place {
    series: u32,
    search: u32,
}

struct Listed {
    place: Place,
    rank: u64,
}

impl Ranked for Listed {
    fn rank(&self) -> u64 {
        self.rank
    }
}

struct Series {
    searches: Arc<SharedSearches>,
    /// Each with the bits that it had rewritten when it began the series.
    users: Vec<(Dependant, Span)>,
}

/// A series is indexed once, when its first megaflow comes. Its number is freed only by
/// [`Self::retain`], together with all that names it.
#[derive(Default)]
pub(super) struct Shared {
    series: Vec<Option<Series>>,
    free: Vec<u32>,
    /// By the address of their searches, the series that are still in the indexes whole, and so can take
    /// more megaflows.
    open: AHashMap<usize, u32>,
    tags: AHashMap<Tag, Vec<u32>>,
    tables: AHashMap<Tag, Index<Listed>>,
}

fn address(searches: &Arc<SharedSearches>) -> usize {
    Arc::as_ptr(searches).addr()
}

fn entries_of(searches: &SharedSearches) -> usize {
    searches.tags.len() + searches.searches.len()
}

impl Shared {
    /// Returns how many entries the indexes have gained.
    pub fn add(&mut self, searches: Arc<SharedSearches>, flow: Dependant, span: Span) -> usize {
        if let Some(&number) = self.open.get(&address(&searches))
            && let Some(series) = &mut self.series[number as usize]
        {
            series.users.push((flow, span));
            return 0;
        }
        let number = self.free.pop().unwrap_or_else(|| {
            self.series.push(None);
            self.series.len() as u32 - 1
        });
        self.open.insert(address(&searches), number);
        searches.tags.iter().for_each(|tag| self.tags.entry(*tag).or_default().push(number));
        for (&SharedSearch { table, rank, .. }, search) in searches.searches.iter().zip(0..) {
            let place = Place { series: number, search };
            self.tables.entry(table).or_default().add(Listed { place, rank });
        }
        let entries = entries_of(&searches);
        self.series[number as usize] = Some(Series { searches, users: vec![(flow, span)] });
        entries
    }

    pub fn search(&self, place: Place) -> Option<&SharedSearch> {
        self.series[place.series as usize].as_ref()?.searches.searches.get(place.search as usize)
    }

    /// The megaflows, live or not, that have made the search at `place`.
    pub fn users(&self, place: Place) -> &[(Dependant, Span)] {
        self.series[place.series as usize].as_ref().map_or(&[], |series| &series.users)
    }

    fn close(&mut self, number: u32) {
        if let Some(series) = &self.series[number as usize]
            && self.open.get(&address(&series.searches)) == Some(&number)
        {
            self.open.remove(&address(&series.searches));
        }
    }

    /// Adds to `flows` those, live or not, whose series have read `tag`.
    pub fn take_tagged(&mut self, tag: Tag, flows: &mut impl Extend<Dependant>) {
        for number in self.tags.remove(&tag).into_iter().flatten() {
            self.close(number);
            if let Some(series) = &mut self.series[number as usize] {
                flows.extend(std::mem::take(&mut series.users).into_iter().map(|user| user.0));
            }
        }
    }

    /// Removes from the index of `table` the searches that a new rule might win for some megaflow.
    pub fn take_outranked(&mut self, table: Tag, rank: u64, rule: &PackedMatch) -> Vec<Place> {
        let known = |Listed { place, .. }: &Listed, word| {
            let searches = &self.series[place.series as usize].as_ref()?.searches;
            Some(searches.known(&searches.searches[place.search as usize], word))
        };
        let mut places = Vec::new();
        if let Some(index) = self.tables.get_mut(&table) {
            index.take_outranked(rank, rule, &known, &mut |listed| places.push(listed.place));
        }
        places.iter().for_each(|place| self.close(place.series));
        places
    }

    /// Forgets the other megaflows, and the series that are then left with none. Returns how many
    /// entries the indexes keep.
    pub fn retain(&mut self, is_live: impl Fn(Dependant) -> bool) -> usize {
        let mut kept = 0;
        for (place, number) in self.series.iter_mut().zip(0..) {
            let Some(Series { searches, users }) = place else { continue };
            users.retain(|user| is_live(user.0));
            users.shrink_to(2 * users.len());
            if users.is_empty() {
                *place = None;
                self.free.push(number);
            } else {
                kept += entries_of(searches);
            }
        }
        let exists = |number: u32| self.series[number as usize].is_some();
        self.open.retain(|_, number| exists(*number));
        self.tags.retain(|_, numbers| {
            numbers.retain(|number| exists(*number));
            !numbers.is_empty()
        });
        self.tables.retain(|_, index| index.retain(&|listed| exists(listed.place.series)));
        kept
    }
}
