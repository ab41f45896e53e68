//! What translation knows of tunnels, and of the network that carries them.

pub mod host_routes;
mod topic;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use flow::PortNo;
use protocols::Mac;
use rpds::HashTrieMapSync;
use tunnel::SharedCounters;
use tunnel::table::MAIN;
use tunnel::{
    Choice, Config, Inherited, IpsecPolicies, Listener, Neighbour, Neighbours, OuterFlow,
    PacketMode, PolicyEpoch, Prefix, Route, Routes, RoutingRule, Sequence, SourcePorts,
    UnresolvedQueue,
};
use tunnel::{RouteQuery, StaticNeighbours};

use host_routes::HostRoutes;
pub use topic::Topic;

use crate::bridge_id::BridgeId;

#[derive(Clone, Default)]
pub struct UnderlayView {
    pub tunnels: HashTrieMapSync<Identity, (BridgeId, PortNo)>,
    /// The datapath ports that tunnels share.
    pub shared: BTreeMap<megaflow::Port, Listener>,
    /// The ports that have IP addresses, where tunnels start and end.
    pub locals: Arc<BTreeMap<megaflow::Port, Local>>,
    pub routes: Arc<Routes>,
    pub settings: UnderlaySettings,
    pub neighbours: Arc<Neighbours>,
    pub unresolved: Arc<UnresolvedQueue>,
    pub host_routes: Arc<HostRoutes>,
    pub policy: HostPolicy,
    /// How many tunnels [obey the host's firewall](TunnelOptions::obeys_firewall).
    pub firewalled_tunnels: usize,
}

impl UnderlayView {
    /// The switch's own route to `remote`, with the port that it leads to. The first table that the
    /// rules choose and that has one decides.
    pub fn own_route(
        &self,
        remote: IpAddr,
        source: Option<IpAddr>,
        mark: u32,
    ) -> Option<(megaflow::Port, Route)> {
        self.routes.tables(remote, source).find_map(|table| self.route_in(table, remote, mark))
    }

    fn route_in(&self, table: u32, remote: IpAddr, mark: u32) -> Option<(megaflow::Port, Route)> {
        let added = self.routes.lookup(table, remote, mark).and_then(|route| {
            let (port, _) = self.locals.iter().find(|(_, local)| local.name == route.device)?;
            Some((*port, route.clone()))
        });
        if (table, mark) != (MAIN, 0) {
            return added;
        }
        let connected = self.connected_routes().filter(|(_, route)| route.prefix.contains(remote));
        // Of equal prefixes the last wins.
        connected.chain(added).max_by_key(|(_, route)| route.prefix.len)
    }

    /// The routes to the networks of dummy ports. Those of other ports are the host's.
    pub fn connected_routes(&self) -> impl Iterator<Item = (megaflow::Port, Route)> {
        self.locals.iter().filter(|(_, local)| local.is_dummy()).flat_map(|(port, local)| {
            local.addresses.iter().map(|own| {
                let (prefix, device) = (own.network(), Arc::clone(&local.name));
                (
                    *port,
                    Route {
                        table: MAIN,
                        prefix,
                        mark: 0,
                        device,
                        gateway: None,
                        source: own.address,
                    },
                )
            })
        })
    }

    /// The Ethernet address of a next hop. One that the host has been told goes before any answer.
    pub fn resolve(&self, local: &Local, neighbour: &Neighbour) -> Option<Mac> {
        let fixed =
            local.ifindex.and_then(|it| self.policy.neighbours.get(&(it, neighbour.address)));
        fixed.copied().or_else(|| self.neighbours.resolve(neighbour))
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
pub struct Local {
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

/// The host's IPsec policies, routing rules, firewall and static neighbours, which outer packets must obey.
#[derive(Clone, Default, PartialEq)]
pub struct HostPolicy {
    /// None until they have first been read.
    pub ipsec: Option<Arc<IpsecPolicies>>,
    pub rules: BTreeSet<RoutingRule>,
    pub has_firewall: bool,
    pub neighbours: Arc<StaticNeighbours>,
    /// All of this has been read, and any change will be heard of.
    pub is_known: bool,
    pub epoch: PolicyEpoch,
}

impl HostPolicy {
    /// Whether the host still has just these. An outcome that relies on it needs the tag of
    /// [`Topic::PolicyEpoch`].
    pub fn is_current(&self) -> bool {
        self.is_known && !self.epoch.has_ended()
    }

    /// Whether a route query tells how the host routes every packet of the flow.
    pub fn routes_as_queried(&self, flow: &OuterFlow) -> bool {
        self.is_current() && !self.rules.iter().any(|rule| rule.defeats_query(flow))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TunnelOptions {
    /// The datapath port that all tunnels with one listener share.
    pub shared_port: megaflow::Port,
    /// Then the host neither routes nor carries it.
    pub on_dummy_bridge: bool,
    /// Its outer packets must meet the host's firewall, as those of the kernel datapath do.
    pub obeys_firewall: bool,
}

/// A tunnel port as the tables see it.
#[derive(Debug)]
pub struct TunnelView {
    pub config: Config,
    pub options: TunnelOptions,
    pub sequence: Arc<Sequence>,
    pub sent: Arc<SharedCounters>,
    pub received: Arc<SharedCounters>,
}

impl TunnelView {
    /// What the host is asked about most of the tunnel's packets, if the options settle that.
    pub fn usual_query(&self) -> Option<RouteQuery> {
        self.usual_packets().filter(|_| !self.options.on_dummy_bridge)
    }

    /// What most of its packets are routed by.
    pub fn usual_packets(&self) -> Option<RouteQuery> {
        let Config { remote: Choice::Fixed(remote), local, listener, mark, tos, .. } = self.config
        else {
            return None;
        };
        Some(RouteQuery {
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
pub struct Identity {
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
