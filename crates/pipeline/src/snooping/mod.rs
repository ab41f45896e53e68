//! Keeps a bridge's multicast table, and shows it to translation.

mod inbox;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use datapath::Millis;
use flow::PortNo;
use handover::Parcels;
use protocols::snooping::{Audience, News, Settings, Table};
use rpds::HashTrieMapSync;

use crate::BridgeMut;
use crate::bequest::parcel;
use crate::links::Task;
use crate::tag::Subject;
use inbox::Inbox;

/// What a port gets whatever has been learned of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SnoopingOptions {
    /// All multicast but reports.
    pub flood: bool,
    pub flood_reports: bool,
}

/// For a successor: when a port was heard, in which VLAN, of which group if any, and the port.
type ListenerRecord = (Millis, u16, Option<IpAddr>, u16);

#[derive(Clone)]
pub(crate) struct SnoopingView {
    audiences: HashTrieMapSync<Audience, Arc<[PortNo]>, ahash::RandomState>,
    pub floods_unregistered: bool,
    pub inbox: Arc<Inbox>,
}

impl SnoopingView {
    /// In ascending order.
    pub fn ports(&self, audience: Audience) -> &[PortNo] {
        self.audiences.get(&audience).map_or(&[], |ports| ports)
    }
}

impl BridgeMut<'_> {
    pub(crate) fn configure_snooping(&mut self, settings: Option<Settings>) {
        if settings == self.settings().snooping {
            return;
        }
        let task = Task::Snooping(self.id());
        let old = self.bridge.view_mut().snooping.take();
        self.bridge.view_mut().snooping =
            settings.map(|Settings { floods_unregistered, .. }| {
                let new = || SnoopingView {
                    audiences: HashTrieMapSync::new_with_hasher_and_ptr_kind(Default::default()),
                    floods_unregistered,
                    inbox: Inbox::new(task, &self.common.links.agenda),
                };
                SnoopingView { floods_unregistered, ..old.unwrap_or_else(new) }
            });
        self.publish(&[Subject::Bridge.change(self.id())]);
        match settings {
            Some(settings) => self.edit_groups(|groups| groups.configure(settings)),
            None => self.bridge.multicast = Table::default(),
        }
        self.common.links.agenda.wake(task);
    }

    /// Runs `edit`, and retires the megaflows of the groups that it changed.
    pub(crate) fn edit_groups(&mut self, edit: impl FnOnce(&mut Table)) {
        edit(&mut self.bridge.multicast);
        let mut changes = Vec::new();
        for audience in self.bridge.multicast.take_changes() {
            let ports: Arc<[_]> = self.bridge.multicast.ports(audience).map(PortNo).collect();
            let Some(view) = &mut self.bridge.view_mut().snooping else { return };
            match ports.is_empty() {
                true => _ = view.audiences.remove_mut(&audience),
                false => view.audiences.insert_mut(audience, ports),
            }
            changes.push(Subject::audience(audience).change(self.id()));
        }
        if !changes.is_empty() {
            self.publish(&changes);
        }
    }

    pub(crate) fn pack_listeners(&self, parcels: &mut Parcels) -> io::Result<()> {
        let list = self.multicast.list().map(|(heard, it, port)| (heard, it.vlan, it.group, port));
        parcels.put(parcel("multicast", self.name()), &Vec::from_iter(list))
    }

    /// With `replaces`, they are all that the table is to have.
    pub(crate) fn unpack_listeners(
        &mut self,
        parcels: &mut Parcels,
        replaces: bool,
    ) -> io::Result<()> {
        let list: Option<Vec<ListenerRecord>> = parcels.take(&parcel("multicast", self.name()))?;
        let Some(list) = list.filter(|_| self.view.snooping.is_some()) else { return Ok(()) };
        self.edit_groups(|groups| {
            if replaces {
                groups.flush();
            }
            for (heard, vlan, group, port) in list {
                groups.hear(port, vlan, group.map_or(News::Router, News::Join), heard);
            }
        });
        self.common.links.agenda.wake(Task::Snooping(self.id()));
        Ok(())
    }

    /// Returns the next deadline, unless snooping is off.
    pub(crate) fn serve_snooping(&mut self) -> Option<Millis> {
        let (inbox, now) = (self.view.snooping.as_ref()?.inbox.take(), self.common.clock.now());
        // A port may have gone or joined a bond since.
        let present = inbox.into_iter().filter(|(port, _)| self.port(*port).is_some());
        let heard = Vec::from_iter(present.map(|(port, news)| (self.view.lead(port), news)));
        self.edit_groups(|groups| {
            for (port, list) in heard {
                list.into_iter().for_each(|(vlan, news)| groups.hear(port.0, vlan, news, now));
            }
            groups.expire(now);
        });
        Some(self.bridge.multicast.deadline())
    }
}
