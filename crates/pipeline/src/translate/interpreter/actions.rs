//! What each OpenFlow action does to a translation.

use flow::action::{Bundle, Parsed};
use flow::{Action, Field, PortNo, slot};
use packet::DropReason;

use super::Interpreter;
use crate::action_set;
use crate::packet_in::Miss;
use crate::translate::context::ITEMS_PER_WORK;
use crate::translate::event::Event;
use crate::translate::stages::search::Query;
use crate::translate::stages::{hash, learn, mirror, packet_in, registers, sample};
use crate::translate::stop::{Freeze, Outcome, Stop};

impl Interpreter<'_> {
    /// Runs a list of actions.
    ///
    /// If one must wait for another pass of the datapath, this returns [`Stop::Freeze`] and saves the
    /// rest of the list in `cursor.frames`. Each enclosing list does the same as the error passes
    /// through it, and the frames become the continuation that the next pass resumes.
    pub fn run(&mut self, actions: &[Action]) -> Outcome {
        if actions.is_empty() {
            self.cx.note(|| Event::NoActions);
        }
        let origin = self.cursor.origin;
        for (index, action) in actions.iter().enumerate() {
            if self.packet.progress.parsed != Parsed::All && self.must_reparse_for(action) {
                self.cursor.frames.push((origin, actions[index..].into()));
                return Err(Stop::Freeze(Freeze::Reparse));
            }
            self.cx.spend()?;
            self.cx.note(|| Event::Action(action.clone()));
            if packet_in::ttl_runs_out(&mut self.cx, &mut self.packet, self.cursor.origin, action) {
                break;
            }
            if self.mirroring.done != 0
                && mirror::makes_another_packet(&mut self.packet.fields, action)
            {
                self.mirroring.done = 0;
            }
            if let Err(stop) = self.run_branching(action) {
                if matches!(stop, Stop::Freeze(_))
                    && (index + 1 < actions.len() || self.cursor.frames.is_empty())
                {
                    self.cursor.frames.push((origin, actions[index + 1..].into()));
                }
                return Err(stop);
            }
        }
        Ok(())
    }

    /// Any action may lead to an output, and mirrors must then know the VLAN.
    fn must_reparse_for(&self, action: &Action) -> bool {
        let least = if self.cx.bridge.mirrors.is_some() { Parsed::Link } else { Parsed::Nothing };
        action.headers().max(least) > self.packet.progress.parsed
    }

    /// The actions that may lead to further lists. They are apart so that the others' needs of
    /// the stack do not add up.
    fn run_branching(&mut self, action: &Action) -> Outcome {
        match *action {
            Action::Output { port, max_len } => self.output(port, max_len),
            Action::OutputField { source, max_len } => self.output_to_field(source, max_len),
            Action::Enqueue { port, queue } => {
                let before = self.packet.fields.read(slot::SKB_PRIORITY);
                self.packet.set_queue(queue);
                let outcome = self.output(port, 0);
                self.packet.fields.write(slot::SKB_PRIORITY, before);
                outcome
            }
            Action::Bundle(ref bundle) => self.bundle(bundle),
            Action::Group(id) => self.group(id),
            Action::Clone(ref actions) => self.run_clone(actions),
            Action::GotoTable(table) => self.goto_table(table),
            Action::Resubmit { port, table, original } => self.lookup(Query {
                table: table.unwrap_or(self.cursor.origin.table),
                in_port: port,
                original_direction: original,
                honours_miss: false,
            }),
            _ => self.run_simple(action),
        }
    }

    #[inline(never)]
    fn run_simple(&mut self, action: &Action) -> Outcome {
        match *action {
            Action::OutputTruncated { port, max_len } => {
                return self.output_truncated(port, max_len);
            }
            Action::Controller(ref options) if options.pause => {
                return Err(Stop::Freeze(Freeze::Pause(options.clone())));
            }
            Action::Controller(ref options) => packet_in::send_to_controller(
                &mut self.cx,
                &mut self.packet,
                self.cursor.origin,
                options,
                Miss::No,
            ),
            Action::CheckLarger { len, target } => {
                return Err(Stop::Freeze(Freeze::Length { len, target }));
            }
            Action::DebugRecirculate => return Err(Stop::Freeze(Freeze::Reparse)),
            Action::DebugSlow => {
                packet_in::meter(&mut self.cx, &mut self.packet, openflow::SLOWPATH_METER);
                self.cx.out.once = true;
                self.cx.tracer.edit(|trace| trace.has_debug_slow = true);
            }
            Action::Exit => return Err(Stop::Exit),
            Action::Meter(id) => packet_in::meter(&mut self.cx, &mut self.packet, id),
            Action::SetField(ref set) => self.packet.write_field(set.field(), set.slot_bits()),
            Action::SetTlv(ref tlv) => self.packet.fields.now.tlvs.write(tlv),
            Action::DeleteField(index) => self.packet.fields.now.tlvs.remove(index),
            Action::Modify { field, value } => self.packet.set(field, value.into()),
            Action::Move { source, target } => {
                registers::move_bits(&mut self.cx, &mut self.packet, source, target)
            }
            Action::Push(source) => {
                return registers::push(&mut self.cx, &mut self.packet, &mut self.stack, source);
            }
            Action::Pop(target) => {
                registers::pop(&mut self.cx, &mut self.packet, &mut self.stack, target)
            }
            Action::Multipath(ref multipath) => {
                hash::multipath(&mut self.cx, &mut self.packet, multipath)
            }
            Action::Learn(ref learn) => learn::learn(&mut self.cx, &mut self.packet, learn),
            Action::FinTimeout { idle, hard } => learn::fin_timeout(
                &mut self.cx,
                &mut self.packet.fields,
                self.cursor.rule,
                idle,
                hard,
            ),
            Action::ModTpSrc(port) => self.packet.set_port_number(slot::TP_SRC, port),
            Action::ModTpDst(port) => self.packet.set_port_number(slot::TP_DST, port),
            Action::SetVlanVid { vid, push } => {
                self.packet.set_in_tag(Field::DlVlan, vid.into(), push)
            }
            Action::SetVlanPcp { pcp, push } => {
                self.packet.set_in_tag(Field::DlVlanPcp, pcp.into(), push)
            }
            Action::PushVlan(tpid) => self.packet.push_vlan(tpid),
            Action::PopVlan { .. } => return self.packet.pop_vlan(),
            Action::PushMpls(eth_type) => self.packet.push_mpls(eth_type),
            Action::PopMpls(eth_type) => self.packet.pop_mpls(eth_type),
            Action::PushPbb(_) => self.packet.push_pbb(),
            Action::PopPbb => self.packet.pop_pbb(),
            Action::Encap(ref encap) => {
                return self
                    .packet
                    .encap(encap)
                    .or_else(|why| self.cx.fail(DropReason::PacketType, why));
            }
            Action::Decap(inner) => {
                return self
                    .packet
                    .decap(inner)
                    .or_else(|why| self.cx.fail(DropReason::PacketType, why));
            }
            Action::CopyTtlIn => self.packet.copy_ttl_in(),
            Action::CopyTtlOut => self.packet.copy_ttl_out(),
            Action::DecTtl { .. } => self.packet.decrement(Field::NwTtl),
            Action::DecMplsTtl => self.packet.decrement(Field::MplsTtl),
            Action::DecNshTtl => self.packet.decrement(Field::NshTtl),
            Action::SetTunnel { id, .. } => self.packet.fields.write(slot::TUN_ID, id),
            Action::SetQueue(queue) => self.packet.set_queue(queue),
            Action::PopQueue => self.packet.fields.write(slot::SKB_PRIORITY, 0u32),
            Action::WriteMetadata { value, mask } => {
                let bits = Field::Metadata.slot_bits(value.into(), mask.into());
                self.packet.write_field(Field::Metadata, bits);
            }
            Action::WriteActions(ref actions) => {
                self.cx.out.work +=
                    actions.len() + self.packet.progress.action_set.len() / ITEMS_PER_WORK;
                self.packet.edit_action_set(|set| set.extend_from_slice(actions));
                self.note_action_set(Event::ActionSetWritten);
            }
            Action::ClearActions => {
                self.note_action_set(Event::ActionSetCleared);
                self.packet.edit_action_set(Vec::clear);
            }
            Action::Conntrack(ref ct) => return self.conntrack(ct),
            Action::CtClear => self.packet.ct_clear(),
            Action::Sample(ref sample) => sample::sample(&mut self.cx, &mut self.packet, sample),
            // `ct` runs the first, lookups heed the second, and `branch` has the others.
            Action::Nat(_)
            | Action::Conjunction(_)
            | Action::Note(_)
            | Action::Output { .. }
            | Action::OutputField { .. }
            | Action::Enqueue { .. }
            | Action::Bundle(_)
            | Action::Group(_)
            | Action::Clone(_)
            | Action::GotoTable(_)
            | Action::Resubmit { .. } => {}
        }
        Ok(())
    }

    fn note_action_set(&mut self, event: fn(Vec<Action>) -> Event) {
        self.cx.note(|| event(action_set::in_order(&self.packet.progress.action_set)));
    }

    fn bundle(&mut self, it: &Bundle) -> Outcome {
        match (it.target, hash::bundle_member(&mut self.cx, &mut self.packet.fields, it)) {
            (Some(target), port) => {
                self.packet.write_bits(target, port.0.into());
                registers::note_value(&mut self.cx, &mut self.packet, target);
            }
            (None, PortNo::NONE) => self.cx.refuse(DropReason::LinkDown, "no live member"),
            (None, port) => return self.output(port, 0),
        }
        Ok(())
    }
}
