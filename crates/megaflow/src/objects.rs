//! The shared objects behind the ids in a list of actions.

use std::ops::Index;
use std::sync::Arc;

use ahash::AHashMap;
use tunnel::{Sequence, UnresolvedQueue};

use crate::balance::Balancer;
use crate::id::ObjectId;
use crate::meter::Meter;
use crate::punt::PuntHandler;
use crate::sample::Exporter;

/// Translation adds each object that it names in an action. A back end looks the ids up once, when
/// it compiles the actions, so no packet pays for a lookup.
#[derive(Clone, Default)]
pub struct Objects {
    pub meters: ById<Meter>,
    pub balancers: ById<Balancer>,
    pub exporters: ById<dyn Exporter>,
    pub punt_handlers: ById<dyn PuntHandler>,
    pub sequences: ById<Sequence>,
    pub neighbour_queues: ById<UnresolvedQueue>,
}

impl Objects {
    pub fn clear(&mut self) {
        self.meters.0.clear();
        self.balancers.0.clear();
        self.exporters.0.clear();
        self.punt_handlers.0.clear();
        self.sequences.0.clear();
        self.neighbour_queues.0.clear();
    }
}

/// The objects of one kind.
pub struct ById<T: ?Sized>(AHashMap<ObjectId, Arc<T>>);

impl<T: ?Sized> ById<T> {
    /// Returns the id by which an action names `object`.
    pub fn add(&mut self, object: &Arc<T>) -> ObjectId {
        let id = ObjectId::of(object);
        self.0.entry(id).or_insert_with(|| Arc::clone(object));
        id
    }
}

impl<T: ?Sized> Index<ObjectId> for ById<T> {
    type Output = Arc<T>;

    fn index(&self, id: ObjectId) -> &Arc<T> {
        &self.0[&id]
    }
}

impl<T: ?Sized> Default for ById<T> {
    fn default() -> Self {
        Self(AHashMap::new())
    }
}

impl<T: ?Sized> Clone for ById<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
