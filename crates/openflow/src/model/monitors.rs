//! Following the changes to flow tables.

use flow::named_enum;

use super::{FlowStats, RemovalReason, Selector};

bitflags::bitflags! {
    /// Numbered as in OpenFlow 1.4.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct MonitorFlags: u16 {
        const INITIAL = 1;
        const ADD = 2;
        const DELETE = 4;
        const MODIFY = 8;
        const ACTIONS = 16;
        const NO_ABBREV = 32;
        /// A connection's own changes are reported in full. This is how Open vSwitch and its
        /// clients use the bit, which OpenFlow 1.4 calls `ONLY_OWN`.
        const OWN = 64;
    }
}

named_enum! {
    pub enum MonitorCommand: u8 {
        Add = 0 => "add",
        Modify = 1 => "modify",
        Delete = 2 => "delete",
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MonitorRequest {
    pub id: u32,
    /// Before OpenFlow 1.4, always an addition.
    pub command: MonitorCommand,
    pub flags: MonitorFlags,
    /// It has no cookie.
    pub selector: Selector,
}

named_enum! {
    /// Numbered as in OpenFlow 1.4.
    pub enum RuleEvent: u16 {
        /// Earlier versions call it an addition.
        Initial = 0 => "INITIAL",
        Added = 1 => "ADDED",
        Deleted = 2 => "DELETED",
        Modified = 3 => "MODIFIED",
    }
}

impl RuleEvent {
    /// The flag by which a monitor asks for it.
    pub fn flag(self) -> MonitorFlags {
        MonitorFlags::from_bits_retain(1 << self as u16)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RuleUpdate {
    pub event: RuleEvent,
    /// Meaningful for a deletion.
    pub reason: RemovalReason,
    /// Its counters, flags, importance and ages are not sent.
    pub rule: FlowStats,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum FlowUpdate {
    Rule(RuleUpdate),
    /// The connection's own request with this xid has changed rules.
    Abbreviated(u32),
    /// This and the next are messages of their own before OpenFlow 1.4.
    #[default]
    Paused,
    Resumed,
}
