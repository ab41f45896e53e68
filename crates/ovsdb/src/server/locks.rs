//! Named locks, each with a queue of sessions.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};

use crate::error::{Result, refuse};

const MAX_PER_SESSION: usize = 1024;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Locks {
    /// The owner is first.
    queues: BTreeMap<String, VecDeque<SessionId>>,
    /// The locks that each session has asked for, and whether by stealing.
    requested: BTreeMap<SessionId, BTreeMap<String, bool>>,
}

impl Locks {
    pub fn owner(&self, name: &str) -> Option<SessionId> {
        self.queues.get(name)?.front().copied()
    }

    /// Queues for a lock or steals it; returns the session that it was stolen from.
    pub fn request(
        &mut self,
        session: SessionId,
        name: &str,
        steal: bool,
    ) -> Result<Option<SessionId>> {
        let requested = self.requested.entry(session).or_default();
        if requested.contains_key(name) {
            return refuse!(Syntax, "must issue \"unlock\" before new \"lock\" or \"steal\"");
        }
        if requested.len() == MAX_PER_SESSION {
            return refuse!(Resources, "a connection may ask for at most {MAX_PER_SESSION} locks");
        }
        requested.insert(name.to_owned(), steal);
        let victim = self.owner(name).filter(|_| steal);
        let queue = self.queues.entry(name.to_owned()).or_default();
        // A session that got a lock by stealing leaves the queue when the lock is stolen from it.
        if victim.is_some_and(|victim| self.requested[&victim][name]) {
            queue.pop_front();
        }
        if steal {
            queue.push_front(session)
        } else {
            queue.push_back(session)
        }
        Ok(victim)
    }

    /// Returns the session that thereby becomes the owner.
    pub fn release(&mut self, session: SessionId, name: &str) -> Result<Option<SessionId>> {
        if self.requested.get_mut(&session).and_then(|requested| requested.remove(name)).is_none() {
            return refuse!(Syntax, "\"unlock\" without \"lock\" or \"steal\"");
        }
        Ok(self.leave_queue(session, name))
    }

    /// Releases all of a session's locks, and returns their new owners.
    pub fn release_all(&mut self, session: SessionId) -> Vec<(SessionId, String)> {
        let names = self.requested.remove(&session).unwrap_or_default().into_keys();
        names.filter_map(|name| Some((self.leave_queue(session, &name)?, name))).collect()
    }

    fn leave_queue(&mut self, session: SessionId, name: &str) -> Option<SessionId> {
        let was_owner = self.owner(name) == Some(session);
        let queue = self.queues.get_mut(name)?;
        queue.retain(|&waiter| waiter != session);
        if queue.is_empty() {
            self.queues.remove(name);
        }
        self.owner(name).filter(|_| was_owner)
    }

    /// The sessions in the queues of the locks whose owners are `chosen`.
    pub fn waiting_behind(&self, chosen: impl Fn(SessionId) -> bool) -> BTreeSet<SessionId> {
        let queues = self.queues.values().filter(|it| it.front().copied().is_some_and(&chosen));
        queues.flatten().copied().collect()
    }

    /// The same without other sessions.
    pub fn only_of(mut self, is_kept: impl Fn(SessionId) -> bool) -> Self {
        let others = Vec::from_iter(self.requested.keys().copied().filter(|it| !is_kept(*it)));
        others.into_iter().for_each(|session| drop(self.release_all(session)));
        self
    }

    /// A session's locks as the `status` column of a Manager lists them.
    pub fn status(&self, session: SessionId) -> Vec<(&'static str, String)> {
        let mut lists = BTreeMap::<_, Vec<&str>>::new();
        for name in self.requested.get(&session).into_iter().flat_map(BTreeMap::keys) {
            let key = match self
                .queues
                .get(name)
                .and_then(|queue| queue.iter().position(|&waiter| waiter == session))
            {
                Some(0) => "locks_held",
                Some(_) => "locks_waiting",
                None => "locks_lost",
            };
            lists.entry(key).or_default().push(name);
        }
        lists.into_iter().map(|(key, names)| (key, names.join(" "))).collect()
    }
}

pub type SessionId = u64;
