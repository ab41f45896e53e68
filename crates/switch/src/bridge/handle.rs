//! Lends out the parts of a bridge for a change, each with only what it needs of the switch.

use std::collections::BTreeMap;
use std::io;
use std::ops::Deref;
use std::sync::Arc;

use journal::{Journals, Saved};
use openflow::{Change, Error};
use pipeline::tables::Job;
use pipeline::tag::Subject;

use super::{Bridge, BridgeSettings};
use crate::changes::Changes;
use crate::dataplane::Dataplane;
use crate::event::Event;
use crate::export::{ExportSettings, ExportThread};
use crate::link_protocols::LinkProtocols;
use crate::port::{Port, Ports};
use crate::ports::{AdminChange, PortsMut};
use crate::tables::{Deferred, Finished, TableWork, TablesMut};
use crate::underlay::Underlay;
use crate::view::ViewMut;

/// What all bridges share.
pub(crate) struct Shared {
    pub dataplane: Dataplane,
    pub underlay: Underlay,
    pub table_work: TableWork,
    /// None until a bridge first has an exporter.
    pub export_thread: Option<ExportThread>,
    /// None while the switch has no folder for them.
    pub journals: Option<Journals>,
    /// The predecessor's tables, for each bridge that has not taken them. None if it has failed to.
    pub inherited: BTreeMap<String, Option<Saved>>,
}

/// A bridge that can be changed, through [`Self::tables_mut`], [`Self::ports_mut`] and [`Self::view_mut`].
pub struct BridgeMut<'a> {
    bridge: &'a mut Bridge,
    shared: &'a mut Shared,
}

impl Deref for BridgeMut<'_> {
    type Target = Bridge;

    fn deref(&self) -> &Bridge {
        self.bridge
    }
}

impl<'a> BridgeMut<'a> {
    pub(crate) fn new(bridge: &'a mut Bridge, shared: &'a mut Shared) -> Self {
        Self { bridge, shared }
    }

    pub fn view_mut(&mut self) -> ViewMut<'_> {
        ViewMut { shared: &mut self.bridge.view, dataplane: &mut self.shared.dataplane }
    }

    #[inline]
    pub fn tables_mut(&mut self) -> TablesMut<'_> {
        self.tables_and_ports().0
    }

    /// For a job that may have port-mods.
    #[inline]
    pub(crate) fn tables_and_ports(&mut self) -> (TablesMut<'_>, &Ports) {
        let Bridge { view, tables, journal, listeners, ports, .. } = self.bridge;
        let view = ViewMut { shared: view, dataplane: &mut self.shared.dataplane };
        (TablesMut { tables, view, journal, listeners, work: &mut self.shared.table_work }, ports)
    }

    pub fn ports_mut(&mut self) -> PortsMut<'_> {
        let Bridge { settings, view, ports, protocols, journal, listeners, .. } = self.bridge;
        let Shared { dataplane, underlay, .. } = self.shared;
        let (view, datapath_id) = (ViewMut { shared: view, dataplane }, settings.datapath_id);
        PortsMut { ports, protocols, view, underlay, journal, listeners, datapath_id }
    }

    /// A protocol that is changed through this runs soon afterwards, and its edits are made then.
    pub fn protocols_mut(&mut self) -> &mut LinkProtocols {
        &mut self.bridge.protocols
    }

    /// `listener` hears every event while the bridge lasts. It must not borrow the switch.
    pub fn listen(&mut self, listener: impl FnMut(&Event) + 'static) {
        self.bridge.listeners.add(Box::new(listener));
    }

    /// Says whether any listener wants [`Event::Rules`].
    pub fn set_watched(&mut self, is_watched: bool) {
        self.bridge.listeners.wants_rules = is_watched;
    }

    pub fn configure(&mut self, settings: BridgeSettings) {
        let relearn = settings.flood_vlans != self.settings.flood_vlans;
        let mut view = self.view_mut();
        view.edit_behaviour(|behaviour| {
            behaviour.awaits_flows = settings.awaits_flows;
            behaviour.forward_bpdu = settings.forward_bpdu;
            behaviour.ct_dialect = settings.ct_dialect;
            behaviour.flood_vlans = Arc::new(settings.flood_vlans.clone());
        });
        view.edit_macs(|macs| {
            macs.limit = settings.mac_limit;
            macs.shrink_to(if relearn { 0 } else { settings.mac_limit });
        });
        let edit = self.bridge.protocols.snooping.configure(settings.snooping);
        self.ports_mut().apply(edit);
        self.bridge.protocols.stp.configure(settings.tree);
        self.tables_mut().configure(&settings.tables);
        self.bridge.settings = settings;
    }

    /// Starts, changes and stops exporters. Call it again when ports have come or gone.
    pub fn set_exports(&mut self, settings: &ExportSettings) -> io::Result<()> {
        let Bridge { exporters, view, ports, clock, .. } = self.bridge;
        if exporters.configure(settings, (view, ports), &mut self.shared.export_thread, clock)? {
            let exports = exporters.view();
            self.view_mut().edit(Subject::Bridge, |view| view.exports = exports);
            self.poll_exporters();
        }
        Ok(())
    }

    pub(crate) fn poll_exporters(&self) {
        let stats = |port: &Port| self.shared.dataplane.datapath.port_stats(port.datapath_port);
        self.exporters.poll(&self.ports, self.settings.datapath_id, stats, self.clock.now());
    }

    /// Fills a new bridge, before it has ports, with what the last process had in its tables. Returns
    /// whether it did, and so has an owner: `owner` must be what that process gave to [`TablesMut::set_owner`].
    pub fn restore(&mut self, owner: &str) -> bool {
        let (name, now) = (self.name().to_owned(), self.clock.now());
        // A predecessor's tables have been in use all along, on this same clock.
        let inherited = self.shared.inherited.get_mut(&name).and_then(Option::take);
        let inherited =
            inherited.map(|saved| Saved { now, checkpointed: now, wall: None, ..saved });
        let is_inherited = inherited.is_some();
        let journalled = || self.shared.journals.as_mut()?.take_saved(&name);
        let Some(saved) = inherited.or_else(journalled) else { return false };
        if saved.settings.as_ref().is_some_and(|settings| settings.owner != owner) {
            tracing::info!(target: "journal", "{name}: not restoring the tables, since the bridge, its fail mode or its having a controller has changed");
            return false;
        }
        // Unless it takes all, the takeover fails, and the predecessor goes on with all of them.
        if self.tables_mut().restore(saved, owner, is_inherited) {
            self.shared.inherited.remove(&name);
        }
        true
    }

    pub fn forget_journal(&mut self) {
        self.shared.journals.iter().for_each(|journals| journals.forget(self.name()));
    }

    /// Makes all of `changes`, or none, on this thread. It fails if a transaction is under way.
    pub fn apply(&mut self, changes: impl IntoIterator<Item = Change>) -> Result<(), Error> {
        let changes = Changes::from_iter(changes);
        let (mut tables, ports) = self.tables_and_ports();
        let mut transaction = tables.begin_for(&changes, ports)?;
        transaction.may_be_slow = true;
        let result = changes.run(&mut transaction);
        let deferred = tables.end(Finished::of(transaction, &result), None);
        for change in self.carry_out(deferred) {
            self.ports_mut().refresh_port(change.apply());
        }
        result.map_err(|refusal| refusal.error)
    }

    pub fn apply_one(&mut self, change: Change) -> Result<(), Error> {
        self.apply([change])
    }

    /// Finishes a transaction's port-mods, and sends its packet-outs. Returns the changes to devices
    /// that may block; their ports must be refreshed once those are made.
    #[inline]
    pub(crate) fn carry_out(&mut self, deferred: Deferred) -> Vec<AdminChange> {
        let mut blocking = Vec::new();
        for request in deferred.port_mods {
            match self.port(request.port).and_then(|port| AdminChange::of(&request, port)) {
                Some(change) if change.may_block() => blocking.push(change),
                change => {
                    change.map(AdminChange::apply);
                    self.ports_mut().refresh_port(request.port);
                }
            }
        }
        for (packet, job) in deferred.packet_outs {
            self.shared.dataplane.inject(&packet, job);
        }
        blocking
    }
}
