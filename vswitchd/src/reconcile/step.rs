//! The steps of a plan.

use crate::config::{BridgeConfig, InterfaceConfig};

/// One step of a plan, in about the order in which they run. All removals come before `OpenDevices`,
/// since what is added may need the same names, numbers and devices.
pub enum Step {
    /// Applies the Open_vSwitch row, and those that it refers to for SSL and conntrack.
    ConfigureSwitch,
    /// Gives a running bridge new settings, which `ConfigureBridges` applies.
    UpdateBridge(String, Box<BridgeConfig>),
    /// Removes a bridge with its tables and journal, or forgets why it did not run.
    RemoveBridge(String),
    /// Records why a bridge cannot exist.
    RefuseBridge(String, String),
    /// Takes an interface out of its bridge, and queues its device for closing. With `discard`, a
    /// device that the switch created is deleted too.
    CloseInterface {
        name: String,
        discard: bool,
    },
    /// Has a bridge forget the number and port-mods that it keeps for an interface that has left.
    ForgetPort {
        name: String,
        bridge: String,
    },
    /// Adds an interface, or gives it new settings, which `AttachInterfaces` applies.
    StoreInterface(String, Box<InterfaceConfig>),
    RemoveInterface(String),
    /// Takes an interface out of its bridge so that it can get another number. Its device stays open.
    DetachInterface(String),
    /// Waits until the datapath has let go of the removed ports, and closes their devices.
    ReleaseDevices,
    /// Opens these interfaces' devices on another thread, and shields the host from them. The other
    /// types of device open at once, and so are left to `AttachInterfaces`.
    OpenDevices(Vec<String>),
    /// Creates a bridge, restores its tables and opens its management sockets.
    AddBridge(String, Box<BridgeConfig>),
    /// Makes each interface a port of its bridge or brings that port up to date, or else records why
    /// it cannot. They are one step because the order in which they choose their numbers depends on
    /// the journals that `AddBridge` reads.
    AttachInterfaces(Vec<String>),
    /// For each bridge that the other steps have touched, applies its settings and what it derives
    /// from its ports: its address, datapath ID, MTU, mirrors and in-band rules.
    ConfigureBridges,
}
