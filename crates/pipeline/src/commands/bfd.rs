//! `bfd/*`: the sessions that watch links.

use super::{Answer, Registry};
use crate::Switch;
use crate::links::Place;

pub(super) fn register(registry: &Registry) {
    registry.add("bfd/show", "[interface]", 0..=1, show);
    registry.add("bfd/set-forwarding", "[interface] normal|false|true", 1..=2, set_forwarding);
}

/// The interface that `name` gives, or else all that have a session.
fn sessions(switch: &Switch, name: Option<&String>) -> Result<Vec<(String, Place)>, String> {
    let ports = switch.bridges().flat_map(|bridge| {
        bridge.ports().map(|port| (port.desc.name.clone(), (bridge.id(), port.desc.number)))
    });
    let mut found: Vec<_> = ports
        .filter(|(ours, _)| name.is_none_or(|name| name == ours))
        .filter(|(_, place)| switch.common.links.bfd(*place).is_some())
        .collect();
    found.sort();
    if found.is_empty() && name.is_some() {
        Err("no such bfd object".to_owned())
    } else {
        Ok(found)
    }
}

fn show(switch: &mut Switch, args: &[String]) -> Answer {
    switch.serve_links();
    let describe = |(name, place)| {
        let heading = if args.is_empty() { format!("---- {name} ----\n") } else { String::new() };
        Some(heading + &switch.common.links.bfd(place)?.show(switch.clock().now()))
    };
    Ok(sessions(switch, args.first())?.into_iter().filter_map(describe).collect())
}

fn set_forwarding(switch: &mut Switch, args: &[String]) -> Answer {
    let forced = match args[args.len() - 1].to_ascii_lowercase().as_str() {
        "normal" => None,
        word => Some(word.parse().map_err(|_| "unknown fault string")?),
    };
    for (_, place) in sessions(switch, args.first().filter(|_| args.len() == 2))? {
        switch.common.links.bfd_mut(place).into_iter().for_each(|session| session.force(forced));
    }
    switch.serve_links();
    Ok("OK".to_owned())
}
