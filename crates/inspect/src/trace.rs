//! The way of a described packet through the switch.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::tables::Rule;

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TraceQuery {
    /// The port that the packet comes in on.
    pub port: String,
    /// Its headers, as `ofproto/trace` takes them.
    pub flow: String,
    /// A dropped packet's `tunnel`.
    pub tunnel: Option<String>,
    /// What each `ct` is to find, such as `trk,est`. The default is `trk,new`.
    pub ct_state: Option<String>,
}

crate::query!(TraceQuery, "inspect/trace", Trace);

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Trace {
    /// A packet takes another pass after each `ct`.
    pub passes: Vec<Pass>,
    /// Where the packet and its copies end.
    pub endings: Vec<Ending>,
    /// Whether the kernel could take the flow, if the port is one that it could read.
    pub offload: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Pass {
    /// Why the packet goes round again. None for the first pass.
    pub cause: Option<String>,
    pub steps: Vec<Step>,
    /// How many more steps there were than the 2,000 that a trace lists.
    pub omitted: usize,
    pub datapath_actions: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Step {
    pub kind: StepKind,
    /// How many steps it is under.
    pub depth: usize,
    /// As `ofproto/trace` prints it.
    pub text: String,
    pub bridge: String,
    /// That of a `lookup`.
    pub table: Option<u8>,
    /// The one that a `lookup` has found.
    pub rule: Option<Rule>,
    /// The packet's drop is due to this lookup.
    pub drops: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum StepKind {
    Bridge,
    Lookup,
    Heading,
    Action,
    Detail,
    Warning,
    Error,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Ending {
    pub kind: EndingKind,
    /// The port or bond of an `output`, the far end of a `tunnel`, or the reason of a `drop`.
    pub name: String,
    pub text: String,
}

/// `unknown` is for what only a real packet would tell, such as the choice of a hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum EndingKind {
    Output,
    Tunnel,
    Controller,
    Drop,
    Unknown,
}
