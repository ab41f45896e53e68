//! Prints datapath matches and actions.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::net::{Ipv4Addr, Ipv6Addr};

use flow::text::{Hex, Mac};
use flow::{Match, slot};
use packet::layout::{eth_type, protocol};
use packet::rewrite::places::{self, Places};
use packet::rewrite::{Edit, Masked};

use super::headers::{self, FRAGS, Part, Style};
use crate::{Action, Port};

/// Names to print in place of port numbers.
pub type PortNames = BTreeMap<Port, String>;

fn port(number: Port, names: &PortNames) -> impl Display {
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
fn parts(parts: &[Part], matching: &Match) -> String {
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

/// The third member describes the bytes of an upcall.
pub struct ActionsText<'a>(pub &'a [Action], pub &'a PortNames, pub fn(&[u8]) -> String);

fn write_output(f: &mut Formatter, to: impl Display, queue: u32, len: Option<u32>) -> fmt::Result {
    len.map_or(Ok(()), |len| write!(f, "trunc({len}),"))?;
    if queue == 0 { write!(f, "{to}") } else { write!(f, "enqueue({to},{queue})") }
}

impl Display for ActionsText<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        for (index, action) in self.0.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { "," })?;
            match action {
                Action::Output(number) => port(*number, self.1).fmt(f),
                Action::Enqueue { port: number, queue } => {
                    write!(f, "enqueue({},{queue})", port(*number, self.1))
                }
                Action::Balance { balancer, queue, len } => {
                    write_output(f, format_args!("{balancer:?}"), *queue, *len)
                }
                Action::Track(track) => track.fmt(f),
                Action::Encapsulate(native) => native.fmt(f),
                Action::Hosted(hosted) => hosted.fmt(f),
                Action::Deliver(sink) => write!(f, "{sink:?}"),
                Action::Sample(sample) => write!(f, "{sample:?}"),
                Action::Wait(wait) => write!(f, "{wait:?}"),
                Action::Decapsulate { port: number, .. } => {
                    write!(f, "tnl_pop({})", port(*number, self.1))
                }
                Action::Edit(edit) => write_edit(f, edit),
                Action::Meter(meter) => write!(f, "meter({})", meter.id),
                Action::Upcall(cookie) => write!(f, "userspace(pid=0,{})", self.2(cookie)),
                Action::Recirculate { id, hash } => {
                    write!(f, "{}recirc({})", if *hash { "hash(sym_l4(0))," } else { "" }, Hex(*id))
                }
                Action::CheckLength { len, longer, other } => {
                    let (longer, other) = (Hex(*longer), Hex(*other));
                    write!(f, "check_pkt_len(size={len},gt(recirc({longer})),le(recirc({other})))")
                }
                Action::Truncate { port: number, queue, len } => {
                    write_output(f, port(*number, self.1), *queue, Some(*len))
                }
                Action::Clone(actions) => {
                    write!(f, "clone({})", ActionsText(actions, self.1, self.2))
                }
                Action::Drop(_) => f.write_str("drop"),
            }?;
        }
        Ok(())
    }
}

fn number(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte))
}

fn require<const N: usize>(matching: &mut Match, edit: &Masked<N>, places: &Places) {
    for (slot, place) in places {
        matching.require_masked(
            *slot,
            number(&edit.value[place.clone()]),
            number(&edit.mask[place.clone()]),
        );
    }
}

fn write_edit(f: &mut Formatter, edit: &Edit) -> fmt::Result {
    let mut set = Match::default();
    let (header, ()) = match edit {
        Edit::PopVlan => return f.write_str("pop_vlan"),
        Edit::PopMpls { eth_type } => return write!(f, "pop_mpls(eth_type={eth_type:#x})"),
        Edit::PushVlan { tpid, tci } => {
            let tpid =
                if *tpid == eth_type::VLAN { String::new() } else { format!("tpid={tpid:#x},") };
            return write!(f, "push_vlan({tpid}vid={},pcp={})", tci & 0xfff, tci >> 13);
        }
        Edit::PushMpls { eth_type, entry } => {
            set.require(slot::MPLS[0], *entry);
            return write!(f, "push_mpls({},eth_type={eth_type:#x})", parts(headers::MPLS, &set));
        }
        Edit::PushPbb { tag } => {
            return write!(f, "push_pbb(isid={},pcp={})", Hex(tag & 0xff_ffff), tag >> 29);
        }
        Edit::PopPbb => return f.write_str("pop_pbb"),
        Edit::PopNsh { .. } => return f.write_str("pop_nsh()"),
        Edit::Replace { removed, front } => {
            let digits: String = front.iter().map(|byte| format!("{byte:02x}")).collect();
            return write!(f, "replace_front(len={removed},with={digits})");
        }
        Edit::EthType(eth_type) => return write!(f, "set(eth_type({eth_type:#06x}))"),
        Edit::IpProto(proto) => return write!(f, "set(ip(proto={proto}))"),
        Edit::CopyTtl { inwards: true } => return f.write_str("copy_ttl_in"),
        Edit::CopyTtl { inwards: false } => return f.write_str("copy_ttl_out"),
        Edit::Pbb(edit) => ("pbb", require(&mut set, edit, places::PBB)),
        Edit::Nsh { base, context } => {
            let [value, mask] = [&base.value, &base.mask].map(|bytes| number(&bytes[..2]));
            set.require_masked(slot::NSH_FLAGS, value >> 12, mask >> 12);
            set.require_masked(slot::NSH_TTL, value >> 6, mask >> 6 & 0x3f);
            require(&mut set, base, places::NSH);
            ("nsh", require(&mut set, context, places::NSH_METADATA))
        }
        Edit::NeighbourExtras { reserved, option } => {
            require(&mut set, reserved, places::ND_EXTRAS[0]);
            ("nd_ext", require(&mut set, option, places::ND_EXTRAS[1]))
        }
        Edit::Ethernet(edit) => ("eth", require(&mut set, edit, places::ETHERNET)),
        Edit::Ipv4(edit) => ("ipv4", require(&mut set, edit, places::IPV4)),
        Edit::Arp(edit) => ("arp", require(&mut set, edit, places::ARP)),
        Edit::Mpls(edit) => ("mpls", require(&mut set, edit, places::LABEL)),
        Edit::Ipv6(edit) => {
            let [value, mask] = [&edit.value, &edit.mask].map(|bytes| number(&bytes[..4]));
            set.require_masked(slot::NW_TOS, value >> 20, mask >> 20);
            set.require_masked(slot::IPV6_LABEL, value, mask);
            ("ipv6", require(&mut set, edit, places::IPV6))
        }
        Edit::Transport { proto, start } => {
            let header = match *proto {
                protocol::TCP => "tcp",
                protocol::UDP => "udp",
                protocol::SCTP => "sctp",
                protocol::ICMP => "icmp",
                _ => "icmpv6",
            };
            (header, require(&mut set, start, places::transport(*proto)))
        }
        Edit::NeighbourDiscovery { target, source_mac, target_mac } => {
            require(&mut set, target, places::ND[0]);
            require(&mut set, source_mac, places::ND[1]);
            ("nd", require(&mut set, target_mac, places::ND[2]))
        }
    };
    write!(
        f,
        "set({header}({}))",
        parts(headers::find(header).map_or(&[], |header| header.parts), &set)
    )
}
