//! Describes the daemon, its bridges and its ports, for the console, the doctor and the metrics.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use agent::Agent;
use flow::text::Mac;
use inspect::network::{
    Bfd, Bond, Bridge, Controller, Daemon, Lacp, Member, Neighbour, Port, Status, Vlans,
};
use nix::unistd::{SysconfVar, sysconf};
use openflow::PortState;
use ovsdb::Database;
use protocols::tree;
use switch::bonds::Aggregate;
use switch::{Switch, VlanMode};

use crate::config::{BridgeConfig, Notes};
use crate::last_stop;
use crate::running::Interface;
use crate::vswitch::Vswitch;

pub static STARTED: LazyLock<(Instant, SystemTime)> =
    LazyLock::new(|| (Instant::now(), SystemTime::now()));

/// All but the metrics and their time.
pub fn describe(Vswitch { applier, database, .. }: &Vswitch) -> Status {
    let (switch, running) = (&*applier.switch.borrow(), &applier.running);
    let refused = running.refusals.iter().map(|(name, error)| Bridge {
        name: name.clone(),
        error: Some(error.clone()),
        ..Bridge::default()
    });
    let working = running.bridges.iter().filter_map(|(name, it)| {
        Some(bridge(switch.bridge(it.id)?, &it.config, applier.bridges.agent(name)?))
    });
    let mut bridges = Vec::from_iter(working.chain(refused));
    bridges.sort_by(|a, b| a.name.cmp(&b.name));
    let port = |(name, interface): (&String, _)| port(switch, database.replica(), name, interface);
    Status {
        daemon: daemon(),
        bridges,
        ports: running.interfaces.iter().map(port).collect(),
        ..Status::default()
    }
}

fn daemon() -> Daemon {
    Daemon {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        pid: std::process::id(),
        started: STARTED.1.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64(),
        resident_bytes: resident_bytes().unwrap_or(0),
        run_dir: runtime::dirs::run().to_string_lossy().into_owned(),
        last_run: last_stop::last_run(),
    }
}

fn resident_bytes() -> Option<u64> {
    let sizes = std::fs::read_to_string("/proc/self/statm").ok()?;
    let pages: u64 = sizes.split(' ').nth(1)?.parse().ok()?;
    Some(pages * u64::try_from(sysconf(SysconfVar::PAGE_SIZE).ok()??).ok()?)
}

fn bridge(bridge: &switch::Bridge, config: &BridgeConfig, agent: &Agent) -> Bridge {
    let view = bridge.view();
    Bridge {
        name: bridge.name().to_owned(),
        error: None,
        datapath_id: Some(format!("{:016x}", bridge.settings().datapath_id)),
        failed_open: bridge.has_failed_open(),
        rules: bridge.rule_count() as u64,
        groups: view.groups.size() as u64,
        meters: view.meters.size() as u64,
        macs: view.macs.size() as u64,
        mac_limit: bridge.settings().mac_limit as u64,
        controllers: controllers(config, agent),
        bonds: bridge.protocols().bonds.iter().map(|it| bond(bridge, it)).collect(),
        warnings: warnings([&config.notes]),
    }
}

fn warnings<const N: usize>(notes: [&Notes; N]) -> BTreeMap<String, String> {
    let all = notes.into_iter().flat_map(Notes::warnings);
    all.map(|(setting, state)| (setting.to_owned(), state.to_owned())).collect()
}

fn controllers(bridge: &BridgeConfig, agent: &Agent) -> Vec<Controller> {
    // Rows with the same target share a connection.
    let targets = BTreeSet::from_iter(bridge.controllers.iter().map(|it| &it.target));
    let describe = |target: &String| {
        let status = agent.status(target);
        let error = status.iter().flat_map(|it| &it.status).find(|it| it.0 == "last_error");
        Controller {
            target: target.clone(),
            connected: status.as_ref().is_some_and(|it| it.connected),
            role: status.as_ref().map_or("other", |it| it.role).to_owned(),
            error: error.map(|it| it.1.clone()),
        }
    };
    targets.into_iter().map(describe).collect()
}

fn bond(bridge: &switch::Bridge, aggregate: &Aggregate) -> Bond {
    let bond = aggregate.bond.as_ref().map(|(_, bond)| bond);
    let lacp = aggregate.lacp.as_ref().map(|(_, lacp)| lacp);
    let active = bond.and_then(|bond| bond.roles().active);
    let member = |port: &switch::Port| {
        let id = port.desc.number.0;
        Member {
            name: port.desc.name.clone(),
            enabled: match bond {
                Some(bond) => bond.enabled().any(|(member, _)| member == id),
                None => port.desc.state.contains(PortState::LIVE),
            },
            active: active == Some(id),
            lacp_current: lacp.map(|lacp| lacp.is_current(id)),
        }
    };
    Bond {
        name: aggregate.name.clone(),
        mode: aggregate.bond.as_ref().map(|(settings, _)| settings.mode.name().to_owned()),
        // The negotiation also counts as done for the first seconds, in which a partner is awaited.
        lacp: match lacp.map(|lacp| aggregate.members.keys().any(|it| lacp.is_current(it.0))) {
            None => Lacp::Off,
            Some(false) => Lacp::Configured,
            Some(true) => Lacp::Negotiated,
        },
        members: aggregate.members.keys().filter_map(|it| bridge.port(*it)).map(member).collect(),
    }
}

fn port(switch: &Switch, database: &Database, name: &str, interface: &Interface) -> Port {
    let (config, link) = (&interface.config, interface.device().map(|device| device.link));
    let row = database.named("Interface", name);
    let external_id = |key| Some(row?.map_str("external_ids", key)?.to_owned());
    let fault = interface.attachment().and_then(|it| it.fault.as_deref());
    let named_kind = row.map(|row| row.str("type")).unwrap_or_default();
    let mut port = Port {
        name: name.to_owned(),
        bridge: config.bridge.clone(),
        kind: config.kind.as_ref().map_or(named_kind, |kind| kind.name()).to_owned(),
        error: interface.failure().or(fault).map(str::to_owned),
        mac: link.map(|link| Mac(link.mac).to_string()),
        mtu: link.map(|link| link.mtu),
        speed: link.and_then(|link| link.speed),
        iface_id: external_id("iface-id"),
        attached_mac: external_id("attached-mac"),
        vlans: vlans(&config.port.vlans),
        bond: config.port.membership.as_ref().map(|it| it.port.clone()),
        options: config.options.0.clone(),
        warnings: warnings([&config.notes, &config.port_notes]),
        ..Port::default()
    };
    if let Some(place) = interface.attachment()
        && let Some(bridge) = switch.bridge(place.bridge)
    {
        add_links(&mut port, bridge, place.number);
    }
    port
}

/// Adds what only a port that is in its bridge has.
fn add_links(port: &mut Port, bridge: &switch::Bridge, number: flow::PortNo) {
    port.number = Some(number.0);
    port.up = bridge.port(number).is_some_and(|it| !it.desc.state.contains(PortState::LINK_DOWN));
    if let Some(view) = bridge.view().ports.get(&number) {
        port.peer = view.patch.as_ref().map(|patch| patch.peer.clone());
        port.remote = view.tunnel.as_ref().and(port.options.get("remote_ip")).cloned();
        port.blocked = view.stp.is_some_and(|(_, state)| state != tree::State::Forwarding);
    }
    let Some(monitor) = bridge.protocols().monitors.get(number) else { return };
    port.bfd = monitor.bfd.as_ref().map(|(session, _)| {
        let mut status = BTreeMap::from(session.status());
        let mut take = |key| status.remove(key).unwrap_or_default();
        Bfd {
            state: take("state"),
            forwarding: session.is_forwarding(),
            diagnostic: take("diagnostic"),
            flaps: take("flap_count").parse().unwrap_or(0),
        }
    });
    port.cfm_faults = (monitor.cfm.as_ref())
        .map(|(cfm, _)| cfm.status().faults.iter().map(|it| it.name().to_owned()).collect());
    let heard = monitor.lldp.iter().flat_map(|(agent, _)| agent.neighbours());
    port.neighbours =
        heard.map(|(chassis, port, name)| Neighbour { chassis, port, name }).collect();
}

fn vlans(vlans: &switch::Vlans) -> Vlans {
    let mode = match vlans.mode {
        VlanMode::Trunk => "trunk",
        VlanMode::Access => "access",
        VlanMode::NativeTagged => "native-tagged",
        VlanMode::NativeUntagged => "native-untagged",
        VlanMode::Dot1qTunnel => "dot1q-tunnel",
        VlanMode::Excluded => "none",
    };
    Vlans {
        mode: mode.to_owned(),
        tag: Some(vlans.tag)
            .filter(|_| !matches!(vlans.mode, VlanMode::Trunk | VlanMode::Excluded)),
        trunks: vlans.trunks.iter().copied().collect(),
    }
}
