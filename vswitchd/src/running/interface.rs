//! An interface, and the states that it goes through.

use std::mem;
use std::net::IpAddr;

use flow::PortNo;
use netdev::{Backing, Link, Options, PortType};
use switch::BridgeId;

use crate::config::{InterfaceConfig, Notes};

pub struct Interface {
    pub config: InterfaceConfig,
    pub state: State,
    /// The OpenFlow number to return to after a time without a device.
    pub last_number: Option<PortNo>,
    /// The notes of the configuration, and those made while applying it.
    pub notes: Notes,
    pub link_resets: u64,
}

/// `add-port` takes an interface from `Closed` through `Open` to `Attached`.
#[derive(Default)]
pub enum State {
    /// It has no device, and is about to get one if its bridge runs.
    #[default]
    Closed,
    /// It has no device, because opening or attaching that has failed.
    Failed {
        message: String,
        /// As it was at the time. Once it differs, another attempt is worth making.
        kernel_device: KernelDevice,
    },
    /// It has a device but is in no bridge: it is changing numbers, or `dpctl/del-if` took it out.
    Open(Device),
    /// It is a port of its bridge.
    Attached(Device, Attachment),
}

/// What is known of an open device.
#[derive(Clone)]
pub struct Device {
    pub kind: PortType,
    /// Those that it runs with. They differ from the configured ones while those are invalid.
    pub options: Options,
    /// As last read from the device.
    pub link: Link,
    /// An address that the host has on the device, although it no longer gets the device's frames.
    pub stranded_address: Option<IpAddr>,
}

/// Where an interface is in its bridge and in the datapath.
pub struct Attachment {
    pub bridge: BridgeId,
    pub number: PortNo,
    pub datapath_port: megaflow::Port,
    /// Why the port does not work in full.
    pub fault: Option<String>,
    /// The sum of its packet counters when they were last written to the database.
    pub reported_packets: Option<u64>,
    /// For a tunnel, the device that its packets left by at that time.
    pub egress: Option<tunnel::Egress>,
}

/// The index and MTU of the kernel device that an interface needs, if that exists.
pub type KernelDevice = Option<(Option<u32>, u32)>;

impl Interface {
    pub fn new(config: InterfaceConfig) -> Self {
        let (last_number, notes) = (config.recorded, Notes::default());
        Self { config, state: State::Closed, last_number, notes, link_resets: 0 }
    }

    pub fn is_pinned(&self) -> bool {
        !self.config.port.datapath.affinity.is_empty()
    }

    pub fn device(&self) -> Option<&Device> {
        match &self.state {
            State::Open(device) | State::Attached(device, _) => Some(device),
            State::Closed | State::Failed { .. } => None,
        }
    }

    pub fn device_mut(&mut self) -> Option<&mut Device> {
        match &mut self.state {
            State::Open(device) | State::Attached(device, _) => Some(device),
            State::Closed | State::Failed { .. } => None,
        }
    }

    pub fn attachment(&self) -> Option<&Attachment> {
        if let State::Attached(_, attachment) = &self.state { Some(attachment) } else { None }
    }

    pub fn attachment_mut(&mut self) -> Option<&mut Attachment> {
        if let State::Attached(_, attachment) = &mut self.state { Some(attachment) } else { None }
    }

    pub fn failure(&self) -> Option<&str> {
        if let State::Failed { message, .. } = &self.state { Some(message) } else { None }
    }
}

impl State {
    /// Gives the interface a device, and returns the one that it replaces. A port stays attached.
    pub fn open(&mut self, new: Device) -> Option<Device> {
        if let Self::Open(device) | Self::Attached(device, _) = self {
            return Some(mem::replace(device, new));
        }
        *self = Self::Open(new);
        None
    }

    /// From `Open` to `Attached`.
    pub fn attach(&mut self, attachment: Attachment) {
        *self = match mem::take(self) {
            Self::Open(device) => Self::Attached(device, attachment),
            other => other,
        };
    }

    /// From `Attached` to `Open`.
    pub fn detach(&mut self) -> Option<Attachment> {
        let (state, attachment) = match mem::take(self) {
            Self::Attached(device, attachment) => (Self::Open(device), Some(attachment)),
            other => (other, None),
        };
        *self = state;
        attachment
    }

    /// From `Open` to `Closed`.
    pub fn close(&mut self) -> Option<Device> {
        let (state, device) = match mem::take(self) {
            Self::Open(device) => (Self::Closed, Some(device)),
            other => (other, None),
        };
        *self = state;
        device
    }
}

impl Device {
    pub fn new(kind: PortType, options: Options, link: Link) -> Self {
        Self { kind, options, link, stranded_address: None }
    }

    /// Whether it exists only inside the switch, so that no work on it waits for the kernel.
    pub fn is_in_memory(&self) -> bool {
        self.kind.backing() == Backing::Memory
    }

    pub fn is_as_configured(&self, config: &InterfaceConfig) -> bool {
        config.kind == Ok(self.kind) && config.options == self.options
    }
}
