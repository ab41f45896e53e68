//! Reads a datapath key.

use flow::text::{Names, pairs, parse_integer, parse_value};
use flow::{Block, Field, Key, slot};

use crate::headers::{self, FRAGS, Part, Style};

/// Reads text such as `in_port(1),eth(src=...),eth_type(0x0800),ipv4(...)`.
pub fn parse_key(text: &str) -> Result<Key, String> {
    let mut key = Key::ZERO;
    key.set(slot::ETH_TYPE, slot::ETH_TYPE_NONE);
    read(text, 0, &mut key)?;
    [Block::Conntrack, Block::Tunnel].into_iter().for_each(|block| key.note_block(block));
    Ok(key)
}

/// `depth` is the number of VLAN tags that `text` is inside of.
fn read(text: &str, depth: usize, key: &mut Key) -> Result<(), String> {
    for (name, body) in pairs(text) {
        let tag = slot::VLAN.get(depth).copied();
        let understood = match (name, tag) {
            ("encap", Some(_)) => Some(read(body, depth + 1, key)?),
            ("vlan", Some(tag)) => {
                key.set(tag, key.get(slot::ETH_TYPE) << 16 | u128::from(slot::VLAN_PRESENT));
                read_parts(&headers::vlan(tag), body, key)
            }
            ("recirc_id", _) => parse_integer::<u32>(body).map(|id| key.set(slot::RECIRC_ID, id)),
            ("in_port", _) => parse_integer::<u16>(body).map(|port| key.set(slot::IN_PORT, port)),
            ("eth_type", _) => {
                parse_integer::<u16>(body).map(|eth_type| key.set(slot::ETH_TYPE, eth_type))
            }
            ("packet_type", _) => (body == "ns=0,id=0").then_some(()),
            _ => headers::find(name).and_then(|header| read_parts(header.parts, body, key)),
        };
        let rest = &text[name.as_ptr().addr() - text.as_ptr().addr()..];
        understood.ok_or_else(|| format!("syntax error at {rest}"))?;
    }
    Ok(())
}

fn read_parts(parts: &[Part], body: &str, key: &mut Key) -> Option<()> {
    if let [only @ Part { name: "", .. }] = parts {
        return read_part(only, body, key);
    }
    pairs(body).try_for_each(|(name, text)| {
        match parts.iter().find(|part| part.name == name) {
            Some(part) => read_part(part, text, key),
            // No rule can match the UDP ports of a tunnel, so the key has no place for them.
            None if matches!(name, "tp_src" | "tp_dst") && parts[0].slot == slot::TUN_ID => {
                parse_integer::<u16>(text.split('/').next()?).map(drop)
            }
            None => None,
        }
    })
}

/// Reads `a|b` or `+a-b`.
fn read_flags(names: &[&str], text: &str) -> Option<u128> {
    let spaced = text.replace(['|', '+'], " ").replace('-', " -");
    spaced.split_whitespace().try_fold(0, |bits, word| {
        let bit = names.iter().position(|name| *name == word.trim_start_matches('-'))?;
        Some(bits | u128::from(!word.starts_with('-')) << bit)
    })
}

fn read_part(part: &Part, text: &str, key: &mut Key) -> Option<()> {
    // A dumped megaflow stands for the packet that has its values, whatever their masks.
    if let Some((value, mask)) = text.split_once('/').filter(|(_, mask)| !mask.contains('/')) {
        return read_part(part, mask, &mut key.clone()).and(read_part(part, value, key));
    }
    let like = |field| parse_value(field, text, Names::NONE).ok().map(|(value, _)| value);
    let value = match part.style {
        Style::Mac => like(Field::EthSrc),
        Style::Ipv4 => like(Field::IpSrc),
        Style::Ipv6 => like(Field::Ipv6Src),
        Style::Frag => FRAGS.iter().find(|(name, _)| *name == text).map(|(_, value)| *value),
        Style::Flags(names) => parse_integer(text).or_else(|| read_flags(names, text)),
        _ if part.slot == slot::TCP_FLAGS => parse_integer(text).or_else(|| like(Field::TcpFlags)),
        Style::Decimal | Style::Hex => parse_integer(text),
    }?;
    let shift = part.bits.trailing_zeros();
    (value <= part.bits >> shift).then(|| key.set_masked(part.slot, value << shift, part.bits))
}
