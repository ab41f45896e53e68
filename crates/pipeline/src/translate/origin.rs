//! The rule in whose name actions run.

use flow::PacketInReason;

use crate::rule::Rule;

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

    /// That of the actions which a lookup in `table` has found.
    #[inline]
    pub fn found(self, table: u8, rule: Option<&Rule>) -> Self {
        let (cookie, table_miss_rule) =
            rule.map_or((0, false), |rule| (rule.cookie, rule.is_table_miss()));
        Self { table, cookie, table_miss_rule, ..self }
    }
}
