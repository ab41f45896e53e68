//! What a bridge tells its controllers and the daemon.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use megaflow::Millis;
use openflow::{FlowRemoved, PortStatus, TableStatus};
use pipeline::BridgeId;
use pipeline::packet_in::PacketInEvent;
use pipeline::tables::{RuleChange, Step};

use crate::notifier::Notifier;
use crate::reclaim::Large;

#[derive(Clone, Debug)]
pub enum Event {
    PacketIn(Box<PacketInEvent>),
    /// A transaction that has removed rules which ask for that to be reported. Their counters are final.
    FlowsRemoved(RuleEvents),
    PortStatus(PortStatus),
    /// A new port has begun to receive. Only its `LIVE` bit has changed.
    PortLive(PortStatus),
    /// The protocols on the port or bridge of this name have something new to say of it.
    LinkStatus(String),
    TableStatus(TableStatus),
    /// What one transaction did to the tables. Only while the bridge is watched.
    Rules(RuleEvents),
    /// Comes twice a second, and whenever the clock may have been moved.
    Tick {
        now: Millis,
        bundle_timeout: Millis,
    },
}

type Listener = Box<dyn FnMut(&Event)>;

/// Those who hear a bridge's events.
#[derive(Default)]
pub(crate) struct Listeners {
    all: Vec<Listener>,
    /// Whether any of them wants [`Event::Rules`].
    pub wants_rules: bool,
}

impl Listeners {
    pub fn add(&mut self, listener: Listener) {
        self.all.push(listener);
    }

    pub fn notify(&mut self, event: &Event) {
        self.all.iter_mut().for_each(|listener| listener(event));
    }
}

/// The request that has made a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Author {
    pub connection: u64,
    pub xid: u32,
}

/// The steps of one transaction. A clone is cheap, and nothing is encoded until it is read.
#[derive(Clone, Debug)]
pub struct RuleEvents {
    pub(crate) steps: Arc<Large<Step>>,
    pub(crate) now: Millis,
    pub author: Option<Author>,
}

impl RuleEvents {
    pub fn step_count(&self) -> usize {
        self.steps.len()
    }

    pub fn changes(&self, steps: Range<usize>) -> impl Iterator<Item = RuleChange> {
        self.steps[steps].iter().filter_map(|step| step.change(self.now))
    }

    pub fn removals(&self, steps: Range<usize>) -> impl Iterator<Item = FlowRemoved> {
        let removals = self.steps[steps].iter().filter_map(Step::reported_removal);
        removals.map(|(rule, reason)| FlowRemoved { reason, rule: rule.stats(self.now) })
    }
}

/// The transactions whose removals are to be reported once their rules' last packets have been counted.
#[derive(Default)]
pub(crate) struct Removals {
    waiting: VecDeque<(BridgeId, RuleEvents)>,
    /// How many have been taken so far.
    taken: usize,
    pub arrivals: Notifier,
}

impl Removals {
    pub fn push(&mut self, bridge: BridgeId, events: RuleEvents) {
        self.waiting.push_back((bridge, events));
        self.arrivals.notify();
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// The number that the next one will get.
    pub fn end(&self) -> usize {
        self.taken + self.waiting.len()
    }

    /// The oldest, if its number is below `end`.
    pub fn pop_before(&mut self, end: usize) -> Option<(BridgeId, RuleEvents)> {
        let oldest = (self.taken < end).then(|| self.waiting.pop_front())??;
        self.taken += 1;
        Some(oldest)
    }
}
