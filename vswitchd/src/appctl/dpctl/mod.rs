//! `dpctl/*`, `dpif/*` and `revalidator/*`: the datapath's ports, megaflows and drops.

mod detrace;
mod megaflows;

use std::collections::BTreeMap;

use datapath::Lookups;
use datapath::{PortStats, Stage};
use netdev::{Netdev, Tunnel};
use runtime::unixctl::Reply;
use serde_json::json;
use switch::{Bridge, Port, SharedSwitch, Switch};

use crate::appctl::datapath_ports::{datapath_ports, ingress_port};
use crate::appctl::registry::{
    Answer, Registry, bridge, bridges_by_name, check_datapath_name, datapath_name,
};

pub(super) fn register(registry: &Registry) {
    megaflows::register(registry);
    registry.add_async("ofproto/detrace", "UFID [pmd=PMD-ID]", 1..=2, detrace::run);
    registry.add_async("dpctl/del-flows", "[dp]", 0..=1, purge);
    registry.add_async("revalidator/purge", "", 0..=0, purge);
    registry.add_async("revalidator/wait", "", 0..=0, async |switch, _| {
        switch::sync(&switch).await;
        Ok(String::new())
    });
    registry.add_async("dpctl/show", "[-s] [dp]", 0..=2, show_datapath);
    registry.add_async("dpif/show", "", 0..=0, show_bridges);
    registry.add("dpif/show-drops", "[bridge]", 0..=1, show_drops);
    registry
        .add("dpctl/dump-dps", "", 0..=0, |switch, _| Ok(format!("{}\n", datapath_name(switch))));
    registry.add("dpif/dump-dps", "", 0..=0, |switch, _| {
        let kind = datapath_name(switch).split('@').next().unwrap_or_default();
        Ok(bridges_by_name(switch)
            .iter()
            .map(|bridge| format!("{kind}@{}\n", bridge.name()))
            .collect())
    });
    registry.add("ofproto/list", "", 0..=0, |switch, _| {
        Ok(bridges_by_name(switch).iter().map(|bridge| format!("{}\n", bridge.name())).collect())
    });
}

async fn purge(switch: SharedSwitch, args: Vec<String>) -> Answer {
    args.iter().try_for_each(|word| check_datapath_name(word))?;
    let purged = switch.borrow().datapath().purge();
    purged.await;
    Ok(String::new())
}

/// The hits, the misses and the megaflows of all threads. Each offloaded packet is one more hit.
async fn totals(switch: &SharedSwitch) -> (u64, u64, usize) {
    let reports = switch.borrow().datapath().reports();
    let lookups = switch.borrow().datapath().lookups();
    let offloaded = crate::metrics::offloaded(&switch.borrow());
    let in_kernel = offloaded.await.map_or(0, |it| it.traffic.packets);
    let Lookups { hits, misses } = lookups.await;
    (in_kernel + hits, misses, reports.await.iter().map(|report| report.flows).sum())
}

async fn show_bridges(switch: SharedSwitch, _: Vec<String>) -> Result<Reply, String> {
    let (hit, missed, _) = totals(&switch).await;
    let switch = switch.borrow();
    let name = datapath_name(&switch);
    let (mut text, mut bridges) = (format!("{name}: hit:{hit} missed:{missed}\n"), json!({}));
    for bridge in bridges_by_name(&switch) {
        text += &format!("  {}:\n", bridge.name());
        bridges[bridge.name()] = json!({});
        let mut ports: Vec<_> = bridge.ports().collect();
        ports.sort_by_key(|port| port.device.name());
        for port @ Port { device, desc, .. } in ports {
            let (name, kind, options) = (device.name(), device.kind(), options(&**device));
            let number = if device.patch().is_some() {
                "none".to_owned()
            } else {
                ingress_port(bridge, port).to_string()
            };
            let pairs = Vec::from_iter(options.iter().map(|(key, value)| format!("{key}={value}")));
            let colon = if pairs.is_empty() { "" } else { ": " };
            text += &format!(
                "    {name} {}/{number}: ({kind}{colon}{})\n",
                desc.number.0,
                pairs.join(", ")
            );
            // OVS gives these numbers as strings.
            let object = &mut bridges[bridge.name()][name];
            *object = json!({"ofport": desc.number.0.to_string(), "port_no": number, "type": kind.name()});
            if !options.is_empty() {
                object["config"] = json!(options);
            }
        }
    }
    let stats = json!({"hit": hit.to_string(), "missed": missed.to_string()});
    Ok(Reply { text, json: Some(json!({name: {"bridges": bridges, "stats": stats}})) })
}

fn options(device: &dyn Netdev) -> BTreeMap<&'static str, String> {
    if let Some(tunnel) = Tunnel::of(device) {
        return tunnel.config().describe();
    }
    if let Some(patch) = device.patch() {
        return [("peer", patch.peer.clone())].into();
    }
    if device.kind() != netdev::PortType::DummyPmd {
        return BTreeMap::new();
    }
    // A dummy always has the queues that were asked for.
    let (rx, tx) = (device.rx_queues(), device.tx_queues());
    let queues = [
        ("configured_rx_queues", rx),
        ("configured_tx_queues", tx),
        ("requested_rx_queues", rx),
        ("requested_tx_queues", tx),
    ];
    queues.map(|(key, count)| (key, count.to_string())).into()
}

async fn show_datapath(switch: SharedSwitch, mut args: Vec<String>) -> Answer {
    let with_counters =
        args.extract_if(.., |word| word == "-s" || word == "--statistics").count() > 0;
    args.iter().try_for_each(|word| check_datapath_name(word))?;
    let (hit, missed, flows) = totals(&switch).await;
    let switch = switch.borrow();
    let mut text = format!(
        "{}:\n  lookups: hit:{hit} missed:{missed} lost:0\n  flows: {flows}\n",
        datapath_name(&switch)
    );
    for (datapath_port, device) in datapath_ports(&switch) {
        text += &format!("  port {datapath_port}: {} ({})\n", device.name(), device.kind());
        if with_counters {
            let stats = switch.datapath().port_stats(datapath_port);
            let (rx, tx, lost) = (
                stats.rx,
                stats.tx,
                [Stage::Receive, Stage::Transmit].map(|stage| stats.dropped(stage)),
            );
            text += &format!(
                "    RX packets:{} errors:? dropped:{} overruns:? frame:?\n",
                rx.packets, lost[0]
            );
            text += &format!(
                "    TX packets:{} errors:? dropped:{} aborted:? carrier:?\n",
                tx.packets, lost[1]
            );
            text +=
                &format!("    collisions:?\n    RX bytes:{}  TX bytes:{}\n", rx.bytes, tx.bytes);
        }
    }
    Ok(text)
}

fn show_drops(switch: &mut Switch, args: &[String]) -> Answer {
    let bridges = args
        .first()
        .map_or(Ok(bridges_by_name(switch)), |name| bridge(switch, name).map(|one| vec![one]))?;
    let ports = bridges
        .into_iter()
        .flat_map(Bridge::ports)
        .map(|port| (port.device.name(), port.datapath_port));
    let portless = args.is_empty().then_some(("(no port)", 0));
    let shared =
        switch.underlay().shared_ports().map(|(number, shared)| (shared.sockets.name(), number));
    Ok(ports
        .chain(shared.filter(|_| args.is_empty()))
        .chain(portless)
        .map(|(name, number)| describe_drops(name, &switch.datapath().port_stats(number)))
        .collect())
}

fn describe_drops(port: &str, stats: &PortStats) -> String {
    let lines = Stage::ALL.into_iter().flat_map(|stage| {
        stats.drops(stage).map(move |(reason, count)| {
            format!("{port}: {} {} {count} ({reason})\n", stage.name(), reason.name())
        })
    });
    lines.collect()
}
