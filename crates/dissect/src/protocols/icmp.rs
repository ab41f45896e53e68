//! ICMP and IGMP, and ICMPv6 with neighbour and listener discovery.

use super::ip;
use crate::reader::{Names, Next, Protocol, Reader, Result, after};

const TYPES: Names = &[
    (0, "echo-reply"),
    (3, "unreachable"),
    (5, "redirect"),
    (8, "echo-request"),
    (11, "time-exceeded"),
    (12, "parameter-problem"),
];

pub static ICMP: Protocol = Protocol {
    name: "icmp",
    title: "ICMP",
    summary: "{icmp.type} code={icmp.code} id={icmp.ident} seq={icmp.seq} mtu={icmp.mtu}",
    parse: |r| {
        let (kind, code) = (r.named("icmp.type", 8, TYPES)?, r.number("icmp.code", 8)?);
        r.hex("icmp.checksum", 16)?;
        match (kind, code) {
            (0 | 8 | 13 | 14, _) => r.numbers(&[("icmp.ident", 16), ("icmp.seq", 16)])?,
            (3, 4) => r.numbers(&[("", 16), ("icmp.mtu", 16)])?,
            (5, _) => _ = r.ipv4("icmp.redir_gw")?,
            _ => _ = r.bits(32)?,
        }
        Ok(if matches!(kind, 3..=5 | 11 | 12) { quotation(r, &ip::IPV4) } else { Next::Payload })
    },
};

/// An error goes on with the start of the packet that caused it.
fn quotation(r: &mut Reader, protocol: &'static Protocol) -> Next {
    r.is_excerpt = true;
    Next::Layer(protocol)
}

pub static IGMP: Protocol = Protocol {
    name: "igmp",
    title: "IGMP",
    summary: "{igmp.type} {igmp.maddr}",
    parse: |r| {
        let types = &[
            (0x11, "query"),
            (0x12, "report-v1"),
            (0x16, "report-v2"),
            (0x17, "leave"),
            (0x22, "report-v3"),
        ];
        let kind = r.named("igmp.type", 8, types)?;
        r.numbers(&[(if matches!(kind, 0x12 | 0x22) { "" } else { "igmp.max_resp" }, 8)])?;
        r.hex("igmp.checksum", 16)?;
        let sources =
            |r: &mut Reader, count| (0..count).try_for_each(|_| r.ipv4("igmp.saddr").map(drop));
        if kind == 0x22 {
            r.bits(16)?;
            for _ in 0..r.number("igmp.num_grp_recs", 16)? {
                r.number("igmp.record_type", 8)?;
                let (extra, count) = (r.bits(8)?, r.number("igmp.num_src", 16)?);
                r.ipv4("igmp.maddr")?;
                sources(r, count)?;
                r.take(4 * extra)?;
            }
            return Ok(Next::End);
        }
        r.ipv4("igmp.maddr")?;
        if kind == 0x11 && !r.is_empty() {
            r.numbers(&[("", 4), ("igmp.s", 1), ("igmp.qrv", 3), ("igmp.qqic", 8)])?;
            r.number("igmp.num_src", 16).and_then(|count| sources(r, count))?;
        }
        Ok(Next::End)
    },
};

const TYPES_V6: Names = &[
    (1, "unreachable"),
    (2, "too-big"),
    (3, "time-exceeded"),
    (4, "parameter-problem"),
    (128, "echo-request"),
    (129, "echo-reply"),
    (130, "listener-query"),
    (131, "listener-report"),
    (132, "listener-done"),
    (133, "router-solicitation"),
    (134, "router-advertisement"),
    (135, "neighbour-solicitation"),
    (136, "neighbour-advertisement"),
    (137, "redirect"),
    (143, "listener-report-v2"),
];

pub static ICMPV6: Protocol = Protocol {
    name: "icmpv6",
    title: "ICMPv6",
    summary: "{icmpv6.type} code={icmpv6.code} id={icmpv6.echo.identifier} \
        seq={icmpv6.echo.sequence_number} mtu={icmpv6.mtu} {icmpv6.nd.ns.target_address} \
        {icmpv6.nd.na.target_address} {icmpv6.opt.linkaddr} {icmpv6.opt.prefix} \
        {icmpv6.mld.multicast_address} {icmpv6.mldr.mar.multicast_address}",
    parse: |r| {
        let (kind, _) = (r.named("icmpv6.type", 8, TYPES_V6)?, r.number("icmpv6.code", 8)?);
        r.hex("icmpv6.checksum", 16)?;
        match kind {
            1..=4 => {
                r.numbers(&[(if kind == 2 { "icmpv6.mtu" } else { "" }, 32)])?;
                return Ok(quotation(r, &ip::IPV6));
            }
            128 | 129 => {
                r.numbers(&[("icmpv6.echo.identifier", 16), ("icmpv6.echo.sequence_number", 16)])?
            }
            130..=132 => _ = (r.bits(32)?, r.ipv6("icmpv6.mld.multicast_address")?),
            133..=137 => neighbour_discovery(r, kind)?,
            143 => listener_report(r)?,
            _ => return Ok(Next::Unknown("ICMPv6 type", kind)),
        }
        Ok(Next::Payload)
    },
};

fn neighbour_discovery(r: &mut Reader, kind: u64) -> Result {
    match kind {
        134 => r.numbers(&[
            ("icmpv6.nd.ra.cur_hop_limit", 8),
            ("icmpv6.nd.ra.flag", 8),
            ("icmpv6.nd.ra.router_lifetime", 16),
            ("icmpv6.nd.ra.reachable_time", 32),
            ("icmpv6.nd.ra.retrans_timer", 32),
        ])?,
        135 => _ = (r.bits(32)?, r.ipv6("icmpv6.nd.ns.target_address")?),
        136 => {
            let flags = &[(1 << 31, "router"), (1 << 30, "solicited"), (1 << 29, "override")];
            r.flags("icmpv6.nd.na.flag", 32, flags)?;
            r.ipv6("icmpv6.nd.na.target_address")?;
        }
        137 => {
            r.bits(32)?;
            r.ipv6("icmpv6.nd.rd.target_address")?;
            r.ipv6("icmpv6.rd.na.destination_address")?;
        }
        _ => _ = r.bits(32)?,
    }
    r.each(|r| {
        let (kind, len) = (r.number("icmpv6.opt.type", 8)?, r.number("icmpv6.opt.length", 8)?);
        r.within(after(8 * len, 2)?, |r| match kind {
            1 | 2 => r.mac("icmpv6.opt.linkaddr"),
            3 => {
                r.numbers(&[("icmpv6.opt.prefix.length", 8), ("icmpv6.opt.prefix.flag", 8)])?;
                r.number("icmpv6.opt.prefix.valid_lifetime", 32)?;
                r.numbers(&[("icmpv6.opt.prefix.preferred_lifetime", 32), ("", 32)])?;
                r.ipv6("icmpv6.opt.prefix").map(drop)
            }
            5 => r.numbers(&[("", 16), ("icmpv6.opt.mtu", 32)]),
            _ => Ok(()),
        })
    })
}

fn listener_report(r: &mut Reader) -> Result {
    r.bits(16)?;
    for _ in 0..r.number("icmpv6.mldr.nb_mcast_records", 16)? {
        r.number("icmpv6.mldr.mar.record_type", 8)?;
        let (extra, sources) = (r.bits(8)?, r.number("icmpv6.mldr.mar.nb_sources", 16)?);
        r.ipv6("icmpv6.mldr.mar.multicast_address")?;
        (0..sources).try_for_each(|_| r.ipv6("icmpv6.mldr.mar.source_address").map(drop))?;
        r.take(4 * extra)?;
    }
    Ok(())
}
