//! Tunnels, and the network that carries them: addresses, routes, neighbours and the host's policies.
//!
//! [`Underlay`] owns all of that, with the view that translation has of it. Each of its methods
//! returns the [`Edits`] that put a change in force.

mod edits;
pub(crate) mod host_monitor;
pub(crate) mod host_query;
pub(crate) mod neighbours;
mod shared_ports;
mod upgrade;

use std::sync::Arc;

use flow::PortNo;
use megaflow::Millis;
use netdev::host::Subject as HostSubject;
use netdev::{Error, Netdev, PortType, Tunnel};
use pipeline::BridgeId;
use pipeline::snapshot::BridgeView;
use pipeline::tag::Subject;
use pipeline::underlay::host_routes::HostRoutes;
use pipeline::underlay::{
    HostPolicy, Identity, Local, Topic, TunnelOptions, TunnelView, UnderlaySettings, UnderlayView,
};
use takeover::Descriptors;
use tunnel::{Prefix, Routes, SourcePorts};

pub use edits::Edits;
use host_monitor::HostMonitor;
use host_query::{Addresses, HostAnswers};
pub use shared_ports::SharedPort;
use shared_ports::SharedPorts;

use crate::notifier::Notifier;
use crate::port::Port;

pub struct Underlay {
    view: Arc<UnderlayView>,
    shared: SharedPorts,
    /// By port name: those that commands have given dummy ports, and those of the host's devices.
    dummy_addresses: Addresses,
    host_addresses: Addresses,
    pub(crate) host: HostMonitor,
    /// Notified when [`Self::needs_host`] may have changed.
    pub(crate) need_changed: Notifier,
}

/// What translation is to know of `device`, if it is a tunnel.
pub(crate) fn tunnel_view(device: &dyn Netdev, options: TunnelOptions) -> Option<Arc<TunnelView>> {
    let tunnel = Tunnel::of(device)?;
    let [received, sent] = tunnel.shared_counters.clone();
    Some(Arc::new(TunnelView {
        config: tunnel.config(),
        options,
        sequence: tunnel.sequence.clone(),
        sent,
        received,
    }))
}

impl Underlay {
    pub(crate) fn new(descriptors: Descriptors) -> Self {
        let host = HostMonitor::default();
        let host_routes = Arc::new(HostRoutes::new(host.work.waker()));
        Self {
            view: Arc::new(UnderlayView { host_routes, ..UnderlayView::default() }),
            shared: SharedPorts::new(descriptors),
            dummy_addresses: Addresses::new(),
            host_addresses: Addresses::new(),
            host,
            need_changed: Notifier::default(),
        }
    }

    pub fn view(&self) -> &Arc<UnderlayView> {
        &self.view
    }

    /// Changes the view, and adds the result to `edits`.
    fn edit_view<R>(&mut self, edits: &mut Edits, edit: impl FnOnce(&mut UnderlayView) -> R) -> R {
        edits.view = None;
        let result = edit(Arc::make_mut(&mut self.view));
        edits.view = Some(Arc::clone(&self.view));
        result
    }

    /// A change that bears on how every tunnel's packets come and go.
    fn edit_all(&mut self, edit: impl FnOnce(&mut UnderlayView)) -> Edits {
        let changes = vec![Topic::Routes.change(), Topic::Listeners.change()];
        let mut edits = Edits { changes, ..Edits::default() };
        self.edit_view(&mut edits, edit);
        edits
    }

    pub fn configure(&mut self, edit: impl FnOnce(&mut UnderlaySettings)) -> Edits {
        self.edit_all(|view| edit(&mut view.settings))
    }

    /// Sets the range of the UDP source ports. After an error the range stays as it was.
    pub fn set_source_ports(&mut self, range: SourcePorts) -> Result<Edits, Error> {
        self.shared.open_senders(range)?;
        Ok(self.configure(|settings| settings.source_ports = range))
    }

    /// Changes the switch's own routes. `edit` says whether it has.
    pub fn edit_routes(&mut self, edit: impl FnOnce(&mut Routes) -> bool) -> Option<Edits> {
        let mut edits = Edits { changes: vec![Topic::Routes.change()], ..Edits::default() };
        self.edit_view(&mut edits, |view| edit(Arc::make_mut(&mut view.routes))).then_some(edits)
    }

    /// Whether any tunnel's packets may be the host's concern.
    pub(crate) fn needs_host(&self) -> bool {
        self.shared.iter().any(|(_, port)| port.uses_host || self.view.has_host_port())
    }

    /// Takes note of a port that was the tunnel `old` and is the tunnel `new`.
    pub(crate) fn replace_tunnel(
        &mut self,
        place: (BridgeId, PortNo),
        [old, new]: [Option<&Arc<TunnelView>>; 2],
    ) -> Edits {
        let mut edits = Edits::default();
        if old == new {
            return edits;
        }
        let both = [old, new].into_iter().flatten();
        edits.changes.extend(both.map(|it| Topic::Remote(it.config.remote).change()));
        let routes = &self.view.host_routes;
        new.and_then(|new| new.usual_query()).into_iter().for_each(|query| routes.pin(query));
        old.and_then(|old| old.usual_query()).into_iter().for_each(|query| routes.unpin(query));
        let (firewalled, listeners) = (self.view.firewalled_tunnels > 0, self.view.shared.len());
        self.edit_view(&mut edits, |view| {
            if let Some(old) = old {
                view.tunnels.remove_mut(&Identity::of(&old.config));
                view.firewalled_tunnels -= usize::from(old.options.obeys_firewall);
            }
            if let Some(new) = new {
                view.tunnels.insert_mut(Identity::of(&new.config), place);
                view.firewalled_tunnels += usize::from(new.options.obeys_firewall);
                view.shared.entry(new.options.shared_port).or_insert(new.config.listener);
            }
        });
        if (firewalled, listeners) != (self.view.firewalled_tunnels > 0, self.view.shared.len()) {
            edits.changes.push(Topic::Listeners.change());
        }
        old.into_iter().for_each(|old| self.shared.remove_user(old));
        if let Some(new) = new {
            self.shared.add_user(new, self.view.settings.source_ports, &mut edits);
            self.host.has_new_tunnels = true;
            self.need_changed.notify();
        }
        edits
    }

    pub fn shared_ports(&self) -> impl Iterator<Item = (megaflow::Port, &SharedPort)> {
        self.shared.iter()
    }

    /// Closes the shared ports that no tunnel uses, if there are any.
    pub(crate) fn close_unused_shared_ports(&mut self) -> Option<Edits> {
        let unused = Some(self.shared.remove_unused()).filter(|unused| !unused.is_empty())?;
        let mut edits = Edits { changes: vec![Topic::Listeners.change()], ..Edits::default() };
        self.edit_view(&mut edits, |view| view.shared.retain(|port, _| !unused.contains(port)));
        self.need_changed.notify();
        Some(Edits { detached: unused, ..edits })
    }

    /// Tries again for the sockets that a shared port lacks, and says why it still does.
    pub(crate) fn check_shared_port(&mut self, port: megaflow::Port) -> (Edits, Result<(), Error>) {
        let mut edits = Edits::default();
        let result = self.shared.retry(port, self.view.settings.source_ports, &mut edits);
        (edits, result)
    }

    /// The port as an end of tunnels, if it has IP addresses.
    fn local(&self, bridge: &BridgeView, port: &Port) -> Option<Local> {
        // The host's stack stands behind an internal port, but beside any other device.
        let is_internal = port.device.kind() == PortType::Internal;
        let known = if is_internal { &self.host_addresses } else { &self.dummy_addresses };
        let (addresses, link) = (known.get(port.device.name())?.clone(), port.device.link());
        Some(Local {
            name: port.device.name().into(),
            bridge: bridge.id,
            bridge_name: Arc::clone(&bridge.name),
            number: port.desc.number,
            mac: port.desc.mac,
            ifindex: link.ifindex.filter(|_| is_internal),
            mtu: is_internal.then(|| link.mtu.try_into().unwrap_or(u16::MAX)),
            addresses,
        })
    }

    /// Takes note of a port that is new, or may have other addresses.
    pub(crate) fn review_port(&mut self, bridge: &BridgeView, port: &Port) -> Edits {
        let (local, mut edits) = (self.local(bridge, port), Edits::default());
        if self.view.locals.get(&port.datapath_port) != local.as_ref() {
            self.edit_view(&mut edits, |view| {
                let locals = Arc::make_mut(&mut view.locals);
                locals.remove(&port.datapath_port);
                locals.extend(local.map(|local| (port.datapath_port, local)));
            });
            let of_port = [Subject::Port(port.desc.number), Subject::Flooding];
            edits.changes.extend(of_port.map(|subject| subject.change(bridge.id)));
            edits.changes.push(Topic::Routes.change());
            self.need_changed.notify();
        }
        edits
    }

    /// Forgets the tunnel, addresses, routes and neighbours of a port that is leaving.
    pub(crate) fn remove_port(&mut self, bridge: &BridgeView, port: &Port) -> Edits {
        let tunnel = bridge.ports.get(&port.desc.number).and_then(|view| view.tunnel.as_ref());
        let mut edits = self.replace_tunnel((bridge.id, port.desc.number), [tunnel, None]);
        let name = port.device.name();
        self.dummy_addresses.remove(name);
        if self.view.locals.contains_key(&port.datapath_port) {
            self.edit_view(&mut edits, |view| {
                Arc::make_mut(&mut view.locals).remove(&port.datapath_port);
                Arc::make_mut(&mut view.routes).remove_device(name);
            });
            edits.changes.push(Topic::Routes.change());
        }
        let gone = self.view.neighbours.remove_if(|neighbour| *neighbour.bridge == *name);
        edits.changes.extend(gone.iter().map(|neighbour| Topic::Neighbour(neighbour).change()));
        edits
    }

    /// Every port must be [reviewed](Self::review_port) afterwards.
    pub(crate) fn add_dummy_address(&mut self, port: &str, address: Prefix) {
        let addresses = self.dummy_addresses.entry(port.to_owned()).or_default();
        addresses.retain(|known| known.address != address.address);
        addresses.push(address);
    }

    /// Says whether they have changed, in which case every port must be [reviewed](Self::review_port).
    pub(crate) fn set_host_addresses(&mut self, addresses: Addresses) -> bool {
        std::mem::replace(&mut self.host_addresses, addresses) != self.host_addresses
    }

    fn set_policy(&mut self, policy: HostPolicy) -> Edits {
        let policy = HostPolicy { is_known: self.host.is_known(), ..policy };
        match policy == self.view.policy {
            true => Edits::default(),
            false => self.edit_all(|view| view.policy = policy),
        }
    }

    /// Takes note of whether the host's notifications on `subject` could be subscribed to.
    pub(crate) fn note_subscription(
        &mut self,
        subject: HostSubject,
        failure: Option<&std::io::Error>,
    ) -> Edits {
        self.host.note_subscription(subject, failure);
        self.set_policy(self.view.policy.clone())
    }

    /// Also returns the host's addresses, if they were asked for. They must be taken after the edits:
    /// a port with a new address must not carry a tunnel before the policy is in force.
    pub(crate) fn take_answers(&mut self, answers: HostAnswers) -> (Edits, Option<Addresses>) {
        let (policy, addresses, changes) = self.host.take_answers(answers, &self.view);
        let mut edits = self.set_policy(policy);
        edits.changes.extend(changes);
        (edits, addresses)
    }

    /// Has what could not be read asked for again, and forgets idle routes.
    pub(crate) fn tick(&mut self, now: Millis) -> Edits {
        self.host.retry(&self.view);
        Edits { changes: self.view.host_routes.age(now), ..Edits::default() }
    }

    /// For when no tunnel needs the host any more.
    pub(crate) fn forget_host(&mut self) -> Edits {
        self.host.forget();
        self.view.host_routes.clear();
        self.set_policy(HostPolicy::default())
    }
}
