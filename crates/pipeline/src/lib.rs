//! Flow, group and meter tables, NORMAL, and their translation to datapath actions.
//!
//! The control plane owns one [`Switch`]. Each change to it publishes an immutable snapshot, which
//! the poll-mode threads translate against, with a list of what the change can affect.
#![forbid(unsafe_code)]

mod bequest;
mod bonds;
mod bridge;
mod census;
pub mod commands;
mod connections;
mod event;
mod export;
mod group;
mod in_band;
mod journal;
mod lessons;
mod links;
mod mac;
mod mirror;
mod reclaim;
mod rule;
mod rule_events;
mod service;
mod snapshot;
mod snooping;
mod switch;
mod tag;
mod translate;
mod underlay;
mod vlan;

pub use bequest::{Bulk, Heir};
pub use bonds::{BondStatus, Membership};
pub use bridge::{
    Bridge, BridgeMut, BridgeSettings, Changes, FlowTables, MAX_BANDS, MAX_GROUPS, MAX_METERS,
    MAX_RULES, Port, PortOptions, Refusal, TABLES, TableSettings, burst_for_tcp, finish_upkeep,
};
pub use census::{BusyRule, Census};
pub use datapath;
pub use datapath::text::parse_key as parse_datapath_flow;
pub use event::{Event, Miss, PacketInEvent};
pub use export::{
    AgentAddress, BridgeSampling, ExportSettings, IpfixSettings, NetFlowSettings, SFlowSettings,
};
pub use in_band::InBandSettings;
pub use journal::{close_journals, journalled};
pub use links::{LinkSettings, LinkStatus, TreePort, TreeSettings, TreeStatus};
pub use mirror::{MAX_MIRRORS, MirrorSettings, MirrorTarget};
pub use rule_events::{Author, RuleChange, RuleEvents};
pub use service::{barrier, run, settle, sync};
pub use snapshot::{BridgeId, Interest};
pub use snooping::SnoopingOptions;
pub use switch::{BUNDLE_TIMEOUT, SharedSwitch, Switch};
pub use translate::{Metadata, Translator};
pub use underlay::{SharedPort, TunnelOptions, UnderlaySettings, follow_host};
pub use vlan::{PriorityTags, VlanMode, VlanSet, Vlans};
