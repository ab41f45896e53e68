//! Recirculation ids: the numbers by which a later pass finds the state that an earlier one left.

use std::any::Any;
use std::hash::Hash;
use std::ops::Deref;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use ahash::RandomState;
use dashmap::{DashMap, Entry};

type AnyRecirculation = dyn Any + Send + Sync;

/// One table serves all threads, so an id means the same on each of them and in any back end.
/// Equal states share an id, and with it the megaflows of the later pass.
///
/// The table keeps nothing alive. An id lasts while a megaflow of either pass, on any thread, holds
/// its [`Recirculation`]; the flow limit therefore bounds the table too. The type of the states is
/// translation's own, and snapshots carry the table without knowing it.
#[derive(Default)]
pub struct RecirculationIds {
    by_id: DashMap<u32, Weak<AnyRecirculation>, RandomState>,
    /// By the hash of the state. Of two states with one hash only the later is shared.
    by_hash: DashMap<u64, u32, RandomState>,
    hasher: RandomState,
    last_id: AtomicU32,
}

/// A state with its id, which is free again once this is dropped.
pub(crate) struct Recirculation<S> {
    pub id: u32,
    state: S,
    hash: u64,
    table: Arc<RecirculationIds>,
}

impl RecirculationIds {
    /// The id that an equal state has, or else a new one. Two threads that bring the same new state
    /// at once may get an id each, which costs only some megaflows more.
    pub(crate) fn acquire<S>(self: &Arc<Self>, state: S) -> Arc<Recirculation<S>>
    where
        S: Hash + Eq + Send + Sync + 'static,
    {
        let hash = self.hasher.hash_one(&state);
        let id = self.by_hash.get(&hash).map(|id| *id);
        if let Some(known) = id.and_then(|id| self.get::<S>(id)).filter(|it| it.state == state) {
            return known;
        }
        let mut id = self.last_id.load(Relaxed);
        let vacant = loop {
            if let (1.., Entry::Vacant(vacant)) = (id, self.by_id.entry(id)) {
                break vacant;
            }
            id = self.last_id.fetch_add(1, Relaxed).wrapping_add(1);
        };
        let new = Arc::new(Recirculation { id, state, hash, table: Arc::clone(self) });
        drop(vacant.insert(Arc::downgrade(&new) as _));
        self.by_hash.insert(hash, id);
        new
    }

    pub(crate) fn get<S: Send + Sync + 'static>(&self, id: u32) -> Option<Arc<Recirculation<S>>> {
        // The map's lock is released first: dropping the last reference takes it again.
        let found = self.by_id.get(&id)?.upgrade()?;
        found.downcast().ok()
    }

    /// From now on, states get new ids even if they equal earlier ones.
    pub(crate) fn stop_sharing(&self) {
        self.by_hash.clear();
    }

    /// How many ids have been given out since `id`.
    pub(crate) fn age(&self, id: u32) -> u32 {
        self.last_id.load(Relaxed).wrapping_sub(id)
    }
}

impl<S> Deref for Recirculation<S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.state
    }
}

impl<S> Drop for Recirculation<S> {
    fn drop(&mut self) {
        self.table.by_hash.remove_if(&self.hash, |_, id| *id == self.id);
        self.table.by_id.remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_states_share_an_id_for_as_long_as_it_is_held() {
        let ids = Arc::<RecirculationIds>::default();
        let [first, other, again] = ["a", "b", "a"].map(|state| ids.acquire(state));
        assert_eq!([first.id, other.id, again.id], [1, 2, 1]);
        drop(first);
        assert_eq!(**ids.get::<&str>(1).unwrap(), "a");
        drop((again, other));
        assert!(ids.by_id.is_empty() && ids.by_hash.is_empty());
    }

    #[test]
    fn an_id_means_the_same_on_every_thread() {
        let ids = Arc::<RecirculationIds>::default();
        std::thread::scope(|scope| {
            for seed in 0..4 {
                let (ids, mut rng) = (&ids, fastrand::Rng::with_seed(seed));
                scope.spawn(move || {
                    let mut held = [const { None }; 3];
                    for _ in 0..5000 {
                        let state = rng.u8(..8);
                        let id = held[rng.usize(..3)].insert(ids.acquire(state)).id;
                        assert_eq!(**ids.get::<u8>(id).unwrap(), state);
                    }
                });
            }
        });
        assert!(ids.by_id.is_empty() && ids.by_hash.is_empty());
    }
}
