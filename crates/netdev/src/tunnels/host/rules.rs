//! The host's routing rules, as `ip rule` shows them.

use std::collections::BTreeSet;
use std::io;

use netlink_packet_core::{NLM_F_DUMP, parse_u8};
use netlink_packet_route::AddressFamily::{Inet, Inet6};
use netlink_packet_route::RouteNetlinkMessage::GetRule;
use netlink_packet_route::rule::{RuleAction, RuleFlags, RuleHeader};
use tunnel::{Prefix, RouteRule, RoutingRule};

use super::errors::if_supported;
use crate::linux::netlink::{Message, rtnetlink};

const FRA_SRC: u16 = 2;
const FRA_PRIORITY: u16 = 6;
const FRA_TABLE: u16 = 15;
/// Those by which a rule selects on the input device, the mark, the tunnel key, the output device,
/// the VRF, the user and the DSCP.
const OTHER_SELECTORS: [u16; 7] = [3, 10, 12, 17, 19, 20, 25];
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

/// The rules that choose a table by the source address and nothing else, in order.
pub fn source_rules() -> io::Result<Vec<RouteRule>> {
    let replies = if_supported(rtnetlink(GetRule(Default::default()), NLM_F_DUMP))?;
    Ok(replies.iter().filter_map(read_source_rule).collect())
}

fn read_source_rule(reply: &Message) -> Option<RouteRule> {
    let (header, rule) = reply.split(RuleHeader::parse)?;
    let by_transport = [FRA_IP_PROTO, FRA_SPORT_RANGE, FRA_DPORT_RANGE, FRA_FLOWLABEL];
    let is_plain = matches!(header.family, Inet | Inet6)
        && (header.action, header.dst_len, header.tos) == (RuleAction::ToTable, 0, 0)
        && !OTHER_SELECTORS.into_iter().chain(by_transport).any(|kind| rule.has(kind));
    let from = rule.ip(FRA_SRC).map(|address| Prefix { address, len: header.src_len.into() });
    is_plain.then(|| RouteRule {
        priority: rule.u32(FRA_PRIORITY).unwrap_or(0),
        from: from.unwrap_or(Prefix::all(header.family == Inet6)),
        is_inverted: header.flags.contains(RuleFlags::Invert),
        table: rule.u32(FRA_TABLE).unwrap_or(header.table.into()),
    })
}
