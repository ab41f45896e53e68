//! Tunnels without I/O: their options, their headers, and the underlay's routes and neighbours.
#![forbid(unsafe_code)]
// This crate reads bytes from outside, so no cast may lose part of a value unnoticed.
#![cfg_attr(
    not(test),
    deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]

mod config;
mod decapsulate;
mod encapsulate;
mod format;
mod host;
mod kind;
mod merge;
mod metadata;
mod neighbours;
mod oversize;
mod path_limit;
mod policy;
mod policy_epoch;
mod route_rules;
mod routes;
mod too_big;
mod unresolved;
mod vport;

pub use config::{
    Choice, Config, ErspanConfig, FlowLabel, Inherited, PacketMode, SECURITY_OPTIONS,
};
pub use decapsulate::{decapsulate, is_train};
pub use encapsulate::{
    Encapsulation, Framing, HASH_FACTOR, HASH_ROTATION, Numbering, Sequence, SourcePorts,
};
pub use format::erspan::SESSION as ERSPAN_SESSION;
pub use format::geneve::{GeneveOption, MAX_OPTIONS, options};
pub use format::ip::{IpHeader, write_udp};
pub use format::srv6::segments as srv6_segments;
pub use host::{Egress, HostRoute, RouteQuery, Routing, SendOptions, StaticNeighbours};
pub use kind::{BarePayload, GRE, Kind, Listener, Protocol, SRV6};
pub use merge::SegmentRun;
pub use metadata::{Erspan, Metadata, flags};
pub use neighbours::{MAX_AGING, Neighbour, Neighbours, solicitation};
pub use oversize::Outcome;
pub use path_limit::{PathLimit, ReturnPath};
pub use policy::{IpsecPolicies, Masked, OuterFlow, RoutingRule, Selector, Selectors};
pub use policy_epoch::{PolicyChange, PolicyEpoch};
pub use route_rules::{RouteRule, table};
pub use routes::{Prefix, Route, Routes};
pub use too_big::reported_mtu;
pub use unresolved::{DueWork, HeldPacket, UnresolvedQueue};
pub use vport::{Patch, SharedCounters};

pub type Mac = [u8; 6];
/// Milliseconds on any clock that does not go back.
pub type Millis = u64;
