//! Follows the host's addresses, routes, neighbours, IPsec policies and firewall for the tunnels.
//!
//! Whatever cannot be read or watched for a time is tried again each second. Meanwhile the switch
//! does not bypass the host's stack, so tunnels carry on and nothing leaks.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use netdev::host::{self, IcmpErrors, Notifications, StaticNeighbours, Subject};
use tokio::sync::Mutex;
use tokio::time::sleep;
use tunnel::{IpsecPolicies, OuterFlow, RoutingRule};

use super::Topic;
use super::survey::{Findings, Survey, off_thread};
use crate::{SharedSwitch, Switch};

/// How many routes one survey asks for. A changed policy waits for no more than these.
const SLICE: usize = 256;
/// Notifications on one subject are heeded no more often than this.
const CALM: Duration = Duration::from_millis(10);
/// Linux's length of a tap's transmit queue.
const DEFAULT_QUEUE: u32 = 1000;
const RETRY: Duration = Duration::from_secs(1);

/// What translation knows of the host's opinions on outer packets.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct HostPolicy {
    /// None until they have first been read.
    pub ipsec: Option<Arc<IpsecPolicies>>,
    rules: BTreeSet<RoutingRule>,
    pub has_firewall: bool,
    pub neighbours: Arc<StaticNeighbours>,
    /// All of this has been read, and any change will be heard of.
    pub is_current: bool,
}

impl HostPolicy {
    /// Whether a route query tells how the host routes every packet of the flow.
    pub fn routes_as_queried(&self, flow: &OuterFlow) -> bool {
        self.is_current && !self.rules.iter().any(|rule| rule.defeats_query(flow))
    }
}

#[derive(Default)]
pub(crate) struct Monitor {
    /// For each [`Subject`].
    readings: [Reading; Subject::ALL.len()],
    /// Some route could not be looked up.
    lacks_routes: bool,
    has_legacy_firewall: bool,
    /// How many frames each bridge's own port is known to queue, by its index.
    queues: BTreeMap<u32, u32>,
    /// Held through a survey, so that an older one cannot overwrite a newer.
    turn: Rc<Mutex<()>>,
    /// A tunnel has been added or changed since [`follow_host`] last ran.
    pub(super) has_new_tunnels: bool,
}

#[derive(Default)]
struct Reading {
    /// Nothing has changed since the latest survey of it began.
    is_fresh: bool,
    is_known: bool,
    is_unwatched: bool,
}

/// Ends once the routes of new tunnels, and the host's policies, are known as far as they can be.
pub async fn follow_host(switch: &SharedSwitch) {
    let rounds = {
        let common = &mut switch.borrow_mut().common;
        if !std::mem::take(&mut common.tunnels.monitor.has_new_tunnels) || !common.needs_host() {
            return;
        }
        1 + common.snapshot.underlay.host_routes.unanswered().div_ceil(SLICE / 2)
    };
    for _ in 0..rounds {
        survey(switch).await;
    }
}

/// Reads the host's addresses, whether or not tunnels need them.
pub(crate) async fn read_addresses(switch: &SharedSwitch) {
    let turn = Rc::clone(&switch.borrow().common.tunnels.monitor.turn);
    let _turn = turn.lock().await;
    if let Ok(addresses) = off_thread(host::addresses).await {
        switch.borrow_mut().set_host_addresses(addresses);
    }
}

/// Never ends.
pub(super) async fn run(switch: &SharedSwitch) {
    let changed = Rc::clone(&switch.borrow().common.tunnels.changed);
    let until_need_is = async |wanted: bool| {
        while switch.borrow().common.needs_host() != wanted {
            changed.notified().await;
        }
    };
    let follow = async || {
        let [routes, ipsec, firewall, neighbours] =
            Subject::ALL.map(|subject| watch(switch, subject));
        let [icmp, icmpv6] = [false, true].map(|ipv6| hear_errors(switch, ipv6));
        let surveys = keep_surveying(switch);
        tokio::join!(routes, ipsec, firewall, neighbours, icmp, icmpv6, surveys, tick(switch))
    };
    loop {
        until_need_is(true).await;
        tokio::select! {
            _ = follow() => {}
            () = until_need_is(false) => switch.borrow_mut().forget_host(),
        }
    }
}

async fn watch(switch: &SharedSwitch, subject: Subject) {
    let notifications = loop {
        let subscribed = off_thread(move || Notifications::subscribe(subject)).await;
        switch.borrow_mut().note_watch(subject, subscribed.as_ref().err());
        match subscribed {
            Ok(notifications) => break notifications,
            Err(_) => sleep(RETRY).await,
        }
    };
    loop {
        switch.borrow_mut().mark_stale(subject);
        // Ordinary ARP traffic keeps the neighbours changing, and hardly ever a static one.
        sleep(if subject == Subject::Neighbours { 25 * CALM } else { CALM }).await;
        notifications.next().await;
    }
}

async fn hear_errors(switch: &SharedSwitch, ipv6: bool) {
    let errors = loop {
        match IcmpErrors::listen(ipv6) {
            Ok(errors) => break errors,
            Err(_) => sleep(RETRY).await,
        }
    };
    loop {
        for (remote, mtu) in errors.next().await {
            let common = &switch.borrow().common;
            common.snapshot.underlay.host_routes.report_mtu(remote, mtu, common.clock.now());
        }
        sleep(CALM).await;
    }
}

async fn keep_surveying(switch: &SharedSwitch) {
    let routes = Arc::clone(&switch.borrow().common.snapshot.underlay.host_routes);
    loop {
        let start = Instant::now();
        survey(switch).await;
        // However fast routes change, following them takes no more than half a core.
        sleep(start.elapsed().min(10 * CALM)).await;
        routes.work.notified().await;
    }
}

async fn survey(switch: &SharedSwitch) {
    let turn = Rc::clone(&switch.borrow().common.tunnels.monitor.turn);
    let _turn = turn.lock().await;
    let survey = switch.borrow_mut().plan_survey();
    if survey != Survey::default() {
        let findings = off_thread(|| survey.run()).await;
        switch.borrow_mut().take_findings(findings);
    }
}

async fn tick(switch: &SharedSwitch) {
    loop {
        sleep(RETRY).await;
        switch.borrow_mut().retry_and_age();
        if switch.borrow().common.snapshot.underlay.may_bypass_firewall()
            && let Ok(now) = off_thread(host::has_legacy_firewall).await
        {
            let switch = &mut *switch.borrow_mut();
            if std::mem::replace(&mut switch.common.tunnels.monitor.has_legacy_firewall, now) != now
            {
                switch.mark_stale(Subject::Firewall);
            }
        }
    }
}

impl Reading {
    /// Returns what a survey has found, if it has asked and got an answer.
    fn take<T>(&mut self, finding: Option<io::Result<T>>, subject: Subject) -> Option<T> {
        let finding = finding?;
        if let (true, Err(error)) = (self.is_known, &finding) {
            complain("read", subject, error);
        }
        self.is_known = finding.is_ok();
        finding.ok()
    }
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

impl Switch {
    fn mark_stale(&mut self, subject: Subject) {
        self.common.tunnels.monitor.readings[subject as usize].is_fresh = false;
        self.common.snapshot.underlay.host_routes.work.notify_one();
    }

    fn note_watch(&mut self, subject: Subject, failure: Option<&io::Error>) {
        let reading = &mut self.common.tunnels.monitor.readings[subject as usize];
        if std::mem::replace(&mut reading.is_unwatched, failure.is_some()) != failure.is_some() {
            failure.into_iter().for_each(|error| complain("watch", subject, error));
            // It may have changed unseen.
            reading.is_known = false;
            self.set_policy(self.common.snapshot.underlay.policy.clone());
        }
    }

    fn plan_survey(&mut self) -> Survey {
        let [routing, ipsec, firewall, neighbours] =
            (self.common.tunnels.monitor.readings.each_mut())
                .map(|reading| !std::mem::replace(&mut reading.is_fresh, true));
        let routes = &self.common.snapshot.underlay.host_routes;
        if routing || ipsec {
            routes.refresh_all();
        }
        Survey {
            routing,
            ipsec,
            firewall,
            neighbours,
            queries: routes.take_queries(SLICE),
            queues: self.short_queues(),
        }
    }

    /// The host's stack may send the copies of a flooded packet to a bridge's own port, where they
    /// wait for the very thread that is sending them. So that queue must have room for all.
    fn short_queues(&self) -> Vec<(u32, u32)> {
        let (underlay, known) =
            (&self.common.snapshot.underlay, &self.common.tunnels.monitor.queues);
        let wanted = (2 * underlay.tunnels.size() as u32).next_power_of_two();
        let ports = underlay.locals.values().filter_map(|local| local.ifindex);
        let is_short = |ifindex: &u32| *known.get(ifindex).unwrap_or(&DEFAULT_QUEUE) < wanted;
        ports.filter(is_short).map(|ifindex| (ifindex, wanted)).collect()
    }

    fn take_findings(&mut self, findings: Findings) {
        let underlay = &self.common.snapshot.underlay;
        let (monitor, mut policy) = (&mut self.common.tunnels.monitor, underlay.policy.clone());
        let [routing, ipsec, firewall, neighbours] = &mut monitor.readings;
        let routing = routing.take(findings.routing, Subject::Routes);
        policy.ipsec = ipsec.take(findings.ipsec, Subject::Ipsec).map(Arc::new).or(policy.ipsec);
        policy.has_firewall =
            firewall.take(findings.firewall, Subject::Firewall).unwrap_or(policy.has_firewall);
        let neighbours = neighbours.take(findings.neighbours, Subject::Neighbours);
        policy.neighbours = neighbours.map_or(policy.neighbours, Arc::new);
        monitor
            .queues
            .retain(|ifindex, _| underlay.locals.values().any(|it| it.ifindex == Some(*ifindex)));
        monitor.queues.extend(findings.queues);
        let mut changes = Vec::new();
        for (query, path) in findings.paths {
            monitor.lacks_routes |= path.is_err();
            changes.extend(underlay.host_routes.answer(query, path.ok()));
        }
        let (addresses, rules) = routing.unzip();
        policy.rules = rules.unwrap_or(policy.rules);
        // A port with a new address must not carry a tunnel before the policy is in force.
        self.set_policy(policy);
        addresses.into_iter().for_each(|addresses| self.set_host_addresses(addresses));
        if !changes.is_empty() {
            self.datapath().invalidate(&changes);
        }
    }

    fn set_policy(&mut self, mut policy: HostPolicy) {
        let mut readings = self.common.tunnels.monitor.readings.iter();
        policy.is_current = readings.all(|reading| reading.is_known && !reading.is_unwatched);
        if policy != self.common.snapshot.underlay.policy {
            self.common.underlay().policy = policy;
            self.common.publish(&[Topic::Routes.change(), Topic::Listeners.change()]);
        }
    }

    fn retry_and_age(&mut self) {
        for subject in Subject::ALL {
            if !self.common.tunnels.monitor.readings[subject as usize].is_known {
                self.mark_stale(subject);
            }
        }
        let routes = &self.common.snapshot.underlay.host_routes;
        if std::mem::take(&mut self.common.tunnels.monitor.lacks_routes) {
            routes.refresh_all();
        }
        if !self.short_queues().is_empty() {
            routes.work.notify_one();
        }
        let changes = routes.age(self.clock().now());
        if !changes.is_empty() {
            self.datapath().invalidate(&changes);
        }
    }

    fn forget_host(&mut self) {
        self.common.tunnels.monitor.readings = Default::default();
        self.common.snapshot.underlay.host_routes.clear();
        self.set_policy(HostPolicy::default());
    }
}
