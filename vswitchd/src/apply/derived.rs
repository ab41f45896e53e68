//! The settings of a bridge that depend on its ports: MTU, address, in-band control and mirrors.

use std::collections::BTreeSet;
use std::mem;
use std::net::{IpAddr, SocketAddrV4};

use netdev::Setting;
use ovsdb::Database;
use switch::{InBandSettings, SharedSwitch};

use super::kernel::Request;
use super::links::{Links, may_follow_mtu};
use crate::running::{Interface, Running, StaleStatus};

const DEFAULT_MTU: u32 = 1500;

/// Gives the internal ports the smallest MTU of the others, if that has changed.
pub fn follow_smallest_mtu(links: &mut Links, name: &str) {
    let Some(bridge) = links.running.bridges.get_mut(name) else { return };
    let smallest = bridge.port_links.smallest_mtu();
    if mem::replace(&mut bridge.followed_mtu, smallest) != smallest {
        for follower in bridge.mtu_followers.clone() {
            if may_follow_mtu(links.devices, &follower) {
                links.set(&follower, Setting::Mtu(smallest.unwrap_or(DEFAULT_MTU)));
            }
        }
    }
}

/// Gives the local port and the fake bridges the address that is configured, or else the lowest of
/// the other ports'. Returns the datapath ID, which is made from that unless it is configured too.
pub fn choose_address(links: &mut Links, name: &str) -> Option<u64> {
    let bridge = links.running.bridges.get(name)?;
    let configured = bridge.config.mac.or_else(|| links.running.interfaces.get(name)?.config.mac);
    let mac @ [a, b, c, d, e, f] =
        configured.or(bridge.port_links.lowest_address()).unwrap_or(bridge.config.fallback_mac());
    let id = bridge.config.datapath_id.unwrap_or(u64::from_be_bytes([0, 0, a, b, c, d, e, f]));
    for port in bridge.mac_followers.clone().iter().map(String::as_str).chain([name]) {
        links.set(port, Setting::Mac(mac));
    }
    Some(id)
}

/// Lets the local port reach the controllers and `managers` whatever the tables say, and gives it
/// the IP address that a controller's row asks for.
pub fn configure_in_band(links: &mut Links, name: &str, managers: &BTreeSet<SocketAddrV4>) {
    let local = links.running.interfaces.get(name).and_then(Interface::device);
    let Some((bridge, local)) = links.running.bridges.get_mut(name).zip(local) else { return };
    let config = &bridge.config.in_band;
    let index = local.link.ifindex.filter(|_| !local.is_in_memory());
    let wanted = index.zip(config.local);
    let old = mem::replace(&mut bridge.local_address, wanted);
    if index.is_some() && old != wanted {
        let request = Request::Address { old: old.map(|it| it.1), new: config.local };
        links.devices.queue_request(name, request);
    }

    let mut settings =
        InBandSettings { mac: local.link.mac, queue: config.queue, ..InBandSettings::default() };
    if config.is_enabled {
        settings.remotes = &config.controllers | managers;
    }
    for remote in &settings.remotes {
        let route = netdev::host_route((*remote.ip()).into(), None, 0);
        if let Some(IpAddr::V4(gateway)) = route.and_then(|route| route.gateway) {
            settings.gateways.insert(gateway);
        }
    }
    if let Some(mut tables) = links.switch.borrow_mut().bridge_mut(bridge.id) {
        tables.view_mut().set_in_band(settings);
    }
}

/// Applies the mirrors, whose Port rows stand for the numbers that their interfaces have now, and
/// the flow exporters.
pub fn configure_monitoring(
    running: &mut Running,
    switch: &SharedSwitch,
    database: &Database,
    name: &str,
) {
    let Some(bridge) = running.bridges.get(name) else { return };
    let numbers = |port| {
        let port = database.row("Port", port);
        let rows = port.into_iter().flat_map(|port| database.children(port, "interfaces"));
        let attached = rows.filter_map(|row| running.interfaces.get(row.str("name"))?.attachment());
        attached.filter(|it| it.bridge == bridge.id).map(|it| it.number).collect()
    };
    let mirrors: Vec<_> = bridge.config.mirrors.iter().map(|it| it.settings(numbers)).collect();
    if let Some(mut tables) = switch.borrow_mut().bridge_mut(bridge.id) {
        tables.view_mut().set_mirrors(&mirrors);
        if let Err(error) = tables.set_exports(&bridge.config.exports) {
            tracing::error!(target: "bridge", "bridge {name}: cannot start flow export: {error}");
        }
    }
    running.pending.status.insert(StaleStatus::Mirrors(name.to_owned()));
}
