//! What `drops/show` says in JSON.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct PortDrops {
    pub port: String,
    /// The most frequent first.
    pub drops: Vec<DropCount>,
    pub recent: Vec<DroppedPacket>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DropCount {
    /// `receive`, `forward` or `transmit`.
    pub stage: String,
    pub reason: String,
    /// The reason in words.
    #[serde(default)]
    pub meaning: String,
    pub packets: u64,
    /// The lookups that decided on most of them.
    pub rules: Vec<DropShare>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DropShare {
    pub packets: u64,
    pub decided_by: Lookup,
    /// The rules that the last of them met, if those are known.
    #[serde(default)]
    pub path: Vec<Hop>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DroppedPacket {
    /// In seconds since 1970.
    pub time: f64,
    pub stage: String,
    pub reason: String,
    pub length: u64,
    /// In the words that a trace takes. They include what was rewritten before the packet's last pass.
    pub headers: String,
    /// The metadata of the tunnel that it came out of, if its last pass still had that.
    pub tunnel: Option<String>,
    pub decided_by: Option<Lookup>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Lookup {
    pub bridge: String,
    pub table: u8,
    /// None if no rule matched.
    pub rule: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Hop {
    pub bridge: String,
    pub table: u8,
    pub rule: String,
    /// In hexadecimal.
    pub cookie: String,
}
