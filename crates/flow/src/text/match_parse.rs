//! Reading matches and exact flows.

use super::value::parse_tlv;
use super::{Names, Result, pairs, parse_subfield, parse_value};
use crate::field::{Field, Prerequisite, eth_type, ip_proto};
use crate::key::Key;
use crate::matching::Match;
use crate::packet_type::PacketType;
use crate::port::PortNo;
use crate::tlv::{Tlvs, Wide};
use crate::{parse_error, slot};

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
    if word == "eth" {
        matching.require(slot::PACKET_TYPE, PacketType::ETHERNET.0);
        return true;
    }
    let Some(&(_, eth_type, proto)) = PROTOCOLS.iter().find(|(name, ..)| *name == word) else {
        return false;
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
        let value = if value.is_empty() { "0/0" } else { value };
        if let Some(index) = field.tlv_index() {
            matching.tlvs.merge(&parse_tlv(index, value)?);
        } else if let (value, mask @ 1..) = parse_value(field, value, names)? {
            field.require(matching, value, mask);
        }
    } else if key.contains('[') {
        let target = parse_subfield(key)?;
        let bits = Wide::parse(value)
            .ok_or_else(|| parse_error!("{key}: cannot parse integer value: {value}"))?;
        if !bits.fits(target.width) {
            let width = target.width;
            return Err(parse_error!("{key}: value {bits} does not fit into {width} bits"));
        }
        matching.require_bits(target, &bits);
    } else {
        return Ok(parse_protocol(matching, key));
    }
    Ok(true)
}

/// As [`parse_flow`], for a packet without tunnel options.
pub fn parse_key(text: &str, names: &Names) -> Result<Key> {
    match parse_flow(text, names)? {
        (key, tlvs) if tlvs.is_empty() => Ok(key),
        _ => Err(parse_error!("tun_metadata has no place here")),
    }
}

/// Reads one packet's flow, as `ofproto/trace` takes it. The ingress port defaults to `ANY`.
pub fn parse_flow(text: &str, names: &Names) -> Result<(Key, Tlvs)> {
    let mut flow = Match::default();
    flow.value.set(slot::IN_PORT, PortNo::ANY.0);
    for (name, text) in pairs(text) {
        if parse_protocol(&mut flow, name) {
            continue;
        }
        let field = Field::from_name(name).ok_or_else(|| parse_error!("unknown field {name}"))?;
        if let Some(index) = field.tlv_index() {
            flow.tlvs.write(&parse_tlv(index, text)?);
            continue;
        }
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
    flow.value.set(slot::ETH_TYPE, flow.value.network_type());
    Ok((flow.value, flow.tlvs))
}
