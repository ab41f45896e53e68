//! Reads rows into typed settings. Nothing here touches the switch or the system.

mod bridge;
#[cfg(test)]
pub mod fixture;
mod interface;
mod reader;
mod switch;
#[cfg(test)]
mod tests;

pub use bridge::{BridgeConfig, datapath_types};
pub use interface::{DeviceConfig, InterfaceConfig, port_types};
pub use reader::Notes;
pub use switch::SwitchConfig;
