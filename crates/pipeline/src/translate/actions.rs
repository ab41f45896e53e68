//! What each OpenFlow action does to a translation.

use flow::action::Parsed;
use flow::field::ip_proto;
use flow::text::ActionsText;
use flow::{Action, Controller, Field, PacketInReason, Prerequisite, slot};
use packet::DropReason;

use super::continuation::Freeze;
use super::lookup::Query;
use super::trace::Kind;
use super::walk::{Flow, ITEMS_PER_WORK, Stop, Walk};
use crate::action_set;
use crate::packet_in::Miss;
use crate::tag::Subject;

impl Walk<'_> {
    pub fn run(&mut self, actions: &[Action]) -> Flow {
        if actions.is_empty() {
            self.note(Kind::Action, |_| "drop".into());
        }
        let origin = self.origin;
        for (index, action) in actions.iter().enumerate() {
            if self.progress.parsed != Parsed::All && self.must_reparse_for(action) {
                self.frames.push((origin, actions[index..].into()));
                return Err(Stop::Freeze(Freeze::Reparse));
            }
            self.spend()?;
            self.note(Kind::Action, |names| {
                ActionsText(&actions[index..=index], names).to_string()
            });
            if self.ttl_runs_out(action) {
                break;
            }
            if self.mirroring.done != 0 {
                self.mirror_again_after(action);
            }
            if let Err(stop) = self.branch(action) {
                if matches!(stop, Stop::Freeze(_))
                    && (index + 1 < actions.len() || self.frames.is_empty())
                {
                    self.frames.push((origin, actions[index + 1..].into()));
                }
                return Err(stop);
            }
        }
        Ok(())
    }

    /// Any action may lead to an output, and mirrors must then know the VLAN.
    fn must_reparse_for(&self, action: &Action) -> bool {
        let least = if self.bridge.mirrors.is_some() { Parsed::Link } else { Parsed::Nothing };
        action.headers().max(least) > self.progress.parsed
    }

    /// The actions that may lead to further lists. They are apart so that the others' needs of
    /// the stack do not add up.
    fn branch(&mut self, action: &Action) -> Flow {
        match *action {
            Action::Output { port, max_len } => self.output(port, max_len),
            Action::OutputField { source, max_len } => self.output_to_field(source, max_len),
            Action::Enqueue { port, queue } => {
                let before = self.fields.read(slot::SKB_PRIORITY);
                self.set_queue(queue);
                let flow = self.output(port, 0);
                self.fields.write(slot::SKB_PRIORITY, before);
                flow
            }
            Action::Bundle(ref bundle) => self.bundle(bundle),
            Action::Group(id) => self.group(id),
            Action::Clone(ref actions) => self.clone(actions),
            Action::GotoTable(table) => self.goto(table),
            Action::Resubmit { port, table, original } => self.lookup(Query {
                table: table.unwrap_or(self.origin.table),
                in_port: port,
                original_direction: original,
                honours_miss: false,
            }),
            _ => self.act(action),
        }
    }

    #[inline(never)]
    fn act(&mut self, action: &Action) -> Flow {
        match *action {
            Action::OutputTruncated { port, max_len } => {
                return self.output_truncated(port, max_len);
            }
            Action::Controller(ref options) if options.pause => {
                return Err(Stop::Freeze(Freeze::Pause(options.clone())));
            }
            Action::Controller(ref options) => self.send_to_controller(options, Miss::No),
            Action::CheckLarger { len, target } => {
                return Err(Stop::Freeze(Freeze::Length { len, target }));
            }
            Action::DebugRecirculate => return Err(Stop::Freeze(Freeze::Reparse)),
            Action::DebugSlow => {
                self.meter(openflow::SLOWPATH_METER);
                self.out.once = true;
                let why = Some("Uses action(s) not supported by datapath");
                self.trace.iter_mut().for_each(|trace| trace.slow_path = why);
            }
            Action::Exit => return Err(Stop::Exit),
            Action::Meter(id) => self.meter(id),
            Action::SetField(ref set) => self.write_field(set.field(), set.slot_bits()),
            Action::SetTlv(ref tlv) => self.fields.now.tlvs.write(tlv),
            Action::DeleteField(index) => self.fields.now.tlvs.remove(index),
            Action::Modify { field, value } => self.set(field, value.into()),
            Action::Move { source, target } => self.move_bits(source, target),
            Action::Push(source) => return self.push(source),
            Action::Pop(target) => self.pop(target),
            Action::Multipath(ref multipath) => self.multipath(multipath),
            Action::Learn(ref learn) => self.learn(learn),
            Action::FinTimeout { idle, hard } => self.fin_timeout(idle, hard),
            Action::ModTpSrc(port) => self.set_port_number(slot::TP_SRC, port),
            Action::ModTpDst(port) => self.set_port_number(slot::TP_DST, port),
            Action::SetVlanVid { vid, push } => self.set_in_tag(Field::DlVlan, vid.into(), push),
            Action::SetVlanPcp { pcp, push } => self.set_in_tag(Field::DlVlanPcp, pcp.into(), push),
            Action::PushVlan(tpid) => self.push_vlan(tpid),
            Action::PopVlan { .. } => return self.pop_vlan(),
            Action::PushMpls(eth_type) => self.push_mpls(eth_type),
            Action::PopMpls(eth_type) => self.pop_mpls(eth_type),
            Action::PushPbb(_) => self.push_pbb(),
            Action::PopPbb => self.pop_pbb(),
            Action::Encap(ref encap) => return self.encap(encap),
            Action::Decap(inner) => return self.decap(inner),
            Action::CopyTtlIn => self.copy_ttl_in(),
            Action::CopyTtlOut => self.copy_ttl_out(),
            Action::DecTtl { .. } => self.decrement(Field::NwTtl),
            Action::DecMplsTtl => self.decrement(Field::MplsTtl),
            Action::DecNshTtl => self.decrement(Field::NshTtl),
            Action::SetTunnel { id, .. } => self.fields.write(slot::TUN_ID, id),
            Action::SetQueue(queue) => self.set_queue(queue),
            Action::PopQueue => self.fields.write(slot::SKB_PRIORITY, 0u32),
            Action::WriteMetadata { value, mask } => {
                let bits = Field::Metadata.slot_bits(value.into(), mask.into());
                self.write_field(Field::Metadata, bits);
            }
            Action::WriteActions(ref actions) => {
                self.out.work += actions.len() + self.progress.action_set.len() / ITEMS_PER_WORK;
                self.edit_action_set(|set| set.extend_from_slice(actions));
                self.note_action_set("action set is: ", "action set is empty");
            }
            Action::ClearActions => {
                self.note_action_set("was: ", "action set was empty");
                self.edit_action_set(Vec::clear);
            }
            Action::Conntrack(ref ct) => return self.conntrack(ct),
            Action::CtClear => self.ct_clear(),
            Action::Sample(ref sample) => self.sample(sample),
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

    fn note_action_set(&mut self, label: &str, if_empty: &str) {
        if self.trace.is_some() {
            let list = action_set::in_order(&self.progress.action_set);
            self.note(Kind::Detail, |names| match list.is_empty() {
                true => if_empty.into(),
                false => format!("{label}{}", ActionsText(&list, names)),
            });
        }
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
    #[inline(never)]
    fn ttl_runs_out(&mut self, action: &Action) -> bool {
        let (field, controllers) = match action {
            Action::DecTtl { controllers } if !controllers.is_empty() => {
                (Field::NwTtl, &controllers[..])
            }
            Action::DecTtl { .. } => (Field::NwTtl, &[0][..]),
            Action::DecMplsTtl => (Field::MplsTtl, &[0][..]),
            Action::DecNshTtl => (Field::NshTtl, &[0][..]),
            _ => return false,
        };
        if self.ttl(field).is_none_or(|ttl| ttl > 1) {
            return false;
        }
        self.refuse(
            DropReason::TtlExpired,
            match field {
                Field::NwTtl if Prerequisite::Ipv6.holds(&self.fields.now.key) => {
                    "IPv6 decrement TTL exception"
                }
                Field::NwTtl => "IPv4 decrement TTL exception",
                Field::MplsTtl => "MPLS decrement TTL exception",
                _ => "NSH decrement TTL exception",
            },
        );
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

    pub fn meter(&mut self, id: u32) {
        self.depend(Subject::Meter(id));
        if let Some(meter) = self.bridge.meters.get(&id) {
            if meter.remarks() {
                // Each packet's DSCP is then the meter's choice, which only another pass can see.
                self.fields.commit(&mut self.out.actions);
                self.progress.parsed = self.progress.parsed.min(Parsed::Link);
            }
            let meter = self.out.objects.meters.add(meter);
            self.out.actions.push(megaflow::Action::Meter { meter, number: id });
            self.progress.irreversible = true;
        }
    }

    fn edit_action_set(&mut self, edit: impl FnOnce(&mut Vec<Action>)) {
        edit(&mut self.progress.action_set);
        self.fields.write(slot::ACTSET_OUTPUT, action_set::output(&self.progress.action_set).0);
    }
}
