//! Changing and reading flow tables.

use std::time::Duration;

use flow::{Action, PackedMatch, PortNo, Version, named_enum};

use super::{ANY_GROUP, Counts};

/// The table id that stands for every table; in an addition, for table 0.
pub const ALL_TABLES: u8 = 0xff;
pub const DEFAULT_PRIORITY: u16 = 0x8000;
/// The buffer id of a message that refers to no buffered packet.
pub const NO_BUFFER: u32 = u32::MAX;

/// Which rules a request is about.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector {
    pub table: u8,
    pub matching: PackedMatch,
    pub cookie: u64,
    pub cookie_mask: u64,
    /// [`PortNo::ANY`] for no restriction.
    pub out_port: PortNo,
    /// [`ANY_GROUP`] for no restriction.
    pub out_group: u32,
}

impl Default for Selector {
    /// Every rule.
    fn default() -> Self {
        Self {
            table: ALL_TABLES,
            matching: PackedMatch::default(),
            cookie: 0,
            cookie_mask: 0,
            out_port: PortNo::ANY,
            out_group: ANY_GROUP,
        }
    }
}

impl Selector {
    /// Whether a rule passes the cookie, `out_port` and `out_group` filters.
    pub fn admits(&self, cookie: u64, actions: &[Action]) -> bool {
        (cookie ^ self.cookie) & self.cookie_mask == 0
            && (self.out_port == PortNo::ANY
                || Action::any(actions, &mut |action| action.outputs_to(self.out_port)))
            && (self.out_group == ANY_GROUP
                || Action::any(actions, &mut |action| *action == Action::Group(self.out_group)))
    }
}

named_enum! {
    pub enum FlowCommand: u8 {
        Add = 0 => "ADD",
        Modify = 1 => "MOD",
        ModifyStrict = 2 => "MOD_STRICT",
        Delete = 3 => "DEL",
        DeleteStrict = 4 => "DEL_STRICT",
    }
}

impl FlowCommand {
    pub fn is_strict(self) -> bool {
        matches!(self, Self::ModifyStrict | Self::DeleteStrict)
    }

    pub fn is_delete(self) -> bool {
        matches!(self, Self::Delete | Self::DeleteStrict)
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct FlowFlags: u8 {
        const SEND_FLOW_REM = 1;
        const CHECK_OVERLAP = 2;
        /// Zeroes the counters of a replaced or modified rule. Additions before OpenFlow 1.2
        /// are decoded with this flag.
        const RESET_COUNTS = 4;
        const NO_PACKET_COUNTS = 8;
        const NO_BYTE_COUNTS = 16;
    }
}

/// A request to change a flow table. Decoding has already checked the match and the actions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlowMod {
    pub command: FlowCommand,
    /// The rules to change. An addition uses only its table and match.
    pub selector: Selector,
    pub priority: u16,
    /// The cookie of an added rule; see also [`Self::modified_cookie`].
    pub new_cookie: Option<u64>,
    /// OpenFlow 1.1 uses `new_cookie` only if a modification ends up adding a rule.
    pub keeps_cookies: bool,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    pub importance: u16,
    pub flags: FlowFlags,
    pub buffer_id: u32,
    pub actions: Box<[Action]>,
}

impl Default for FlowMod {
    fn default() -> Self {
        Self::new(FlowCommand::Add)
    }
}

impl FlowMod {
    /// A request about every rule, without actions or timeouts.
    pub fn new(command: FlowCommand) -> Self {
        Self {
            command,
            selector: Selector::default(),
            priority: DEFAULT_PRIORITY,
            new_cookie: (command == FlowCommand::Add).then_some(0),
            keeps_cookies: false,
            idle_timeout: 0,
            hard_timeout: 0,
            importance: 0,
            flags: FlowFlags::empty(),
            buffer_id: NO_BUFFER,
            actions: Box::default(),
        }
    }

    /// Whether a modification that selects no rule adds one, as before OpenFlow 1.2.
    pub fn adds_if_missing(&self) -> bool {
        self.new_cookie.is_some() && self.selector.cookie_mask == 0
    }

    /// The cookie that modified rules get, unless they keep their own.
    pub fn modified_cookie(&self) -> Option<u64> {
        self.new_cookie.filter(|_| !self.keeps_cookies)
    }

    pub fn resets_counts(&self) -> bool {
        self.flags.contains(FlowFlags::RESET_COUNTS)
    }
}

/// A rule and its counters.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FlowStats {
    pub table: u8,
    pub priority: u16,
    pub matching: PackedMatch,
    pub cookie: u64,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    pub importance: u16,
    pub flags: FlowFlags,
    pub duration: Duration,
    /// Seconds since the last packet.
    pub idle_age: Option<u32>,
    /// Seconds since the last modification.
    pub hard_age: Option<u32>,
    pub counts: Counts,
    pub actions: Box<[Action]>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AggregateStats {
    pub counts: Counts,
    pub flows: u32,
}

named_enum! {
    pub enum RemovalReason: u8 {
        IdleTimeout = 0 => "idle",
        HardTimeout = 1 => "hard",
        Delete = 2 => "delete",
        GroupDelete = 3 => "group_delete",
        MeterDelete = 4 => "meter_delete",
        Eviction = 5 => "eviction",
    }
}

impl RemovalReason {
    /// The nearest reason that `version` has.
    pub fn known_in(self, version: Version) -> Self {
        let known = super::AsyncKind::FlowRemoved.reasons(version);
        if known >> u8::from(self) & 1 != 0 { self } else { Self::Delete }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FlowRemoved {
    pub reason: RemovalReason,
    /// The rule as it was last. Its actions, flags, importance and ages are not sent.
    pub rule: FlowStats,
}
