//! The decision tree.
//!
//! A branch sends each rule that fixes all bits of its cut to the child for that value, and every
//! other rule to one more subtree, the rest. A lookup follows the key's child and the rest, and
//! skips any subtree whose highest rank cannot beat what it has found. Rules that no cut separates
//! are split by rank instead, so that changing one does not copy them all.

use std::cmp::Reverse;
use std::ops::ControlFlow;
use std::sync::Arc;

use flow::{Key, PackedMatch};

use crate::cut::Cut;
use crate::{Best, Rank, Rivals, Rule, proof};

/// The most rules in a leaf, unless no cut can separate them.
const LEAF: usize = 8;
/// The most rules in any leaf.
const LONG_LEAF: usize = 64;
/// The most cuts on a path.
const MAX_DEPTH: usize = 64;
/// A change rebuilds no larger subtree than this. Those wait for [`Tree::rebalance`].
const QUICK_REBUILD: usize = 512;

#[derive(Clone)]
pub(crate) struct Entry<R> {
    pub rank: Rank,
    pub rule: R,
}

#[derive(Clone)]
pub(crate) struct Tree<R> {
    /// The highest rank in the tree; zero if it is empty.
    top: Rank,
    node: Node<R>,
}

#[derive(Clone)]
enum Node<R> {
    Empty,
    /// Highest rank first.
    Leaf(Arc<[Entry<R>]>),
    Branch(Arc<Branch<R>>),
    Split(Arc<Split<R>>),
}

/// What decides when a subtree is built afresh.
#[derive(Clone, Copy)]
struct Wear {
    len: usize,
    /// The changes left until then. They pay for the rebuild.
    credit: usize,
    /// Whether it, or a subtree of it, has no credit left and was too large to rebuild at once.
    is_overdue: bool,
}

impl Wear {
    fn new(len: usize, credit: usize) -> Self {
        Self { len, credit, is_overdue: false }
    }

    /// Whether the next change leaves the subtree's root as it is.
    fn holds(&self) -> bool {
        self.credit > 0 || self.len > QUICK_REBUILD
    }

    fn note_change(&mut self, growth: isize, is_child_overdue: bool) {
        self.len = self.len.saturating_add_signed(growth);
        self.credit = self.credit.saturating_sub(1);
        self.is_overdue |= is_child_overdue || self.credit == 0 && self.len > QUICK_REBUILD;
    }
}

#[derive(Clone)]
struct Split<R> {
    /// The least rank that belongs in the first half.
    pivot: Rank,
    halves: [Tree<R>; 2],
    wear: Wear,
}

impl<R: Rule> Split<R> {
    /// `entries` must be sorted, with the highest rank first.
    fn build(mut entries: Vec<Entry<R>>, depth: usize) -> Self {
        let wear = Wear::new(entries.len(), entries.len());
        let lower = entries.split_off(entries.len() / 2);
        let pivot = lower[0].rank + 1;
        Self { pivot, halves: [entries, lower].map(|half| Tree::build(half, depth + 1)), wear }
    }

    fn home(&mut self, rank: Rank) -> &mut Tree<R> {
        &mut self.halves[usize::from(rank < self.pivot)]
    }
}

#[derive(Clone)]
struct Branch<R> {
    cut: Cut,
    children: Box<[Tree<R>]>,
    rest: Tree<R>,
    /// Covers every rule below, so that one bit can exclude them all.
    guard: PackedMatch,
    wear: Wear,
}

/// The arguments of [`Classifier::rivals`](crate::Classifier::rivals).
#[derive(Clone, Copy)]
pub(crate) struct Area<'a> {
    pub key: &'a Key,
    pub floor: Rank,
    pub free: &'a Key,
    pub mask: &'a Key,
}

impl<R> Default for Tree<R> {
    fn default() -> Self {
        Self { top: 0, node: Node::Empty }
    }
}

impl<R: Rule> Tree<R> {
    pub fn build(mut entries: Vec<Entry<R>>, depth: usize) -> Self {
        let Some(top) = entries.iter().map(|entry| entry.rank).max() else {
            return Self::default();
        };
        let cut = (entries.len() > LEAF && depth < MAX_DEPTH)
            .then(|| Cut::choose(entries.iter().map(|entry| entry.rule.matcher())));
        let node = if let Some(cut) = cut.flatten() {
            Node::Branch(Arc::new(Branch::build(cut, entries, depth)))
        } else {
            entries.sort_unstable_by_key(|entry| Reverse(entry.rank));
            match entries.len() {
                ..=LONG_LEAF => Node::Leaf(entries.into()),
                _ => Node::Split(Arc::new(Split::build(entries, depth))),
            }
        };
        Self { top, node }
    }

    fn wear(&self) -> Wear {
        match &self.node {
            Node::Empty => Wear::new(0, 0),
            Node::Leaf(entries) => Wear::new(entries.len(), 0),
            Node::Branch(branch) => branch.wear,
            Node::Split(split) => split.wear,
        }
    }

    pub fn len(&self) -> usize {
        self.wear().len
    }

    pub fn is_overdue(&self) -> bool {
        self.wear().is_overdue
    }

    fn for_each<'a>(&'a self, mut visit: impl FnMut(&'a Entry<R>)) {
        _ = self.walk(&PackedMatch::default(), &mut |entry| {
            visit(entry);
            ControlFlow::Continue(())
        });
    }

    pub fn collect(&self, into: &mut Vec<Entry<R>>) {
        into.reserve(self.len());
        self.for_each(|entry| into.push(entry.clone()));
    }

    fn rebuild(&mut self, depth: usize, edit: impl FnOnce(&mut Vec<Entry<R>>)) {
        let mut entries = Vec::with_capacity(self.len() + 1);
        self.collect(&mut entries);
        edit(&mut entries);
        *self = Self::build(entries, depth);
    }

    pub fn insert(&mut self, entry: Entry<R>, depth: usize) {
        self.top = self.top.max(entry.rank);
        match &mut self.node {
            Node::Branch(branch) if branch.wear.holds() => {
                let branch = Arc::make_mut(branch);
                branch.guard.widen(entry.rule.matcher());
                let home = branch.home(entry.rule.matcher());
                home.insert(entry, depth + 1);
                let is_overdue = home.is_overdue();
                branch.wear.note_change(1, is_overdue);
            }
            Node::Split(split) if split.wear.holds() => {
                let split = Arc::make_mut(split);
                let home = split.home(entry.rank);
                home.insert(entry, depth + 1);
                let is_overdue = home.is_overdue();
                split.wear.note_change(1, is_overdue);
            }
            _ => self.rebuild(depth, |entries| entries.push(entry)),
        }
    }

    pub fn remove(&mut self, rule: &R, depth: usize) -> bool {
        let remove_from = |home: &mut Self| home.remove(rule, depth + 1).then(|| home.is_overdue());
        match &mut self.node {
            Node::Branch(branch) if branch.wear.holds() && branch.wear.len > LEAF => {
                let branch = Arc::make_mut(branch);
                let Some(is_overdue) = remove_from(branch.home(rule.matcher())) else {
                    return false;
                };
                branch.wear.note_change(-1, is_overdue);
                if self.top == rule.rank() {
                    self.top = branch
                        .children
                        .iter()
                        .fold(branch.rest.top, |top, child| top.max(child.top));
                }
            }
            Node::Split(split) if split.wear.holds() && split.wear.len > LEAF => {
                let split = Arc::make_mut(split);
                let Some(is_overdue) = remove_from(split.home(rule.rank())) else { return false };
                split.wear.note_change(-1, is_overdue);
                self.top = split.halves[0].top.max(split.halves[1].top);
            }
            _ => {
                let before = self.len();
                self.rebuild(depth, |entries| entries.retain(|entry| entry.rank != rule.rank()));
                return self.len() < before;
            }
        }
        true
    }

    /// Rebuilds the large subtrees that have run out of credit.
    pub fn rebalance(&mut self, depth: usize) {
        let Wear { credit, is_overdue, .. } = self.wear();
        match &mut self.node {
            _ if !is_overdue => {}
            Node::Branch(branch) if credit > 0 => {
                let Branch { children, rest, wear, .. } = Arc::make_mut(branch);
                children.iter_mut().chain([rest]).for_each(|tree| tree.rebalance(depth + 1));
                wear.is_overdue = false;
            }
            Node::Split(split) if credit > 0 => {
                let Split { halves, wear, .. } = Arc::make_mut(split);
                halves.iter_mut().for_each(|tree| tree.rebalance(depth + 1));
                wear.is_overdue = false;
            }
            _ => self.rebuild(depth, |_| {}),
        }
    }

    pub fn search<'a>(mut self: &'a Self, key: &Key, best: &mut Best<'a, R>) {
        while self.top > best.rank {
            match &self.node {
                Node::Empty => return,
                Node::Leaf(entries) => {
                    entries.iter().any(|entry| best.offer(entry, key));
                    return;
                }
                Node::Branch(branch) => {
                    let child = &branch.children[branch.cut.of_key(key)];
                    let (first, second) = if child.top > branch.rest.top {
                        (child, &branch.rest)
                    } else {
                        (&branch.rest, child)
                    };
                    if second.top > best.rank {
                        first.search(key, best);
                        self = second;
                    } else {
                        self = first;
                    }
                }
                Node::Split(split) => {
                    split.halves[0].search(key, best);
                    self = &split.halves[1];
                }
            }
        }
    }

    /// Adds bits to `mask` that show that `key` matches no rule ranked above `floor`.
    pub fn exclude(&self, key: &Key, floor: Rank, mask: &mut Key) {
        if self.top <= floor {
            return;
        }
        match &self.node {
            Node::Empty => {}
            Node::Leaf(entries) => {
                for entry in entries.iter().take_while(|entry| entry.rank > floor) {
                    proof::exclude(entry.rule.matcher(), key, mask);
                }
            }
            Node::Branch(branch) => branch.exclude(key, floor, mask),
            Node::Split(split) => split.halves.iter().for_each(|it| it.exclude(key, floor, mask)),
        }
    }

    pub fn list_rivals<'a>(&'a self, area: &Area, rivals: &mut Rivals<'a, R>) {
        let Area { key, floor, free, mask } = *area;
        if self.top <= floor || rivals.is_given_up() {
            return;
        }
        rivals.effort += 1;
        match &self.node {
            Node::Empty => {}
            Node::Leaf(entries) => {
                let above = entries.iter().take_while(|entry| entry.rank > floor);
                above.for_each(|entry| rivals.offer(entry, key, mask));
            }
            Node::Branch(branch) if proof::refutes(mask, &branch.guard, key) => {}
            Node::Branch(branch) if proof::refutes(free, &branch.guard, key) => {
                rivals.guards.push(&branch.guard);
            }
            Node::Branch(branch) => {
                // Every child whose number agrees with the key in the bits of the mask.
                let open = !branch.cut.of_key(mask) & (branch.cut.fanout() - 1);
                let (fixed, mut varied) = (branch.cut.of_key(key) & !open, open);
                loop {
                    branch.children[fixed | varied].list_rivals(area, rivals);
                    let Some(next) = varied.checked_sub(1) else { break };
                    varied = next & open;
                }
                branch.rest.list_rivals(area, rivals);
            }
            Node::Split(split) => {
                split.halves.iter().for_each(|half| half.list_rivals(area, rivals))
            }
        }
    }

    /// Visits at least the entries that `key` matches.
    pub fn descend<'a>(&'a self, key: &Key, visit: &mut impl FnMut(&'a Entry<R>)) {
        match &self.node {
            Node::Empty => {}
            Node::Leaf(entries) => entries.iter().for_each(visit),
            Node::Branch(branch) => {
                branch.children[branch.cut.of_key(key)].descend(key, visit);
                branch.rest.descend(key, visit);
            }
            Node::Split(split) => split.halves.iter().for_each(|half| half.descend(key, visit)),
        }
    }

    /// Looks among the rules that lie where one with this match would.
    pub fn find(&self, matcher: &PackedMatch, wanted: &impl Fn(&R) -> bool) -> Option<&R> {
        match &self.node {
            Node::Empty => None,
            Node::Leaf(entries) => entries.iter().map(|it| &it.rule).find(|rule| wanted(rule)),
            Node::Branch(branch) => match branch.cut.child_for(matcher) {
                Some(child) => branch.children[child].find(matcher, wanted),
                None => branch.rest.find(matcher, wanted),
            },
            Node::Split(split) => split.halves.iter().find_map(|half| half.find(matcher, wanted)),
        }
    }

    /// Visits at least the entries that overlap `area`, until `visit` breaks off.
    pub fn walk<'a>(
        &'a self,
        area: &PackedMatch,
        visit: &mut impl FnMut(&'a Entry<R>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        match &self.node {
            Node::Leaf(entries) => entries.iter().try_for_each(visit),
            Node::Branch(branch) if branch.guard.overlaps(area) => {
                let (value, mask) = branch.cut.of_match(area);
                let children = branch.children.iter().enumerate();
                let within = children.filter_map(|(i, child)| (i & mask == value).then_some(child));
                within.chain([&branch.rest]).try_for_each(|tree| tree.walk(area, visit))
            }
            Node::Split(split) => split.halves.iter().try_for_each(|half| half.walk(area, visit)),
            Node::Empty | Node::Branch(_) => ControlFlow::Continue(()),
        }
    }
}

impl<R: Rule> Branch<R> {
    fn build(cut: Cut, entries: Vec<Entry<R>>, depth: usize) -> Self {
        let len = entries.len();
        let mut guard = entries[0].rule.matcher().clone();
        // In a loop this short, the cache misses for several rules overlap.
        let home = |entry: &Entry<R>| cut.child_for(entry.rule.matcher()).unwrap_or(cut.fanout());
        let homes: Vec<_> = entries.iter().map(home).collect();
        let mut sizes = vec![0; cut.fanout() + 1];
        homes.iter().for_each(|&home| sizes[home] += 1);
        let mut groups: Vec<_> = sizes.into_iter().map(Vec::with_capacity).collect();
        entries.into_iter().zip(homes).for_each(|(entry, home)| groups[home].push(entry));
        let mut subtrees = groups.into_iter().map(|group| {
            let subtree = Tree::build(group, depth + 1);
            match &subtree.node {
                Node::Branch(branch) => guard.widen(&branch.guard),
                _ => subtree.for_each(|entry| guard.widen(entry.rule.matcher())),
            }
            subtree
        });
        let children = subtrees.by_ref().take(cut.fanout()).collect();
        let rest = subtrees.next().unwrap_or_default();
        Self { cut, children, rest, guard, wear: Wear::new(len, 2 * len) }
    }

    fn home(&mut self, matcher: &PackedMatch) -> &mut Tree<R> {
        match self.cut.child_for(matcher) {
            Some(child) => &mut self.children[child],
            None => &mut self.rest,
        }
    }

    fn exclude(&self, key: &Key, floor: Rank, mask: &mut Key) {
        if proof::exclude(&self.guard, key, mask) {
            return;
        }
        let taken = self.cut.of_key(key);
        if self.cut.of_key(mask) != self.cut.fanout() - 1 {
            // The nearest rival on each side shares the longest prefix with the key.
            let rival = |child: &usize| self.children[*child].top > floor;
            let below = (0..taken).rev().find(rival);
            let above = (taken + 1..self.children.len()).find(rival);
            for other in below.into_iter().chain(above) {
                self.cut.tell_apart(taken, other, mask);
            }
        }
        self.children[taken].exclude(key, floor, mask);
        self.rest.exclude(key, floor, mask);
    }
}
