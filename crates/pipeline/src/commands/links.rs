//! `bfd/*`, `cfm/*`, `lldp/*` and `autoattach/*`: the protocols that watch links.

use protocols::lldp;

use super::{Answer, Registry, bridge};
use crate::links::{Inlet, Place, Watch};
use crate::{Bridge, Switch};

/// How commands find a protocol's ports.
struct Kind {
    runs: fn(&Watch) -> bool,
    missing: &'static str,
}

const BFD: Kind = Kind { runs: |watch| watch.bfd.is_some(), missing: "no such bfd object" };
const CFM: Kind = Kind { runs: |watch| watch.cfm.is_some(), missing: "no such CFM object" };

pub(super) fn register(registry: &Registry) {
    const FORCING: &str = "[interface] normal|false|true";
    registry.add("bfd/show", "[interface]", 0..=1, |switch, args| {
        let now = switch.clock().now();
        show(switch, BFD, args, args.is_empty(), |watch| Some(watch.bfd.as_ref()?.0.show(now)))
    });
    registry.add("bfd/set-forwarding", FORCING, 1..=2, |switch, args| {
        force(switch, BFD, args, |watch, to| watch.bfd.iter_mut().for_each(|it| it.0.force(to)))
    });
    registry.add("cfm/show", "[interface]", 0..=1, |switch, args| {
        let now = switch.clock().now();
        show(switch, CFM, args, true, |watch| Some(watch.cfm.as_ref()?.0.show(now)))
    });
    registry.add("cfm/set-fault", FORCING, 1..=2, |switch, args| {
        force(switch, CFM, args, |watch, to| watch.cfm.iter_mut().for_each(|it| it.0.force(to)))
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
        show_agents(switch, args, |agent, inlet| agent.show_statistics(inlet.malformed()))
    });
}

/// The ports that run any protocol, by name.
fn watched(switch: &Switch) -> Vec<(&str, Place, &Watch)> {
    let ports = switch.bridges().flat_map(|bridge| {
        bridge.ports().filter_map(|port| {
            let place = (bridge.id(), port.desc.number);
            Some((port.desc.name.as_str(), place, switch.common.links.watch(place)?))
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
) -> Result<Vec<(&'a str, Place, &'a Watch)>, &'static str> {
    let mut found = watched(switch);
    found.retain(|(ours, _, watch)| name.is_none_or(|name| name == ours) && (kind.runs)(watch));
    if found.is_empty() && name.is_some() { Err(kind.missing) } else { Ok(found) }
}

fn show(
    switch: &mut Switch,
    kind: Kind,
    args: &[String],
    has_headings: bool,
    describe: impl Fn(&Watch) -> Option<String>,
) -> Answer {
    switch.serve_links();
    let describe = |(name, _, watch)| {
        let heading = if has_headings { format!("---- {name} ----\n") } else { String::new() };
        Some(heading + &describe(watch)?)
    };
    Ok(find(switch, kind, args.first())?.into_iter().filter_map(describe).collect())
}

fn force(
    switch: &mut Switch,
    kind: Kind,
    args: &[String],
    force: impl Fn(&mut Watch, Option<bool>),
) -> Answer {
    let forced = match args[args.len() - 1].to_ascii_lowercase().as_str() {
        "normal" => None,
        word => Some(word.parse().map_err(|_| "unknown fault string")?),
    };
    let found = find(switch, kind, args.first().filter(|_| args.len() == 2))?;
    for place in Vec::from_iter(found.into_iter().map(|(_, place, _)| place)) {
        switch.common.links.watch_mut(place).into_iter().for_each(|watch| force(watch, forced));
    }
    switch.serve_links();
    Ok("OK".to_owned())
}

fn show_agents(
    switch: &mut Switch,
    args: &[String],
    describe: impl Fn(&lldp::Agent, &Inlet) -> String,
) -> Answer {
    switch.serve_links();
    let only = args.first().map(|name| bridge(switch, name).map(Bridge::id)).transpose()?;
    let ports =
        watched(switch).into_iter().filter(|(_, place, _)| only.is_none_or(|id| id == place.0));
    let agents = ports.filter_map(|(.., watch)| watch.lldp.as_ref());
    Ok(agents.map(|(agent, inlet)| describe(agent, inlet)).collect())
}
