//! `stp/*` and `rstp/*`: spanning trees.

use protocols::tree::{self, Protocol};
use switch::{Bridge, Switch};

use crate::appctl::registry::{Answer, Registry, bridges_by_name};

pub(super) fn register(registry: &Registry) {
    for (protocol, show_name, tcn_name) in
        [(Protocol::Stp, "stp/show", "stp/tcn"), (Protocol::Rstp, "rstp/show", "rstp/tcn")]
    {
        registry
            .add(show_name, "[bridge]", 0..=1, move |switch, args| show(switch, protocol, args));
        registry.add(tcn_name, "[bridge]", 0..=1, move |switch, args| tcn(switch, protocol, args));
    }
}

/// The bridge that `args` name, or else all that run the protocol.
fn find<'a>(
    switch: &'a Switch,
    protocol: Protocol,
    args: &[String],
) -> Result<Vec<&'a Bridge>, &'static str> {
    let mut found = bridges_by_name(switch);
    found.retain(|bridge| {
        bridge.settings().tree.is_some_and(|tree| tree.protocol == protocol)
            && args.iter().all(|name| name == bridge.name())
    });
    match (found.is_empty() && !args.is_empty(), protocol) {
        (true, Protocol::Stp) => Err("no such stp object"),
        (true, Protocol::Rstp) => Err("No such RSTP object"),
        _ => Ok(found),
    }
}

fn show(switch: &mut Switch, protocol: Protocol, args: &[String]) -> Answer {
    switch.run_link_protocols();
    let describe = |bridge: &Bridge| {
        let machine = bridge.protocols().stp.machine()?;
        let ports = bridge.ports().map(|port| &port.desc).filter_map(|port| {
            Some((port.number.0, port.name.as_str(), machine.port(port.number.0)?))
        });
        let text = tree::show(&machine.report(), ports.collect());
        Some(format!("---- {} ----\n{text}", bridge.name()))
    };
    Ok(find(switch, protocol, args)?.into_iter().filter_map(describe).collect())
}

fn tcn(switch: &mut Switch, protocol: Protocol, args: &[String]) -> Answer {
    let now = switch.clock().now();
    for id in Vec::from_iter(find(switch, protocol, args)?.into_iter().map(Bridge::id)) {
        switch
            .bridge_mut(id)
            .iter_mut()
            .for_each(|it| it.protocols_mut().stp.force_topology_change(now));
    }
    switch.run_link_protocols();
    Ok("OK".to_owned())
}
