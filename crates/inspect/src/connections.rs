//! Tracked connections.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ConnectionsQuery {
    pub zone: Option<u16>,
    /// At either end, before or after NAT.
    pub address: Option<IpAddr>,
    /// At either end, before or after NAT.
    pub port: Option<u16>,
    /// How many entries to skip.
    pub offset: Option<usize>,
    /// How many to list, up to 5,000. The default is 100.
    pub limit: Option<usize>,
}

crate::query!(ConnectionsQuery, "inspect/connections", Connections);

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Connections {
    /// How many the query selects.
    pub total: usize,
    /// In no particular order.
    pub connections: Vec<Connection>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Connection {
    /// The IP protocol's number.
    pub protocol: u8,
    pub zone: u16,
    pub original: Direction,
    pub reply: Direction,
    /// Only TCP has one.
    pub state: Option<String>,
    pub mark: u32,
    /// Seconds until it expires.
    pub timeout: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Direction {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The source's and the destination's, if the protocol has ports.
    pub ports: Option<[u16; 2]>,
}
