//! Keeps the underlay in step with the bridges' ports and their addresses.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use datapath::Change;
use flow::PortNo;
use netdev::{Netdev, Tunnel};
use tokio::sync::Notify;
use tunnel::Prefix;

use super::monitor::Monitor;
use super::survey::Addresses;
use super::{Identity, Local, SharedPort, Topic, TunnelView, Underlay, UnderlaySettings};
use crate::switch::Common;
use crate::tag::Subject;
use crate::{Bridge, BridgeId, Port, Switch};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TunnelOptions {
    /// The same for all tunnels with one listener; see [`Switch::shared_port`].
    pub shared_port: datapath::Port,
    /// Then the host neither routes nor carries it.
    pub on_dummy_bridge: bool,
    /// Its outer packets must meet the host's firewall, as those of the kernel datapath do.
    pub obeys_firewall: bool,
}

#[derive(Default)]
pub(crate) struct Registry {
    pub(super) shared: BTreeMap<datapath::Port, SharedPort>,
    dummy_addresses: Addresses,
    host_addresses: Addresses,
    pub(super) monitor: Monitor,
    /// Notified when [`Common::needs_host`] may have changed.
    pub(super) changed: Rc<Notify>,
}

impl Registry {
    fn local(&self, bridge: &Bridge, port: &Port) -> Option<Local> {
        // The host's stack stands behind an internal port, but beside any other device.
        let is_internal = port.device.kind() == "internal";
        let known = if is_internal { &self.host_addresses } else { &self.dummy_addresses };
        let (addresses, link) = (known.get(port.device.name())?.clone(), port.device.link());
        Some(Local {
            name: port.device.name().into(),
            bridge: bridge.id(),
            bridge_name: bridge.name().into(),
            number: port.desc.number,
            mac: port.desc.mac,
            ifindex: link.ifindex.filter(|_| is_internal),
            mtu: is_internal.then(|| link.mtu.try_into().unwrap_or(u16::MAX)),
            addresses,
        })
    }
}

impl TunnelView {
    pub fn of(device: &dyn Netdev, options: TunnelOptions) -> Option<Arc<Self>> {
        let tunnel = Tunnel::of(device)?;
        let [received, sent] = tunnel.crossings.clone();
        Some(Arc::new(Self {
            config: tunnel.config(),
            options,
            sequence: tunnel.sequence.clone(),
            sent,
            received,
        }))
    }
}

impl Common {
    pub fn underlay(&mut self) -> &mut Underlay {
        Arc::make_mut(&mut self.snapshot.underlay)
    }

    /// Whether any tunnel's packets may be the host's concern.
    pub(super) fn needs_host(&self) -> bool {
        let mut shared = self.tunnels.shared.values();
        shared.any(|port| port.uses_host || self.snapshot.underlay.has_host_port())
    }

    /// Takes note of a port that was the tunnel `old` and is the tunnel `new`.
    pub fn replace_tunnel(
        &mut self,
        place: (BridgeId, PortNo),
        [old, new]: [Option<&Arc<TunnelView>>; 2],
        changes: &mut Vec<Change>,
    ) {
        if old == new {
            return;
        }
        changes.extend(
            [old, new].into_iter().flatten().map(|it| Topic::Remote(it.config.remote).change()),
        );
        let obeys =
            |it: Option<&Arc<TunnelView>>| it.is_some_and(|it| it.options.obeys_firewall).into();
        let (count, [less, more]) =
            (self.snapshot.underlay.firewalled_tunnels, [old, new].map::<_, usize>(obeys));
        self.underlay().firewalled_tunnels = count + more - less;
        if (count == 0) != (count + more == less) {
            changes.push(Topic::Listeners.change());
        }
        let routes = &self.snapshot.underlay.host_routes;
        new.and_then(|new| new.usual_query()).into_iter().for_each(|query| routes.pin(query));
        old.and_then(|old| old.usual_query()).into_iter().for_each(|query| routes.unpin(query));
        if let Some(old) = old {
            self.underlay().tunnels.remove_mut(&Identity::of(&old.config));
            if let Some(shared) = self.tunnels.shared.get_mut(&old.options.shared_port) {
                shared.users.entry(old.config.kind).and_modify(|count| *count -= 1);
                shared.users.retain(|_, count| *count > 0);
            }
        }
        if let Some(new) = new {
            self.underlay().tunnels.insert_mut(Identity::of(&new.config), place);
            self.share_port(new, changes);
            self.tunnels.monitor.has_new_tunnels = true;
        }
    }

    /// Takes note of a port that is new, or may have another Ethernet address.
    pub fn review_local(&mut self, bridge: &Bridge, port: &Port) {
        let local = self.tunnels.local(bridge, port);
        if self.snapshot.underlay.locals.get(&port.datapath_port) != local.as_ref() {
            let locals = Arc::make_mut(&mut self.underlay().locals);
            locals.remove(&port.datapath_port);
            locals.extend(local.map(|local| (port.datapath_port, local)));
            let of_port = [Subject::Port(port.desc.number), Subject::Flooding]
                .map(|it| it.change(bridge.id()));
            self.publish(&[&of_port[..], &[Topic::Routes.change()]].concat());
            self.tunnels.changed.notify_one();
        }
    }

    /// Forgets the tunnel, addresses, routes and neighbours of a port that is leaving.
    pub fn forget_port(&mut self, bridge: &Bridge, port: &Port, changes: &mut Vec<Change>) {
        let tunnel = bridge.view.ports.get(&port.desc.number).and_then(|view| view.tunnel.as_ref());
        self.replace_tunnel((bridge.id(), port.desc.number), [tunnel, None], changes);
        let name = port.device.name();
        self.tunnels.dummy_addresses.remove(name);
        if self.snapshot.underlay.locals.contains_key(&port.datapath_port) {
            let underlay = self.underlay();
            Arc::make_mut(&mut underlay.locals).remove(&port.datapath_port);
            Arc::make_mut(&mut underlay.routes).remove_device(name);
            changes.push(Topic::Routes.change());
        }
        let gone =
            self.snapshot.underlay.neighbours.remove_if(|neighbour| *neighbour.bridge == *name);
        changes.extend(gone.iter().map(|neighbour| Topic::Neighbour(neighbour).change()));
    }
}

impl Switch {
    pub fn underlay_settings(&self) -> UnderlaySettings {
        self.common.snapshot.underlay.settings
    }

    pub fn configure_underlay(&mut self, edit: impl FnOnce(&mut UnderlaySettings)) {
        edit(&mut self.common.underlay().settings);
        self.common.publish(&[Topic::Routes.change(), Topic::Listeners.change()]);
    }

    /// Gives a dummy port one more IP address.
    pub fn add_dummy_address(&mut self, port: &str, address: Prefix) {
        let addresses = self.common.tunnels.dummy_addresses.entry(port.to_owned()).or_default();
        addresses.retain(|known| known.address != address.address);
        addresses.push(address);
        self.review_locals();
    }

    pub(super) fn set_host_addresses(&mut self, addresses: Addresses) {
        if self.common.tunnels.host_addresses != addresses {
            self.common.tunnels.host_addresses = addresses;
            self.review_locals();
        }
    }

    fn review_locals(&mut self) {
        for bridge in self.bridges.values() {
            bridge.ports().for_each(|port| self.common.review_local(bridge, port));
        }
    }
}
