//! Routing rules, which choose a table by a packet's source address.

use std::net::IpAddr;

use crate::routes::Prefix;

/// The tables that have names.
pub mod table {
    pub const DEFAULT: u32 = 253;
    pub const MAIN: u32 = 254;
    pub const LOCAL: u32 = 255;
    pub const NAMES: [(&str, u32); 3] = [("default", DEFAULT), ("main", MAIN), ("local", LOCAL)];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteRule {
    /// The lowest comes first.
    pub priority: u32,
    /// Its family is the rule's.
    pub from: Prefix,
    /// The rule is for the sources outside `from`.
    pub is_inverted: bool,
    pub table: u32,
}

impl RouteRule {
    /// Those that Linux starts with, in order.
    pub fn standard(ipv6: bool) -> impl Iterator<Item = Self> {
        let rules = [(0, table::LOCAL), (32_766, table::MAIN), (32_767, table::DEFAULT)];
        let rule = move |(priority, table)| Self {
            priority,
            from: Prefix::all(ipv6),
            is_inverted: false,
            table,
        };
        rules.into_iter().take(if ipv6 { 2 } else { 3 }).map(rule)
    }

    pub fn is_ipv6(&self) -> bool {
        self.from.address.is_ipv6()
    }

    /// As in Linux, a source that the route is yet to choose counts as all zeros.
    pub(crate) fn selects(&self, destination: IpAddr, source: Option<IpAddr>) -> bool {
        let source = source.unwrap_or(Prefix::all(self.is_ipv6()).address);
        self.is_ipv6() == destination.is_ipv6() && self.from.contains(source) != self.is_inverted
    }
}
