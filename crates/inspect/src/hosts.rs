//! The hosts behind the ports.

use std::collections::BTreeMap;
use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct HostsQuery {
    pub bridge: Option<String>,
    /// Hosts behind a patch port are another bridge's, and are listed only if it is named here.
    pub port: Option<String>,
    /// A part of a MAC address, or the start of an IP address. A whole IP address is also looked for
    /// in the rules that match it together with a source MAC address.
    pub address: Option<String>,
    /// The most hosts to list for each port.
    pub per_port: Option<usize>,
    /// How many entries to skip.
    pub offset: Option<usize>,
    /// How many to list, up to 5,000. The default is 100.
    pub limit: Option<usize>,
}

crate::query!(HostsQuery, "inspect/hosts", Hosts);

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Hosts {
    /// How many the query selects.
    pub total: usize,
    /// How many of those are behind each port.
    pub by_port: BTreeMap<String, usize>,
    /// By port, VLAN and MAC address.
    pub hosts: Vec<Host>,
}

/// An entry of a MAC table, or the `attached-mac` of a port.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Host {
    pub mac: String,
    /// What it has called itself in ARP, or what a tunnel's neighbour cache has for it.
    pub ip: Option<IpAddr>,
    pub bridge: String,
    pub port: String,
    pub vlan: u16,
    /// Seconds since it last sent a packet. None unless it was learned.
    pub idle: Option<u64>,
}
