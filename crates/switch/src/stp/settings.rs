//! A spanning tree's settings and status, in the terms of the database.

use protocols::Mac;
use protocols::tree::{self, Protocol};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreeSettings {
    pub protocol: Protocol,
    pub priority: u16,
    /// By default, that of the local port.
    pub address: Option<Mac>,
    pub machine: tree::Settings,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreePort {
    pub protocol: Protocol,
    pub number: Option<u16>,
    pub priority: u8,
    /// By default, it follows the link's speed.
    pub cost: Option<u32>,
    pub edge: tree::Edge,
}

/// What a tree says of a bridge or a port, in the terms of the database.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TreeStatus {
    pub protocol: Protocol,
    pub status: Vec<(&'static str, String)>,
    pub statistics: Vec<(&'static str, u64)>,
}
