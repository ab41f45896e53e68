//! What translation knows of tunnels, and of the network that carries them.

mod host_routes;
mod monitor;
mod registry;
mod shared_ports;
mod survey;
mod upkeep;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::IpAddr;
use std::sync::Arc;

use datapath::{Change, Tag};
use flow::PortNo;
use netdev::host::RouteQuery;
use netdev::{Crossings, Mac};
use rpds::HashTrieMapSync;
use tunnel::{
    Choice, Config, Inherited, Listener, Lobby, Neighbour, Neighbours, PacketMode, Prefix, Route,
    Routes, Sequence, SourcePorts,
};

use host_routes::HostRoutes;
use monitor::HostPolicy;
pub use monitor::follow_host;
pub(crate) use monitor::read_addresses;
pub(crate) use registry::Registry;
pub use registry::TunnelOptions;
pub use shared_ports::SharedPort;
pub(crate) use survey::off_thread;
pub(crate) use upkeep::run;

use crate::BridgeId;

#[derive(Clone, Default)]
pub(crate) struct Underlay {
    pub tunnels: HashTrieMapSync<Identity, (BridgeId, PortNo)>,
    /// The datapath ports that tunnels share.
    pub shared: BTreeMap<datapath::Port, Listener>,
    /// The ports that have IP addresses, where tunnels start and end.
    pub locals: Arc<BTreeMap<datapath::Port, Local>>,
    pub routes: Arc<Routes>,
    pub settings: UnderlaySettings,
    pub neighbours: Arc<Neighbours>,
    pub lobby: Arc<Lobby>,
    pub host_routes: Arc<HostRoutes>,
    pub policy: HostPolicy,
    /// How many tunnels [obey the host's firewall](TunnelOptions::obeys_firewall).
    pub firewalled_tunnels: usize,
}

impl Underlay {
    /// The switch's own route to `remote`, with the port that it leads to.
    pub fn own_route(&self, remote: IpAddr, mark: u32) -> Option<(datapath::Port, Route)> {
        let added = self.routes.lookup(remote, mark).and_then(|route| {
            let (port, _) = self.locals.iter().find(|(_, local)| local.name == route.device)?;
            Some((*port, route.clone()))
        });
        let connected = self.connected_routes().filter(|(_, route)| route.prefix.contains(remote));
        // Of equal prefixes the last wins.
        connected.filter(|_| mark == 0).chain(added).max_by_key(|(_, route)| route.prefix.len)
    }

    /// The routes to the networks of dummy ports. Those of other ports are the host's.
    pub fn connected_routes(&self) -> impl Iterator<Item = (datapath::Port, Route)> {
        self.locals.iter().filter(|(_, local)| local.is_dummy()).flat_map(|(port, local)| {
            local.addresses.iter().map(|own| {
                let (prefix, device) = (own.network(), Arc::clone(&local.name));
                (*port, Route { prefix, mark: 0, device, gateway: None, source: own.address })
            })
        })
    }

    /// The Ethernet address of a next hop. One that the host has been told goes before any answer.
    pub fn resolve(&self, local: &Local, neighbour: &Neighbour) -> Option<Mac> {
        let fixed =
            local.ifindex.and_then(|it| self.policy.neighbours.get(&(it, neighbour.address)));
        fixed.copied().or_else(|| self.neighbours.resolve(neighbour))
    }

    /// Whether a tunnel could go natively past a firewall that it must obey.
    pub fn may_bypass_firewall(&self) -> bool {
        self.firewalled_tunnels > 0 && self.settings.native && self.has_host_port()
    }

    /// Whether the host has an address on a bridge.
    pub fn has_host_port(&self) -> bool {
        self.locals.values().any(|local| !local.is_dummy())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnderlaySettings {
    /// Whether an underlay bridge carries the tunnels that are routed through it.
    pub native: bool,
    /// Whether the host's routes can lead to an underlay bridge.
    pub follows_host: bool,
    pub source_ports: SourcePorts,
}

impl Default for UnderlaySettings {
    fn default() -> Self {
        Self { native: true, follows_host: true, source_ports: SourcePorts::default() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Local {
    pub name: Arc<str>,
    pub bridge: BridgeId,
    pub bridge_name: Arc<str>,
    pub number: PortNo,
    pub mac: Mac,
    /// A dummy port has neither, and takes packets of any length.
    pub ifindex: Option<u32>,
    pub mtu: Option<u16>,
    pub addresses: Vec<Prefix>,
}

impl Local {
    /// Whether the host's stack is not behind it.
    pub fn is_dummy(&self) -> bool {
        self.ifindex.is_none()
    }

    pub fn has(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|prefix| prefix.address == address)
    }

    /// Its address on the network of `peer`.
    pub fn facing(&self, peer: IpAddr) -> Option<IpAddr> {
        self.addresses.iter().find(|prefix| prefix.contains(peer)).map(|prefix| prefix.address)
    }

    pub fn neighbour(&self, address: IpAddr) -> Neighbour {
        Neighbour { address, bridge: Arc::clone(&self.bridge_name) }
    }
}

/// A tunnel port as the tables see it.
#[derive(Debug)]
pub(crate) struct TunnelView {
    pub config: Config,
    pub options: TunnelOptions,
    pub sequence: Sequence,
    pub sent: Arc<Crossings>,
    pub received: Arc<Crossings>,
}

impl TunnelView {
    /// What the host is asked about most of the tunnel's packets, if the options settle that.
    pub fn usual_query(&self) -> Option<RouteQuery> {
        let Config { remote: Choice::Fixed(remote), local, listener, mark, tos, .. } = self.config
        else {
            return None;
        };
        (!self.options.on_dummy_bridge).then_some(RouteQuery {
            remote,
            local: if let Some(Choice::Fixed(local)) = local { Some(local) } else { None },
            protocol: listener.ip_protocol(),
            port: listener.port,
            mark: mark.unwrap_or(0),
            tos: if let Inherited::No(tos) = tos { tos } else { 0 },
        })
    }
}

impl PartialEq for TunnelView {
    fn eq(&self, other: &Self) -> bool {
        (&self.config, self.options, &self.sequence)
            == (&other.config, other.options, &other.sequence)
    }
}

/// The packets that a tunnel port receives. No two ports have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    pub listener: Listener,
    pub is_erspan: bool,
    pub key: Choice<u64>,
    pub remote: Choice<IpAddr>,
    pub local: Option<Choice<IpAddr>>,
    pub mode: PacketMode,
}

impl Identity {
    pub fn of(config: &Config) -> Self {
        let Config { listener, remote, local, mode, .. } = *config;
        let key = config.in_key.unwrap_or(Choice::Fixed(0));
        Self { listener, is_erspan: config.kind.is_erspan(), key, remote, local, mode }
    }

    /// Those that would take a packet with exactly this one, the most specific first.
    pub fn and_looser(self) -> impl Iterator<Item = Self> {
        let keys = [self.key, Choice::Flow].into_iter().map(move |key| Self { key, ..self });
        keys.flat_map(|it| [it.remote, Choice::Flow].map(|remote| Self { remote, ..it }))
            .flat_map(|it| [it.local, None, Some(Choice::Flow)].map(|local| Self { local, ..it }))
            .flat_map(|it| [it.mode, PacketMode::Any].map(|mode| Self { mode, ..it }))
    }
}

/// The things here that megaflows depend on.
#[derive(Hash)]
pub(crate) enum Topic<'a> {
    /// Which protocols and UDP ports are listened for, and what the host must see first.
    Listeners,
    /// The switch's own routes, addresses and settings, and the host's policies.
    Routes,
    HostRoute(IpAddr),
    /// The tunnel ports with this far end.
    Remote(Choice<IpAddr>),
    Neighbour(&'a Neighbour),
}

impl Topic<'_> {
    pub fn tag(&self) -> Tag {
        Tag(BuildHasherDefault::<DefaultHasher>::new().hash_one(self))
    }

    pub fn change(&self) -> Change {
        Change::Tag(self.tag())
    }
}
