//! What is known of the host's routes, neighbours, IPsec policies and firewall, and what to ask next.
//!
//! Whatever cannot be read or watched for a time is tried again each second. Meanwhile the switch
//! does not bypass the host's stack, so tunnels carry on and nothing leaks.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::{io, mem};

use megaflow::Change;
use netdev::host::{self, Subject};
use pipeline::underlay::{HostPolicy, UnderlayView};
use tokio::sync::Mutex;
use tunnel::{PolicyChange, PolicyEpoch};

use super::host_query::{Addresses, HostAnswers, HostQuery};
use crate::notifier::Notifier;

/// How many routes one query asks for. A changed policy waits for no more than these.
pub(crate) const SLICE: usize = 256;
/// Linux's length of a tap's transmit queue.
const DEFAULT_QUEUE: u32 = 1000;

#[derive(Default)]
pub(crate) struct HostMonitor {
    /// For each [`Subject`].
    readings: [Reading; Subject::ALL.len()],
    /// The kernel's count of changes to the policies when the latest query began, and the count up to
    /// which all of them are known.
    asked_count: u64,
    known_count: u64,
    /// How many more queries it takes to ask for every route that a new rule may have changed.
    rounds_left: usize,
    /// Some route could not be looked up.
    lacks_routes: bool,
    has_legacy_firewall: bool,
    /// How many frames each bridge's own port is known to queue, by its index.
    queues: BTreeMap<u32, u32>,
    /// Held through a query, so that an older answer cannot overwrite a newer.
    pub turn: Rc<Mutex<()>>,
    /// Notified when there is something to ask.
    pub work: Notifier,
    /// A tunnel has been added or changed since the daemon last waited for their routes.
    pub has_new_tunnels: bool,
}

#[derive(Default)]
struct Reading {
    /// Nothing has changed since the latest query for it began.
    is_fresh: bool,
    is_known: bool,
    is_unwatched: bool,
}

impl Reading {
    /// Returns what a query has found, if it has asked and got an answer.
    fn take<T>(&mut self, answer: Option<io::Result<T>>, subject: Subject) -> Option<T> {
        let answer = answer?;
        if let (true, Err(error)) = (self.is_known, &answer) {
            complain("read", subject, error);
        }
        self.is_known = answer.is_ok();
        answer.ok()
    }
}

fn policy_count() -> u64 {
    host::policy_count().map_or(0, |word| word.load(Acquire))
}

fn complain(verb: &str, subject: Subject, error: &io::Error) {
    let what = match subject {
        Subject::Routes => "routes",
        Subject::Ipsec => "IPsec policies",
        Subject::Firewall => "firewall",
        Subject::Neighbours => "neighbours",
    };
    tracing::warn!(target: "tunnel", "cannot {verb} the host's {what} ({error}); its stack carries all tunnels meanwhile");
}

impl HostMonitor {
    /// Whether everything has been read, and any change will be heard of.
    pub(super) fn is_known(&self) -> bool {
        self.readings.iter().all(|reading| reading.is_known && !reading.is_unwatched)
    }

    pub fn mark_stale(&mut self, subject: Subject) {
        self.readings[subject as usize].is_fresh = false;
        self.work.notify();
    }

    /// iptables-legacy sends no notifications, so it is polled.
    pub fn note_legacy_firewall(&mut self, is_present: bool) {
        if mem::replace(&mut self.has_legacy_firewall, is_present) != is_present {
            self.mark_stale(Subject::Firewall);
        }
    }

    pub(super) fn note_subscription(&mut self, subject: Subject, failure: Option<&io::Error>) {
        let reading = &mut self.readings[subject as usize];
        if mem::replace(&mut reading.is_unwatched, failure.is_some()) != failure.is_some() {
            failure.into_iter().for_each(|error| complain("watch", subject, error));
            // It may have changed unseen.
            reading.is_known = false;
        }
    }

    /// What is stale, and some of the routes that packets wait for.
    pub fn next_query(&mut self, view: &UnderlayView) -> HostQuery {
        // The count may be ahead of the notifications.
        let count = policy_count();
        let changed = mem::replace(&mut self.asked_count, count) ^ count;
        let may_reroute = changed & !PolicyChange::Firewall.bits() != 0;
        let [routing, ipsec, firewall, _] = &mut self.readings;
        routing.is_fresh &= !may_reroute;
        ipsec.is_fresh &= !may_reroute;
        firewall.is_fresh &= changed & PolicyChange::Firewall.bits() == 0;

        let [routing, ipsec, firewall, neighbours] =
            self.readings.each_mut().map(|reading| !mem::replace(&mut reading.is_fresh, true));
        if routing || ipsec {
            view.host_routes.refresh_all();
        }
        let (queries, queues) = (view.host_routes.take_queries(SLICE), self.short_queues(view));
        let most_rounds = if may_reroute { usize::MAX } else { self.rounds_left.saturating_sub(1) };
        self.rounds_left = view.host_routes.rounds_needed(SLICE).min(most_rounds);
        let policy_count = (self.rounds_left == 0 && count != self.known_count).then_some(count);
        HostQuery { routing, ipsec, firewall, neighbours, queries, queues, policy_count }
    }

    /// The host's stack may send the copies of a flooded packet to a bridge's own port, where they
    /// wait for the very thread that is sending them. So that queue must have room for all.
    fn short_queues(&self, view: &UnderlayView) -> Vec<(u32, u32)> {
        let wanted = (2 * view.tunnels.size() as u32).next_power_of_two();
        let ports = view.locals.values().filter_map(|local| local.ifindex);
        let is_short = |ifindex: &u32| *self.queues.get(ifindex).unwrap_or(&DEFAULT_QUEUE) < wanted;
        ports.filter(is_short).map(|ifindex| (ifindex, wanted)).collect()
    }

    /// Returns the new policy, the host's addresses if they were read, and what the new routes affect.
    pub(super) fn take_answers(
        &mut self,
        answers: HostAnswers,
        view: &UnderlayView,
    ) -> (HostPolicy, Option<Addresses>, Vec<Change>) {
        let mut policy = view.policy.clone();
        let [routing, ipsec, firewall, neighbours] = &mut self.readings;
        let routing = routing.take(answers.routing, Subject::Routes);
        policy.ipsec = ipsec.take(answers.ipsec, Subject::Ipsec).map(Arc::new).or(policy.ipsec);
        policy.has_firewall =
            firewall.take(answers.firewall, Subject::Firewall).unwrap_or(policy.has_firewall);
        let neighbours = neighbours.take(answers.neighbours, Subject::Neighbours);
        policy.neighbours = neighbours.map_or(policy.neighbours, Arc::new);
        self.queues
            .retain(|ifindex, _| view.locals.values().any(|it| it.ifindex == Some(*ifindex)));
        self.queues.extend(answers.queues);
        let mut changes = Vec::new();
        for (query, path, egress) in answers.paths {
            view.host_routes.set_egress(query, egress);
            self.lacks_routes |= path.is_err();
            changes.extend(view.host_routes.answer(query, path.ok()));
        }
        let (addresses, rules) = routing.unzip();
        policy.rules = rules.unwrap_or(policy.rules);
        self.known_count = answers.policy_count.unwrap_or(self.known_count);
        let epoch = |word| PolicyEpoch::new(word, self.known_count, policy.has_firewall);
        policy.epoch = host::policy_count().map(epoch).unwrap_or_default();
        (policy, addresses, changes)
    }

    /// Has what could not be read or set tried again.
    pub(super) fn retry(&mut self, view: &UnderlayView) {
        for subject in Subject::ALL {
            if !self.readings[subject as usize].is_known {
                self.mark_stale(subject);
            }
        }
        if mem::take(&mut self.lacks_routes) {
            view.host_routes.refresh_all();
        }
        // A notification can also come just ahead of its count.
        if !self.short_queues(view).is_empty() || policy_count() != self.known_count {
            self.work.notify();
        }
    }

    pub(super) fn forget(&mut self) {
        self.readings = Default::default();
        host::stop_counting_policy_changes();
    }
}
