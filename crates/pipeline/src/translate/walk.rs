//! The course of one translation: its start, its limits and its end.

use std::net::IpAddr;
use std::sync::Arc;

use flow::action::Parsed;
use flow::{Action, Key, PacketInReason, PortNo, Prerequisite, slot};
use megaflow::{Millis, Translation};
use openflow::PortConfig;
use packet::DropReason;
use protocols::tree::State;

use super::bits::Stack;
use super::blame::Blame;
use super::continuation::{Frame, Freeze};
use super::copies::Undo;
use super::fields::{Fields, Metadata};
use super::mirror::Mirroring;
use super::sample::{Arrival, Exits};
use super::trace::{Kind, Trace};
use super::xlate_cache::{Entry, XlateCache};
use crate::action_set;
use crate::recirculation::RecirculationIds;
use crate::rule::Rule;
use crate::snapshot::{BridgeView, Snapshot};
use crate::tag::Subject;

/// How deep groups, patch ports and lookups that do not move to a later table may nest.
const MAX_DEPTH: usize = 64;
/// How deep all lookups and copies may nest. Each takes a few KiB of the stack.
const MAX_NESTING: usize = 1024;
/// The most lookups, groups and copies for one packet.
const MAX_STEPS: usize = 4096;
/// The most OpenFlow actions and outputs for one packet, or what costs as much.
const MAX_WORK: usize = 1 << 17;
/// How many items can be looked over, or bytes copied, for the cost of one action.
pub(super) const ITEMS_PER_WORK: usize = 32;
const STP_ADDRESS: u128 = 0x0180_c200_0000;

/// Where the running actions come from, which a packet-in reports.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Origin {
    pub table: u8,
    pub cookie: u64,
    pub reason: PacketInReason,
    pub table_miss_rule: bool,
}

impl Origin {
    pub const NO_RULE: Self =
        Self { table: 0, cookie: u64::MAX, reason: PacketInReason::Action, table_miss_rule: false };
}

/// Why a translation stops short.
pub(super) enum Stop {
    Exit,
    /// The rest waits for something. The unwinding lists add themselves to `frames`.
    Freeze(Freeze),
    /// Nothing more is done with this copy of the packet.
    Fail,
    /// Nothing at all is done with the packet.
    Abort(DropReason),
}

pub(super) type Flow = Result<(), Stop>;

/// What belongs to one copy of the packet, besides its fields.
#[derive(Clone, Default)]
pub(super) struct Progress {
    pub action_set: Vec<Action>,
    /// The rule in whose name the action set runs: the first that the packet met.
    pub first_rule: Option<Origin>,
    pub parsed: Parsed,
    /// Tags beyond those that the key holds.
    pub hidden_tags: usize,
    /// The datapath actions so far cannot be undone by more edits.
    pub irreversible: bool,
    /// The zone in which a `ct` of this pass may have translated the packet.
    pub translated_in: Option<u16>,
    /// The local address of the tunnel that the packet came out of.
    pub tunnel_end: Option<IpAddr>,
    pub undo: Option<Box<Undo>>,
    /// It came in on a port that a spanning tree lets learn, but not forward.
    pub only_learns: bool,
}

pub(super) struct Walk<'a> {
    pub snapshot: &'a Snapshot,
    pub bridge: &'a BridgeView,
    pub fields: Fields,
    pub progress: Progress,
    pub stack: Stack,
    pub origin: Origin,
    /// The rule whose actions run.
    pub rule: Option<&'a Arc<Rule>>,
    pub frames: Vec<Frame>,
    /// Why the packet is dropped, if nothing comes to send it anywhere.
    pub reason: DropReason,
    pub blame: Blame,
    pub now: Millis,
    pub out: &'a mut Translation,
    pub xlate_cache: &'a mut XlateCache,
    pub trace: Option<&'a mut Trace>,
    pub recirculation_ids: &'a Arc<RecirculationIds>,
    /// The first lesson that this packet taught. It does not itself meet that or later ones.
    pub first_lesson: u64,
    pub mirroring: Mirroring,
    /// How many of the first datapath actions only mirror the packet as it came in.
    pub only_mirrored: usize,
    pub arrival: Option<Arrival<'a>>,
    pub exits: Exits,
    depth: usize,
    nesting: usize,
    steps: usize,
}

/// What a translation reads, and what it writes to.
pub(super) struct Context<'a> {
    pub snapshot: &'a Snapshot,
    pub now: Millis,
    pub out: &'a mut Translation,
    pub xlate_cache: &'a mut XlateCache,
    pub trace: Option<&'a mut Trace>,
    pub recirculation_ids: &'a Arc<RecirculationIds>,
}

impl<'a> Walk<'a> {
    pub fn new(context: Context<'a>, bridge: &'a BridgeView, key: &Key, in_port: PortNo) -> Self {
        let Context { snapshot, now, out, xlate_cache, trace, recirculation_ids } = context;
        xlate_cache.tables = Some(bridge.table_counters.clone());
        out.tags.push(Subject::Bridge.tag(bridge.id));
        let mut fields = Fields::new(key, in_port);
        fields.read(slot::ETH_TYPE);
        if Prerequisite::Ip.holds(key) {
            fields.read(slot::NW_FRAG);
        }
        Self {
            snapshot,
            bridge,
            fields,
            progress: Progress::default(),
            stack: Stack::default(),
            origin: Origin::NO_RULE,
            rule: None,
            frames: Vec::new(),
            reason: DropReason::Rule,
            blame: Blame::default(),
            now,
            out,
            xlate_cache,
            trace,
            recirculation_ids,
            first_lesson: u64::MAX,
            mirroring: Mirroring::default(),
            only_mirrored: 0,
            arrival: None,
            exits: Exits::default(),
            depth: 0,
            nesting: 0,
            steps: 0,
        }
    }

    #[inline]
    pub fn depend(&mut self, subject: Subject) {
        self.out.tags.push(subject.tag(self.bridge.id));
    }

    /// Moves to the tables of another bridge, or back.
    pub fn switch_to(&mut self, bridge: &'a BridgeView) {
        self.bridge = bridge;
        self.depend(Subject::Bridge);
        self.xlate_cache.entries.push(Entry::Tables(bridge.table_counters.clone()));
    }

    /// Notes why the packet does not go where it might have.
    pub fn refuse(&mut self, reason: DropReason, why: &'static str) {
        self.reason = reason;
        self.note(Kind::Warning, |_| why.into());
    }

    /// Ends the way of this copy of the packet.
    pub fn fail(&mut self, reason: DropReason, why: &'static str) -> Flow {
        self.reason = reason;
        self.note(Kind::Error, |_| why.into());
        Err(Stop::Fail)
    }

    /// Gives up on the packet, because it has met a limit.
    #[cold]
    pub fn abort(&mut self, reason: DropReason, why: &'static str, summary: &'static str) -> Flow {
        self.note(Kind::Error, |_| why.into());
        self.trace.iter_mut().for_each(|trace| trace.failure = Some(summary));
        Err(Stop::Abort(reason))
    }

    /// Whether the packet is real, so that switches may learn from it.
    pub fn has_effects(&self) -> bool {
        self.trace.as_ref().is_none_or(|trace| trace.has_packet)
    }

    /// Runs `body` as the whole of the packet's way through the bridge, and then the action set.
    pub fn start(&mut self, body: impl FnOnce(&mut Self) -> Flow) {
        self.trace_start();
        let flow = body(self);
        // The action set is shown under the first table.
        self.trace.iter_mut().for_each(|trace| trace.depth += 1);
        if let Err(Stop::Abort(reason)) = self.conclude(flow) {
            self.out.actions.clear();
            self.reason = reason;
        }
    }

    /// Handles a packet that came in on a port.
    pub fn receive(&mut self) -> Flow {
        if self.progress.parsed < Parsed::All {
            return Err(Stop::Freeze(Freeze::Entry));
        }
        let port = self.port(self.fields.in_port());
        if port
            .and_then(|port| port.punt_filter.as_ref())
            .is_some_and(|filter| self.intercept(filter))
        {
            return Ok(());
        }
        if !self.may_receive(port.map(|port| port.config).unwrap_or_default()) {
            self.refuse(DropReason::PortConfig, "input port is set not to receive, dropping");
            return Ok(());
        }
        if self.bridge.behaviour.awaits_flows {
            self.refuse(DropReason::FlowRestore, "flow-restore-wait is set, dropping");
            return Ok(());
        }
        if let Some(gate) = port.and_then(|port| port.stp).filter(|it| it.1 != State::Forwarding) {
            return self.receive_closed(gate, Self::first_table);
        }
        if self.is_outermost() {
            self.note_arrival();
        }
        self.mirror_arrival()?;
        self.first_table()
    }

    fn first_table(&mut self) -> Flow {
        let is_in_band = self.bridge.in_band.as_ref().is_some_and(|it| self.is_in_band(it));
        if is_in_band || self.bridge.behaviour.fail_open { self.normal() } else { self.goto(0) }
    }

    fn may_receive(&mut self, config: PortConfig) -> bool {
        if !config.intersects(PortConfig::NO_RECV | PortConfig::NO_RECV_STP) {
            return true;
        }
        let is_stp = self.fields.read(slot::ETH_DST) == STP_ADDRESS;
        !config.contains(if is_stp { PortConfig::NO_RECV_STP } else { PortConfig::NO_RECV })
    }

    pub fn packet_out(&mut self, actions: &[Action]) -> Flow {
        self.origin.reason = PacketInReason::PacketOut;
        self.mirror_arrival()?;
        self.run(actions)
    }

    /// Ends a copy's way with its action set, unless that is for a later pass. What is returned
    /// concerns the other copies too.
    pub fn conclude(&mut self, flow: Flow) -> Flow {
        let mut after = Ok(());
        if matches!(flow, Ok(()) | Err(Stop::Exit)) && !self.progress.action_set.is_empty() {
            after = self.run_action_set();
        }
        self.settle(after).and(self.settle(flow))
    }

    /// Deals with a stop that ends only the present copy.
    pub fn settle(&mut self, flow: Flow) -> Flow {
        match flow {
            Err(Stop::Freeze(freeze)) => self.freeze(freeze),
            Err(Stop::Fail) => {}
            other => return other,
        }
        Ok(())
    }

    fn run_action_set(&mut self) -> Flow {
        let actions = action_set::in_order(&std::mem::take(&mut self.progress.action_set));
        let rule = self.progress.first_rule.unwrap_or(self.origin);
        self.origin = Origin { reason: PacketInReason::ActionSet, ..rule };
        if actions.is_empty() {
            return Ok(());
        }
        self.under(Kind::Table, |_| "--. Executing action set:".into(), |walk| walk.run(&actions))
    }

    #[inline]
    pub fn emit(&mut self, action: megaflow::Action) {
        self.fields.commit(&mut self.out.actions);
        self.out.actions.push(action);
    }

    pub fn finish(mut self) {
        self.drop_if_only_mirrored();
        self.end_actions(0);
        self.arrival.into_iter().for_each(|arrival| self.sample_arrival(arrival));
        let mask = &mut self.fields.mask;
        // Ports mean nothing without their protocol.
        if mask.get(slot::TP_SRC) | mask.get(slot::TP_DST) | mask.get(slot::TCP_FLAGS) != 0 {
            mask.fill(slot::NW_PROTO);
        }
        self.out.mask = *mask;
        self.out.dropping_rule = self.blame.dropping_rule();
        if let Some(trace) = self.trace {
            trace.last = Metadata { key: self.fields.now.key, tlvs: self.fields.now.tlvs };
        }
    }

    /// Makes the actions from `start` on a whole list, which ends by disposing of the packet.
    pub fn end_actions(&mut self, start: usize) {
        let actions = &mut self.out.actions;
        while let [.., megaflow::Action::Edit(_)] = actions[start..] {
            actions.pop();
        }
        match &actions[start..] {
            [] | [.., megaflow::Action::Meter { .. } | megaflow::Action::Sample(_)] => {
                actions.push(megaflow::Action::Drop(self.reason));
            }
            // No one needs the packet after the last copy.
            [.., megaflow::Action::Clone(inner)] => {
                let inner = inner.clone();
                actions.pop();
                actions.extend(inner);
            }
            _ => {}
        }
    }

    /// Counts one unit of work, and stops if that or what was added since the last is too much.
    #[inline]
    pub fn spend(&mut self) -> Flow {
        self.out.work += 1;
        if self.out.work <= MAX_WORK {
            return Ok(());
        }
        self.abort(DropReason::TooManySteps, "over 131072 actions", "Too many resubmits")
    }

    /// Whether no rule, group or copy has led here.
    pub fn is_outermost(&self) -> bool {
        self.nesting == 0
    }

    /// Whether a lookup in `table` counts towards the depth.
    pub fn goes_back_to(&self, table: u8) -> bool {
        table <= self.origin.table && self.steps > 0
    }

    /// Runs `body` without charging its lookups to what follows, so that one packet may be flooded to
    /// thousands of tunnels. The limit on work still holds for all of them together.
    pub fn with_own_steps(&mut self, body: impl FnOnce(&mut Self) -> Flow) -> Flow {
        let steps = self.steps;
        let flow = body(self);
        self.steps = steps;
        flow
    }

    /// Runs a rule's, a group's or a copy's actions, within the limits.
    pub fn nested(&mut self, deepens: bool, body: impl FnOnce(&mut Self) -> Flow) -> Flow {
        if self.depth >= MAX_DEPTH || self.nesting >= MAX_NESTING {
            let why = if self.depth < MAX_DEPTH {
                "over 1024 nested lookups"
            } else {
                "over max translation depth 64"
            };
            return self.abort(DropReason::TooDeep, why, "Recursion too deep");
        }
        if self.steps >= MAX_STEPS {
            let why = "over 4096 resubmit actions";
            return self.abort(DropReason::TooManySteps, why, "Too many resubmits");
        }
        self.spend()?;
        self.steps += 1;
        self.depth += usize::from(deepens);
        self.nesting += 1;
        let flow = body(self);
        self.nesting -= 1;
        self.depth -= usize::from(deepens);
        flow
    }
}
