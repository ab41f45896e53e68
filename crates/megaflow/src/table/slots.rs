//! What a flow table knows of each flow, by slot.

use crate::clock::Millis;
use crate::counts::Counts;
use crate::id::FlowId;

/// The time of last use of a slot whose flow is not installed.
const NOT_INSTALLED: Millis = Millis::MAX;

pub(super) struct Record<X> {
    pub xlate_cache: X,
    /// All that has been pushed to `xlate_cache`.
    pub counts: Counts,
    /// See [`FlowLimit`](super::limit::FlowLimit).
    pub bulk: u32,
    /// The flow's number in [`RuleDrops`](super::rule_drops::RuleDrops).
    pub rule_drop: u32,
}

/// A slot is free, or has a record. A flow with a record is either installed, which means that
/// packets match it, or waits to be freed.
pub(super) struct Slots<X> {
    records: Vec<Option<Record<X>>>,
    /// When each installed flow was last used. It is apart from the records so that expiry and
    /// eviction read little memory.
    used: Vec<Millis>,
    free: Vec<FlowId>,
}

impl<X> Default for Slots<X> {
    /// The first slot is [`FlowId::NONE`], and stays empty.
    fn default() -> Self {
        Self { records: vec![None], used: vec![NOT_INSTALLED], free: Vec::new() }
    }
}

impl<X> Slots<X> {
    /// One more than the highest slot that has ever been used.
    pub fn end(&self) -> u32 {
        self.records.len() as u32
    }

    pub fn allocate(&mut self, record: Record<X>) -> FlowId {
        let id = self.free.pop().unwrap_or_else(|| {
            self.records.push(None);
            self.used.push(NOT_INSTALLED);
            FlowId(self.end() - 1)
        });
        self.records[id.index()] = Some(record);
        id
    }

    pub fn free(&mut self, id: FlowId) -> Option<Record<X>> {
        self.free.push(id);
        self.records[id.index()].take()
    }

    pub fn get(&self, id: FlowId) -> Option<&Record<X>> {
        self.records[id.index()].as_ref()
    }

    pub fn get_mut(&mut self, id: FlowId) -> Option<&mut Record<X>> {
        self.records[id.index()].as_mut()
    }

    pub fn prefetch(&self, id: FlowId) {
        packet::prefetch(&self.records[id.index()]);
    }

    /// When a flow was last used, or none if it is not installed.
    #[inline]
    pub fn used(&self, id: FlowId) -> Option<Millis> {
        Some(self.used[id.index()]).filter(|used| *used != NOT_INSTALLED)
    }

    pub fn set_used(&mut self, id: FlowId, used: Option<Millis>) {
        self.used[id.index()] = used.unwrap_or(NOT_INSTALLED);
    }
}
