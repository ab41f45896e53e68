//! What the host's stack would do with a tunnel's packets.
//!
//! These functions call netlink, and may wait for a lock that the kernel holds while a device
//! changes. So they are for neither a poll-mode thread nor the control thread.

mod addresses;
mod errors;
mod events;
mod firewall;
mod ipsec;
mod neighbours;
mod policy_counter;
mod routes;
mod rules;

pub use addresses::addresses;
pub use events::{IcmpErrors, Notifications, Subject};
pub use firewall::{has_firewall, has_legacy_firewall};
pub use ipsec::ipsec_policies;
pub use neighbours::static_neighbours;
pub use policy_counter::{
    count_policy_changes, policy_count, policy_counter, stop_counting_policy_changes,
};
pub use routes::{ask_route, device_name, egress, host_route, list_routes, path_mtu};
pub use rules::{routing_rules, source_rules};

pub use crate::linux::links::lengthen_queue;
