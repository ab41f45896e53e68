//! The headers that datapath text names, in order, and the fields of each.

use std::sync::LazyLock;

use flow::field::Format;
use flow::{Field, Prerequisite, Slot, slot};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Style {
    Decimal,
    Hex,
    Mac,
    Ipv4,
    Ipv6,
    Frag,
    /// The names of the bits, lowest first.
    Flags(&'static [&'static str]),
}

/// The values of `nw_frag`.
pub(crate) const FRAGS: [(&str, u128); 3] = [("no", 0), ("first", 1), ("later", 3)];

/// Some adjacent bits of a slot. The only part of a header may have no name.
#[derive(Clone, Copy)]
pub(crate) struct Part {
    pub name: &'static str,
    pub slot: Slot,
    pub bits: u128,
    pub style: Style,
}

pub(crate) struct Header {
    pub name: &'static str,
    pub when: Prerequisite,
    pub parts: &'static [Part],
}

const fn whole(name: &'static str, slot: Slot, style: Style) -> Part {
    Part { name, slot, bits: slot.ones(), style }
}

const fn field(name: &'static str, field: Field, style: Style) -> Part {
    let info = field.info();
    Part { name, slot: info.slot, bits: info.stored << info.shift, style }
}

const fn header(name: &'static str, when: Prerequisite, parts: &'static [Part]) -> Header {
    Header { name, when, parts }
}

use Prerequisite as When;
use Style::*;

const PORTS: &[Part] = &[whole("src", slot::TP_SRC, Decimal), whole("dst", slot::TP_DST, Decimal)];
const ICMP: &[Part] =
    &[field("type", Field::IcmpType, Decimal), field("code", Field::IcmpCode, Decimal)];
const PROTO: Part = whole("proto", slot::NW_PROTO, Decimal);
const FRAG: Part = Part { name: "frag", slot: slot::NW_FRAG, bits: 3, style: Frag };

const CT_STATES: &[&str] = &["new", "est", "rel", "rpl", "inv", "trk", "snat", "dnat"];

const fn connection(source: Slot, destination: Slot, style: Style) -> [Part; 5] {
    [
        whole("src", source, style),
        whole("dst", destination, style),
        whole("proto", slot::CT_NW_PROTO, Decimal),
        whole("tp_src", slot::CT_TP_SRC, Decimal),
        whole("tp_dst", slot::CT_TP_DST, Decimal),
    ]
}

const TUNNEL: &[Part] = &[
    whole("tun_id", slot::TUN_ID, Hex),
    whole("src", slot::TUN_SRC, Ipv4),
    whole("dst", slot::TUN_DST, Ipv4),
    whole("ipv6_src", slot::TUN_IPV6_SRC, Ipv6),
    whole("ipv6_dst", slot::TUN_IPV6_DST, Ipv6),
    whole("tos", slot::TUN_TOS, Hex),
    whole("ttl", slot::TUN_TTL, Decimal),
    whole("gbp_id", slot::TUN_GBP_ID, Decimal),
    whole("gbp_flags", slot::TUN_GBP_FLAGS, Hex),
    whole("erspan_ver", slot::TUN_ERSPAN_VERSION, Decimal),
    whole("erspan_idx", slot::TUN_ERSPAN_INDEX, Hex),
    whole("erspan_dir", slot::TUN_ERSPAN_DIRECTION, Decimal),
    whole("erspan_hwid", slot::TUN_ERSPAN_HARDWARE, Hex),
    whole("gtpu_flags", slot::TUN_GTPU_FLAGS, Hex),
    whole("gtpu_msgtype", slot::TUN_GTPU_TYPE, Decimal),
    whole("options", slot::TUN_OPTIONS[0], Hex),
    whole("more_options", slot::TUN_OPTIONS[1], Hex),
    Part {
        name: "flags",
        slot: slot::TUN_FLAGS,
        bits: 0xf,
        style: Flags(&["oam", "df", "csum", "key"]),
    },
];

pub(crate) const METADATA: &[Header] = &[
    header("dp_hash", When::None, &[whole("", slot::DP_HASH, Hex)]),
    header("skb_priority", When::None, &[whole("", slot::SKB_PRIORITY, Hex)]),
    header("tunnel", When::None, TUNNEL),
    header("skb_mark", When::None, &[whole("", slot::PKT_MARK, Hex)]),
    header("ct_state", When::None, &[whole("", slot::CT_STATE, Flags(CT_STATES))]),
    header("ct_zone", When::None, &[whole("", slot::CT_ZONE, Hex)]),
    header("ct_mark", When::None, &[whole("", slot::CT_MARK, Hex)]),
    header("ct_label", When::None, &[whole("", slot::CT_LABEL, Hex)]),
    header("ct_tuple4", When::Ipv4, &connection(slot::CT_NW_SRC, slot::CT_NW_DST, Ipv4)),
    header("ct_tuple6", When::Ipv6, &connection(slot::CT_IPV6_SRC, slot::CT_IPV6_DST, Ipv6)),
];

pub(crate) const ETHERNET: Header = header(
    "eth",
    When::None,
    &[whole("src", slot::ETH_SRC, Mac), whole("dst", slot::ETH_DST, Mac)],
);

pub(crate) const fn vlan(tag: Slot) -> [Part; 2] {
    [
        Part { name: "vid", slot: tag, bits: 0x0fff, style: Decimal },
        Part { name: "pcp", slot: tag, bits: 0xe000, style: Decimal },
    ]
}

pub(crate) const MPLS: &[Part] = &[
    field("label", Field::MplsLabel, Decimal),
    field("tc", Field::MplsTc, Decimal),
    field("ttl", Field::MplsTtl, Decimal),
    field("bos", Field::MplsBos, Decimal),
];

/// What follows the last `eth_type`.
pub(crate) const NETWORK: &[Header] = &[
    header("mpls", When::Mpls, MPLS),
    header(
        "ipv4",
        When::Ipv4,
        &[
            whole("src", slot::NW_SRC, Ipv4),
            whole("dst", slot::NW_DST, Ipv4),
            PROTO,
            whole("tos", slot::NW_TOS, Hex),
            whole("ttl", slot::NW_TTL, Decimal),
            FRAG,
        ],
    ),
    header(
        "ipv6",
        When::Ipv6,
        &[
            whole("src", slot::IPV6_SRC, Ipv6),
            whole("dst", slot::IPV6_DST, Ipv6),
            field("label", Field::Ipv6Label, Hex),
            PROTO,
            whole("tclass", slot::NW_TOS, Hex),
            whole("hlimit", slot::NW_TTL, Decimal),
            FRAG,
        ],
    ),
    header(
        "arp",
        When::Arp,
        &[
            whole("sip", slot::NW_SRC, Ipv4),
            whole("tip", slot::NW_DST, Ipv4),
            whole("op", slot::NW_PROTO, Decimal),
            whole("sha", slot::ARP_SHA, Mac),
            whole("tha", slot::ARP_THA, Mac),
        ],
    ),
    header("tcp", When::Tcp, PORTS),
    header("tcp_flags", When::Tcp, &[field("", Field::TcpFlags, Hex)]),
    header("udp", When::Udp, PORTS),
    header("sctp", When::Sctp, PORTS),
    header("icmp", When::Icmpv4, ICMP),
    header("icmpv6", When::Icmpv6, ICMP),
    header(
        "nd",
        When::Nd,
        &[
            whole("target", slot::ND_TARGET, Ipv6),
            whole("sll", slot::ARP_SHA, Mac),
            whole("tll", slot::ARP_THA, Mac),
        ],
    ),
    header(
        "nd_ext",
        When::Nd,
        &[
            whole("nd_reserved", slot::ND_RESERVED, Hex),
            whole("nd_options_type", slot::ND_OPTION, Decimal),
        ],
    ),
    header("ipv6_exthdr", When::Ipv6, &[whole("", slot::IPV6_EXTHDR, Hex)]),
    header("pbb", When::Pbb, &[field("isid", Field::PbbIsid, Hex)]),
    header(
        "nsh",
        When::Nsh,
        &[
            Part { name: "flags", slot: slot::NSH_FLAGS, bits: 3, style: Decimal },
            Part { name: "ttl", slot: slot::NSH_TTL, bits: 0x3f, style: Decimal },
            whole("mdtype", slot::NSH_MD_TYPE, Decimal),
            whole("np", slot::NSH_NEXT, Decimal),
            field("spi", Field::NshSpi, Hex),
            field("si", Field::NshSi, Decimal),
            field("c1", Field::NshC1, Hex),
            field("c2", Field::NshC2, Hex),
            field("c3", Field::NshC3, Hex),
            field("c4", Field::NshC4, Hex),
        ],
    ),
];

/// Each of [`Field::ADDED`] is a header of its own.
pub(crate) static ADDED: LazyLock<[Header; Field::ADDED.len()]> = LazyLock::new(|| {
    Field::ADDED.map(|added| {
        let style = match added.info().format {
            Format::Decimal => Decimal,
            Format::Mac => Mac,
            Format::Ipv4 => Ipv4,
            Format::Ipv6 => Ipv6,
            _ => Hex,
        };
        header(added.name(), added.info().prerequisite, vec![field("", added, style)].leak())
    })
});

fn all() -> impl Iterator<Item = &'static Header> {
    METADATA.iter().chain([&ETHERNET]).chain(NETWORK).chain(&*ADDED)
}

pub(crate) fn find(name: &str) -> Option<&'static Header> {
    all().find(|header| header.name == name)
}

#[test]
fn every_field_that_a_megaflow_holds_has_a_spelling() {
    let mut spelled = flow::Key::ZERO;
    let framing = [slot::RECIRC_ID, slot::IN_PORT, slot::ETH_TYPE, slot::VLAN_TCI];
    framing.into_iter().for_each(|slot| spelled.fill(slot));
    for part in all().flat_map(|header| header.parts) {
        spelled.set_masked(part.slot, u128::MAX, part.bits);
    }
    for field in Field::ALL.iter().filter(|field| field.tlv_index().is_none()) {
        let is_held = field.info().slot.offset < 8 * flow::Key::PACKET_WORDS;
        assert!(!is_held || field.get_mask(&spelled) != 0, "{field:?}");
    }
}
