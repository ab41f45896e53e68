//! The host's routing rules, as `ip rule` shows them.

use std::collections::BTreeSet;
use std::io;

use netlink_packet_core::{NLM_F_DUMP, parse_u8};
use netlink_packet_route::AddressFamily::{Inet, Inet6};
use netlink_packet_route::RouteNetlinkMessage::GetRule;
use netlink_packet_route::rule::RuleHeader;
use tunnel::RoutingRule;

use super::errors::if_supported;
use crate::linux::netlink::{Message, rtnetlink};

const FRA_IP_PROTO: u16 = 22;
const FRA_SPORT_RANGE: u16 = 23;
const FRA_DPORT_RANGE: u16 = 24;
const FRA_FLOWLABEL: u16 = 26;

/// The kinds of rule that the host has.
pub fn routing_rules() -> io::Result<BTreeSet<RoutingRule>> {
    let replies = if_supported(rtnetlink(GetRule(Default::default()), NLM_F_DUMP))?;
    Ok(replies.iter().filter_map(read_rule).collect())
}

fn read_rule(reply: &Message) -> Option<RoutingRule> {
    let (header, rule) = reply.split(RuleHeader::parse)?;
    matches!(header.family, Inet | Inet6).then(|| RoutingRule {
        ipv6: header.family == Inet6,
        protocol: rule.parse(FRA_IP_PROTO, parse_u8),
        reads_flow_hash: rule.has(FRA_SPORT_RANGE) || rule.has(FRA_FLOWLABEL),
        reads_destination_port: rule.has(FRA_DPORT_RANGE),
    })
}
