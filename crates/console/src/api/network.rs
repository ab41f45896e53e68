//! The answers that come from the monitor's last look at the switch, at most a second ago.

use std::collections::{BTreeMap, HashMap};

use inspect::drops::PortDrops;
use inspect::network::{Bridge, Daemon, Port, Status};
use inspect::problems::Problem;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Answer, Shared};
use crate::events::Change;
use crate::history::Sample;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Nothing {}

#[derive(Serialize, JsonSchema)]
pub struct ConsoleStatus {
    /// The machine's name.
    host: String,
    allows_changes: bool,
    /// Why the daemon cannot be reached. The rest is then what was last seen.
    outage: Option<String>,
    daemon: Daemon,
    /// In seconds.
    uptime: f64,
    bridges: usize,
    ports: usize,
    rules: u64,
    connections: u64,
}

pub async fn status(console: Shared, _: Nothing) -> Answer<ConsoleStatus> {
    let (snapshot, outage) = console.monitor.last_seen();
    let Status { daemon, uptime, bridges, ports, metrics } = &*snapshot.status;
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    Ok(ConsoleStatus {
        host: host.trim_end().to_owned(),
        allows_changes: console.allows_changes,
        outage,
        daemon: daemon.clone(),
        uptime: *uptime,
        bridges: bridges.len(),
        ports: ports.len(),
        rules: bridges.iter().map(|bridge| bridge.rules).sum(),
        connections: metrics.connections,
    })
}

pub async fn problems(console: Shared, _: Nothing) -> Answer<Vec<Problem>> {
    Ok(console.monitor.snapshot()?.problems.clone())
}

/// The oldest come first.
#[derive(Serialize, JsonSchema)]
pub struct History {
    samples: Vec<Sample>,
    changes: Vec<Change>,
}

pub async fn history(console: Shared, _: Nothing) -> Answer<History> {
    let (samples, changes) = console.monitor.history();
    Ok(History { samples, changes })
}

pub async fn bridges(console: Shared, _: Nothing) -> Answer<Vec<Bridge>> {
    Ok(console.monitor.snapshot()?.status.bridges.clone())
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PortsQuery {
    bridge: Option<String>,
    name: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct PortReport {
    #[serde(flatten)]
    port: Port,
    /// None unless the port is in its bridge.
    statistics: Option<Statistics>,
}

#[derive(Serialize, JsonSchema)]
struct Statistics {
    rx: Direction,
    tx: Direction,
    /// By reason.
    drops: BTreeMap<String, u64>,
    /// In packets a second.
    drop_rate: f64,
}

/// Rates are for one second, and the mean of the last three.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Traffic")]
struct Direction {
    packets: u64,
    bytes: u64,
    packet_rate: f64,
    bit_rate: f64,
}

pub async fn ports(console: Shared, query: PortsQuery) -> Answer<Vec<PortReport>> {
    let snapshot = console.monitor.snapshot()?;
    let counters = snapshot.status.metrics.ports().map(|(_, port)| (&port.name, port));
    let counters = HashMap::<_, _>::from_iter(counters);
    let rates = HashMap::<_, _>::from_iter(snapshot.activity.ports.iter().map(|it| (&it.name, it)));
    let statistics = |name| {
        let (counters, rates) = (counters.get(name)?, rates.get(name)?);
        let [rx, tx] =
            [(counters.rx, rates.rx), (counters.tx, rates.tx)].map(|(total, rate)| Direction {
                packets: total.packets,
                bytes: total.bytes,
                packet_rate: rate.packets,
                bit_rate: rate.bits,
            });
        Some(Statistics {
            rx,
            tx,
            drops: counters.drops.iter().cloned().collect(),
            drop_rate: rates.drops,
        })
    };
    let is_wanted = |port: &&Port| {
        query.bridge.iter().all(|it| *it == port.bridge)
            && query.name.iter().all(|it| *it == port.name)
    };
    let ports = snapshot.status.ports.iter().filter(is_wanted);
    Ok(ports
        .map(|port| PortReport { port: port.clone(), statistics: statistics(&port.name) })
        .collect())
}

/// What a bridge is connected to, other than hosts.
#[derive(Serialize, JsonSchema)]
pub struct Link {
    kind: LinkKind,
    bridge: String,
    /// None for a controller.
    port: Option<String>,
    /// The other patch port, the bond, the tunnel's far end, the controller or the neighbour.
    to: String,
    up: bool,
}

/// A patch link is listed from both of its ends, and a bond once for each member.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum LinkKind {
    Patch,
    Bond,
    Tunnel,
    Controller,
    Lldp,
}

pub async fn links(console: Shared, _: Nothing) -> Answer<Vec<Link>> {
    let status = &console.monitor.snapshot()?.status;
    let mut links = Vec::new();
    let mut add = |kind, bridge: &String, port: Option<&String>, to: &String, up| {
        links.push(Link { kind, bridge: bridge.clone(), port: port.cloned(), to: to.clone(), up });
    };
    for bridge in &status.bridges {
        for it in &bridge.controllers {
            add(LinkKind::Controller, &bridge.name, None, &it.target, it.connected);
        }
    }
    for (bridge, bond) in status.bonds() {
        for member in &bond.members {
            add(LinkKind::Bond, &bridge.name, Some(&member.name), &bond.name, member.enabled);
        }
    }
    for port in &status.ports {
        let mut add = |kind, to, up| add(kind, &port.bridge, Some(&port.name), to, up);
        if let Some(peer) = &port.peer {
            add(LinkKind::Patch, peer, status.are_patched(&port.name, peer));
        }
        if let Some(remote) = &port.remote {
            add(LinkKind::Tunnel, remote, port.up && port.bfd.iter().all(|bfd| bfd.forwarding));
        }
        for it in &port.neighbours {
            add(LinkKind::Lldp, it.name.as_ref().unwrap_or(&it.chassis), port.up);
        }
    }
    Ok(links)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DropsQuery {
    /// A bridge or a port. Without it, all are listed.
    name: Option<String>,
}

/// This one is asked of the daemon.
pub async fn drops(console: Shared, query: DropsQuery) -> Answer<Vec<PortDrops>> {
    let mut ports = console.client.drops(query.name.as_deref()).await?;
    let reasons = &console.monitor.last_seen().0.status.metrics.drops;
    for count in ports.iter_mut().flat_map(|port| &mut port.drops) {
        let reason = reasons.iter().find(|it| it.reason == count.reason);
        count.meaning = reason.map(|it| it.meaning.clone()).unwrap_or_default();
    }
    Ok(ports)
}
