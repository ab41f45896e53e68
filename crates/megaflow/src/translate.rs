//! What the datapath asks of the slow path.

use std::net::IpAddr;
use std::num::NonZeroU64;

use flow::Key;
use tunnel::PolicyEpoch;

use crate::action::Action;
use crate::change::{Change, Tag};
use crate::clock::Millis;
use crate::counts::Counts;
use crate::objects::Objects;
use crate::searches::Searches;
use crate::shared_stats::DeferredStats;

/// Decides what happens to packets that miss the caches. Each thread has its own.
pub trait Translate: Send + 'static {
    /// The state that translations read. It changes only between batches.
    type Snapshot: Clone + Send + Sync + 'static;
    /// What a megaflow's packets count towards. It is dropped with the megaflow, after the last of
    /// its statistics have been pushed.
    type XlateCache: PushStats + Send;
    /// Instructions that come with a packet from the control plane.
    type Job: Send + 'static;

    fn new(snapshot: Self::Snapshot) -> Self;

    fn update(&mut self, snapshot: Self::Snapshot);

    /// Forgets whatever it remembers of earlier translations that `changes` can affect. It must be given
    /// the changes of every snapshot before it translates against that.
    fn invalidate(&mut self, _changes: &[Change]) {}

    /// A change that has happened outside the switch since the last call, and that no update has
    /// brought yet. It is asked for before every batch.
    fn poll_change(&mut self) -> Option<Change> {
        None
    }

    /// Fills `out`, which is empty.
    fn translate(
        &mut self,
        key: &Key,
        job: Option<&Self::Job>,
        now: Millis,
        out: &mut Translation,
    ) -> Self::XlateCache;

    /// Translates the key of a packet that was forwarded some time ago, and so must change nothing.
    /// If such a packet would, the outcome is marked [`once`](Translation::once).
    fn predict(&mut self, key: &Key, now: Millis, out: &mut Translation) -> Self::XlateCache;
}

pub trait PushStats {
    /// Adds a megaflow's latest packets to the rules, ports and so on that its translation met.
    fn push_stats(&self, counts: Counts, now: Millis);

    /// The same, but what the megaflow has in common with others may be left to `deferred`.
    fn push_or_defer(&self, counts: Counts, now: Millis, _deferred: &mut DeferredStats) {
        self.push_stats(counts, now);
    }
}

/// The table lookup that caused a drop, in the translator's own numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DroppingRule {
    pub bridge: u32,
    pub table: u8,
    /// The rank of the rule that was found; none for a table miss.
    pub rule: Option<NonZeroU64>,
}

/// How the host's stack routes a tunnel's packets, if it does nothing else with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostPath {
    pub ifindex: u32,
    pub next_hop: IpAddr,
}

/// A megaflow in the making.
#[derive(Default)]
pub struct Translation {
    /// The bits of the key that decided the outcome.
    pub mask: Key,
    pub actions: Vec<Action>,
    /// The objects that the actions name.
    pub objects: Objects,
    /// If the actions drop the packet, the lookup that it is due to.
    pub dropping_rule: Option<DroppingRule>,
    /// The outcome holds until one of these changes...
    pub tags: Vec<Tag>,
    /// ...or a new rule would win one of these.
    pub searches: Searches,
    /// What translating changed, as learning a MAC address does.
    pub changes: Vec<Change>,
    /// The outcome holds for this packet alone, whatever has changed, and is not cached.
    pub once: bool,
    /// The time that translating took and the memory that the outcome holds, in plain actions.
    pub work: usize,
    /// Only [predictions](Translate::predict) have these: the way back into the tunnel that the packet
    /// has come out of, and the way of the tunnel that it goes into.
    pub from_host: Option<HostPath>,
    pub to_host: Option<HostPath>,
    /// For how long a prediction's tunnels may bypass the host's stack.
    pub policy_epoch: PolicyEpoch,
    /// An input to translation: the packet's Geneve options, if the key has only a digest of them.
    pub long_options: Vec<u8>,
    /// Another input: caching is off, so nothing of earlier translations may be reused either.
    pub from_scratch: bool,
}

impl Translation {
    pub fn clear(&mut self) {
        self.mask = Key::ZERO;
        self.actions.clear();
        self.objects.clear();
        self.dropping_rule = None;
        self.tags.clear();
        self.searches.clear();
        self.changes.clear();
        self.once = false;
        self.work = 0;
        (self.from_host, self.to_host) = (None, None);
        self.policy_epoch = PolicyEpoch::default();
        self.long_options.clear();
        self.from_scratch = false;
    }
}
