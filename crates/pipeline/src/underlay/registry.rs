//! Keeps the underlay in step with the bridges' ports and their addresses.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use datapath::{Change, PortSettings};
use flow::PortNo;
use netdev::{Carrier, Netdev, Tunnel};
use tokio::sync::Notify;
use tunnel::{Config, Kind, Listener, Prefix};

use super::{Identity, Local, Topic, TunnelView, Underlay, UnderlaySettings};
use crate::switch::Common;
use crate::tag::Subject;
use crate::{Bridge, BridgeId, Port, Switch};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TunnelOptions {
    /// The same for all tunnels with one listener; see [`Switch::shared_port`].
    pub shared_port: datapath::Port,
    /// Then the host neither routes nor carries it.
    pub on_dummy_bridge: bool,
}

/// The datapath port of all tunnels with one protocol and UDP port.
pub struct SharedPort {
    pub listener: Listener,
    pub carrier: Arc<Carrier>,
    /// How many tunnels of each type use it.
    pub users: BTreeMap<Kind, usize>,
    uses_host: bool,
}

#[derive(Default)]
pub(crate) struct Registry {
    shared: BTreeMap<datapath::Port, SharedPort>,
    dummy_addresses: BTreeMap<String, Vec<Prefix>>,
    host_addresses: BTreeMap<String, Vec<Prefix>>,
    /// Notified when [`Self::uses_host`] may have changed.
    pub(super) changed: Rc<Notify>,
}

impl Registry {
    pub fn uses_host(&self) -> bool {
        self.shared.values().any(|port| port.uses_host)
    }

    fn local(&self, bridge: &Bridge, port: &Port) -> Option<Local> {
        // The host's stack stands behind an internal port, but beside any other device.
        let is_internal = port.device.kind() == "internal";
        let known = if is_internal { &self.host_addresses } else { &self.dummy_addresses };
        let addresses = known.get(port.device.name())?.clone();
        Some(Local {
            name: port.device.name().into(),
            bridge: bridge.id(),
            bridge_name: bridge.name().into(),
            number: port.desc.number,
            mac: port.desc.mac,
            mtu: is_internal.then(|| port.device.link().mtu.try_into().unwrap_or(u16::MAX)),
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
        }
    }

    fn share_port(&mut self, tunnel: &TunnelView, changes: &mut Vec<Change>) {
        let (Config { kind, listener, .. }, number) = (&tunnel.config, tunnel.options.shared_port);
        let uses_host = !tunnel.options.on_dummy_bridge;
        if self.tunnels.shared.get(&number).is_none_or(|shared| uses_host && !shared.uses_host) {
            let name = kind.shared_name(listener.port);
            let carrier = Arc::new(Carrier::new(name.clone(), kind.name(), *listener, uses_host));
            if let Some(error) = &carrier.failure {
                tracing::warn!(target: "tunnel", "{name}: cannot receive through the host's stack ({error})");
            }
            self.datapath.set_port(number, carrier.clone(), PortSettings::default());
            self.datapath.start_receiving(number);
            self.underlay().shared.insert(number, *listener);
            changes.extend([
                Topic::Listeners.change(),
                Subject::Stray(number).change(BridgeId::default()),
            ]);
            let users =
                self.tunnels.shared.remove(&number).map(|old| old.users).unwrap_or_default();
            self.tunnels
                .shared
                .insert(number, SharedPort { listener: *listener, carrier, users, uses_host });
            self.tunnels.changed.notify_one();
        }
        if let Some(shared) = self.tunnels.shared.get_mut(&number) {
            *shared.users.entry(*kind).or_default() += 1;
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
    pub fn shared_ports(&self) -> impl Iterator<Item = (datapath::Port, &SharedPort)> {
        self.common.tunnels.shared.iter().map(|(number, port)| (*number, port))
    }

    /// The datapath port that the tunnel at `place` is to share, if it exists yet. Fails if another
    /// tunnel would take its packets.
    pub fn shared_port(
        &self,
        config: &Config,
        place: Option<(BridgeId, PortNo)>,
    ) -> Result<Option<datapath::Port>, String> {
        let twin = self.common.snapshot.underlay.tunnels.get(&Identity::of(config));
        if let Some(&(bridge, number)) = twin.filter(|twin| Some(**twin) != place) {
            let twin = self.bridge(bridge).and_then(|bridge| bridge.port(number));
            let name = twin.map_or("another port", |port| port.device.name());
            return Err(format!("File exists: {name} has the same type, addresses and key"));
        }
        match self.shared_ports().find(|(_, shared)| shared.listener.port == config.listener.port) {
            Some((_, shared)) if shared.listener != config.listener => Err(format!(
                "UDP port {} is taken by {}",
                config.listener.port,
                shared.carrier.name()
            )),
            found => Ok(found.map(|(number, _)| number)),
        }
    }

    /// Closes the shared ports that no tunnel uses, and says whether there were any.
    pub fn close_unused_shared_ports(&mut self) -> bool {
        let common = &mut self.common;
        let unused = common.tunnels.shared.extract_if(.., |_, shared| shared.users.is_empty());
        let numbers: Vec<_> = unused.map(|(number, _)| number).collect();
        for number in &numbers {
            common.underlay().shared.remove(number);
            common.publish(&[Topic::Listeners.change()]);
            common.datapath.remove_port(*number);
            common.tunnels.changed.notify_one();
        }
        !numbers.is_empty()
    }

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

    /// Reads the host's addresses now, if tunnels need them, rather than once the switch [runs](crate::run).
    pub fn follow_host(&mut self) {
        if self.common.tunnels.uses_host() {
            self.review_host();
        }
    }

    /// Reads the host's addresses, and its routes to the endpoints in use.
    pub(crate) fn review_host(&mut self) {
        self.common.tunnels.host_addresses = netdev::host_addresses();
        self.review_locals();
        let changes = self.common.snapshot.underlay.host_routes.review(self.clock().now());
        if !changes.is_empty() {
            self.datapath().invalidate(&changes);
        }
    }

    fn review_locals(&mut self) {
        for bridge in self.bridges.values() {
            bridge.ports().for_each(|port| self.common.review_local(bridge, port));
        }
    }
}
