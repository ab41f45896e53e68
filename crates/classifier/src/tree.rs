//! The decision tree.
//!
//! A branch sends each rule that fixes all bits of its cut to the child for that value, and every
//! other rule to one more subtree, the rest. A lookup follows the key's child and the rest, and
//! skips any subtree whose highest rank cannot beat what it has found.

use std::cmp::Reverse;
use std::sync::Arc;

use flow::{Key, PackedMatch};

use crate::cut::Cut;
use crate::{Best, Rank, Rule, proof};

/// The most rules in a leaf, unless no cut can separate them.
const LEAF: usize = 8;
const MAX_DEPTH: usize = 64;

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
}

#[derive(Clone)]
struct Branch<R> {
    cut: Cut,
    children: Box<[Tree<R>]>,
    rest: Tree<R>,
    /// Covers every rule below, so that one bit can exclude them all.
    guard: PackedMatch,
    len: usize,
    /// The changes left until the cut is chosen afresh. They pay for the rebuild.
    credit: usize,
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
            Node::Leaf(entries.into())
        };
        Self { top, node }
    }

    pub fn len(&self) -> usize {
        match &self.node {
            Node::Empty => 0,
            Node::Leaf(entries) => entries.len(),
            Node::Branch(branch) => branch.len,
        }
    }

    pub fn collect(&self, into: &mut Vec<Entry<R>>) {
        into.reserve(self.len());
        self.walk(&PackedMatch::default(), &mut |entry| into.push(entry.clone()));
    }

    pub fn insert(&mut self, entry: Entry<R>, depth: usize) {
        if let Node::Branch(branch) = &mut self.node
            && branch.credit > 0
        {
            let branch = Arc::make_mut(branch);
            let matcher = entry.rule.matcher();
            branch.guard.widen(matcher);
            self.top = self.top.max(entry.rank);
            branch.len += 1;
            branch.credit -= 1;
            return branch.home(matcher).insert(entry, depth + 1);
        }
        let mut entries = vec![entry];
        self.collect(&mut entries);
        *self = Self::build(entries, depth);
    }

    pub fn remove(&mut self, rule: &R, depth: usize) -> bool {
        if let Node::Branch(branch) = &mut self.node
            && branch.credit > 0
            && branch.len > LEAF
        {
            let branch = Arc::make_mut(branch);
            if !branch.home(rule.matcher()).remove(rule, depth + 1) {
                return false;
            }
            branch.len -= 1;
            branch.credit -= 1;
            if self.top == rule.rank() {
                self.top =
                    branch.children.iter().fold(branch.rest.top, |top, child| top.max(child.top));
            }
            return true;
        }
        let mut entries = Vec::new();
        self.collect(&mut entries);
        let before = entries.len();
        entries.retain(|entry| entry.rank != rule.rank());
        *self = Self::build(entries, depth);
        self.len() < before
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
        }
    }

    /// The entries among which a rule with this match would be.
    pub fn leaf_for(&self, matcher: &PackedMatch) -> &[Entry<R>] {
        match &self.node {
            Node::Empty => &[],
            Node::Leaf(entries) => entries,
            Node::Branch(branch) => match branch.cut.child_for(matcher) {
                Some(child) => branch.children[child].leaf_for(matcher),
                None => branch.rest.leaf_for(matcher),
            },
        }
    }

    /// Visits at least the entries that overlap `area`.
    pub fn walk<'a>(&'a self, area: &PackedMatch, visit: &mut impl FnMut(&'a Entry<R>)) {
        match &self.node {
            Node::Empty => {}
            Node::Leaf(entries) => entries.iter().for_each(visit),
            Node::Branch(branch) if branch.guard.overlaps(area) => {
                let (value, mask) = branch.cut.of_match(area);
                for (_, child) in
                    branch.children.iter().enumerate().filter(|(i, _)| i & mask == value)
                {
                    child.walk(area, visit);
                }
                branch.rest.walk(area, visit);
            }
            Node::Branch(_) => {}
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
                Node::Empty => {}
                Node::Leaf(entries) => entries.iter().for_each(|it| guard.widen(it.rule.matcher())),
                Node::Branch(branch) => guard.widen(&branch.guard),
            }
            subtree
        });
        let children = subtrees.by_ref().take(cut.fanout()).collect();
        let rest = subtrees.next().unwrap_or_default();
        Self { cut, children, rest, guard, len, credit: 2 * len }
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
