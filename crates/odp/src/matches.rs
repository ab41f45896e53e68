//! Prints datapath matches.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::net::{Ipv4Addr, Ipv6Addr};

use flow::text::{Hex, Mac};
use flow::{Key, Match, slot};
use megaflow::Port;
use packet::layout::eth_type;

use crate::headers::{self, FRAGS, Part, Style};

/// Names to print in place of port numbers.
pub type PortNames = BTreeMap<Port, String>;

pub(crate) fn port(number: Port, names: &PortNames) -> impl Display {
    fmt::from_fn(move |f| match names.get(&number) {
        Some(name) => name.fmt(f),
        None => number.fmt(f),
    })
}

fn value(style: Style, value: u128) -> impl Display {
    fmt::from_fn(move |f| match style {
        Style::Decimal => value.fmt(f),
        Style::Hex | Style::Flags(_) => Hex(value).fmt(f),
        Style::Mac => Mac(std::array::from_fn(|i| value.to_be_bytes()[10 + i])).fmt(f),
        Style::Ipv4 => Ipv4Addr::from_bits(value as u32).fmt(f),
        Style::Ipv6 => Ipv6Addr::from_bits(value).fmt(f),
        Style::Frag => {
            FRAGS.iter().find(|frag| frag.1 == value).map_or("<error>", |frag| frag.0).fmt(f)
        }
    })
}

/// The parts that `matching` cares about, separated by commas.
pub(crate) fn parts(parts: &[Part], matching: &Match) -> String {
    let describe = |part: &Part| {
        let shift = part.bits.trailing_zeros();
        let [bits, mask] =
            [&matching.value, &matching.mask].map(|key| (key.get(part.slot) & part.bits) >> shift);
        if let Style::Flags(names) = part.style {
            let known = (0u32..).zip(names).filter(|(bit, _)| mask >> bit & 1 != 0);
            let signed =
                |(bit, name)| format!("{}{name}", if bits >> bit & 1u128 == 0 { '-' } else { '+' });
            let text: String = known.map(signed).collect();
            return (mask != 0).then(|| {
                if part.name.is_empty() { text } else { format!("{}({text})", part.name) }
            });
        }
        let mut text = format!(
            "{}{}{}",
            part.name,
            if part.name.is_empty() { "" } else { "=" },
            value(part.style, bits)
        );
        if mask != part.bits >> shift {
            let style =
                if let Style::Decimal | Style::Frag = part.style { Style::Hex } else { part.style };
            text += &format!("/{}", value(style, mask));
        }
        (mask != 0).then_some(text)
    };
    parts.iter().filter_map(describe).collect::<Vec<_>>().join(",")
}

/// The metadata of the tunnel that a packet has come out of, if it has. [`crate::parse_key`] reads it.
pub fn tunnel_text(key: &Key) -> Option<String> {
    let (tunnel, mut mask) = (headers::find("tunnel")?, Key::ZERO);
    let slots = tunnel.parts.iter().map(|part| part.slot);
    slots.filter(|slot| key.get(*slot) != 0).for_each(|slot| mask.fill(slot));
    (mask != Key::ZERO).then(|| format!("tunnel({})", parts(tunnel.parts, &Match::new(key, &mask))))
}

pub struct MatchText<'a>(pub &'a Match, pub &'a PortNames);

impl MatchText<'_> {
    fn headers(&self, f: &mut Formatter, headers: &[headers::Header]) -> fmt::Result {
        for header in headers.iter().filter(|header| header.when.holds(&self.0.value)) {
            let parts = parts(header.parts, self.0);
            if !parts.is_empty() {
                write!(f, ",{}({parts})", header.name)?;
            }
        }
        Ok(())
    }
}

impl Display for MatchText<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let key = &self.0.value;
        write!(f, "recirc_id({})", Hex(key.get(slot::RECIRC_ID)))?;
        self.headers(f, headers::METADATA)?;
        write!(
            f,
            ",in_port({}),packet_type(ns=0,id=0)",
            port(key.get(slot::IN_PORT) as Port, self.1)
        )?;
        self.headers(f, &[headers::ETHERNET])?;
        f.write_str(",")?;
        let tags = slot::VLAN
            .into_iter()
            .take_while(|&tag| key.get(tag) & u128::from(slot::VLAN_PRESENT) != 0);
        for tag in tags.clone() {
            let tpid =
                Some(key.get(tag) >> 16).filter(|&tpid| tpid != 0).unwrap_or(eth_type::VLAN.into());
            write!(f, "eth_type({tpid:#06x}),vlan({}),encap(", parts(&headers::vlan(tag), self.0))?;
        }
        write!(f, "eth_type({:#06x})", key.get(slot::ETH_TYPE))?;
        self.headers(f, headers::NETWORK)?;
        self.headers(f, &*headers::ADDED)?;
        f.write_str(&")".repeat(tags.count()))
    }
}
