//! The datapath ports that the name of a bridge or of a port stands for.

use std::collections::BTreeSet;

use flow::PortNo;
use netdev::Netdev;
use switch::{Bridge, Port, Switch};

use super::datapath_ports::ingress_port;
use crate::appctl::registry::bridges_by_name;

/// By name, so that it can follow ports that come and go.
pub(super) enum Scope {
    All,
    Bridge(String),
    Port(String),
}

/// A datapath port.
pub(super) struct ScopedPort {
    pub name: String,
    pub port: megaflow::Port,
    /// [`PortNo::NONE`] for one that tunnels share.
    pub number: PortNo,
}

impl Scope {
    /// A bridge goes before its local port, unless `is_port`.
    pub fn named(switch: &Switch, name: &str, is_port: bool) -> Result<Self, String> {
        let port = switch.bridges().flat_map(Bridge::ports).find(|it| it.device.name() == name);
        let is_shared =
            switch.underlay().shared_ports().any(|(_, shared)| shared.sockets.name() == name);
        match port {
            _ if !is_port && switch.bridge_named(name).is_some() => Ok(Self::Bridge(name.into())),
            Some(port) if port.device.patch().is_some() => Err(format!(
                "{name} is a patch port, which packets cross within one lookup; name the port that they come in on, or any"
            )),
            None if !is_shared && name == "any" => Ok(Self::All),
            None if !is_shared => Err(format!("{name}: no such bridge or port")),
            _ => Ok(Self::Port(name.into())),
        }
    }

    pub fn ports(&self, switch: &Switch) -> Vec<ScopedPort> {
        let covers = |bridge: &Bridge, port: &Port| match self {
            Self::All => true,
            Self::Bridge(name) => name == bridge.name(),
            Self::Port(name) => name == port.device.name(),
        };
        let (mut ports, mut ingress_ports) = (Vec::new(), BTreeSet::new());
        for bridge in bridges_by_name(switch) {
            for port in bridge.ports().filter(|port| covers(bridge, port)) {
                let (name, number) = (port.device.name().to_owned(), port.desc.number);
                ports.push(ScopedPort { name, port: port.datapath_port, number });
                ingress_ports.insert(ingress_port(bridge, port));
            }
        }
        for (port, shared) in switch.underlay().shared_ports() {
            let name = shared.sockets.name();
            if ingress_ports.contains(&port) || matches!(self, Self::Port(wanted) if wanted == name)
            {
                ports.push(ScopedPort { name: name.to_owned(), port, number: PortNo::NONE });
            }
        }
        if let Self::All = self {
            ports.push(ScopedPort {
                name: "(no port)".into(),
                port: 0,
                number: PortNo::CONTROLLER,
            });
        }
        ports
    }
}
