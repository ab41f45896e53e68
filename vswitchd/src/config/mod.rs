//! Reads rows into typed settings. Nothing here touches the switch or the system.

mod bonds;
mod bridge;
mod datapaths;
#[cfg(test)]
mod declared;
mod dpdk;
mod export;
#[cfg(test)]
pub mod fixture;
mod in_band;
mod interface;
mod links;
mod mirrors;
mod qos;
mod reader;
#[cfg(test)]
mod reference;
mod snooping;
mod switch;
#[cfg(test)]
mod tests;
mod tree;
mod vlans;

pub use bridge::{BridgeConfig, datapath_types};
pub use datapaths::{ZoneLimits, timeout_policies, zone_limits};
pub use dpdk::PortDefaults;
pub use in_band::{LocalAddress, in_band_managers};
pub use interface::{InterfaceConfig, port_types};
pub use qos::QOS_TYPES;
pub use reader::{Notes, parse_mac};
pub use switch::{METRICS_SETTING, SwitchConfig, parse_cores};
