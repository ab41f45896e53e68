//! Flow, group and meter tables, snapshots of them, and their translation to datapath actions.
//!
//! Nothing here does I/O or starts a thread. The control plane edits a bridge's [`tables`] in
//! transactions and publishes an immutable [`snapshot`]; the poll-mode threads [`translate`] their
//! misses against it.
#![forbid(unsafe_code)]

mod action_set;
pub mod bond;
mod bridge_id;
pub mod export;
pub mod group;
pub mod in_band;
pub mod learn_queue;
pub mod mac;
pub mod mirror;
pub mod packet_in;
pub mod punt;
pub mod recirculation;
pub mod rule;
pub mod snapshot;
pub mod snooping;
pub mod tables;
pub mod tag;
pub mod translate;
pub mod underlay;
pub mod vlan;

pub use bridge_id::BridgeId;
