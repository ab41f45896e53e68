//! `bfd/*`, `cfm/*`, `lldp/*` and `autoattach/*`: the protocols that monitor links.

use flow::PortNo;
use protocols::lldp;
use switch::monitors::Monitor;
use switch::{Bridge, BridgeId, PuntQueue, Switch};

use crate::appctl::registry::{Answer, Registry, bridge};

type Place = (BridgeId, PortNo);

/// How commands find a protocol's ports.
struct Kind {
    runs: fn(&Monitor) -> bool,
    missing: &'static str,
}

const BFD: Kind = Kind { runs: |monitor| monitor.bfd.is_some(), missing: "no such bfd object" };
const CFM: Kind = Kind { runs: |monitor| monitor.cfm.is_some(), missing: "no such CFM object" };

pub(super) fn register(registry: &Registry) {
    const FORCING: &str = "[interface] normal|false|true";
    registry.add("bfd/show", "[interface]", 0..=1, |switch, args| {
        let now = switch.clock().now();
        show(switch, BFD, args, args.is_empty(), |monitor| Some(monitor.bfd.as_ref()?.0.show(now)))
    });
    registry.add("bfd/set-forwarding", FORCING, 1..=2, |switch, args| {
        force(switch, BFD, args, |monitor, to| monitor.bfd.iter_mut().for_each(|it| it.0.force(to)))
    });
    registry.add("cfm/show", "[interface]", 0..=1, |switch, args| {
        let now = switch.clock().now();
        show(switch, CFM, args, true, |monitor| Some(monitor.cfm.as_ref()?.0.show(now)))
    });
    registry.add("cfm/set-fault", FORCING, 1..=2, |switch, args| {
        force(switch, CFM, args, |monitor, to| monitor.cfm.iter_mut().for_each(|it| it.0.force(to)))
    });
    registry.add("lldp/show", "[bridge]", 0..=1, |switch, args| {
        let now = switch.clock().now();
        show_agents(switch, args, |agent, _| agent.show_neighbours(now))
    });
    registry.add("autoattach/status", "[bridge]", 0..=1, |switch, args| {
        show_agents(switch, args, |agent, _| agent.show_servers())
    });
    registry.add("autoattach/show-isid", "[bridge]", 0..=1, |switch, args| {
        show_agents(switch, args, |agent, _| agent.show_mappings())
    });
    registry.add("autoattach/statistics", "[bridge]", 0..=1, |switch, args| {
        show_agents(switch, args, |agent, queue| agent.show_statistics(queue.malformed()))
    });
}

/// The ports that run any protocol, by name.
fn monitored(switch: &Switch) -> Vec<(&str, Place, &Monitor)> {
    let ports = switch.bridges().flat_map(|bridge| {
        bridge.ports().filter_map(|port| {
            let place = (bridge.id(), port.desc.number);
            Some((port.desc.name.as_str(), place, bridge.protocols().monitors.get(place.1)?))
        })
    });
    let mut ports: Vec<_> = ports.collect();
    ports.sort_by_key(|port| port.0);
    ports
}

/// The interface that `name` gives, or else all that run the protocol.
fn find<'a>(
    switch: &'a Switch,
    kind: Kind,
    name: Option<&String>,
) -> Result<Vec<(&'a str, Place, &'a Monitor)>, &'static str> {
    let mut found = monitored(switch);
    found.retain(|(ours, _, monitor)| name.is_none_or(|name| name == ours) && (kind.runs)(monitor));
    if found.is_empty() && name.is_some() { Err(kind.missing) } else { Ok(found) }
}

fn show(
    switch: &mut Switch,
    kind: Kind,
    args: &[String],
    has_headings: bool,
    describe: impl Fn(&Monitor) -> Option<String>,
) -> Answer {
    switch.run_link_protocols();
    let describe = |(name, _, monitor)| {
        let heading = if has_headings { format!("---- {name} ----\n") } else { String::new() };
        Some(heading + &describe(monitor)?)
    };
    Ok(find(switch, kind, args.first())?.into_iter().filter_map(describe).collect())
}

fn force(
    switch: &mut Switch,
    kind: Kind,
    args: &[String],
    force: impl Fn(&mut Monitor, Option<bool>),
) -> Answer {
    let forced = match args[args.len() - 1].to_ascii_lowercase().as_str() {
        "normal" => None,
        word => Some(word.parse().map_err(|_| "unknown fault string")?),
    };
    let found = find(switch, kind, args.first().filter(|_| args.len() == 2))?;
    for (bridge, port) in Vec::from_iter(found.into_iter().map(|(_, place, _)| place)) {
        let Some(mut bridge) = switch.bridge_mut(bridge) else { continue };
        bridge.protocols_mut().monitors.get_mut(port).into_iter().for_each(|it| force(it, forced));
    }
    switch.run_link_protocols();
    Ok("OK".to_owned())
}

fn show_agents(
    switch: &mut Switch,
    args: &[String],
    describe: impl Fn(&lldp::Agent, &PuntQueue) -> String,
) -> Answer {
    switch.run_link_protocols();
    let only = args.first().map(|name| bridge(switch, name).map(Bridge::id)).transpose()?;
    let ports =
        monitored(switch).into_iter().filter(|(_, place, _)| only.is_none_or(|id| id == place.0));
    let agents = ports.filter_map(|(.., monitor)| monitor.lldp.as_ref());
    Ok(agents.map(|(agent, queue)| describe(agent, queue)).collect())
}
