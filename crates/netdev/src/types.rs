//! The port types.

use std::fmt;

use tunnel::Kind;

use crate::options::inherited;

/// What a port stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    /// No kernel device, so an old and a new port of one name can be open together.
    Memory,
    /// A kernel device that the switch creates, and follows into other namespaces.
    OwnDevice,
    /// A kernel device that someone else creates.
    OtherDevice,
}

/// An interface's `type` column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortType {
    AfXdp,
    AfXdpNonPmd,
    Dpdk,
    VhostUser,
    VhostUserClient,
    Dummy,
    DummyInternal,
    DummyPmd,
    Internal,
    Null,
    Patch,
    Pcap,
    System,
    Tap,
    Tunnel(Kind),
}

impl PortType {
    /// In the order in which messages list them.
    pub fn all() -> impl Iterator<Item = Self> {
        use PortType::*;
        let fast = [AfXdp, AfXdpNonPmd, Dpdk, VhostUser, VhostUserClient];
        let others = [Dummy, DummyInternal, DummyPmd, Internal, Null, Patch, Pcap, System, Tap];
        fast.into_iter().chain(others).chain(Kind::ALL.iter().copied().map(Tunnel))
    }

    pub fn find(name: &str) -> Option<Self> {
        Self::all().find(|kind| kind.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::AfXdp => "afxdp",
            Self::AfXdpNonPmd => "afxdp-nonpmd",
            Self::Dpdk => "dpdk",
            Self::VhostUser => "dpdkvhostuser",
            Self::VhostUserClient => "dpdkvhostuserclient",
            Self::Dummy => "dummy",
            Self::DummyInternal => "dummy-internal",
            Self::DummyPmd => "dummy-pmd",
            Self::Internal => "internal",
            Self::Null => "null",
            Self::Patch => "patch",
            Self::Pcap => "pcap",
            Self::System => "system",
            Self::Tap => "tap",
            Self::Tunnel(kind) => kind.name(),
        }
    }

    pub fn backing(self) -> Backing {
        match self {
            Self::AfXdp | Self::AfXdpNonPmd | Self::Dpdk | Self::System => Backing::OtherDevice,
            Self::Internal | Self::Tap => Backing::OwnDevice,
            Self::VhostUser | Self::VhostUserClient | Self::Null | Self::Pcap => Backing::Memory,
            Self::Dummy | Self::DummyInternal | Self::DummyPmd => Backing::Memory,
            Self::Patch | Self::Tunnel(_) => Backing::Memory,
        }
    }

    pub fn is_dummy(self) -> bool {
        matches!(self, Self::Dummy | Self::DummyInternal | Self::DummyPmd)
    }

    pub fn is_afxdp(self) -> bool {
        matches!(self, Self::AfXdp | Self::AfXdpNonPmd)
    }

    /// Whether ports of this type are meant for heavy traffic: those that OVS polls with PMD threads.
    pub fn is_poll_mode(self) -> bool {
        use PortType::*;
        matches!(self, AfXdp | Dpdk | VhostUser | VhostUserClient | DummyPmd | Pcap)
    }

    /// Whether ports of this type use the [`inherited`] setting `key`.
    pub fn inherits(self, key: &str) -> bool {
        match key {
            inherited::PER_PORT_MEMORY | inherited::MTU => self == Self::Dpdk || self.is_afxdp(),
            inherited::TSO => matches!(self, Self::VhostUser | Self::VhostUserClient),
            _ => self == Self::VhostUser,
        }
    }

    /// Whether a port's options, rather than its name, say which kernel device it needs.
    pub fn names_device(self) -> bool {
        self == Self::Dpdk
    }

    /// Whether opening a port may have to wait for the kernel, a device or a disk.
    pub fn opens_slowly(self) -> bool {
        self.backing() != Backing::Memory || self == Self::Pcap
    }
}

impl fmt::Display for PortType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}
