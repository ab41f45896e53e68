//! Runs a packet through tables, groups, copies and other bridges.
//!
//! These all call each other, since an action can lead to any of them. Whatever does not lead to more
//! actions is a [stage](super::stages), which is given only the parts of the state that it needs.

mod actions;
mod chains;
mod copies;
mod mirrors;
mod nesting;
mod normal;
mod output;
mod recirculate;
mod tables;

use std::sync::Arc;

use flow::action::Parsed;
use flow::{Action, Key, PacketInReason, PortNo, Prerequisite, slot};
use packet::DropReason;
use protocols::tree::State;

use super::context::Context;
use super::continuation::{Frame, Mirroring};
use super::event::Event;
use super::origin::Origin;
use super::packet_state::fields::{Fields, Metadata};
use super::packet_state::{Packet, Progress};
use super::stack::Stack;
use super::stages::sample::Sampler;
use super::stages::tunnel::bypass;
use super::stages::tunnel::receive::{self, TunnelPort};
use super::stages::{ingress, search};
use super::stop::{Freeze, Outcome, Stop};
use super::xlate_cache::Entry;
use crate::action_set;
use crate::rule::Rule;
use crate::snapshot::StpState;
use crate::tag::Subject;
use nesting::Nesting;

pub(super) struct Interpreter<'a> {
    pub cx: Context<'a>,
    pub packet: Packet,
    stack: Stack,
    cursor: Cursor<'a>,
    nesting: Nesting,
    mirroring: Mirroring,
    /// How many of the first datapath actions only mirror the packet as it came in.
    only_mirrored: usize,
    sampler: Sampler<'a>,
}

/// Where in the tables the interpreter is.
struct Cursor<'a> {
    origin: Origin,
    /// The rule whose actions run.
    rule: Option<&'a Arc<Rule>>,
    /// While a [`Stop::Freeze`] unwinds, the rest of each action list that was under way.
    frames: Vec<Frame>,
}

impl<'a> Interpreter<'a> {
    /// For a packet with this key that came in on `in_port` of the context's bridge.
    pub fn new(mut cx: Context<'a>, key: &Key, in_port: PortNo) -> Self {
        cx.xlate_cache.tables = Some(cx.bridge.table_counters.clone());
        cx.depend(Subject::Bridge);
        let mut fields = Fields::new(key, in_port);
        fields.read(slot::ETH_TYPE);
        if Prerequisite::Ip.holds(key) {
            fields.read(slot::NW_FRAG);
        }
        let actions = std::mem::take(&mut cx.out.actions);
        Self {
            cx,
            packet: Packet { fields, progress: Progress::default(), actions },
            stack: Stack::default(),
            cursor: Cursor { origin: Origin::NO_RULE, rule: None, frames: Vec::new() },
            nesting: Nesting::default(),
            mirroring: Mirroring::default(),
            only_mirrored: 0,
            sampler: Sampler::default(),
        }
    }

    /// Runs `body` as the whole of the packet's way through the bridge, and then the action set.
    pub fn start(&mut self, body: impl FnOnce(&mut Self) -> Outcome) {
        self.cx.tracer.start(&self.cx.bridge.name, &self.packet.fields);
        let outcome = body(self);
        // The action set is shown under the first table.
        self.cx.tracer.descend();
        if let Err(Stop::Abort(reason)) = self.finish_copy(outcome) {
            self.packet.actions.clear();
            self.cx.drop.reason = reason;
        }
    }

    /// Handles a packet that came in on a port.
    pub fn receive(&mut self) -> Outcome {
        if self.packet.progress.parsed < Parsed::All {
            return Err(Stop::Freeze(Freeze::Entry));
        }
        let port = self.cx.port(self.packet.fields.in_port());
        if let Some(filter) = port.and_then(|port| port.punt_filter.as_ref())
            && ingress::intercept(&mut self.cx, &mut self.packet, filter)
        {
            return Ok(());
        }
        let config = port.map(|port| port.config).unwrap_or_default();
        if !ingress::may_receive(&mut self.packet.fields, config) {
            self.cx.refuse(DropReason::PortConfig, "input port is set not to receive, dropping");
            return Ok(());
        }
        if self.cx.bridge.behaviour.awaits_flows {
            self.cx.refuse(DropReason::FlowRestore, "flow-restore-wait is set, dropping");
            return Ok(());
        }
        if let Some(state) = port.and_then(|port| port.stp).filter(|it| it.1 != State::Forwarding) {
            return self.receive_on_blocked_port(state, Self::first_table);
        }
        if self.nesting.is_outermost() {
            self.sampler.note_arrival(&mut self.cx, &mut self.packet.fields);
        }
        self.mirror_arrival()?;
        self.first_table()
    }

    /// Handles a packet that has come out of `tunnel`.
    pub fn receive_from_tunnel(&mut self, TunnelPort { tunnel, is_bare, mask, .. }: TunnelPort) {
        self.packet.fields.mask |= mask;
        self.packet.progress.tunnel_end = receive::outer_destination(&mut self.packet.fields);
        if self.cx.is_prediction {
            self.cx.out.from_host =
                bypass::return_path(&mut self.cx, &mut self.packet.fields, tunnel);
        }
        self.cx.xlate_cache.entries.extend(is_bare.then_some(Entry::WithoutEthernet));
        self.cx.credit(Entry::VirtualPort(tunnel.received.clone()));
        let mapped = receive::map_outer_headers(&mut self.cx, &mut self.packet, tunnel);
        self.start(|this| match mapped {
            Ok(()) => this.receive(),
            Err(reason) => {
                if reason == DropReason::TunnelEcn {
                    search::count_only(&mut this.cx, &mut this.packet.fields);
                }
                this.cx.dropped(reason)
            }
        });
        self.finish();
    }

    /// Handles a packet from a port that does not forward. If the port learns, `tables` run for
    /// the sake of that alone.
    #[cold]
    fn receive_on_blocked_port(
        &mut self,
        (protocol, state): StpState,
        tables: fn(&mut Self) -> Outcome,
    ) -> Outcome {
        let refuse = |this: &mut Self| {
            this.cx.drop.reason = DropReason::SpanningTree;
            this.cx.note(|| Event::InputBlocked(protocol.name()));
        };
        if state != State::Learning {
            refuse(self);
            return Ok(());
        }
        self.on_copy(|this| {
            let start = this.packet.actions.len();
            this.packet.progress.only_learns = true;
            let outcome = tables(this);
            let outcome = this.finish_copy(outcome);
            this.packet.actions.truncate(start);
            // The edits that are gone must not be undone either.
            this.packet.progress.irreversible = true;
            refuse(this);
            outcome
        })
    }

    fn first_table(&mut self) -> Outcome {
        let (cx, packet) = (&mut self.cx, &mut self.packet);
        let is_in_band =
            cx.bridge.in_band.as_ref().is_some_and(|it| ingress::is_in_band(cx, packet, it));
        if is_in_band || self.cx.bridge.behaviour.fail_open {
            self.normal()
        } else {
            self.goto_table(0)
        }
    }

    pub fn packet_out(&mut self, actions: &[Action]) -> Outcome {
        self.cursor.origin.reason = PacketInReason::PacketOut;
        self.mirror_arrival()?;
        self.run(actions)
    }

    /// Ends the processing of one copy of the packet: runs its action set, unless it has stopped for a
    /// later pass or failed. Returns only a stop that also applies to the other copies.
    pub fn finish_copy(&mut self, outcome: Outcome) -> Outcome {
        let mut after = Ok(());
        if matches!(outcome, Ok(()) | Err(Stop::Exit))
            && !self.packet.progress.action_set.is_empty()
        {
            after = self.run_action_set();
        }
        self.end_copy(after).and(self.end_copy(outcome))
    }

    /// Deals with a stop that ends only the present copy.
    pub fn end_copy(&mut self, outcome: Outcome) -> Outcome {
        match outcome {
            Err(Stop::Freeze(freeze)) => self.freeze(freeze),
            Err(Stop::Fail) => {}
            other => return other,
        }
        Ok(())
    }

    fn run_action_set(&mut self) -> Outcome {
        let actions = action_set::in_order(&std::mem::take(&mut self.packet.progress.action_set));
        let rule = self.packet.progress.first_rule.unwrap_or(self.cursor.origin);
        self.cursor.origin = Origin { reason: PacketInReason::ActionSet, ..rule };
        if actions.is_empty() {
            return Ok(());
        }
        self.under(|| Event::ActionSetRuns, |this| this.run(&actions))
    }

    /// Ends the list of actions, and gives the translation its mask.
    pub fn finish(&mut self) {
        self.drop_if_only_mirrored();
        self.packet.end_actions(0, self.cx.drop.reason);
        self.sampler.sample_arrival(&mut self.cx, &mut self.packet);
        let Self { cx, packet: Packet { fields, actions, .. }, .. } = self;
        let mask = &mut fields.mask;
        // Ports mean nothing without their protocol.
        if mask.get(slot::TP_SRC) | mask.get(slot::TP_DST) | mask.get(slot::TCP_FLAGS) != 0 {
            mask.fill(slot::NW_PROTO);
        }
        (cx.out.mask, cx.out.actions, cx.out.dropping_rule) =
            (*mask, std::mem::take(actions), cx.drop.rule());
        cx.out.work -= cx.shared_work;
        cx.tracer.edit(|trace| {
            trace.last = Metadata { key: fields.now.key, tlvs: fields.now.tlvs.clone() }
        });
    }

    /// Runs a rule's, a group's or a copy's actions, or aborts if a limit on nesting or work is
    /// reached. `deepens` says whether this counts towards the limit on depth, as a jump to an earlier
    /// table does.
    pub fn nested(&mut self, deepens: bool, body: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        if let Some((limit, why)) = self.nesting.exceeded() {
            return self.cx.abort(limit, why);
        }
        self.cx.spend()?;
        self.nesting.enter(deepens);
        let outcome = body(self);
        self.nesting.leave(deepens);
        outcome
    }

    /// Runs `body` without charging its lookups to what follows, so that one packet may be flooded to
    /// thousands of tunnels. The limit on work still holds for all of them together.
    pub fn with_own_steps(&mut self, body: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        let steps = self.nesting.steps;
        let outcome = body(self);
        self.nesting.steps = steps;
        outcome
    }

    /// Adds a line to the trace, if there is one, and indents the lines of `body` under it.
    #[inline]
    pub fn under(
        &mut self,
        event: impl FnOnce() -> Event,
        body: impl FnOnce(&mut Self) -> Outcome,
    ) -> Outcome {
        self.cx.note(event);
        self.cx.tracer.descend();
        let outcome = body(self);
        self.cx.tracer.ascend();
        outcome
    }
}
