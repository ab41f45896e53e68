//! Priority and wildcard lookup.
//!
//! Rules are compiled into a decision tree that stores each of them once. The latest few wait in
//! an overlay beside it. A clone shares the tree, so it serves as a snapshot: a change copies only
//! the path that it touches.
#![forbid(unsafe_code)]

mod cover;
mod cut;
mod proof;
mod rivals;
#[cfg(test)]
mod tests;
mod tree;

use std::ops::ControlFlow;

use flow::{Key, PackedMatch};

pub use proof::refutes;
pub use rivals::Rivals;
use tree::{Area, Entry, Tree};

/// The most rules that [`Classifier::compile`] leaves in the overlay.
const OVERLAY: usize = 8;

/// Orders the rules of one classifier: the matching rule with the highest rank wins.
/// No two rules share a rank, and none has rank zero.
pub type Rank = u64;

/// What a classifier stores. Cloning should be cheap.
pub trait Rule: Clone {
    fn matcher(&self) -> &PackedMatch;
    fn rank(&self) -> Rank;
}

#[derive(Clone)]
pub struct Classifier<R> {
    tree: Tree<R>,
    overlay: Vec<Entry<R>>,
}

impl<R> Default for Classifier<R> {
    fn default() -> Self {
        Self { tree: Tree::default(), overlay: Vec::new() }
    }
}

impl<R: Rule> Classifier<R> {
    pub fn len(&self) -> usize {
        self.tree.len() + self.overlay.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Adds a rule. It takes effect at once, but lookups are fast again only after [`Self::compile`].
    pub fn insert(&mut self, rule: R) {
        self.overlay.push(Entry { rank: rule.rank(), rule });
    }

    /// Removes the rule that has the match and rank of `rule`.
    pub fn remove(&mut self, rule: &R) -> bool {
        self.graft();
        match self.overlay.iter().position(|entry| entry.rank == rule.rank()) {
            Some(index) => {
                self.overlay.remove(index);
                true
            }
            None => self.tree.remove(rule, 0),
        }
    }

    /// Whether [`Self::graft`] has nothing to do.
    pub fn is_grafted(&self) -> bool {
        self.overlay.len() <= OVERLAY
    }

    /// Whether [`Self::compile`] has nothing to do.
    pub fn is_compiled(&self) -> bool {
        self.is_grafted() && !self.tree.is_overdue()
    }

    /// Grafts, and rebuilds the subtrees that many changes have worn out. That can cost as much as
    /// building the whole tree, though seldom.
    pub fn compile(&mut self) {
        self.graft();
        self.tree.rebalance(0);
    }

    /// Moves an overlay that has grown too long into the tree, at a cost in proportion to its length.
    pub fn graft(&mut self) {
        if self.is_grafted() {
            return;
        }
        let mut entries = std::mem::take(&mut self.overlay);
        if entries.len() >= self.tree.len() / 2 {
            self.tree.collect(&mut entries);
            self.tree = Tree::build(entries, 0);
        } else {
            entries.into_iter().for_each(|entry| self.tree.insert(entry, 0));
        }
    }

    /// The matching rule of highest rank.
    #[inline]
    pub fn lookup(&self, key: &Key) -> Option<&R> {
        let mut best = Best { rank: 0, rule: None };
        self.tree.search(key, &mut best);
        for entry in &self.overlay {
            best.offer(entry, key);
        }
        best.rule
    }

    /// Looks `key` up and adds bits to `mask`, as few as it can, so that every key that equals
    /// `key` within `mask` finds the same rule.
    pub fn lookup_masking(&self, key: &Key, mask: &mut Key) -> Option<&R> {
        let found = self.lookup(key);
        for (index, term) in found.iter().flat_map(|rule| rule.matcher().terms()) {
            mask.words[index] |= term.mask;
        }
        self.exclude(key, found.map_or(0, Rule::rank), mask);
        found
    }

    /// Adds bits to `mask`, as few as it can, so that a key that equals `key` within `mask` fails
    /// every rule above `floor` that `key` fails.
    pub fn exclude(&self, key: &Key, floor: Rank, mask: &mut Key) {
        self.tree.exclude(key, floor, mask);
        for entry in self.overlay.iter().filter(|entry| entry.rank > floor) {
            proof::exclude(entry.rule.matcher(), key, mask);
        }
    }

    /// Lists the rules above `floor` that a key which equals `key` within `mask` may match. Ruling them
    /// out together is slower than [`Self::exclude`], and leaves the megaflow wider.
    pub fn rivals(&self, key: &Key, floor: Rank, free: &Key, mask: &Key) -> Rivals<'_, R> {
        let mut rivals = Rivals::new(self, floor);
        self.tree.list_rivals(&Area { key, floor, free, mask }, &mut rivals);
        let recent = self.overlay.iter().filter(|entry| entry.rank > floor);
        recent.for_each(|entry| rivals.offer(entry, key, mask));
        rivals
    }

    /// Visits, in no particular order, every rule that `key` matches.
    pub fn for_each_match<'a>(&'a self, key: &Key, mut visit: impl FnMut(&'a R)) {
        let mut test = |entry: &'a Entry<R>| {
            if entry.rule.matcher().matches(key) {
                visit(&entry.rule);
            }
        };
        self.tree.descend(key, &mut test);
        self.overlay.iter().for_each(test);
    }

    /// A rule that has exactly the match `matcher` and is `wanted`.
    pub fn find(&self, matcher: &PackedMatch, wanted: impl Fn(&R) -> bool) -> Option<&R> {
        let wanted = |rule: &R| wanted(rule) && rule.matcher() == matcher;
        let recent = || self.overlay.iter().map(|it| &it.rule).find(|rule| wanted(rule));
        self.tree.find(matcher, &wanted).or_else(recent)
    }

    /// Visits, in no particular order, the rules that share a packet with `area`.
    pub fn for_each_overlapping<'a>(&'a self, area: &PackedMatch, mut visit: impl FnMut(&'a R)) {
        _ = self.try_for_each_near(area, |rule| {
            if area.overlaps(rule.matcher()) {
                visit(rule);
            }
            ControlFlow::Continue(())
        });
    }

    /// Visits those rules and the others that it has to look at, until `visit` breaks off.
    pub fn try_for_each_near<'a>(
        &'a self,
        area: &PackedMatch,
        mut visit: impl FnMut(&'a R) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        self.tree.walk(area, &mut |entry| visit(&entry.rule))?;
        self.overlay.iter().try_for_each(|entry| visit(&entry.rule))
    }
}

/// The leading rule of a search in progress.
struct Best<'a, R> {
    rank: Rank,
    rule: Option<&'a R>,
}

impl<'a, R: Rule> Best<'a, R> {
    /// Returns whether the search can ignore entries of lower rank than `entry`.
    #[inline]
    fn offer(&mut self, entry: &'a Entry<R>, key: &Key) -> bool {
        if entry.rank <= self.rank {
            return true;
        }
        let matches = entry.rule.matcher().matches(key);
        if matches {
            *self = Self { rank: entry.rank, rule: Some(&entry.rule) };
        }
        matches
    }
}
