//! The host's routing rules, as `ip rule` shows them.

use std::collections::BTreeSet;
use std::io;

use tunnel::RoutingRule;

use super::if_supported;
use crate::linux::netlink::{self, attribute};

const RULE_HEADER: usize = 12;
const FRA_IP_PROTO: u16 = 22;
const FRA_SPORT_RANGE: u16 = 23;
const FRA_DPORT_RANGE: u16 = 24;
const FRA_FLOWLABEL: u16 = 26;

/// The kinds of rule that the host has.
pub fn routing_rules() -> io::Result<BTreeSet<RoutingRule>> {
    let header = [0; RULE_HEADER];
    let answers =
        netlink::exchange(libc::NETLINK_ROUTE, libc::RTM_GETRULE, libc::NLM_F_DUMP, &header, &[]);
    Ok(if_supported(answers)?.iter().filter_map(|answer| read_rule(answer)).collect())
}

fn read_rule(answer: &[u8]) -> Option<RoutingRule> {
    let (header, rest) = answer.split_first_chunk::<RULE_HEADER>()?;
    let (family, has) = (header[0].into(), |wanted| attribute(rest, wanted).is_some());
    matches!(family, libc::AF_INET | libc::AF_INET6).then(|| RoutingRule {
        ipv6: family == libc::AF_INET6,
        protocol: attribute(rest, FRA_IP_PROTO).and_then(|value| value.first().copied()),
        reads_flow_hash: has(FRA_SPORT_RANGE) || has(FRA_FLOWLABEL),
        reads_destination_port: has(FRA_DPORT_RANGE),
    })
}
