//! Reading flow monitors, TLV mappings and conntrack flushes.

use std::net::IpAddr;

use flow::text::{Names, Result, pairs, parse_integer, parse_number, parse_value};
use flow::{Field, Version, parse_error};

use super::{Parsed, parse_selector};
use crate::model::*;
use crate::protocol::Formats;

/// Reads what follows `watch:`: a selector, among whose terms are the flags to clear.
pub fn parse_monitor_request(text: &str, names: &Names) -> Result<Parsed<MonitorRequest>> {
    let mut flags = MonitorFlags::all() - MonitorFlags::NO_ABBREV;
    let mut terms = Vec::new();
    for (key, value) in pairs(text) {
        match key.strip_prefix('!').and_then(|name| MonitorFlags::from_name(&name.to_uppercase())) {
            Some(flag) => flags -= flag,
            None if key == "cookie" => {
                return Err(parse_error!("a monitor cannot filter by cookie"));
            }
            None => terms.push(format!("{key}({value})")),
        }
    }
    let Parsed { request: selector, mut formats } = parse_selector(&terms.join(","), names)?;
    // Before OpenFlow 1.3 a monitor always has the extended match.
    if formats.intersects(Formats::NXM) {
        formats |= Formats::OF10 | Formats::OF11;
    }
    if selector.out_group != ANY_GROUP {
        formats &= Formats::since(Version::V14);
    }
    Ok(Parsed { request: MonitorRequest { flags, selector, ..MonitorRequest::default() }, formats })
}

/// Reads a list of `{class=N,type=N,len=N}->tun_metadataN`.
pub fn parse_tlv_mappings(text: &str) -> Result<Vec<TlvMapping>> {
    let text: String = text.split_whitespace().collect();
    let mut entries = text.split('{').map(|entry| entry.trim_end_matches(','));
    let is_sound = entries.next() == Some("");
    let mappings = entries.map(parse_tlv_mapping).collect::<Option<_>>();
    mappings.filter(|_| is_sound).ok_or_else(|| parse_error!("invalid tlv mapping"))
}

fn parse_tlv_mapping(text: &str) -> Option<TlvMapping> {
    let (option, field) = text.split_once("}->")?;
    match pairs(option).collect::<Vec<_>>()[..] {
        [("class", class), ("type", kind), ("len", len)] => Some(TlvMapping {
            class: parse_integer(class)?,
            kind: parse_integer(kind)?,
            len: parse_integer(len)?,
            index: Field::from_name(field)?.tlv_index()?,
        }),
        _ => None,
    }
}

/// Reads `[zone=N] [mark=X[/MASK]] [labels=X[/MASK]] [ORIGINAL-TUPLE [REPLY-TUPLE]]`.
pub fn parse_ct_flush(arguments: &[String]) -> Result<CtFlush> {
    let (mut flush, mut tuples) = (CtFlush::default(), Vec::new());
    let bits = |field, name, text| {
        let (value, mask) = parse_value(field, text, Names::NONE)
            .map_err(|error| parse_error!("failed to parse {name}: {error}"))?;
        Ok(CtBits { value: value & mask, mask })
    };
    for argument in arguments {
        match argument.split_once('=') {
            Some(("zone", zone)) => flush.zone = Some(parse_number(zone, "zone")?),
            Some((name @ "mark", text)) => flush.mark = bits(Field::CtMark, name, text)?,
            Some((name @ "labels", text)) => flush.label = bits(Field::CtLabel, name, text)?,
            _ => tuples.push(argument),
        }
    }
    let mut tuples = tuples.into_iter();
    for (tuple, text) in [&mut flush.original, &mut flush.reply].into_iter().zip(&mut tuples) {
        parse_ct_tuple(tuple, &mut flush.protocol, text)?;
    }
    let has_port = |tuple: &CtTuple| tuple.source_port.or(tuple.destination_port).is_some();
    match tuples.next() {
        Some(extra) => Err(parse_error!("{extra}: invalid argument")),
        None if flush.protocol == 0 && (has_port(&flush.original) || has_port(&flush.reply)) => {
            Err(parse_error!("port is set without protocol"))
        }
        None if !flush.is_consistent() => {
            Err(parse_error!("IPv4 and IPv6 addresses cannot be mixed"))
        }
        None => Ok(flush),
    }
}

fn parse_ct_tuple(tuple: &mut CtTuple, protocol: &mut u8, text: &str) -> Result<()> {
    for (key, value) in pairs(text) {
        let address = || {
            let address =
                value.parse::<IpAddr>().ok().filter(|it| it.is_ipv6() == key.contains("ipv6"));
            address.map(Some).ok_or_else(|| parse_error!("{value}: invalid address for {key}"))
        };
        match key {
            _ if value.is_empty() => return Err(parse_error!("field {key} missing value")),
            "ct_nw_src" | "ct_ipv6_src" => tuple.source = address()?,
            "ct_nw_dst" | "ct_ipv6_dst" => tuple.destination = address()?,
            "ct_nw_proto" => *protocol = parse_number(value, key)?,
            "ct_tp_src" => tuple.source_port = Some(parse_number(value, key)?),
            "ct_tp_dst" => tuple.destination_port = Some(parse_number(value, key)?),
            "icmp_id" => tuple.icmp_id = Some(parse_number(value, key)?),
            "icmp_type" => tuple.icmp_type = Some(parse_number(value, key)?),
            "icmp_code" => tuple.icmp_code = Some(parse_number(value, key)?),
            _ => return Err(parse_error!("invalid conntrack tuple field: {key}")),
        }
    }
    Ok(())
}
