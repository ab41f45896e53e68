//! Connections that a helper has seen announced. A control connection has one at a time.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use dashmap::{DashMap, Entry};
use flow::action::NatSide;
use serde::{Deserialize, Serialize};

use crate::connection::Connection;
use crate::tuple::Tuple;
use crate::{Conntrack, Millis};

const MAX_EXPECTATIONS: usize = 65_536;
/// A full table is searched for expired entries no more often than this.
const SWEEP_INTERVAL: Millis = 1000;
const LIFETIME: Millis = 300_000;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Expectation {
    pub parent: Tuple,
    pub mark: u32,
    pub label: u128,
    /// The tuple that the connection must have to reach the listener, but for its source port.
    delivered: Tuple,
    expires: Millis,
}

impl Expectation {
    pub fn new(parent: &Connection, delivered: Tuple, now: Millis) -> Self {
        let (mark, label) = (parent.mark, parent.label());
        Self { parent: parent.original, mark, label, delivered, expires: now + LIFETIME }
    }

    /// How a connection that arrives with `tuple` follows its parent's translation.
    pub fn translation(&self, tuple: &Tuple) -> Option<(NatSide, Tuple)> {
        let to = Tuple { source_port: tuple.source_port, ..self.delivered };
        let side = if to.source == tuple.source { NatSide::Destination } else { NatSide::Source };
        (to != *tuple).then_some((side, to))
    }
}

/// By the tuple that the connection will arrive with, from any source port.
#[derive(Default)]
pub(crate) struct Expectations {
    entries: DashMap<Tuple, Expectation, ahash::RandomState>,
    /// Bounds the map, and spares new connections its locks while no helper is at work.
    len: AtomicUsize,
    next_sweep: AtomicU64,
}

fn key(tuple: &Tuple) -> Tuple {
    Tuple { source_port: 0, ..*tuple }
}

impl Expectations {
    #[inline]
    pub fn find(&self, tuple: &Tuple, now: Millis) -> Option<Expectation> {
        if self.len.load(Relaxed) == 0 {
            return None;
        }
        self.entries.get(&key(tuple)).filter(|it| it.expires > now).map(|it| it.clone())
    }

    /// Fails if another connection expects the same, or there is no room.
    pub fn add(&self, tuple: &Tuple, expectation: &Expectation, now: Millis) -> bool {
        self.sweep_if_full(now);
        let entry = self.entries.entry(key(tuple));
        let is_free = match &entry {
            Entry::Occupied(old) => {
                let old = old.get();
                old.expires <= now || old.delivered.destination == expectation.delivered.destination
            }
            Entry::Vacant(_) => {
                let grow = |len| (len < MAX_EXPECTATIONS).then_some(len + 1);
                self.len.try_update(Relaxed, Relaxed, grow).is_ok()
            }
        };
        if is_free {
            entry.insert(expectation.clone());
        }
        is_free
    }

    fn sweep_if_full(&self, now: Millis) {
        let postpone = |due| (due <= now).then_some(now + SWEEP_INTERVAL);
        if self.len.load(Relaxed) >= MAX_EXPECTATIONS
            && self.next_sweep.try_update(Relaxed, Relaxed, postpone).is_ok()
        {
            self.entries.retain(|_, old| {
                if old.expires <= now {
                    self.len.fetch_sub(1, Relaxed);
                }
                old.expires > now
            });
        }
    }

    pub fn withdraw(&self, tuple: &Tuple, parent: &Tuple) {
        if self.entries.remove_if(&key(tuple), |_, it| it.parent == *parent).is_some() {
            self.len.fetch_sub(1, Relaxed);
        }
    }
}

/// A connection that a helper has seen announced, and that has not begun yet.
pub struct Expected {
    /// Its source port is zero, since any will do.
    pub tuple: Tuple,
    pub parent: Tuple,
    pub mark: u32,
    pub label: u128,
}

impl Conntrack {
    pub fn expected(&self, now: Millis) -> Vec<Expected> {
        let live = self.expectations.entries.iter().filter(|it| it.expires > now);
        live.map(|it| Expected {
            tuple: *it.key(),
            parent: it.parent,
            mark: it.mark,
            label: it.label,
        })
        .collect()
    }
}
