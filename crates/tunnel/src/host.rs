//! Questions to the host's stack about a tunnel's packets, and its answers. `netdev` does the asking.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use crate::Mac;

/// What Linux's tunnel devices route a packet by, but for the hash of its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouteQuery {
    /// First, so that the queries for one endpoint sort together.
    pub remote: IpAddr,
    /// None lets the route choose.
    pub local: Option<IpAddr>,
    pub protocol: u8,
    /// The UDP destination port.
    pub port: u16,
    pub mark: u32,
    /// Without the ECN bits.
    pub tos: u8,
}

/// The device by which a tunnel's packets leave.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Egress {
    pub device: Arc<str>,
    pub has_carrier: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routing {
    Via(HostRoute),
    Unreachable,
    /// A rule or a route says `blackhole` or `prohibit`.
    Forbidden,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostRoute {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    pub source: IpAddr,
    /// None if it is the device's.
    pub mtu: Option<u16>,
    /// It does nothing but send to a next hop of the packet's own address family.
    pub is_plain: bool,
}

impl RouteQuery {
    /// The first of all queries for `remote`.
    pub fn to(remote: IpAddr) -> Self {
        Self { remote, local: None, protocol: 0, port: 0, mark: 0, tos: 0 }
    }
}

/// The host's configured neighbours, by the index of the device and the address.
pub type StaticNeighbours = BTreeMap<(u32, IpAddr), Mac>;

/// What the host's stack must know of a packet besides its headers.
#[derive(Clone, Copy)]
pub struct SendOptions {
    pub mark: u32,
    /// The source address was asked for. Otherwise routing rules must not see it, and the route
    /// chooses it anew.
    pub has_source: bool,
}

impl SendOptions {
    pub fn encode(self) -> Mac {
        let [a, b, c, d] = self.mark.to_be_bytes();
        [a, b, c, d, self.has_source.into(), 0]
    }

    pub fn decode([a, b, c, d, has_source, _]: Mac) -> Self {
        Self { mark: u32::from_be_bytes([a, b, c, d]), has_source: has_source != 0 }
    }
}
