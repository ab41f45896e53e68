//! The flow-mods that `learn` and `fin_timeout` actions have made, on their way to the control thread.
//!
//! Only that thread changes tables. Until it has, translations find learned rules here, so that
//! even the quickest reply to a packet meets the rule that the packet made. Entries are numbered,
//! and a snapshot says up to which number its tables have them.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Waker;

use parking_lot::Mutex;

use crate::bridge_id::BridgeId;
use crate::rule::Rule;

/// `learn` adds nothing to a table that has this many rules.
pub const MAX_LEARNED_RULES: usize = 1_000_000;
/// The most entries that wait. Further `learn` actions do nothing until there is room.
const MAX_WAITING: u64 = 256;

#[derive(Clone)]
pub enum Learned {
    /// Only if fewer than `limit` rules have its table and cookie; zero for no limit.
    Rule { rule: Arc<Rule>, limit: u32 },
    /// A TCP connection that the rule handles is ending, so `fin_timeout` shortens its timeouts.
    Closing { rule: Arc<Rule>, idle: u16, hard: u16 },
}

/// The rules of one table that have one cookie.
pub type Class = (BridgeId, u8, u64);

#[derive(Default)]
pub struct LearnQueue {
    state: Mutex<State>,
    /// The number of the next entry.
    end: AtomicU64,
    /// Woken for each new entry.
    waker: Option<Waker>,
}

#[derive(Default)]
struct State {
    /// The last few that were applied stay, for threads that are in the middle of a batch.
    list: VecDeque<(BridgeId, Learned)>,
    /// The number of the first in `list`.
    start: u64,
    /// The number of the first that the tables lack.
    applied: u64,
    /// The size of each class that a `learn` action limits.
    sizes: HashMap<Class, usize>,
}

impl State {
    fn from(&self, number: u64) -> impl DoubleEndedIterator<Item = (u64, &(BridgeId, Learned))> {
        let skipped = (number.saturating_sub(self.start) as usize).min(self.list.len());
        let first = self.start + skipped as u64;
        self.list.range(skipped..).enumerate().map(move |(at, it)| (first + at as u64, it))
    }

    fn rules(
        &self,
        from: u64,
        bridge: BridgeId,
    ) -> impl DoubleEndedIterator<Item = (u64, &Arc<Rule>)> {
        self.from(from).filter_map(move |(number, entry)| match entry {
            (owner, Learned::Rule { rule, .. }) if *owner == bridge => Some((number, rule)),
            _ => None,
        })
    }
}

impl LearnQueue {
    pub fn new(waker: Waker) -> Self {
        Self { waker: Some(waker), ..Self::default() }
    }

    /// Returns the entry's number, or none if there is no room for it or its rule.
    pub fn add_rule(&self, bridge: BridgeId, mut rule: Rule, limit: u32) -> Option<u64> {
        let state = &mut *self.state.lock();
        let waiting = || state.rules(state.applied, bridge).map(|(_, rule)| rule);
        let class = (bridge, rule.table, rule.cookie);
        let peers = waiting().filter(|other| (bridge, other.table, other.cookie) == class);
        let size = state.sizes.get(&class).unwrap_or(&0) + peers.count();
        match waiting().rfind(|other| other.has_place_of(&rule)) {
            Some(twin) if twin.does_the_same(&rule) => {
                return Some(self.end.load(Ordering::Relaxed));
            }
            Some(twin) => rule.counters = Arc::clone(&twin.counters),
            None if limit != 0 && size >= limit as usize => return None,
            None => {}
        }
        self.push(state, bridge, Learned::Rule { rule: Arc::new(rule), limit })
    }

    pub fn add_closing(&self, bridge: BridgeId, rule: Arc<Rule>, idle: u16, hard: u16) {
        self.push(&mut self.state.lock(), bridge, Learned::Closing { rule, idle, hard });
    }

    fn push(&self, state: &mut State, bridge: BridgeId, entry: Learned) -> Option<u64> {
        let end = self.end.load(Ordering::Relaxed);
        if end - state.applied >= MAX_WAITING {
            return None;
        }
        state.list.push_back((bridge, entry));
        self.end.store(end + 1, Ordering::Release);
        self.waker.iter().for_each(Waker::wake_by_ref);
        Some(end)
    }

    #[inline]
    pub fn has_from(&self, number: u64) -> bool {
        self.end.load(Ordering::Acquire) > number
    }

    /// The rules that some entries add to a table, the oldest first.
    pub fn rules(&self, numbers: Range<u64>, bridge: BridgeId, table: u8) -> Vec<Arc<Rule>> {
        let state = self.state.lock();
        let rules = state.rules(numbers.start, bridge);
        let wanted = rules.filter(|(number, rule)| *number < numbers.end && rule.table == table);
        wanted.map(|(_, rule)| Arc::clone(rule)).collect()
    }

    /// Whether an entry from `number` on puts a rule where `rule` belongs.
    pub fn replaces(&self, number: u64, bridge: BridgeId, rule: &Rule) -> bool {
        self.has_from(number)
            && self.state.lock().rules(number, bridge).any(|(_, other)| other.has_place_of(rule))
    }

    /// The entries from `number` on.
    pub fn from(&self, number: u64) -> Vec<(BridgeId, Learned)> {
        self.state.lock().from(number).map(|(_, entry)| entry.clone()).collect()
    }

    /// The tables have all entries before `applied`.
    pub fn advance(&self, applied: u64) {
        let state = &mut *self.state.lock();
        let start = applied.saturating_sub(MAX_WAITING).max(state.start);
        state.list.drain(..(start - state.start) as usize);
        (state.start, state.applied) = (start, applied);
    }

    pub fn forget_sizes(&self, bridge: BridgeId) {
        self.state.lock().sizes.retain(|class, _| class.0 != bridge);
    }

    pub fn set_size(&self, class: Class, size: Option<usize>) {
        let sizes = &mut self.state.lock().sizes;
        match size {
            Some(size) => sizes.insert(class, size),
            None => sizes.remove(&class),
        };
    }
}
