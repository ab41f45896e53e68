//! What a translation reads of the switch, and what it records besides the packet's actions.

use std::sync::Arc;

use flow::PortNo;
use megaflow::{Millis, Translation};
use packet::DropReason;

use super::chains::{Chains, NewChain};
use super::continuation::Continuation;
use super::drop_cause::DropCause;
use super::event::Event;
use super::stop::{Outcome, Stop};
use super::trace::{Limit, Tracer};
use super::xlate_cache::{Entry, XlateCache};
use crate::bond::{BondId, BondView};
use crate::group::Group;
use crate::mirror::Roles;
use crate::recirculation::RecirculationIds;
use crate::snapshot::{BridgeView, Interest, PortView, Snapshot};
use crate::tag::Subject;

/// The most OpenFlow actions and outputs for one packet, or what costs as much.
const MAX_WORK: usize = 1 << 17;

/// How many items can be looked over, or bytes copied, for the cost of one action.
pub(super) const ITEMS_PER_WORK: usize = 32;

/// Each read through a method here also makes the megaflow depend on what was read.
pub(super) struct Context<'a> {
    pub snapshot: &'a Snapshot,
    /// The bridge whose tables the packet is in.
    pub bridge: &'a BridgeView,
    pub now: Millis,
    /// Its actions and its mask are filled in at the end.
    pub out: &'a mut Translation,
    pub xlate_cache: &'a mut XlateCache,
    pub recirculation_ids: &'a Arc<RecirculationIds>,
    pub tracer: Tracer<'a>,
    /// See [`megaflow::Translate::predict`].
    pub is_prediction: bool,
    pub drop: DropCause,
    /// The first entry that this packet has put in the learn queue. It meets neither that nor later ones.
    pub first_learned: u64,
    /// None if every table is to be searched.
    pub chains: Option<&'a Chains>,
    pub new_chains: &'a mut Vec<NewChain>,
    /// The part of the work that chains have spared. It counts towards the limit, but not in the end.
    pub shared_work: usize,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn depend(&mut self, subject: Subject) {
        self.out.tags.push(subject.tag(self.bridge.id));
    }

    /// Has the megaflow's packets count towards `entry`.
    #[inline]
    pub fn credit(&mut self, entry: Entry) {
        self.xlate_cache.entries.push(entry);
    }

    /// Moves to the tables of another bridge, or back.
    pub fn switch_to(&mut self, bridge: &'a BridgeView) {
        self.bridge = bridge;
        self.depend(Subject::Bridge);
        self.xlate_cache.entries.push(Entry::Tables(bridge.table_counters.clone()));
    }

    pub fn port(&mut self, number: PortNo) -> Option<&'a PortView> {
        self.depend(Subject::Port(number));
        self.bridge.ports.get(&number)
    }

    pub fn interest(&mut self) -> Interest {
        self.depend(Subject::Interest);
        self.bridge.interest
    }

    pub fn is_port_live(&mut self, number: PortNo) -> bool {
        self.depend(Subject::Liveness(number));
        self.bridge.ports.get(&number).is_some_and(|port| port.live)
    }

    pub fn find_group(&mut self, id: u32) -> Option<&'a Group> {
        self.depend(Subject::Group(id));
        self.bridge.groups.get(&id).map(|group| &**group)
    }

    /// Nothing while the bond has yet to run.
    pub fn bond(&mut self, id: BondId) -> Option<&'a BondView> {
        self.depend(Subject::Bond(id));
        self.bridge.bonds.get(&id).map(|bond| &**bond)
    }

    pub fn roles(&self, port: PortNo) -> Roles {
        self.bridge.mirrors.as_ref().map(|mirrors| mirrors.roles(port)).unwrap_or_default()
    }

    /// Whether NORMAL must leave the port alone.
    pub fn is_mirror_target(&self, port: PortNo) -> bool {
        self.roles(port).is_target
    }

    /// The recirculation id that leads to `continuation` while this megaflow lasts.
    pub fn recirculation_id(&mut self, continuation: Continuation) -> u32 {
        let recirculation = self.recirculation_ids.acquire(continuation);
        let id = recirculation.id;
        self.xlate_cache.entries.push(Entry::Recirculation(recirculation));
        id
    }

    /// Whether the packet is real, so that switches may learn from it.
    pub fn has_effects(&self) -> bool {
        self.tracer.has_effects()
    }

    /// To be asked before a real packet changes what the switch has learned. A prediction may not, and
    /// then holds for no packet.
    pub fn may_learn(&mut self) -> bool {
        self.out.once |= self.is_prediction;
        !self.is_prediction
    }

    #[inline]
    pub fn note(&mut self, event: impl FnOnce() -> Event) {
        self.tracer.note(event);
    }

    /// Notes why the packet does not go where it might have.
    pub fn refuse(&mut self, reason: DropReason, why: &'static str) {
        self.drop.reason = reason;
        self.note(|| Event::Refused(why));
    }

    pub fn dropped(&mut self, reason: DropReason) -> Outcome {
        self.refuse(reason, reason.description());
        Ok(())
    }

    /// Ends the way of this copy of the packet.
    pub fn fail(&mut self, reason: DropReason, why: &'static str) -> Outcome {
        self.drop.reason = reason;
        self.note(|| Event::Failed(why));
        Err(Stop::Fail)
    }

    /// Gives up on the packet, because it has met a limit.
    #[cold]
    pub fn abort(&mut self, limit: Limit, why: &'static str) -> Outcome {
        self.note(|| Event::Failed(why));
        self.tracer.edit(|trace| trace.failure = Some(limit));
        Err(Stop::Abort(if limit == Limit::Steps {
            DropReason::TooManySteps
        } else {
            DropReason::TooDeep
        }))
    }

    #[inline]
    pub fn has_room_for(&self, work: usize) -> bool {
        self.out.work + work <= MAX_WORK
    }

    /// Counts one unit of work, and stops if that or what was added since the last is too much.
    #[inline]
    pub fn spend(&mut self) -> Outcome {
        self.out.work += 1;
        if self.out.work <= MAX_WORK {
            return Ok(());
        }
        self.abort(Limit::Steps, "over 131072 actions")
    }
}
