//! The status and counters in the Interface table.

use std::collections::BTreeMap;

use datapath::qos::{Policing, Rate};
use datapath::{PortStats, Stage};
use netdev::Netdev;
use ovsdb::{Client, Datum};

use crate::apply::Applier;
use crate::running::Interface;

pub fn write_interface(database: &mut Client, applier: &mut Applier, name: &str) {
    let Some(interface) = applier.running.interfaces.get(name) else { return };
    let Some((row, _)) = interface.config.rows else { return };
    let device = applier.interfaces.devices.get(name).map(|device| &**device);
    for (column, value) in columns(interface, device) {
        database.write("Interface", row, column, value);
    }
    match interface.attachment() {
        // From then on they are written with each round of statistics.
        Some(attachment) if attachment.reported_packets.is_some() => {}
        Some(_) => write_counters(database, applier, name),
        None => database.write("Interface", row, "statistics", Datum::default()),
    }
}

/// Writes a port's counters if they have moved or a tunnel's route has, and adds its drops to the switch's totals.
pub fn write_counters(database: &mut Client, applier: &mut Applier, name: &str) {
    let Applier { switch, running, interfaces, .. } = applier;
    let Some(interface) = running.interfaces.get_mut(name) else { return };
    let rows = interface.config.rows;
    let Some((attachment, device)) = interface.attachment_mut().zip(interfaces.devices.get(name))
    else {
        return;
    };
    interfaces.ports.drops.count(attachment.datapath_port);
    let stats = switch.borrow().datapath().port_stats(attachment.datapath_port);
    let dropped: u64 = Stage::ALL.into_iter().map(|stage| stats.dropped(stage)).sum();
    let packets = stats.rx.packets + stats.tx.packets + dropped;
    let egress = switch.borrow().tunnel_egress(attachment.bridge, attachment.number);
    let is_rerouted = std::mem::replace(&mut attachment.egress, egress) != attachment.egress;
    if (attachment.reported_packets.replace(packets) != Some(packets) || is_rerouted)
        && let Some((row, _)) = rows
    {
        database.write("Interface", row, "statistics", statistics(&stats, &**device));
        // It tells of frames that were too long, or found no buffer.
        database.write("Interface", row, "status", status(interface, Some(&**device)));
    }
}

fn status(interface: &Interface, device: Option<&dyn Netdev>) -> Datum {
    let mut facts = device.map(Netdev::status).unwrap_or_default();
    let Policing { bits, packets } = interface.config.port.datapath.policing;
    for (key, unit, rate) in
        [("ingress_policing", "kbit", bits), ("ingress_policing_kpkts", "kpkts", packets)]
    {
        let show = |Rate { per_second, burst }| {
            format!("{} {unit}/s, burst {} {unit}", per_second / 1000, burst / 1000)
        };
        facts.extend(rate.map(|rate| (key.to_owned(), show(rate))));
    }
    if let Some(egress) = interface.attachment().and_then(|it| it.egress.as_ref()) {
        let carrier = if egress.has_carrier { "up" } else { "down" };
        facts.insert("tunnel_egress_iface".to_owned(), egress.device.to_string());
        facts.insert("tunnel_egress_iface_carrier".to_owned(), carrier.to_owned());
    }
    let facts = facts.iter().map(|(key, value)| (key.as_str(), value.as_str()));
    Datum::map(facts.chain(interface.notes.pairs()))
}

fn columns(interface: &Interface, device: Option<&dyn Netdev>) -> [(&'static str, Datum); 11] {
    let link = interface.device().map(|device| device.link);
    let failure = interface.failure();
    let fault = interface.attachment().and_then(|it| it.fault.as_deref());
    let state = |is_up| if is_up { "up" } else { "down" };
    let duplex = |is_full| if is_full { "full" } else { "half" };
    [
        ("ofport", interface.attachment().map_or(-1, |it| i64::from(it.number.0)).into()),
        ("error", failure.or(fault).into()),
        ("status", status(interface, device)),
        ("admin_state", link.map(|link| state(link.admin_up)).into()),
        ("link_state", link.map(|link| state(link.carrier)).into()),
        ("link_resets", link.map(|_| interface.link_resets).into()),
        (
            "link_speed",
            link.and_then(|link| link.speed).map(|speed| u64::from(speed) * 1_000_000).into(),
        ),
        ("duplex", link.and_then(|link| link.speed.and(Some(duplex(link.full_duplex)))).into()),
        ("mtu", link.map(|link| link.mtu).into()),
        ("mac_in_use", link.map(|link| flow::text::Mac(link.mac).to_string()).into()),
        ("ifindex", link.map(|link| link.ifindex.unwrap_or(0)).into()),
    ]
}

fn statistics(stats: &PortStats, device: &dyn Netdev) -> Datum {
    let totals = [
        ("rx_packets", stats.rx.packets),
        ("rx_bytes", stats.rx.bytes),
        ("rx_dropped", stats.dropped(Stage::Receive)),
        ("tx_packets", stats.tx.packets),
        ("tx_bytes", stats.tx.bytes),
        ("tx_dropped", stats.dropped(Stage::Transmit)),
    ];
    let mut counters = BTreeMap::from(totals.map(|(key, count)| (key.to_owned(), count)));
    for (reason, count) in Stage::ALL.into_iter().flat_map(|stage| stats.drops(stage)) {
        *counters.entry(format!("drop_{}", reason.name())).or_default() += count;
    }
    Datum::map(counters.into_iter().chain(device.statistics()))
}
