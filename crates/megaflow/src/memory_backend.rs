//! The simplest back end: a list of flows, searched from end to end. Tests compare others with it.

use std::collections::BTreeMap;

use flow::{Key, Match};

use crate::backend::{Backend, NewFlow, StoredFlow};
use crate::counts::Counts;
use crate::id::FlowId;
use crate::objects::Objects;

#[derive(Default)]
pub struct MemoryBackend {
    /// The flows that packets match.
    flows: BTreeMap<FlowId, StoredFlow>,
    /// The objects that each slot's actions name, kept alive until the slot is freed.
    objects: BTreeMap<FlowId, Objects>,
    counts: BTreeMap<FlowId, Counts>,
    hit_flows: Vec<FlowId>,
}

impl MemoryBackend {
    pub fn lookup(&self, key: &Key) -> Option<FlowId> {
        self.flows.iter().find(|(_, flow)| flow.matching.matches(key)).map(|(id, _)| *id)
    }

    pub fn matches(&self, id: FlowId, key: &Key) -> bool {
        self.flows.get(&id).is_some_and(|flow| flow.matching.matches(key))
    }

    /// Counts a packet of `len` bytes.
    pub fn count(&mut self, id: FlowId, len: usize) {
        if !self.has_counts(id) {
            self.hit_flows.push(id);
        }
        *self.counts.entry(id).or_default() += Counts { packets: 1, bytes: len as u64 };
    }
}

impl Backend for MemoryBackend {
    fn put(&mut self, id: FlowId, flow: NewFlow) -> bool {
        self.objects.insert(id, flow.objects.clone());
        let Some(mask) = flow.mask else { return false };
        let matching = Match::new(flow.key, mask).pack();
        self.flows.insert(id, StoredFlow { matching, actions: flow.actions.to_vec() });
        true
    }

    fn get(&self, id: FlowId) -> Option<StoredFlow> {
        self.flows.get(&id).cloned()
    }

    fn delete(&mut self, id: FlowId) {
        self.flows.remove(&id);
    }

    fn flush(&mut self) {
        self.flows.clear();
    }

    fn free(&mut self, id: FlowId) {
        self.objects.remove(&id);
    }

    fn set_limit(&mut self, _: usize) {}

    fn take_counts(&mut self, id: FlowId) -> Counts {
        self.counts.remove(&id).unwrap_or_default()
    }

    fn has_counts(&self, id: FlowId) -> bool {
        self.counts.contains_key(&id)
    }

    fn take_hit_flows(&mut self, ids: &mut Vec<FlowId>) {
        std::mem::swap(&mut self.hit_flows, ids);
    }

    fn hit_flow_count(&self) -> usize {
        self.hit_flows.len()
    }
}
