//! The rule in whose name actions run.

use flow::PacketInReason;

/// Where the running actions come from, which a packet-in reports.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Origin {
    pub table: u8,
    pub cookie: u64,
    pub reason: PacketInReason,
    pub table_miss_rule: bool,
}

impl Origin {
    pub const NO_RULE: Self =
        Self { table: 0, cookie: u64::MAX, reason: PacketInReason::Action, table_miss_rule: false };
}
