//! Adds, changes and removes a bridge's ports, and runs the protocols on their links.

mod admin;
mod run_protocols;

use std::sync::Arc;

use datapath::PortSettings;
use flow::PortNo;
use journal::Recorder;
use netdev::{Netdev, Setting};
use openflow::{PortConfig, PortDesc, PortReason, PortState, PortStatus};
use pipeline::BridgeId;
use pipeline::punt::PuntFilter;
use pipeline::snapshot::PortView;
use pipeline::snooping::SnoopingOptions;
use pipeline::tag::Subject;
use pipeline::underlay::TunnelOptions;
use pipeline::vlan::Vlans;

pub(crate) use admin::AdminChange;

use crate::bonds::Membership;
use crate::event::{Event, Listeners};
use crate::link_protocols::{LinkProtocols, LinkSettings};
use crate::port::{Port, Ports, describe};
use crate::underlay::{Underlay, tunnel_view};
use crate::view::ViewMut;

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

/// A bridge's ports, with what a change to them touches. Every change is in force when its method returns.
pub struct PortsMut<'a> {
    pub(crate) ports: &'a mut Ports,
    pub(crate) protocols: &'a mut LinkProtocols,
    pub(crate) view: ViewMut<'a>,
    pub(crate) underlay: &'a mut Underlay,
    pub(crate) journal: &'a mut Recorder,
    pub(crate) listeners: &'a mut Listeners,
    pub(crate) datapath_id: u64,
}

impl PortsMut<'_> {
    /// Adds a port, or changes its device or options. Its counters carry on.
    ///
    /// The order matters. The port's protocols are set first, so that a port in a bond or a spanning
    /// tree is closed from its first packet. The threads get the device before the snapshot that leads
    /// to it, and poll it only once they have that snapshot. Controllers hear of it last.
    pub fn set_port(
        &mut self,
        number: PortNo,
        datapath_port: megaflow::Port,
        device: Arc<dyn Netdev>,
        options: PortOptions,
    ) {
        if self.ports.get(&number).is_some_and(|port| port.datapath_port != datapath_port) {
            self.remove_port(number);
        }
        let bond = self.set_membership(number, options.membership);
        let old = self.view.ports.get(&number);
        let is_new = old.is_none();
        let relearn = old.is_some_and(|old| old.vlans != options.vlans || old.bond != bond);
        let config = old.map_or_else(|| self.remembered_config(&*device), |old| old.config);
        let (place, now, mut stp) = ((self.view.id, number), self.view.now(), None);
        let punt_filter =
            PuntFilter::edited(old.and_then(|it| it.punt_filter.as_ref()), |filter| {
                let LinkSettings { bfd, cfm, lldp, tree } = options.links;
                stp = self.protocols.stp.configure_port(number, tree, now, filter);
                self.protocols.monitors.configure(number, (bfd, cfm, lldp), now, filter);
            });
        let desc = describe(number, &*device, config, self.protocols.is_healthy(number), stp);
        let view = PortView {
            number,
            datapath_port,
            config,
            live: desc.state.contains(PortState::LIVE),
            carries_marks: device.carries_marks(),
            protected: options.protected,
            vlans: options.vlans,
            bond,
            snooping: options.snooping,
            qos: options.datapath.qos.clone(),
            patch: device.patch().cloned(),
            tunnel: tunnel_view(&*device, options.tunnel),
            punt_filter,
            stp,
        };
        let tunnels = [old.and_then(|old| old.tunnel.as_ref()), view.tunnel.as_ref()];
        let mut changes = self.underlay.replace_tunnel(place, tunnels).stage(self.view.dataplane);
        changes.push(Subject::UnusedPort(datapath_port).change(BridgeId::default()));
        let snapshot = &mut self.view.dataplane.snapshot;
        if let Some(patch) = device.patch() {
            snapshot.patches.insert_mut(patch.name.clone(), place);
            changes.push(Subject::patch(&patch.name).change(BridgeId::default()));
        }
        snapshot.ports.insert_mut(datapath_port, place);
        self.view.draft().put_port(number, Some(view), &mut changes);

        self.view.dataplane.datapath.set_port(datapath_port, Arc::clone(&device), options.datapath);
        self.view.publish(&changes);
        self.view.dataplane.datapath.start_receiving(datapath_port);

        if relearn {
            self.view.edit_macs(|macs| macs.flush_port(number));
            self.edit_multicast(|groups| groups.remove_port(number.0, None));
        }
        let new =
            Port { datapath_port, device: Arc::clone(&device), desc: desc.clone(), created: now };
        let port = self.ports.entry(number).or_insert(new);
        port.device = device;
        self.underlay.review_port(&self.view, port).apply(self.view.dataplane);
        if is_new { self.announce_new(desc) } else { self.refresh_port(number) }
    }

    /// What controllers had set for a new port under the last process.
    fn remembered_config(&self, device: &dyn Netdev) -> PortConfig {
        let config = self.journal.ports.config(device.name());
        // A kernel device remembers for itself, and somebody may have brought it up since.
        if config.contains(PortConfig::PORT_DOWN) && device.link().ifindex.is_none() {
            _ = device.set(Setting::AdminUp(false));
        }
        config - PortConfig::PORT_DOWN
    }

    /// The datapath has let go of the device once it has [settled](crate::settle).
    pub fn remove_port(&mut self, number: PortNo) {
        self.set_membership(number, None);
        let Some(port) = self.ports.remove(&number) else { return };
        self.protocols.monitors.remove(number);
        self.protocols.stp.remove_port(number);
        let mut changes = self.unlist(&port);
        self.view.draft().put_port(number, None, &mut changes);
        self.view.publish(&changes);
        self.view.dataplane.datapath.remove_port(port.datapath_port);
        self.view.forget_stations(number);
        self.edit_multicast(|groups| groups.remove_port(number.0, None));
        self.journal.remember_config(&port.desc.name, PortConfig::empty());
        self.announce(PortReason::Delete, port.desc);
    }

    /// Takes a port out of the parts of the next snapshot that all bridges share.
    pub(crate) fn unlist(&mut self, port: &Port) -> Vec<megaflow::Change> {
        let snapshot = &mut self.view.dataplane.snapshot;
        snapshot.ports.remove_mut(&port.datapath_port);
        if let Some(patch) = port.device.patch() {
            snapshot.patches.remove_mut(&patch.name);
        }
        self.underlay.remove_port(&self.view, port).stage(self.view.dataplane)
    }

    /// Takes note of the present state of the link, as the device and its protocols see it.
    pub fn refresh_port(&mut self, number: PortNo) {
        let Some((port, view)) = self.ports.get_mut(&number).zip(self.view.ports.get(&number))
        else {
            return;
        };
        self.view.dataplane.datapath.refresh_port(port.datapath_port);
        let is_healthy = self.protocols.is_healthy(number);
        let desc = describe(number, &*port.device, view.config, is_healthy, view.stp);
        self.protocols.stp.note_change();
        let old = std::mem::replace(&mut port.desc, desc.clone());
        self.view.edit_port(number, |view| view.live = desc.state.contains(PortState::LIVE));
        self.underlay.review_port(&self.view, port).apply(self.view.dataplane);
        self.journal
            .remember_config(&desc.name, self.journal.ports.config(&desc.name) & desc.config);
        // A port that is shut down is reported as such first, and its link after that.
        if old.state.contains(PortState::LIVE) && desc.config.contains(PortConfig::PORT_DOWN) {
            self.announce(
                PortReason::Modify,
                PortDesc { state: PortState::empty(), ..desc.clone() },
            );
        }
        if old != desc {
            self.protocols.bonds.note_link_change(number);
            self.announce(PortReason::Modify, desc);
        }
    }

    /// Has the journal keep the number by which rules know a port, and the last number that was chosen.
    pub fn remember_number(&mut self, name: &str, number: PortNo, last_chosen: u16) {
        self.journal.remember_number(name, number, last_chosen);
    }

    /// For a port that is no longer configured, rather than just absent.
    pub fn forget_port(&mut self, name: &str) {
        self.journal.forget_port(name);
    }

    /// As in OVS, a port is added first and becomes live in a message of its own.
    fn announce_new(&mut self, port: PortDesc) {
        self.announce(
            PortReason::Add,
            PortDesc { state: port.state - PortState::LIVE, ..port.clone() },
        );
        if port.state.contains(PortState::LIVE) {
            self.listeners
                .notify(&Event::PortLive(PortStatus { reason: PortReason::Modify, port }));
        }
    }

    fn announce(&mut self, reason: PortReason, port: PortDesc) {
        self.listeners.notify(&Event::PortStatus(PortStatus { reason, port }));
    }
}
