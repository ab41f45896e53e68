//! What translation knows of tunnels, and of the network that carries them.

mod host;
mod registry;
mod upkeep;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::IpAddr;
use std::sync::Arc;

use datapath::{Change, Tag};
use flow::PortNo;
use netdev::{Crossings, Mac};
use rpds::HashTrieMapSync;
use tunnel::{
    Choice, Config, Listener, Lobby, Neighbour, Neighbours, PacketMode, Prefix, Routes, Sequence,
    SourcePorts,
};

pub(crate) use host::HostRoutes;
pub(crate) use registry::Registry;
pub use registry::{SharedPort, TunnelOptions};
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
    /// None for a dummy port, which takes packets of any length.
    pub mtu: Option<u16>,
    pub addresses: Vec<Prefix>,
}

impl Local {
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
    /// Which protocols and UDP ports are listened for.
    Listeners,
    /// The switch's own routes, addresses and settings.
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
