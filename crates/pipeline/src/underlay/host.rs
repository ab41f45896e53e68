//! The host's routes to the tunnel endpoints that are in use.

use std::net::IpAddr;

use ahash::AHashMap;
use datapath::{Change, Millis};
use netdev::{HostRoute, host_route};
use parking_lot::Mutex;

use super::Topic;

const MAX_ENDPOINTS: usize = 8192;
/// An endpoint that no translation has asked about for this long is forgotten at the next change.
/// That retires its megaflows, so if it is still in use it is asked about again.
const IDLE: Millis = 60_000;

/// A destination, a source if one is required, and a mark.
type Question = (IpAddr, Option<IpAddr>, u32);

/// The kernel is asked under the lock, so that no answer from before a change arrives after the
/// [review](Self::review) of that change.
#[derive(Default)]
pub(crate) struct HostRoutes(Mutex<AHashMap<Question, (Option<HostRoute>, Millis)>>);

impl HostRoutes {
    /// The answer holds until [`Topic::HostRoute`] changes. Making room adds to `changes`.
    pub fn get(
        &self,
        question: Question,
        now: Millis,
        changes: &mut Vec<Change>,
    ) -> Option<HostRoute> {
        let mut known = self.0.lock();
        if known.len() >= MAX_ENDPOINTS && !known.contains_key(&question) {
            let evicted = known.extract_if(|_, _| true).take(MAX_ENDPOINTS / 8);
            changes.extend(evicted.map(|(old, _)| Topic::HostRoute(old.0).change()));
        }
        let (to, from, mark) = question;
        let (route, used) =
            known.entry(question).or_insert_with(|| (host_route(to, from, mark), now));
        *used = now;
        route.clone()
    }

    /// Asks again about each endpoint, and returns what has changed.
    pub fn review(&self, now: Millis) -> Vec<Change> {
        let questions: Vec<_> = self.0.lock().keys().copied().collect();
        let has_changed = |question: &Question| {
            let mut known = self.0.lock();
            let holds = known.get(question).is_none_or(|(route, used)| {
                now < used + IDLE && *route == host_route(question.0, question.1, question.2)
            });
            !holds && known.remove(question).is_some()
        };
        questions
            .into_iter()
            .filter(has_changed)
            .map(|old| Topic::HostRoute(old.0).change())
            .collect()
    }

    pub fn list(&self) -> Vec<(IpAddr, u32, HostRoute)> {
        let known = self.0.lock();
        known
            .iter()
            .filter_map(|(&(to, _, mark), (route, _))| Some((to, mark, route.clone()?)))
            .collect()
    }
}
