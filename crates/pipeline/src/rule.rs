//! A flow table entry.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use classifier::Rank;
use flow::action::Clause;
use flow::{Action, PackedMatch};
use megaflow::Millis;
use openflow::{Counts, FlowFlags, FlowStats, RemovalReason, UNKNOWN_COUNT};

const AGE_BITS: u32 = 48;
pub const MAX_SERIAL: u64 = (1 << AGE_BITS) - 1;

/// Never changed once in a table: a modification puts another in its place, with the same rank.
#[derive(Clone, Debug)]
pub struct Rule {
    pub matching: PackedMatch,
    pub actions: Box<[Action]>,
    pub rank: Rank,
    pub cookie: u64,
    pub counters: Arc<Counters>,
    pub created: Millis,
    pub modified: Stamp,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    pub importance: u16,
    pub table: u8,
    pub flags: FlowFlags,
}

/// When a rule was last modified. Packets that would learn it again advance this, which restarts its hard timeout.
#[derive(Debug)]
pub struct Stamp(AtomicU64);

impl Stamp {
    pub fn get(&self) -> Millis {
        self.0.load(Relaxed)
    }

    pub fn advance(&self, now: Millis) {
        self.0.fetch_max(now, Relaxed);
    }
}

impl From<Millis> for Stamp {
    fn from(time: Millis) -> Self {
        Self(time.into())
    }
}

impl Clone for Stamp {
    fn clone(&self) -> Self {
        self.get().into()
    }
}

/// A rule as its table holds it.
#[derive(Clone)]
pub struct Stored(pub Arc<Rule>);

impl classifier::Rule for Stored {
    #[inline]
    fn matcher(&self) -> &PackedMatch {
        &self.0.matching
    }

    #[inline]
    fn rank(&self) -> Rank {
        self.0.rank
    }
}

/// Among equal priorities the older rule wins, so that the winner never depends on the tree's shape.
pub fn rank(priority: u16, serial: u64) -> Rank {
    Rank::from(priority) << AGE_BITS | (MAX_SERIAL - serial)
}

impl Rule {
    pub fn priority(&self) -> u16 {
        Self::priority_of(self.rank)
    }

    pub fn priority_of(rank: Rank) -> u16 {
        (rank >> AGE_BITS) as u16
    }

    /// Counts the rules that the bridge has been given.
    pub fn serial(&self) -> u64 {
        MAX_SERIAL - (self.rank & MAX_SERIAL)
    }

    /// The highest rank below all rules of this priority.
    pub fn floor_of(priority: u16) -> Rank {
        (Rank::from(priority) << AGE_BITS).saturating_sub(1)
    }

    /// Whether adding one would replace the other.
    pub fn has_place_of(&self, other: &Self) -> bool {
        (self.table, self.priority()) == (other.table, other.priority())
            && self.matching == other.matching
    }

    pub fn does_the_same(&self, other: &Self) -> bool {
        let terms = |rule: &Self| (rule.cookie, rule.idle_timeout, rule.hard_timeout, rule.flags);
        terms(self) == terms(other) && self.actions == other.actions
    }

    /// The rule with timeouts no longer than these, if it has longer ones. Zero is forever.
    pub fn shortened(&self, idle: u16, hard: u16) -> Option<Self> {
        let shorter =
            |old: u16, new: u16| old.wrapping_sub(1).min(new.wrapping_sub(1)).wrapping_add(1);
        let (idle_timeout, hard_timeout) =
            (shorter(self.idle_timeout, idle), shorter(self.hard_timeout, hard));
        ((idle_timeout, hard_timeout) != (self.idle_timeout, self.hard_timeout)).then(|| Self {
            idle_timeout,
            hard_timeout,
            ..self.clone()
        })
    }

    /// The clauses of conjunctions that it stands for. A rule that has any never wins by itself.
    #[inline]
    pub fn clauses(&self) -> impl Iterator<Item = &Clause> {
        let actions = self.actions.iter().filter(|action| !matches!(action, Action::Note(_)));
        actions
            .map_while(|action| if let Action::Conjunction(it) = action { Some(it) } else { None })
    }

    #[inline]
    pub fn is_clause(&self) -> bool {
        self.clauses().next().is_some()
    }

    pub fn is_table_miss(&self) -> bool {
        self.priority() == 0 && self.matching.is_catch_all()
    }

    fn last_use(&self) -> Millis {
        self.counters.last_use().max(self.created)
    }

    /// Whether it has a timeout, and a use or a modification since `time` may have restarted that.
    pub fn was_refreshed_since(&self, time: Millis) -> bool {
        self.idle_timeout | self.hard_timeout != 0
            && self.counters.last_use().max(self.modified.get()) >= time
    }

    /// When the rule expires unless it is used again.
    pub fn expiry(&self) -> Option<(Millis, RemovalReason)> {
        let timers = [
            (self.hard_timeout, self.modified.get(), RemovalReason::HardTimeout),
            (self.idle_timeout, self.last_use(), RemovalReason::IdleTimeout),
        ];
        let running = timers.into_iter().filter(|timer| timer.0 > 0);
        running
            .map(|(seconds, from, reason)| (from + 1000 * Millis::from(seconds), reason))
            .min_by_key(|due| due.0)
    }

    pub fn counts(&self) -> Counts {
        let known = |flag, count| if self.flags.contains(flag) { UNKNOWN_COUNT } else { count };
        let Counts { packets, bytes } = self.counters.get();
        Counts {
            packets: known(FlowFlags::NO_PACKET_COUNTS, packets),
            bytes: known(FlowFlags::NO_BYTE_COUNTS, bytes),
        }
    }

    pub fn stats(&self, now: Millis) -> FlowStats {
        let seconds_since = |then: Millis| Some((now.saturating_sub(then) / 1000) as u32);
        FlowStats {
            table: self.table,
            priority: self.priority(),
            matching: self.matching.clone(),
            cookie: self.cookie,
            idle_timeout: self.idle_timeout,
            hard_timeout: self.hard_timeout,
            importance: self.importance,
            flags: self.flags,
            duration: age(self.created, now),
            idle_age: seconds_since(self.counters.last_use()),
            hard_age: seconds_since(self.modified.get()),
            counts: self.counts(),
            actions: self.actions.clone(),
        }
    }
}

pub fn age(since: Millis, now: Millis) -> Duration {
    Duration::from_millis(now.saturating_sub(since))
}

/// The packets of a rule, a group or a bucket. Threads add to them when they push statistics.
#[derive(Debug, Default)]
pub struct Counters {
    packets: AtomicU64,
    bytes: AtomicU64,
    used: AtomicU64,
}

impl Counters {
    pub fn add(&self, counts: megaflow::Counts, now: Millis) {
        self.packets.fetch_add(counts.packets, Relaxed);
        self.bytes.fetch_add(counts.bytes, Relaxed);
        self.used.store(now, Relaxed);
    }

    /// Adds what another daemon has counted.
    pub fn inherit(&self, counts: megaflow::Counts, used: Millis) {
        self.packets.fetch_add(counts.packets, Relaxed);
        self.bytes.fetch_add(counts.bytes, Relaxed);
        self.used.fetch_max(used, Relaxed);
    }

    pub fn starting(now: Millis) -> Self {
        Self { used: now.into(), ..Self::default() }
    }

    /// Counts that start from zero. The last use stays, since an idle timeout runs from it.
    pub fn restarted(&self) -> Self {
        Self { used: self.used.load(Relaxed).into(), ..Self::default() }
    }

    pub fn last_use(&self) -> Millis {
        self.used.load(Relaxed)
    }

    pub fn get(&self) -> Counts {
        Counts { packets: self.packets.load(Relaxed), bytes: self.bytes.load(Relaxed) }
    }
}
