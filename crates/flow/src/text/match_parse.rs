//! Reading matches and exact flows.

use super::{Names, Result, pairs, parse_integer, parse_subfield, parse_value};
use crate::field::{eth_type, ip_proto, low_bits};
use crate::{Field, Key, Match, PortNo, Prerequisite, parse_error, slot};

/// Words that stand for an Ethernet type and perhaps an IP protocol. The first that fits is printed.
pub(super) const PROTOCOLS: &[(&str, u16, Option<u8>)] = &[
    ("icmp", eth_type::IPV4, Some(ip_proto::ICMP)),
    ("tcp", eth_type::IPV4, Some(ip_proto::TCP)),
    ("udp", eth_type::IPV4, Some(ip_proto::UDP)),
    ("sctp", eth_type::IPV4, Some(ip_proto::SCTP)),
    ("ip", eth_type::IPV4, None),
    ("ipv4", eth_type::IPV4, None),
    ("ip4", eth_type::IPV4, None),
    ("icmp6", eth_type::IPV6, Some(ip_proto::ICMPV6)),
    ("tcp6", eth_type::IPV6, Some(ip_proto::TCP)),
    ("udp6", eth_type::IPV6, Some(ip_proto::UDP)),
    ("sctp6", eth_type::IPV6, Some(ip_proto::SCTP)),
    ("ipv6", eth_type::IPV6, None),
    ("ip6", eth_type::IPV6, None),
    ("arp", eth_type::ARP, None),
    ("rarp", eth_type::RARP, None),
    ("mpls", eth_type::MPLS, None),
    ("mplsm", eth_type::MPLS_MULTICAST, None),
];

fn parse_protocol(matching: &mut Match, word: &str) -> bool {
    let Some(&(_, eth_type, proto)) = PROTOCOLS.iter().find(|(name, ..)| *name == word) else {
        // Every packet is Ethernet.
        return word == "eth";
    };
    matching.require(slot::ETH_TYPE, eth_type);
    if let Some(proto) = proto {
        matching.require(slot::NW_PROTO, proto);
    }
    true
}

/// Adds the term `key=value` to `matching`. Returns false if `key` is no field or protocol.
pub fn parse_match_term(
    matching: &mut Match,
    key: &str,
    value: &str,
    names: &Names,
) -> Result<bool> {
    if let Some(field) = Field::from_name(key) {
        let (value, mask) =
            parse_value(field, if value.is_empty() { "0/0" } else { value }, names)?;
        if mask != 0 {
            field.require(matching, value, mask);
        }
    } else if key.contains('[') {
        let target = parse_subfield(key)?;
        let bits = parse_integer::<u128>(value)
            .ok_or_else(|| parse_error!("{key}: cannot parse integer value: {value}"))?;
        if bits > low_bits(target.width.into()) {
            let width = target.width;
            return Err(parse_error!("{key}: value {bits:#x} does not fit into {width} bits"));
        }
        target.field.require(matching, bits << target.offset, target.mask());
    } else {
        return Ok(parse_protocol(matching, key));
    }
    Ok(true)
}

/// Reads one packet's flow, as `ofproto/trace` takes it. The ingress port defaults to `ANY`.
pub fn parse_key(text: &str, names: &Names) -> Result<Key> {
    let mut flow = Match::default();
    flow.value.set(slot::IN_PORT, PortNo::ANY.0);
    for (name, text) in pairs(text) {
        if parse_protocol(&mut flow, name) {
            continue;
        }
        let field = Field::from_name(name).ok_or_else(|| parse_error!("unknown field {name}"))?;
        if !field.is_present(&flow.value) {
            return Err(parse_error!("prerequisites not met for setting {name}"));
        }
        if field.get_mask(&flow.mask) != 0 {
            return Err(parse_error!("field {name} set multiple times"));
        }
        let (value, mask) = parse_value(field, text, names)
            .map_err(|error| parse_error!("bad value for {name} ({error})"))?;
        field.require(&mut flow, value, mask);
    }
    if Prerequisite::Vlan.holds(&flow.value) {
        flow.value.set(slot::VLAN_TPID, eth_type::VLAN);
    }
    Ok(flow.value)
}
