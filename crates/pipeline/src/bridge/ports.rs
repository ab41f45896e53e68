//! A bridge's ports.

use std::sync::Arc;

use datapath::{Change, Millis, PortSettings};
use flow::PortNo;
use netdev::{Netdev, Setting};
use openflow::{
    Error, PortConfig, PortDesc, PortFeatures, PortMod, PortReason, PortState, PortStatus,
};
use protocols::tree::State;
use tokio::task::spawn_blocking;

use super::jobs::{FlowTables, rethrow};
use super::transaction::Transaction;
use super::{Bridge, BridgeMut};
use crate::journal::Entry;
use crate::links::{Ears, Gate};
use crate::snapshot::{BridgeView, PortView};
use crate::tag::Subject;
use crate::underlay::TunnelView;
use crate::{BridgeId, Event, LinkSettings, Membership, SnoopingOptions, TunnelOptions, Vlans};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortOptions {
    pub vlans: Vlans,
    /// No packet goes from one protected port to another.
    pub protected: bool,
    pub membership: Option<Membership>,
    pub snooping: SnoopingOptions,
    pub datapath: PortSettings,
    pub links: LinkSettings,
    /// Only a tunnel heeds these.
    pub tunnel: TunnelOptions,
}

pub struct Port {
    /// Not zero, and unique in the switch.
    pub datapath_port: datapath::Port,
    pub device: Arc<dyn Netdev>,
    /// As controllers were last told.
    pub desc: PortDesc,
    pub(super) created: Millis,
}

impl Bridge {
    pub fn ports(&self) -> impl Iterator<Item = &Port> {
        self.ports.values()
    }

    pub fn port(&self, number: PortNo) -> Option<&Port> {
        self.ports.get(&number)
    }

    /// What controllers had set for a new port under the last process.
    fn restore_port(&self, device: &dyn Netdev) -> PortConfig {
        let config = self.port_memory.configs.get(device.name()).copied().unwrap_or_default();
        // A kernel device remembers for itself, and somebody may have brought it up since.
        if config.contains(PortConfig::PORT_DOWN) && device.link().ifindex.is_none() {
            _ = device.set(Setting::AdminUp(false));
        }
        config - PortConfig::PORT_DOWN
    }

    pub(super) fn note_port_mod(&mut self, request: &PortMod) -> Option<Entry> {
        let name = self.port(request.port)?.desc.name.clone();
        let old = self.port_memory.configs.get(&name).copied().unwrap_or_default();
        self.port_memory.set_config(&name, (old - request.mask) | (request.config & request.mask))
    }
}

impl BridgeView {
    pub(super) fn modify_port(&mut self, request: &PortMod, changes: &mut Vec<Change>) {
        let Some(port) = self.ports.get(&request.port) else { return };
        let config = ((port.config - request.mask) | (request.config & request.mask))
            - PortConfig::PORT_DOWN;
        self.put_port(request.port, Some(PortView { config, ..port.clone() }), changes);
    }

    /// Stores a port, and lists what that affects.
    fn put_port(&mut self, number: PortNo, port: Option<PortView>, changes: &mut Vec<Change>) {
        let old = self.ports.get(&number);
        let is_live = |port: Option<&PortView>| port.is_some_and(|port| port.live);
        let settings =
            |port: Option<&PortView>| port.map(|port| PortView { live: false, ..port.clone() });
        if is_live(old) != is_live(port.as_ref()) {
            changes.push(Subject::Liveness(number).change(self.id));
        }
        if settings(old) != settings(port.as_ref()) {
            changes.extend(
                [Subject::Port(number), Subject::Flooding].map(|subject| subject.change(self.id)),
            );
        }
        match port {
            Some(port) => self.ports.insert_mut(number, port),
            None => _ = self.ports.remove_mut(&number),
        }
    }
}

impl BridgeMut<'_> {
    /// Adds a port, or changes its device or options. Its counters carry on.
    pub fn set_port(
        &mut self,
        number: PortNo,
        datapath_port: datapath::Port,
        device: Arc<dyn Netdev>,
        options: PortOptions,
    ) {
        if self.port(number).is_some_and(|port| port.datapath_port != datapath_port) {
            self.remove_port(number);
        }
        let bond = self.enrol(number, options.membership);
        let old = self.bridge.view.ports.get(&number);
        let is_new = old.is_none();
        let relearn = old.is_some_and(|old| old.vlans != options.vlans || old.bond != bond);
        let config = old.map_or_else(|| self.restore_port(&*device), |old| old.config);
        let place = (self.id(), number);
        let (links, now, mut tree) = (&mut self.common.links, self.bridge.clock.now(), None);
        let ears = Ears::edited(old.and_then(|old| old.ears.as_ref()), |ears| {
            tree = links.configure_tree(place, options.links.tree, now, ears);
            links.configure(place, options.links, now, ears);
        });
        let desc = describe(number, &*device, config, self.common.is_healthy(place), tree);
        let view = PortView {
            number,
            datapath_port,
            config,
            live: desc.state.contains(PortState::LIVE),
            protected: options.protected,
            vlans: options.vlans,
            bond,
            snooping: options.snooping,
            qos: options.datapath.qos.clone(),
            patch: device.patch().cloned(),
            tunnel: TunnelView::of(&*device, options.tunnel),
            ears,
            tree,
        };
        let mut changes = vec![Subject::Stray(datapath_port).change(BridgeId::default())];
        let tunnels = [old.and_then(|old| old.tunnel.clone()), view.tunnel.clone()];
        self.common.replace_tunnel(place, tunnels.each_ref().map(Option::as_ref), &mut changes);
        if let Some(patch) = device.patch() {
            self.common.snapshot.patches.insert_mut(patch.name.clone(), place);
            changes.push(Subject::patch(&patch.name).change(BridgeId::default()));
        }
        self.bridge.view_mut().put_port(number, Some(view), &mut changes);
        self.common.snapshot.ports.insert_mut(datapath_port, place);
        // The way out must exist before a table leads there, and the tables before a packet comes in.
        self.common.datapath.set_port(datapath_port, Arc::clone(&device), options.datapath);
        self.publish(&changes);
        self.common.datapath.start_receiving(datapath_port);
        if relearn {
            self.edit_macs(|macs| macs.flush_port(number));
            self.edit_groups(|groups| groups.remove_port(number.0, None));
        }
        let created = self.clock.now();
        let port = Port { datapath_port, device: Arc::clone(&device), desc: desc.clone(), created };
        self.bridge.ports.entry(number).or_insert(port).device = device;
        self.common.review_local(self.bridge, &self.bridge.ports[&number]);
        if is_new { self.announce_new(desc) } else { self.refresh_port(number) }
    }

    /// The datapath has let go of the device once it has [settled](crate::settle).
    pub fn remove_port(&mut self, number: PortNo) {
        self.leave_bond(number);
        let Some(port) = self.bridge.ports.remove(&number) else { return };
        let mut changes = Vec::new();
        self.common.forget_port(self.bridge, &port, &mut changes);
        self.common.links.remove((self.id(), number));
        self.bridge.view_mut().put_port(number, None, &mut changes);
        self.common.snapshot.ports.remove_mut(&port.datapath_port);
        if let Some(patch) = port.device.patch() {
            self.common.snapshot.patches.remove_mut(&patch.name);
        }
        self.publish(&changes);
        self.common.datapath.remove_port(port.datapath_port);
        self.forget_stations(number);
        self.edit_groups(|groups| groups.remove_port(number.0, None));
        self.remember_config(&port.desc.name, PortConfig::empty());
        self.announce(PortReason::Delete, port.desc);
    }

    /// Takes note of the present state of the link, as the device and its protocols see it.
    pub fn refresh_port(&mut self, number: PortNo) {
        let (Some(port), Some(view)) =
            (self.bridge.ports.get_mut(&number), self.bridge.view.ports.get(&number))
        else {
            return;
        };
        let is_healthy = self.common.is_healthy((self.bridge.view.id, number));
        let desc = describe(number, &*port.device, view.config, is_healthy, view.tree);
        self.common.links.review_tree(self.bridge.view.id);
        let old = std::mem::replace(&mut port.desc, desc.clone());
        self.edit_port(number, |view| view.live = desc.state.contains(PortState::LIVE));
        self.common.review_local(self.bridge, &self.bridge.ports[&number]);
        if let Some(&asked) = self.port_memory.configs.get(&desc.name) {
            self.remember_config(&desc.name, asked & desc.config);
        }
        // A port that is shut down is reported as such first, and its link after that.
        if old.state.contains(PortState::LIVE) && desc.config.contains(PortConfig::PORT_DOWN) {
            self.announce(
                PortReason::Modify,
                PortDesc { state: PortState::empty(), ..desc.clone() },
            );
        }
        if old != desc {
            self.review_bonds(number);
            self.announce(PortReason::Modify, desc);
        }
    }

    /// Changes what translation knows of a port.
    pub(crate) fn edit_port(&mut self, number: PortNo, edit: impl FnOnce(&mut PortView)) {
        let Some(old) = self.view.ports.get(&number) else { return };
        let (mut view, mut changes) = (old.clone(), Vec::new());
        edit(&mut view);
        if view != *old {
            self.bridge.view_mut().put_port(number, Some(view), &mut changes);
            self.publish(&changes);
        }
    }

    /// As in OVS, a port is added first and becomes live in a message of its own.
    fn announce_new(&mut self, port: PortDesc) {
        self.announce(
            PortReason::Add,
            PortDesc { state: port.state - PortState::LIVE, ..port.clone() },
        );
        if port.state.contains(PortState::LIVE) {
            self.bridge.notify(&Event::PortLive(PortStatus { reason: PortReason::Modify, port }));
        }
    }

    fn announce(&mut self, reason: PortReason, port: PortDesc) {
        self.bridge.notify(&Event::PortStatus(PortStatus { reason, port }));
    }

    /// The part of a port-mod that cannot be rolled back. A kernel device, which may take long to
    /// come up, is left for [`FlowTables::set_admin_states`].
    pub(super) fn finish_port_mod(&mut self, request: &PortMod) {
        if let Some(port) =
            self.port(request.port).filter(|_| request.mask.contains(PortConfig::PORT_DOWN))
        {
            let is_up = !request.config.contains(PortConfig::PORT_DOWN);
            let change =
                AdminChange { port: request.port, device: Arc::clone(&port.device), is_up };
            if port.device.link().ifindex.is_some() && !port.device.kind().starts_with("dummy") {
                return self.bridge.admin_changes.push(change);
            }
            change.apply();
        }
        self.refresh_port(request.port);
    }
}

/// A device that a port-mod brings up or down.
pub(super) struct AdminChange {
    port: PortNo,
    device: Arc<dyn Netdev>,
    is_up: bool,
}

impl AdminChange {
    fn apply(self) -> PortNo {
        if let Err(error) = self.device.set(Setting::AdminUp(self.is_up)) {
            tracing::warn!(target: "ofproto", "{}: port-mod: {error}", self.device.name());
        }
        self.port
    }
}

impl FlowTables {
    pub(super) async fn set_admin_states(&self) {
        let changes = self.with_bridge(|bridge| std::mem::take(&mut bridge.bridge.admin_changes));
        let Some(changes) = changes.ok().filter(|changes| !changes.is_empty()) else { return };
        let setting =
            spawn_blocking(|| Vec::from_iter(changes.into_iter().map(AdminChange::apply)));
        for port in rethrow(setting.await).unwrap_or_default() {
            _ = self.with_bridge(|bridge| bridge.refresh_port(port));
        }
    }
}

impl Transaction {
    pub(super) fn configure_port(&mut self, request: &PortMod) -> Result<(), Error> {
        let port = self.ports.get(&request.port).ok_or(Error::OFPPMFC_BAD_PORT)?;
        if request.mac != port.mac {
            return Err(Error::OFPPMFC_BAD_HW_ADDR);
        }
        if !request.advertise.is_empty() && request.advertise != port.advertised {
            return Err(Error::OFPPMFC_BAD_ADVERTISE);
        }
        Arc::make_mut(&mut self.view).modify_port(request, &mut self.invalidations);
        Ok(())
    }
}

fn describe(
    number: PortNo,
    device: &dyn Netdev,
    mut config: PortConfig,
    is_healthy: bool,
    tree: Option<Gate>,
) -> PortDesc {
    let link = device.link();
    config.set(PortConfig::PORT_DOWN, !link.admin_up);
    let current = match (link.speed, link.full_duplex) {
        (None, _) => PortFeatures::empty(),
        (Some(speed), full_duplex) => link_mode(speed, full_duplex) | PortFeatures::COPPER,
    };
    let state = match (link.admin_up && link.carrier, is_healthy) {
        (false, _) => PortState::LINK_DOWN,
        (true, false) => PortState::empty(),
        (true, true) => PortState::LIVE,
    };
    let tree_state = match tree.map(|(_, state)| state) {
        Some(State::Blocking) => PortState::STP_LEARN | PortState::STP_FORWARD,
        Some(State::Learning) => PortState::STP_LEARN,
        Some(State::Forwarding) => PortState::STP_FORWARD,
        _ => PortState::empty(),
    };
    PortDesc {
        number,
        mac: link.mac,
        name: device.name().to_owned(),
        config,
        state: state | tree_state,
        current,
        current_speed: link.speed.unwrap_or(0).saturating_mul(1000),
        ..PortDesc::default()
    }
}

fn link_mode(megabits: u32, full_duplex: bool) -> PortFeatures {
    match (megabits, full_duplex) {
        (10, false) => PortFeatures::HD_10MB,
        (10, true) => PortFeatures::FD_10MB,
        (100, false) => PortFeatures::HD_100MB,
        (100, true) => PortFeatures::FD_100MB,
        (1000, false) => PortFeatures::HD_1GB,
        (1000, true) => PortFeatures::FD_1GB,
        (10_000, _) => PortFeatures::FD_10GB,
        (40_000, _) => PortFeatures::FD_40GB,
        (100_000, _) => PortFeatures::FD_100GB,
        (1_000_000, _) => PortFeatures::FD_1TB,
        _ => PortFeatures::OTHER,
    }
}
