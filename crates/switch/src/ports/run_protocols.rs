//! Runs a bridge's link protocols, and makes the edits that they return.

use std::sync::Arc;

use flow::PortNo;
use megaflow::Millis;
use pipeline::bond::{self, BondId, BondView};
use pipeline::punt::PuntFilter;
use protocols::snooping;

use super::PortsMut;
use crate::bonds::Membership;
use crate::edit::Edit;
use crate::event::Event;
use crate::port::bridge_address;
use crate::timers::Protocol;

impl PortsMut<'_> {
    /// Returns the protocol's next deadline, if it has one.
    pub(crate) fn run_protocol(&mut self, protocol: Protocol) -> Option<Millis> {
        let (now, address) = (self.view.now(), bridge_address(self.ports, self.datapath_id));
        match protocol {
            Protocol::Monitors(number) => {
                let port = self.ports.get(&number)?;
                let received =
                    self.view.dataplane.datapath.port_stats(port.datapath_port).rx.packets;
                let (edits, due) =
                    self.protocols.monitors.run(number, port.desc.mac, received, now)?;
                self.apply(edits);
                Some(due)
            }
            Protocol::Stp => {
                let (edits, due) = self.protocols.stp.run(self.ports, address, now);
                self.apply(edits);
                due
            }
            Protocol::Bond(id) => {
                let edits = self.protocols.bonds.get_mut(id)?.run_lacp(self.ports, address, now);
                self.apply(edits);
                self.run_bond(id);
                let aggregate = self.protocols.bonds.get_mut(id)?;
                let (edits, due) = (aggregate.announce(&self.view), aggregate.deadline(now));
                self.apply(edits);
                due
            }
            Protocol::Snooping => {
                let (edit, due) = self.protocols.snooping.run(&self.view, now)?;
                self.apply(edit);
                Some(due)
            }
        }
    }

    pub(crate) fn apply(&mut self, edits: impl IntoIterator<Item = Edit>) {
        edits.into_iter().for_each(|edit| self.apply_one(edit));
    }

    fn apply_one(&mut self, edit: Edit) {
        match edit {
            Edit::Send { port, frame, is_oam } => {
                self.view.dataplane.send(self.view.shared.id, port, &frame, is_oam);
            }
            Edit::RefreshPort(number) => self.refresh_port(number),
            Edit::ReportPort(number) => {
                if let Some(port) = self.ports.get(&number) {
                    self.listeners.notify(&Event::LinkStatus(port.desc.name.clone()));
                }
            }
            Edit::ReportBridge => {
                self.listeners.notify(&Event::LinkStatus(self.view.name.to_string()));
            }
            Edit::PuntLacp(number, target) => self.view.edit_port(number, |port| {
                port.punt_filter =
                    PuntFilter::edited(port.punt_filter.as_ref(), |it| it.lacp = target);
            }),
            Edit::SetStpState(number, state) => {
                self.view.edit_port(number, |port| port.stp = Some(state));
            }
            Edit::FlushMacs(Some(port)) => self.view.edit_macs(|macs| macs.flush_port(port)),
            Edit::FlushMacs(None) => self.view.edit_macs(|macs| macs.flush()),
            Edit::FlushMulticast => self.edit_multicast(snooping::Table::flush),
            Edit::SetBond(id, view) => self.set_bond(id, view),
            Edit::SetSnooping(view, subjects) => {
                self.view.draft().snooping = view;
                let changes = Vec::from_iter(subjects.iter().map(|it| it.change(self.view.id)));
                self.view.publish(&changes);
            }
        }
    }

    /// Changes the multicast table, and invalidates the megaflows of the groups that this changes.
    pub fn edit_multicast(&mut self, edit: impl FnOnce(&mut snooping::Table)) {
        let edit = self.protocols.snooping.edit(edit);
        self.apply(edit);
    }

    /// Makes a port a member, or no longer one. Returns its bond, which uses it once that has run. No
    /// packet goes out through the port and a bond that it has left afterwards.
    pub(super) fn set_membership(
        &mut self,
        port: PortNo,
        wanted: Option<Membership>,
    ) -> Option<BondId> {
        let present = self.protocols.bonds.of(port).map(|aggregate| &aggregate.name);
        if present != wanted.as_ref().map(|wanted| &wanted.port)
            && let Some(id) = self.protocols.bonds.leave(port)
        {
            self.apply_one(Edit::PuntLacp(port, None));
            self.run_bond(id);
        }
        self.protocols.bonds.join(port, wanted?)
    }

    fn run_bond(&mut self, id: BondId) {
        let aggregate = self.protocols.bonds.get_mut(id);
        let edit = aggregate.map(|it| it.run_bond(self.ports, &self.view, self.view.now()));
        self.apply_one(edit.unwrap_or(Edit::SetBond(id, None)));
    }

    fn set_bond(&mut self, id: BondId, new: Option<Arc<BondView>>) {
        let old = self.view.bonds.get(&id).cloned();
        if old == new {
            return;
        }
        let subjects = bond::differences(id, [old.as_deref(), new.as_deref()]);
        let changes = Vec::from_iter(subjects.into_iter().map(|it| it.change(self.view.id)));
        let leads = old.zip(new.as_ref()).map(|(old, new)| (old.lead, new.lead));
        match new {
            Some(new) => self.view.draft().bonds.insert_mut(id, new),
            None => _ = self.view.draft().bonds.remove_mut(&id),
        }
        self.view.publish(&changes);
        // MAC and multicast entries name the bond by its lead.
        if let Some((old, new)) = leads.filter(|(old, new)| old != new) {
            self.view.edit_macs(|macs| macs.move_port(old, new));
            self.edit_multicast(|groups| groups.remove_port(old.0, Some(new.0)));
        }
    }
}
