//! One translator's chains: finding one for a key, forgetting those that changes affect, and deciding
//! where they are worth recording.
//!
//! The chains that start in one table are the leaves of a binary tree, each of whose forks tests one bit
//! in which two of them differ. A key leads to one leaf, and that chain either suits it or does not.
//!
//! A translation only reads the store. What it records is added afterwards.

use std::cell::Cell;
use std::collections::VecDeque;

use ahash::AHashMap;
use flow::Key;
use megaflow::Change;

use super::Chain;
use crate::bridge_id::BridgeId;
use crate::translate::packet_state::fields::Fields;

/// The store starts afresh when the [sizes](size_of_chain) of its chains add up to this: some 50 MB.
const MAX_SIZE: usize = 1 << 19;
/// The most forks on the way to a chain.
const MAX_DEPTH: usize = 64;
/// A chain that has not been used during this many changes is recorded again.
const MAX_CHANGES: usize = 1024;

/// Recording costs more than a plain search, so each table has an account. It pays for the effort of
/// recording, and earns for each lookup that a chain spares. While it is in debt the table is searched
/// plainly, which pays the debt off at a pace that keeps the waste to a few per cent.
const MAX_CREDIT: i32 = 1 << 20;
/// All tables have one more account together, so that the waste does not grow with their number. While
/// that is in debt, chains are still used but none is recorded.
const MAX_TOTAL_DEBT: i32 = 3 << 19;
const COST_OF_LOOKING_IN_VAIN: i32 = 32;
/// For the kilobyte that even the shortest chain takes.
const COST_OF_CHAIN: i32 = 512;
const COST_OF_LOOKUP: i32 = 128;
const COST_OF_EFFORT: i32 = 4;
const GAIN_OF_LOOKUP: i32 = 256;
const GAIN_OF_PLAIN_SEARCH: i32 = 4;

#[derive(Clone, Copy)]
enum Link {
    Empty,
    Fork(u32),
    Leaf(u32),
}

struct Fork {
    word: u8,
    bit: u8,
    sides: [Link; 2],
}

impl Fork {
    #[inline]
    fn side(&self, key: &Key) -> usize {
        (key.words[usize::from(self.word)] >> self.bit & 1) as usize
    }
}

struct Leaf {
    chain: Chain,
    /// The number of the first change that it has not been checked against. None once one affects it.
    checked: Cell<Option<u64>>,
}

struct Root {
    link: Link,
    credit: Cell<i32>,
    /// The bits that all its chains have read.
    common: Box<Key>,
}

#[derive(Default)]
pub struct Chains {
    roots: AHashMap<(BridgeId, u8), Root>,
    forks: Vec<Fork>,
    leaves: Vec<Leaf>,
    size: usize,
    /// What recording has cost in all tables, less what it has earned.
    total_debt: Cell<i32>,
    /// The latest changes. A chain is checked against them when it is next used, so a change costs
    /// nothing for the chains that no miss needs.
    changes: VecDeque<Change>,
    next_change: u64,
}

pub enum Found<'a> {
    Chain(&'a Chain),
    /// There is none, and one should be recorded.
    Missing,
    /// The table is to be searched plainly.
    Resting,
}

/// The outcome of recording from `table` on, for `key`.
pub struct NewChain {
    pub bridge: BridgeId,
    pub table: u8,
    pub key: Key,
    pub chain: Option<Box<Chain>>,
    pub effort: usize,
}

/// About a hundredth of its bytes.
fn size_of_chain(chain: &Chain) -> usize {
    8 + chain.searches.searches.len() + chain.searches.tags.len() / 8
}

impl Chains {
    #[inline]
    pub fn find(&self, bridge: BridgeId, table: u8, fields: &Fields) -> Found<'_> {
        let root = self.roots.get(&(bridge, table));
        if let Some(Root { link, credit, .. }) = root {
            if credit.get() < 0 {
                self.earn(Some(credit), GAIN_OF_PLAIN_SEARCH);
                return Found::Resting;
            }
            let leaf = self.leaf_for(*link, &fields.now.key);
            if let Some(leaf) = leaf.filter(|it| it.chain.suits(fields) && self.is_current(it)) {
                self.earn(Some(credit), GAIN_OF_LOOKUP * (leaf.chain.steps as i32 + 1));
                return Found::Chain(&leaf.chain);
            }
            credit.set(credit.get() - COST_OF_LOOKING_IN_VAIN);
        }
        if self.total_debt.get() <= MAX_TOTAL_DEBT {
            return Found::Missing;
        }
        self.earn(None, GAIN_OF_PLAIN_SEARCH);
        Found::Resting
    }

    #[inline]
    fn earn(&self, credit: Option<&Cell<i32>>, gain: i32) {
        credit.into_iter().for_each(|credit| credit.set(MAX_CREDIT.min(credit.get() + gain)));
        self.total_debt.set(0.max(self.total_debt.get() - gain));
    }

    #[inline]
    fn leaf_for(&self, mut link: Link, key: &Key) -> Option<&Leaf> {
        loop {
            match link {
                Link::Empty => return None,
                Link::Leaf(index) => return Some(&self.leaves[index as usize]),
                Link::Fork(index) => {
                    let fork = &self.forks[index as usize];
                    link = fork.sides[fork.side(key)];
                }
            }
        }
    }

    #[inline]
    fn is_current(&self, leaf: &Leaf) -> bool {
        leaf.checked.get() == Some(self.next_change) || self.check(leaf)
    }

    #[inline(never)]
    fn check(&self, Leaf { chain, checked }: &Leaf) -> bool {
        let oldest = self.next_change - self.changes.len() as u64;
        let holds = checked.get().and_then(|next| next.checked_sub(oldest)).is_some_and(|seen| {
            !self.changes.range(seen as usize..).any(|it| chain.searches.is_affected_by(it))
        });
        checked.set(holds.then_some(self.next_change));
        holds
    }

    pub fn invalidate(&mut self, changes: &[Change]) {
        if changes.len() > MAX_CHANGES || matches!(changes, [Change::Everything]) {
            *self = Self::default();
        } else if !self.leaves.is_empty() {
            let excess = (self.changes.len() + changes.len()).saturating_sub(MAX_CHANGES);
            self.changes.drain(..excess);
            self.changes.extend(changes.iter().cloned());
            self.next_change += changes.len() as u64;
        }
    }

    /// The new chain takes the place of the one that its key leads to, unless that still serves other keys.
    pub fn insert(&mut self, NewChain { bridge, table, key, chain, effort }: NewChain) {
        if self.size > MAX_SIZE {
            *self = Self::default();
        }
        let new_root =
            || Root { link: Link::Empty, credit: MAX_CREDIT.into(), common: Box::new(!Key::ZERO) };
        let root = self.roots.entry((bridge, table)).or_insert_with(new_root);
        let lookups = chain.as_ref().map_or(1, |chain| chain.steps + 1);
        let effort = effort.min(MAX_CREDIT as usize) as i32;
        let cost = COST_OF_CHAIN + COST_OF_LOOKUP * lookups as i32 + COST_OF_EFFORT * effort;
        *root.credit.get_mut() -= cost;
        *self.total_debt.get_mut() += cost;
        let Some(chain) = chain else { return };
        self.size += size_of_chain(&chain);
        *root.common = *root.common & chain.searches.matching.unpack().mask;
        let mut new = Leaf { chain: *chain, checked: Some(self.next_change).into() };

        let (mut link, mut parent, mut depth) = (root.link, None, 0);
        while let Link::Fork(index) = link {
            let fork = &self.forks[index as usize];
            let side = fork.side(&key);
            (link, parent, depth) = (fork.sides[side], Some((index as usize, side)), depth + 1);
        }
        let mut added = Link::Leaf(self.leaves.len() as u32);
        if let Link::Leaf(index) = link {
            let old = &mut self.leaves[index as usize];
            if old.checked.get().is_none() || depth == MAX_DEPTH || old.chain.matches(&key) {
                if old.chain.searches.matching == new.chain.searches.matching {
                    // Otherwise two kinds of megaflow could replace each other's chain for ever.
                    let needs = new.chain.needs.iter_mut().zip(&old.chain.needs);
                    needs.for_each(|(new, old)| new.assumed &= old.assumed);
                }
                self.size -= size_of_chain(&old.chain);
                *old = new;
                return;
            }
            let mut fork = fork_between(&old.chain, &new.chain, &root.common, &key, link);
            fork.sides[fork.side(&key)] = added;
            added = Link::Fork(self.forks.len() as u32);
            self.forks.push(fork);
        }
        self.leaves.push(new);
        match parent {
            Some((fork, side)) => self.forks[fork].sides[side] = added,
            None => root.link = added,
        }
    }
}

/// A fork on a bit in which `key` fails `old`, with `link` on both sides.
///
/// Any such bit is right, but a chain that ignores the bit may come to be recorded on both sides. So the
/// best is one that `new` reads too, and of those one that all chains read.
fn fork_between(old: &Chain, new: &Chain, common: &Key, key: &Key, link: Link) -> Fork {
    let choices = old.needs.iter().flat_map(|need| {
        let word = usize::from(need.word);
        let wrong = need.term.mismatch(key.words[word]);
        let readers = [u64::MAX, new.searches.matching.term(word).mask, common.words[word]];
        (0..).zip(readers).map(move |(merit, read)| (merit, need.word, wrong & read))
    });
    let (_, word, bits) = choices.filter(|choice| choice.2 != 0).max().unwrap_or_default();
    // The leading bit, since those of a client's port vary the least.
    let bit = u64::from_be(1 << bits.to_be().checked_ilog2().unwrap_or(0)).ilog2() as u8;
    Fork { word, bit, sides: [link; 2] }
}
