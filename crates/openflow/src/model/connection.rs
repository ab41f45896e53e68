//! State that belongs to one connection: role, subscriptions and bundles.

use flow::{Version, Versions, named_enum};

use crate::error::{Error, ErrorNumber};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    pub versions: Versions,
    /// Whether the message held something that could not be understood, which is no error.
    pub has_unknown_data: bool,
}

impl Default for Hello {
    fn default() -> Self {
        Self { versions: Versions::ALL, has_unknown_data: false }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ErrorMessage {
    pub number: ErrorNumber,
    /// The start of the request that failed, or text if the hello did.
    pub data: Vec<u8>,
}

impl ErrorMessage {
    /// What a message can hold besides the longest error header.
    const MAX_DATA: usize = 65535 - 20;

    pub fn new(error: Error, version: Version, data: &[u8]) -> Self {
        let number = error.number(version).or(Error::NXBRC_UNENCODABLE_ERROR.number(version));
        Self {
            number: number.unwrap_or_default(),
            data: data[..data.len().min(Self::MAX_DATA)].into(),
        }
    }
}

named_enum! {
    pub enum Role: u32 {
        NoChange = 0 => "nochange",
        Equal = 1 => "equal",
        Primary = 2 => "primary",
        Secondary = 3 => "secondary",
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RoleMessage {
    pub role: Role,
    pub generation: Option<u64>,
}

named_enum! {
    pub enum RoleReason: u8 {
        PrimaryRequest = 0 => "primary_request",
        Config = 1 => "configuration_changed",
        Experimenter = 2 => "experimenter_data_changed",
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RoleStatus {
    pub role: RoleMessage,
    pub reason: RoleReason,
}

named_enum! {
    /// A kind of message that the switch sends unasked.
    pub enum AsyncKind: u8 {
        PacketIn = 0 => "PACKET_IN",
        PortStatus = 1 => "PORT_STATUS",
        FlowRemoved = 2 => "FLOW_REMOVED",
        RoleStatus = 3 => "ROLE_STATUS",
        TableStatus = 4 => "TABLE_STATUS",
        RequestForward = 5 => "REQUESTFORWARD",
    }
}

impl AsyncKind {
    /// A bit for each reason that `version` defines.
    pub fn reasons(self, version: Version) -> u32 {
        match (self, version) {
            (Self::PacketIn | Self::FlowRemoved, Version::V14 | Version::V15) => 0x3f,
            (Self::FlowRemoved, Version::V13) => 0x0f,
            (Self::PacketIn | Self::PortStatus | Self::FlowRemoved | Self::RoleStatus, _) => 0x07,
            (Self::TableStatus, _) => 0x18,
            (Self::RequestForward, _) => 0x03,
        }
    }
}

/// For each [`AsyncKind`], a bit for each reason that is wanted. `None` means no change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AsyncConfig {
    /// Applies in the primary and equal roles.
    pub primary: [Option<u32>; 6],
    pub secondary: [Option<u32>; 6],
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct BundleFlags: u16 {
        const ATOMIC = 1;
        const ORDERED = 2;
    }
}

named_enum! {
    pub enum BundleStep: u16 {
        OpenRequest = 0 => "OPEN_REQUEST",
        OpenReply = 1 => "OPEN_REPLY",
        CloseRequest = 2 => "CLOSE_REQUEST",
        CloseReply = 3 => "CLOSE_REPLY",
        CommitRequest = 4 => "COMMIT_REQUEST",
        CommitReply = 5 => "COMMIT_REPLY",
        DiscardRequest = 6 => "DISCARD_REQUEST",
        DiscardReply = 7 => "DISCARD_REPLY",
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BundleControl {
    pub id: u32,
    pub step: BundleStep,
    pub flags: BundleFlags,
}

/// A request that can be part of a bundle.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Flow(super::FlowMod),
    Group(super::GroupMod),
    Port(super::PortMod),
    PacketOut(Box<super::PacketOut>),
}

impl Default for Change {
    fn default() -> Self {
        Self::Port(super::PortMod::default())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BundleAdd {
    pub id: u32,
    pub flags: BundleFlags,
    pub change: Change,
}

/// A request of one controller that the others are told of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Forwarded {
    Group(super::GroupMod),
    Meter(super::MeterMod),
}

impl Forwarded {
    /// Its number in a subscription.
    pub fn reason(&self) -> u8 {
        matches!(self, Self::Meter(_)).into()
    }
}

impl Default for Forwarded {
    fn default() -> Self {
        Self::Meter(super::MeterMod::default())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RequestForward {
    /// That of the request.
    pub xid: u32,
    pub request: Forwarded,
}

named_enum! {
    pub enum ControllerReason: u8 {
        Request = 0 => "request",
        ChannelStatus = 1 => "channel_status",
        Role = 2 => "role",
        Added = 3 => "controller_added",
        Removed = 4 => "controller_removed",
        ShortId = 5 => "short_id",
        Experimenter = 6 => "experimenter",
    }
}

/// What OpenFlow 1.5 tells a controller of another.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ControllerStatus {
    pub id: u16,
    pub role: Role,
    pub reason: ControllerReason,
    pub is_up: bool,
    pub uri: String,
}
