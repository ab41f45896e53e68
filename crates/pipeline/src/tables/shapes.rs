//! Indexes that are built for the kinds of filter which requests turn out to use.
//!
//! The classifier finds rules only by the bits that it has chosen to cut on. To index every field
//! would cost memory and time for every rule. So a filter's shape, which is the bits that it looks at
//! but not their values, gets an index once searches of that shape have wasted as much work as
//! building one takes. It is dropped again when keeping it up has cost that much since its last use.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use classifier::Rank;
use flow::{Action, Match, PackedMatch, PortNo, Wide, slot};
use openflow::{ALL_TABLES, Selector};

use super::limits::MANY;
use crate::rule::Rule;

/// The most shapes that are kept track of, and so the most indexes.
const MAX_SHAPES: usize = 16;
/// Building an index costs about as much as looking at each rule this many times.
const BUILD_COST: usize = 2;
/// Below this much waste, no index pays.
const LEAST_WASTE: usize = 1024;

#[derive(PartialEq)]
pub(super) struct Shape {
    /// Words of the key, each with its mask.
    words: Vec<(usize, u64)>,
    /// `tun_metadata` fields, each with its mask.
    tlvs: Vec<(u8, Wide)>,
    cookie_mask: u64,
    has_table: bool,
    has_out_port: bool,
}

impl Shape {
    pub fn of(selector: &Selector) -> Self {
        // A rule can imply the packet type without having a term for it.
        let Match { mut mask, tlvs, .. } = selector.matching.unpack();
        mask.set(slot::PACKET_TYPE, 0u8);
        Self {
            words: mask.words.into_iter().enumerate().filter(|(_, mask)| *mask != 0).collect(),
            tlvs: tlvs.iter().map(|tlv| (tlv.index, tlv.mask)).collect(),
            cookie_mask: selector.cookie_mask,
            has_table: selector.table != ALL_TABLES,
            has_out_port: selector.out_port != PortNo::ANY,
        }
    }

    /// Whether a rule that fixes only bits of `words` could be selected.
    pub fn fits(&self, words: &[u64]) -> bool {
        self.words.iter().all(|&(word, mask)| mask & !words[word] == 0)
    }

    /// Hashes what the shape looks at, but for the port. `None` if `matching` leaves any of it open.
    fn hash(
        &self,
        mut hasher: impl Hasher,
        table: u8,
        cookie: u64,
        matching: &PackedMatch,
    ) -> Option<u64> {
        (self.has_table.then_some(table), cookie & self.cookie_mask).hash(&mut hasher);
        for &(word, mask) in &self.words {
            let term = Some(matching.term(word)).filter(|term| mask & !term.mask == 0)?;
            (term.value & mask).hash(&mut hasher);
        }
        if !self.tlvs.is_empty() {
            let tlvs = matching.tlvs();
            for (index, mask) in &self.tlvs {
                tlvs.get(*index)?.value.combine(mask, |a, b| a & b).0.hash(&mut hasher);
            }
        }
        Some(hasher.finish())
    }
}

/// A hash of the values, the output port, and the rule's rank.
type Posting = (u64, PortNo, Rank);

struct Index {
    rules: BTreeMap<Posting, Arc<Rule>>,
    /// The changes left until it is dropped, unless it is used again.
    allowance: usize,
}

struct Tracked {
    shape: Shape,
    /// The rules that searches have looked at in vain.
    waste: usize,
    index: Option<Index>,
}

#[derive(Default)]
pub(super) struct Shapes {
    /// The most recently used last.
    tracked: Vec<Tracked>,
    hasher: ahash::RandomState,
    discarded: Vec<Index>,
}

fn postings(
    shape: &Shape,
    hasher: &ahash::RandomState,
    rule: &Rule,
    mut visit: impl FnMut(Posting),
) {
    let Some(hash) = shape.hash(hasher.build_hasher(), rule.table, rule.cookie, &rule.matching)
    else {
        return;
    };
    if !shape.has_out_port {
        return visit((hash, PortNo::ANY, rule.rank));
    }
    Action::any(&rule.actions, &mut |action| {
        action.out_port().into_iter().for_each(|port| visit((hash, port, rule.rank)));
        false
    });
}

impl Index {
    fn is_large(&self) -> bool {
        self.rules.len() >= MANY
    }
}

impl Shapes {
    pub fn take_discarded(&mut self) -> Option<impl Send + use<>> {
        (!self.discarded.is_empty()).then(|| std::mem::take(&mut self.discarded))
    }

    fn get(&self, shape: &Shape) -> Option<&Tracked> {
        self.tracked.iter().find(|it| it.shape == *shape)
    }

    /// At least the rules that `selector` selects, if its `shape` has an index.
    pub fn candidates<'a>(
        &'a self,
        shape: &Shape,
        Selector { table, cookie, matching, out_port, .. }: &Selector,
    ) -> Option<impl Iterator<Item = &'a Arc<Rule>> + use<'a>> {
        let index = self.get(shape)?.index.as_ref()?;
        let hash = shape.hash(self.hasher.build_hasher(), *table, *cookie, matching)?;
        let range = (hash, *out_port, 0)..=(hash, *out_port, Rank::MAX);
        Some(index.rules.range(range).map(|(_, rule)| rule))
    }

    /// Whether an index of this many rules would pay by now.
    pub fn deserves_index(&self, shape: &Shape, rules: usize) -> bool {
        let enough = LEAST_WASTE + BUILD_COST * rules;
        self.get(shape).is_some_and(|it| it.index.is_none() && it.waste >= enough)
    }

    pub fn build<'a>(&mut self, shape: &Shape, rules: impl Iterator<Item = &'a Arc<Rule>>) {
        let Some(tracked) = self.tracked.iter_mut().find(|it| it.shape == *shape) else { return };
        let mut all = Vec::new();
        for rule in rules {
            postings(shape, &self.hasher, rule, |posting| all.push((posting, Arc::clone(rule))));
        }
        tracked.index = Some(Index { rules: all.into_iter().collect(), allowance: 0 });
    }

    /// Notes a search among `rules` rules that looked at `waste` of them in vain.
    pub fn note_search(&mut self, shape: Shape, waste: usize, rules: usize) {
        let known = self.tracked.iter().position(|it| it.shape == shape);
        let mut tracked = match known {
            Some(at) => self.tracked.remove(at),
            None if waste == 0 => return,
            None => Tracked { shape, waste: 0, index: None },
        };
        match &mut tracked.index {
            Some(index) => (index.allowance, tracked.waste) = (LEAST_WASTE + BUILD_COST * rules, 0),
            None => tracked.waste += waste,
        }
        if self.tracked.len() == MAX_SHAPES {
            self.discarded.extend(self.tracked.remove(0).index.filter(Index::is_large));
        }
        self.tracked.push(tracked);
    }

    #[inline]
    pub fn insert(&mut self, rule: &Arc<Rule>) {
        self.edit(rule, |rules, posting| _ = rules.insert(posting, Arc::clone(rule)));
    }

    #[inline]
    pub fn remove(&mut self, rule: &Rule) {
        self.edit(rule, |rules, posting| _ = rules.remove(&posting));
    }

    #[inline]
    fn edit(&mut self, rule: &Rule, edit: impl Fn(&mut BTreeMap<Posting, Arc<Rule>>, Posting)) {
        for Tracked { shape, index, .. } in &mut self.tracked {
            self.discarded
                .extend(index.take_if(|index| index.allowance == 0).filter(Index::is_large));
            if let Some(index) = index {
                index.allowance -= 1;
                postings(shape, &self.hasher, rule, |posting| edit(&mut index.rules, posting));
            }
        }
    }
}
