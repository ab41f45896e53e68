//! The interface between a flow table and whatever matches packets against its flows.

use std::ops::Range;

use flow::{Key, PackedMatch};

use crate::action::Action;
use crate::counts::Counts;
use crate::id::FlowId;
use crate::objects::Objects;

/// A flow on its way into a back end.
pub struct NewFlow<'a> {
    /// The key of the packet that missed.
    pub key: &'a Key,
    /// The bits of `key` that other packets must share. It always covers the input port and the
    /// recirculation id. A back end may set more bits, to make the flow fit, and the table then
    /// takes that as the flow's mask. None for a flow that only serves the one packet.
    pub mask: Option<&'a mut Key>,
    pub actions: &'a [Action],
    pub objects: &'a Objects,
}

/// A flow as a back end holds it.
#[derive(Clone, Debug, PartialEq)]
pub struct StoredFlow {
    pub matching: PackedMatch,
    pub actions: Vec<Action>,
}

/// Holds flows, and counts the packets that hit them.
///
/// The [flow table](crate::FlowTable) decides which flows exist, and a back end never drops one of
/// its own accord. How packets reach a back end is no part of this interface, so a hit costs no
/// call through it.
///
/// A slot goes through `put`, perhaps `delete` or `flush`, and `free`, in that order. Deleting and
/// freeing are separate because a flow can be invalidated in the middle of a batch, while packets
/// that have already matched it still need its actions and its counters.
pub trait Backend {
    /// Fills a free slot. Returns whether packets now match the flow: never without a mask, and
    /// not if there is no room. Either way the slot keeps the actions until it is freed.
    fn put(&mut self, id: FlowId, flow: NewFlow) -> bool;

    /// The flow in a slot, if packets match it.
    fn get(&self, id: FlowId) -> Option<StoredFlow>;

    /// No packet that is looked up from now on matches the flow.
    fn delete(&mut self, id: FlowId);

    /// Deletes every flow.
    fn flush(&mut self);

    /// The flows in these slots that packets match. A long dump comes in many short ranges.
    fn dump(&self, slots: Range<u32>) -> Vec<(FlowId, StoredFlow)> {
        slots.map(FlowId).filter_map(|id| Some((id, self.get(id)?))).collect()
    }

    /// Releases the actions of a flow that matches nothing, and whose counts have been taken.
    fn free(&mut self, id: FlowId);

    /// Prepares for up to `limit` flows. It is called only when packets match none.
    fn set_limit(&mut self, limit: usize);

    /// The packets that have hit a flow since its counts were last taken.
    fn take_counts(&mut self, id: FlowId) -> Counts;

    /// Whether [`Self::take_counts`] would return any packets.
    fn has_counts(&self, id: FlowId) -> bool;

    /// A hint that a flow's counts are about to be taken.
    fn prefetch_counts(&self, _: FlowId) {}

    /// Moves into the empty `ids` the flows that have gone from no counts to some since the last
    /// call, so that idle flows cost nothing. A flow may be there twice, or have been freed since.
    fn take_hit_flows(&mut self, ids: &mut Vec<FlowId>);

    /// How many ids [`Self::take_hit_flows`] would give.
    fn hit_flow_count(&self) -> usize;
}
