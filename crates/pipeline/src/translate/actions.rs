//! What each OpenFlow action does to a translation.

use flow::field::ip_proto;
use flow::{Action, Controller, Field, PacketInReason, PortNo, Prerequisite, slot};
use packet::DropReason;

use super::walk::{Flow, ITEMS_PER_WORK, Stop, Walk};
use super::{Step, action_set};
use crate::Miss;
use crate::tag::Subject;

/// Queue numbers become priorities in the class of Linux's root queueing discipline.
const QUEUE_PRIORITY_BASE: u32 = 0x1_0000;

/// Whether the action reads or writes what is behind a label.
fn needs_network_headers(action: &Action) -> bool {
    let is_inner = |field: Field| {
        !matches!(
            field.info().prerequisite,
            Prerequisite::None | Prerequisite::Ethernet | Prerequisite::Vlan
        )
    };
    match action {
        Action::SetField(set) => is_inner(set.field()),
        Action::Modify { field, .. } => is_inner(*field),
        Action::Move { source, target } => is_inner(source.field) || is_inner(target.field),
        Action::OutputField { source, .. } => is_inner(source.field),
        Action::ModTpSrc(_) | Action::ModTpDst(_) | Action::DecTtl { .. } | Action::DecMplsTtl => {
            true
        }
        Action::PushMpls(_)
        | Action::PopMpls(_)
        | Action::GotoTable(_)
        | Action::Resubmit { .. } => true,
        Action::Output { port, .. } | Action::Enqueue { port, .. } => *port == PortNo::TABLE,
        _ => false,
    }
}

impl Walk<'_> {
    pub fn run(&mut self, actions: &[Action]) -> Flow {
        let origin = self.origin;
        for (index, action) in actions.iter().enumerate() {
            if self.progress.unparsed && needs_network_headers(action) {
                self.frames.push((origin, actions[index..].into()));
                return Err(Stop::Reparse);
            }
            self.spend()?;
            self.note(|| Step::Action(action.clone()));
            if self.ttl_runs_out(action) {
                break;
            }
            if let Err(stop) = self.act(action) {
                if matches!(stop, Stop::Reparse) && index + 1 < actions.len() {
                    self.frames.push((origin, actions[index + 1..].into()));
                }
                return Err(stop);
            }
        }
        Ok(())
    }

    fn act(&mut self, action: &Action) -> Flow {
        match *action {
            Action::Output { port, max_len } => return self.output(port, max_len),
            Action::OutputField { source, max_len } => {
                match u16::try_from(self.fields.read_subfield(source)) {
                    Ok(port) => return self.output(PortNo(port), max_len),
                    Err(_) => self.refuse(DropReason::NoSuchPort, "output port is out of range"),
                }
            }
            // No port has queues, and the priority is restored after the output.
            Action::Enqueue { port, .. } => return self.output(port, 0),
            Action::Controller(ref options) => self.send_to_controller(options, Miss::No),
            Action::Group(id) => return self.group(id),
            Action::GotoTable(table) => return self.lookup(table, PortNo::IN_PORT, true),
            Action::Resubmit { port, table, .. } => {
                return self.lookup(table.unwrap_or(self.origin.table), port, false);
            }
            Action::Exit => return Err(Stop::Exit),
            Action::Meter(id) => self.meter(id),
            Action::SetField(ref set) => self.fields.write_field(set.field(), set.slot_bits()),
            Action::Modify { field, value } => self.set(field, value.into()),
            Action::Move { source, target } => {
                if self.fields.has(source.field) {
                    let value = self.fields.read_subfield(source);
                    self.fields.write_field(target.field, target.slot_bits(value));
                }
            }
            Action::ModTpSrc(port) => self.set_port_number(slot::TP_SRC, port),
            Action::ModTpDst(port) => self.set_port_number(slot::TP_DST, port),
            Action::SetVlanVid { vid, push } => self.set_in_tag(Field::DlVlan, vid.into(), push),
            Action::SetVlanPcp { pcp, push } => self.set_in_tag(Field::DlVlanPcp, pcp.into(), push),
            Action::PushVlan(tpid) => self.push_vlan(tpid),
            Action::PopVlan { .. } => return self.pop_vlan(),
            Action::PushMpls(eth_type) => self.push_mpls(eth_type),
            Action::PopMpls(eth_type) => self.pop_mpls(eth_type),
            Action::DecTtl { .. } => self.decrement(Field::NwTtl),
            Action::DecMplsTtl => self.decrement(Field::MplsTtl),
            Action::SetTunnel { id, .. } => self.fields.write(slot::TUN_ID, id),
            Action::SetQueue(queue) => self
                .fields
                .write(slot::SKB_PRIORITY, QUEUE_PRIORITY_BASE.wrapping_add(queue).wrapping_add(1)),
            Action::PopQueue => self.fields.write(slot::SKB_PRIORITY, 0u32),
            Action::WriteMetadata { value, mask } => {
                self.fields.write_field(
                    Field::Metadata,
                    Field::Metadata.slot_bits(value.into(), mask.into()),
                );
            }
            Action::WriteActions(ref actions) => {
                self.out.work += actions.len() + self.progress.action_set.len() / ITEMS_PER_WORK;
                self.edit_action_set(|set| set.extend_from_slice(actions))
            }
            Action::ClearActions => self.edit_action_set(Vec::clear),
            Action::Note(_) => {}
            _ => return Err(Stop::Abort(DropReason::Rule)),
        }
        Ok(())
    }

    fn set(&mut self, field: Field, value: u128) {
        self.fields.write_field(field, field.slot_bits(value, u128::MAX));
    }

    fn set_port_number(&mut self, slot: flow::Slot, port: u16) {
        let has_ports = matches!(
            self.fields.read(slot::NW_PROTO) as u8,
            ip_proto::TCP | ip_proto::UDP | ip_proto::SCTP
        );
        if has_ports
            && self.fields.has(Field::NwTtl)
            && self.fields.read_masked(slot::NW_FRAG, slot::FRAG_LATER.into()) == 0
        {
            self.fields.write(slot, port);
        }
    }

    fn set_in_tag(&mut self, field: Field, value: u128, push: bool) {
        if push || self.fields.vlans()[0].is_present() {
            self.set(field, value);
        }
    }

    fn ttl(&mut self, field: Field) -> Option<u128> {
        self.fields.has(field).then(|| self.fields.read_subfield(flow::Subfield::whole(field)))
    }

    fn decrement(&mut self, field: Field) {
        if let Some(ttl) = self.ttl(field) {
            self.set(field, ttl.saturating_sub(1));
        }
    }

    /// If so, the rest of the action list does not run.
    fn ttl_runs_out(&mut self, action: &Action) -> bool {
        let (field, controllers) = match action {
            Action::DecTtl { controllers } if !controllers.is_empty() => {
                (Field::NwTtl, &controllers[..])
            }
            Action::DecTtl { .. } => (Field::NwTtl, &[0][..]),
            Action::DecMplsTtl => (Field::MplsTtl, &[0][..]),
            _ => return false,
        };
        if self.ttl(field).is_none_or(|ttl| ttl > 1) {
            return false;
        }
        self.refuse(DropReason::TtlExpired, "the time to live ran out");
        if self.interest().invalid_ttl {
            for &id in controllers {
                self.send_to_controller(
                    &Controller { id, reason: PacketInReason::InvalidTtl, ..Controller::default() },
                    Miss::No,
                );
            }
        }
        true
    }

    fn meter(&mut self, id: u32) {
        self.depend(Subject::Meter(id));
        if let Some(meter) = self.bridge.meters.get(&id) {
            self.out.actions.push(datapath::Action::Meter(meter.clone()));
            self.progress.irreversible = true;
        }
    }

    fn edit_action_set(&mut self, edit: impl FnOnce(&mut Vec<Action>)) {
        edit(&mut self.progress.action_set);
        self.fields.write(slot::ACTSET_OUTPUT, action_set::output(&self.progress.action_set).0);
    }
}
