//! The host's routes to the tunnel endpoints that are in use.
//!
//! Translation only reads this table and leaves queries in it; the control plane asks
//! the kernel. Until a query is answered its packets go through the host's stack, which is right
//! whatever the answer will be, so none has to wait.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::task::Waker;

use dashmap::DashMap;
use megaflow::{Change, Millis};
use parking_lot::Mutex;
use tunnel::{Egress, RouteQuery, Routing};

use super::topic::Topic;

/// Twice as many as there can be tunnel ports.
const MAX_ROUTES: usize = 1 << 17;
/// A table with more routes than this, besides the pinned ones, is swept for those not in use.
const SWEEP_ABOVE: usize = 1024;
const SWEEP_INTERVAL: Millis = 60_000;
/// How long a router's report of an MTU is believed: a little longer than Linux does.
const REPORT_LIFETIME: Millis = 605_000;

/// What the host has said of a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    pub routing: Routing,
    pub mtu: Option<u16>,
}

#[derive(Default)]
struct Entry {
    path: Option<Path>,
    /// Only for the status of tunnel ports.
    egress: Option<Egress>,
    /// How many tunnel ports have it asked for ahead of their packets.
    pins: u32,
    /// Whether a packet has ever needed it, and whether one has since the last sweep.
    is_needed: bool,
    is_recent: bool,
    is_queued: bool,
}

type Entries = DashMap<RouteQuery, Entry, ahash::RandomState>;

/// What a miss needs only for a route that no packet has needed before.
#[derive(Default)]
struct Upkeep {
    /// The keys of the entries, so that those of one endpoint can be found.
    queries: BTreeSet<RouteQuery>,
    /// The queries to put to the kernel: the new ones, and those whose answers may be out of date.
    new: VecDeque<RouteQuery>,
    stale: VecDeque<RouteQuery>,
    /// The MTUs that routers have reported, each with the time of its end.
    reports: BTreeMap<IpAddr, (u16, Millis)>,
    swept_at: Millis,
}

#[derive(Default)]
pub struct HostRoutes {
    entries: Entries,
    /// Held while entries are added or removed, and always locked before one.
    upkeep: Mutex<Upkeep>,
    /// Woken when there is something to ask the host.
    waker: Option<Waker>,
}

impl Entry {
    fn enqueue(&mut self, query: RouteQuery, queue: &mut VecDeque<RouteQuery>) {
        if !std::mem::replace(&mut self.is_queued, true) {
            queue.push_back(query);
        }
    }
}

impl Upkeep {
    /// Has the queries for one endpoint asked again, and says whether there are any.
    fn refresh(&mut self, entries: &Entries, remote: IpAddr) -> bool {
        let all = self.queries.range(RouteQuery::to(remote)..);
        let own = all.take_while(|query| query.remote == remote);
        let queue = |query| entries.get_mut(query).map(|mut it| it.enqueue(*query, &mut self.new));
        own.filter_map(queue).count() > 0
    }

    fn retain(
        &mut self,
        entries: &Entries,
        mut keeps: impl FnMut(&RouteQuery, &mut Entry) -> bool,
    ) {
        self.queries
            .retain(|query| entries.remove_if_mut(query, |_, it| !keeps(query, it)).is_none());
    }
}

impl HostRoutes {
    pub fn new(waker: Waker) -> Self {
        Self { waker: Some(waker), ..Self::default() }
    }

    fn wake(&self) {
        self.waker.iter().for_each(Waker::wake_by_ref);
    }

    /// None until the host has answered, or if the table is full. The result holds until
    /// [`Topic::HostRoute`] changes.
    pub fn get(&self, query: RouteQuery) -> Option<Path> {
        if let Some(mut entry) = self.entries.get_mut(&query).filter(|it| it.is_needed) {
            entry.is_recent = true;
            return entry.path;
        }
        let Upkeep { queries, new, .. } = &mut *self.upkeep.lock();
        if queries.len() >= MAX_ROUTES && !queries.contains(&query) {
            return None;
        }
        queries.insert(query);
        let entry = &mut *self.entries.entry(query).or_default();
        entry.is_recent = true;
        if !std::mem::replace(&mut entry.is_needed, true) {
            // An answer from ahead of time lacks the MTU, and a route may have been added just now.
            entry.path.take_if(|path| path.routing == Routing::Unreachable);
            entry.enqueue(query, new);
            self.wake();
        }
        entry.path
    }

    /// Has the route looked up now, and kept until it is [unpinned](Self::unpin).
    pub fn pin(&self, query: RouteQuery) {
        let Upkeep { queries, new, .. } = &mut *self.upkeep.lock();
        queries.insert(query);
        let entry = &mut *self.entries.entry(query).or_default();
        entry.pins += 1;
        if entry.path.is_none() {
            entry.enqueue(query, new);
            self.wake();
        }
    }

    pub fn unpin(&self, query: RouteQuery) {
        self.entries.entry(query).and_modify(|entry| entry.pins -= 1);
    }

    /// Has every route looked up again.
    pub fn refresh_all(&self) {
        let Upkeep { queries, stale, .. } = &mut *self.upkeep.lock();
        for query in &*queries {
            self.entries.entry(*query).and_modify(|entry| entry.enqueue(*query, stale));
        }
        self.wake();
    }

    /// Forgets all that no tunnel port has pinned. No megaflow may be using it.
    pub fn clear(&self) {
        let upkeep = &mut *self.upkeep.lock();
        upkeep.retain(&self.entries, |_, entry| entry.pins > 0);
        upkeep.reports.clear();
    }

    pub fn unanswered(&self) -> usize {
        self.upkeep.lock().new.len()
    }

    /// After how many calls of [`Self::take_queries`] all that waits now has been taken, at the latest.
    pub fn rounds_needed(&self, most: usize) -> usize {
        let Upkeep { new, stale, .. } = &*self.upkeep.lock();
        new.len().max(stale.len()).div_ceil(most / 2)
    }

    /// Takes queries to ask, each with whether a packet has needed it.
    pub fn take_queries(&self, most: usize) -> Vec<(RouteQuery, bool)> {
        let Upkeep { new, stale, .. } = &mut *self.upkeep.lock();
        // Neither kind may starve the other.
        let fresh = new.len().min(most - stale.len().min(most / 2));
        let queries = new.drain(..fresh).chain(stale.drain(..stale.len().min(most - fresh)));
        let take = |query| {
            let mut entry = self.entries.get_mut(&query)?;
            entry.is_queued = false;
            Some((query, entry.is_needed))
        };
        let taken = queries.filter_map(take).collect();
        if !new.is_empty() || !stale.is_empty() {
            self.wake();
        }
        taken
    }

    /// Stores what the host has said, or None if it could not be asked.
    pub fn answer(&self, query: RouteQuery, mut path: Option<Path>) -> Option<Change> {
        let reports = &self.upkeep.lock().reports;
        if let Some((path, (reported, _))) = path.as_mut().zip(reports.get(&query.remote)) {
            path.mtu = Some(path.mtu.map_or(*reported, |known| known.min(*reported)));
        }
        let old = std::mem::replace(&mut self.entries.get_mut(&query)?.path, path);
        (old != path).then(|| Topic::HostRoute(query.remote).change())
    }

    /// Unlike [`Self::get`], this does not make the route one that packets need.
    pub fn egress(&self, query: RouteQuery) -> Option<Egress> {
        self.entries.get(&query)?.egress.clone()
    }

    pub fn set_egress(&self, query: RouteQuery, egress: Option<Egress>) {
        self.entries.entry(query).and_modify(|entry| entry.egress = egress);
    }

    /// Takes a router's word for the MTU of the path to an endpoint that is in use.
    pub fn report_mtu(&self, remote: IpAddr, mtu: u16, now: Millis) {
        let upkeep = &mut *self.upkeep.lock();
        if upkeep.reports.get(&remote).is_none_or(|(known, _)| mtu < *known)
            && upkeep.refresh(&self.entries, remote)
        {
            upkeep.reports.insert(remote, (mtu, now + REPORT_LIFETIME));
            self.wake();
        }
    }

    /// Forgets old reports and idle routes. The megaflows of the other routes must go, so that
    /// those in use are marked again before the next sweep.
    pub fn age(&self, now: Millis) -> Vec<Change> {
        let upkeep = &mut *self.upkeep.lock();
        let ended = Vec::from_iter(upkeep.reports.extract_if(.., |_, (_, end)| *end <= now));
        for (remote, _) in ended {
            upkeep.refresh(&self.entries, remote);
            self.wake();
        }
        if now < upkeep.swept_at + SWEEP_INTERVAL {
            return Vec::new();
        }
        upkeep.swept_at = now;
        let mut changes = Vec::new();
        if self.entries.iter().filter(|entry| entry.pins == 0).count() > SWEEP_ABOVE {
            upkeep.retain(&self.entries, |query, entry| {
                changes.extend((entry.pins == 0).then(|| Topic::HostRoute(query.remote).change()));
                entry.pins > 0 || std::mem::take(&mut entry.is_recent)
            });
        }
        changes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORBIDDEN: Path = Path { routing: Routing::Forbidden, mtu: Some(1500) };

    fn query(number: usize) -> RouteQuery {
        RouteQuery::to((number as u32).to_be_bytes().into())
    }

    fn answer_all(routes: &HostRoutes) -> usize {
        let queries = routes.take_queries(usize::MAX);
        queries.into_iter().filter_map(|(query, _)| routes.answer(query, Some(FORBIDDEN))).count()
    }

    #[test]
    fn a_full_table_keeps_what_it_has_until_that_is_idle() {
        let routes = HostRoutes::default();
        routes.pin(query(0));
        (1..MAX_ROUTES + 9).for_each(|number| assert_eq!(routes.get(query(number)), None));
        assert_eq!(answer_all(&routes), MAX_ROUTES);
        assert_eq!(routes.age(SWEEP_INTERVAL).len(), MAX_ROUTES - 1);
        assert_eq!(routes.get(query(1)), Some(FORBIDDEN));
        routes.age(2 * SWEEP_INTERVAL);
        assert_eq!(
            [0, 1, 2].map(|number| routes.get(query(number)).is_some()),
            [true, true, false]
        );
    }

    #[test]
    fn a_reported_mtu_holds_for_ten_minutes() {
        let routes = HostRoutes::default();
        let mtu = || {
            answer_all(&routes);
            routes.get(query(1))?.mtu
        };
        routes.report_mtu(query(1).remote, 1000, 0);
        assert_eq!([mtu(), mtu()], [None, Some(1500)], "the endpoint was not in use");
        [1400, 1450].into_iter().for_each(|mtu| routes.report_mtu(query(1).remote, mtu, 0));
        routes.age(600_000);
        assert_eq!(mtu(), Some(1400));
        routes.age(610_000);
        assert_eq!(mtu(), Some(1500));
    }
}
