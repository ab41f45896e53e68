//! The datapath's ports, by number and by name.

use std::collections::BTreeMap;

use flow::{Key, slot};
use netdev::Netdev;
use odp::PortNames;
use switch::{Bridge, Port, Switch};

/// The ports that packets really pass through, with those that tunnels share.
pub(super) fn datapath_ports(switch: &Switch) -> BTreeMap<megaflow::Port, &dyn Netdev> {
    let own = switch
        .bridges()
        .flat_map(Bridge::ports)
        .filter(|port| port.device.shared_counters().is_none());
    let shared = switch
        .underlay()
        .shared_ports()
        .map(|(number, shared)| (number, &*shared.sockets as &dyn Netdev));
    own.map(|port| (port.datapath_port, &*port.device)).chain(shared).collect()
}

/// The datapath port that the packets of one of a bridge's ports come in on.
pub(super) fn ingress_port(bridge: &Bridge, port: &Port) -> megaflow::Port {
    let tunnel = bridge.view().ports.get(&port.desc.number).and_then(|view| view.tunnel.as_ref());
    tunnel.map_or(port.datapath_port, |tunnel| tunnel.options.shared_port)
}

pub(super) fn port_names(switch: &Switch) -> PortNames {
    datapath_ports(switch)
        .into_iter()
        .map(|(number, device)| (number, device.name().to_owned()))
        .collect()
}

/// Takes the input port by name too, and hides what is behind more tags than the datapath parses.
pub(super) fn parse_datapath_flow(switch: &Switch, flow: &str) -> Result<Key, String> {
    if !flow.split(',').next().is_some_and(|first| first.contains('(') && !first.contains("=(")) {
        return Err(format!("syntax error at {flow}"));
    }
    let numbered = port_names(switch).iter().fold(flow.to_owned(), |flow, (number, name)| {
        flow.replace(&format!("in_port({name})"), &format!("in_port({number})"))
    });
    let key = odp::parse_key(flow).or_else(|_| odp::parse_key(&numbered))?;
    if switch.datapath().settings().vlan_limit > 1 || key.get(slot::VLAN[1]) == 0 {
        return Ok(key);
    }
    let mut seen = Key::ZERO;
    for slot in [slot::IN_PORT, slot::RECIRC_ID, slot::ETH_DST, slot::ETH_SRC, slot::VLAN[0]] {
        seen.set(slot, key.get(slot));
    }
    seen.set(slot::ETH_TYPE, key.get(slot::VLAN[1]) >> 16);
    Ok(seen)
}
