//! Prints the actions that change headers.

use std::fmt::{self, Formatter};

use flow::text::Hex;
use flow::{Match, slot};
use packet::layout::{eth_type, protocol};
use packet::rewrite::places::{self, Places};
use packet::rewrite::{Edit, Masked};

use crate::headers;
use crate::matches::parts;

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

pub(crate) fn write_edit(f: &mut Formatter, edit: &Edit) -> fmt::Result {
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
