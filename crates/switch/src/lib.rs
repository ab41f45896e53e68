//! The control plane of the switch: its bridges and their ports, and the protocols that run on them.
//!
//! One thread owns a [`Switch`]. Each change to it publishes an immutable snapshot, which the
//! poll-mode threads translate against, with a list of the megaflows that the change can affect.
//!
//! The modules stand in layers, and each imports only from those above it in this list:
//!
//! | Layer | Modules |
//! | --- | --- |
//! | Small parts | `notifier`, `reclaim`, `blocks`, `event`, `changes`, `port`, `port_stats`, `timers`, `punt_queue`, `edit` |
//! | Publishing to the poll-mode threads | `dataplane`, `view` |
//! | Subsystems, which own their state and return edits | `monitors`, `stp`, `bonds`, `snooping`, `link_protocols`, `underlay`, `export` |
//! | Changes to one bridge | `tables`, `ports`, `bridge` |
//! | All bridges | `switch` |
//! | What waits for time, threads or the host | `flow_tables`, `connections`, `rule_statistics`, `tasks`, `upgrade` |
#![forbid(unsafe_code)]

mod blocks;
pub mod bonds;
mod bridge;
mod changes;
mod connection_file;
pub mod connections;
mod dataplane;
mod edit;
mod event;
mod export;
mod flow_tables;
mod link_protocols;
pub mod monitors;
mod notifier;
mod port;
mod port_stats;
mod ports;
mod punt_queue;
mod reclaim;
mod rule_statistics;
mod snooping;
mod stp;
mod switch;
mod tables;
mod tasks;
mod timers;
pub mod underlay;
mod upgrade;
mod view;

pub use blocks::Blocks;
pub use bonds::{BondStatus, Membership};
pub use bridge::{Bridge, BridgeMut, BridgeSettings};
pub use changes::{Changes, Refusal};
pub use connection_file::ConnectionKeeper;
pub use event::{Author, Event, RuleEvents};
pub use export::{
    AgentAddress, BridgeSampling, ExportSettings, IpfixSettings, NetFlowSettings, SFlowSettings,
};
pub use flow_tables::{FlowTables, finish_upkeep};
pub use link_protocols::{LinkProtocols, LinkSettings, LinkStatus};
pub use pipeline::BridgeId;
pub use pipeline::in_band::InBandSettings;
pub use pipeline::mirror::{MAX_MIRRORS, MirrorSettings, MirrorTarget};
pub use pipeline::packet_in::{Miss, PacketInEvent};
pub use pipeline::snapshot::{Interest, TABLES};
pub use pipeline::snooping::SnoopingOptions;
pub use pipeline::tables::{MAX_GROUPS, MAX_RULES, RuleChange};
pub use pipeline::underlay::{TunnelOptions, UnderlaySettings};
pub use pipeline::vlan::{PriorityTags, VlanMode, VlanSet, Vlans};
pub use port::Port;
pub use ports::{PortOptions, PortsMut};
pub use punt_queue::PuntQueue;
pub use rule_statistics::{BusyRule, RuleStatistics};
pub use stp::{TreePort, TreeSettings, TreeStatus};
pub use switch::{BUNDLE_TIMEOUT, SharedSwitch, Switch};
pub use tables::{MAX_BANDS, MAX_METERS, TableSettings, TablesMut, burst_for_tcp};
pub use tasks::{
    barrier, close_journals, follow_host, journalled, off_thread, read_addresses, run, settle, sync,
};
pub use upgrade::{Bulk, Replica};
pub use view::ViewMut;
