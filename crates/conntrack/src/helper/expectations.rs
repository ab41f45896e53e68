//! Connections that a helper has seen announced. A control connection has one at a time.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use ahash::AHashMap;
use flow::action::NatSide;
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use crate::tuple::Hasher;
use crate::{Connection, Millis, Tuple};

const SHARDS: usize = 32;
const MAX_PER_SHARD: usize = 2048;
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
    shards: [Mutex<AHashMap<Tuple, Expectation>>; SHARDS],
    hasher: Hasher,
    /// Spares new connections the lock while no helper is at work.
    len: AtomicUsize,
}

impl Expectations {
    fn shard(&self, tuple: &Tuple) -> (Tuple, MutexGuard<'_, AHashMap<Tuple, Expectation>>) {
        let key = Tuple { source_port: 0, ..*tuple };
        (key, self.shards[self.hasher.hash(&key) as usize % SHARDS].lock())
    }

    #[inline]
    pub fn find(&self, tuple: &Tuple, now: Millis) -> Option<Expectation> {
        if self.len.load(Relaxed) == 0 {
            return None;
        }
        let (key, shard) = self.shard(tuple);
        shard.get(&key).filter(|expectation| expectation.expires > now).cloned()
    }

    /// Fails if another connection expects the same, or there is no room.
    pub fn add(&self, tuple: &Tuple, expectation: &Expectation, now: Millis) -> bool {
        let (key, mut shard) = self.shard(tuple);
        if shard.len() >= MAX_PER_SHARD {
            let before = shard.len();
            shard.retain(|_, old| old.expires > now);
            self.len.fetch_sub(before - shard.len(), Relaxed);
        }
        let is_free = shard.get(&key).map_or(shard.len() < MAX_PER_SHARD, |old| {
            old.expires <= now || old.delivered.destination == expectation.delivered.destination
        });
        if is_free && shard.insert(key, expectation.clone()).is_none() {
            self.len.fetch_add(1, Relaxed);
        }
        is_free
    }

    pub fn withdraw(&self, tuple: &Tuple, parent: &Tuple) {
        let (key, mut shard) = self.shard(tuple);
        if shard.get(&key).is_some_and(|expectation| expectation.parent == *parent) {
            shard.remove(&key);
            self.len.fetch_sub(1, Relaxed);
        }
    }
}
