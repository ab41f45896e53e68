//! The headers that carry one packet in another.

use super::{by_ether_type, by_ip_version, ip, link};
use crate::field::Value;
use crate::reader::{Next, Protocol, after};

pub static VXLAN: Protocol = Protocol {
    name: "vxlan",
    title: "VXLAN",
    summary: "vni={vxlan.vni}",
    parse: |r| {
        r.hex("vxlan.flags", 16)?;
        r.numbers(&[("vxlan.gbp", 16), ("vxlan.vni", 24), ("", 8)])?;
        Ok(Next::Layer(&link::ETHERNET))
    },
};

pub static VXLAN_GPE: Protocol = Protocol {
    name: "vxlan",
    title: "VXLAN with the generic protocol extension",
    summary: "vni={vxlan.vni}",
    parse: |r| {
        r.hex("vxlan.flags", 8)?;
        let (_, next) = (r.bits(16)?, r.number("vxlan.next_proto", 8)?);
        r.numbers(&[("vxlan.vni", 24), ("", 8)]).map(|()| by_next_protocol(next))
    },
};

/// The numbers that VXLAN-GPE and NSH share.
fn by_next_protocol(number: u64) -> Next {
    Next::Layer(match number {
        1 => &ip::IPV4,
        2 => &ip::IPV6,
        3 => &link::ETHERNET,
        4 => &NSH,
        5 => &link::MPLS,
        _ => return Next::Unknown("next protocol", number),
    })
}

pub static NSH: Protocol = Protocol {
    name: "nsh",
    title: "Network service header",
    summary: "spi={nsh.spi} si={nsh.si}",
    parse: |r| {
        r.numbers(&[("nsh.version", 2), ("nsh.Obit", 1), ("", 1), ("nsh.ttl", 6)])?;
        let (words, _) = (r.number("nsh.length", 6)?, r.bits(4)?);
        let (kind, next) = (r.number("nsh.mdtype", 4)?, r.number("nsh.nextproto", 8)?);
        r.numbers(&[("nsh.spi", 24), ("nsh.si", 8)])?;
        r.within(4 * after(words, 2)?, |r| match kind {
            1 => r.each(|r| r.bytes("nsh.contextheader", 4)),
            2 => r.each(|r| {
                r.numbers(&[("nsh.metadataclass", 16), ("nsh.metadatatype", 8), ("", 1)])?;
                let len = r.number("nsh.metadatalen", 7)?;
                r.within(len.next_multiple_of(4), |r| r.bytes("nsh.metadata", len))
            }),
            _ => Ok(()),
        })?;
        Ok(by_next_protocol(next))
    },
};

pub static GENEVE: Protocol = Protocol {
    name: "geneve",
    title: "Geneve",
    summary: "vni={geneve.vni} class={geneve.option.class} type={geneve.option.type} \
        data={geneve.option.unknown.data}",
    parse: |r| {
        let (_, words) = (r.number("geneve.version", 2)?, r.bits(6)?);
        r.numbers(&[("geneve.flags.oam", 1), ("geneve.flags.critical", 1), ("", 6)])?;
        let kind = r.hex("geneve.proto_type", 16)?;
        r.numbers(&[("geneve.vni", 24), ("", 8)])?;
        r.within(4 * words, |r| {
            r.each(|r| {
                r.hex("geneve.option.class", 16)?;
                r.hex("geneve.option.type", 8)?;
                let words = r.bits(8)? & 0x1f;
                r.bytes("geneve.option.unknown.data", 4 * words)
            })
        })?;
        Ok(by_ether_type(kind))
    },
};

pub static GRE: Protocol = Protocol {
    name: "gre",
    title: "GRE",
    summary: "key={gre.key} seq={gre.sequence_number}",
    parse: |r| {
        let (flags, kind) = (r.hex("gre.flags_and_version", 16)?, r.hex("gre.proto", 16)?);
        let [has_checksum, has_key, has_sequence] = [15, 13, 12].map(|bit| flags >> bit & 1 == 1);
        if flags & 7 != 0 {
            return Ok(Next::Unknown("GRE version", flags & 7));
        }
        if has_checksum {
            r.hex("gre.checksum", 16)?;
            r.bits(16)?;
        }
        if has_key {
            r.number("gre.key", 32)?;
        }
        if has_sequence {
            r.number("gre.sequence_number", 32)?;
        }
        Ok(match kind {
            // ERSPAN's first type has no header of its own.
            0x88be if !has_sequence => Next::Layer(&link::ETHERNET),
            0x88be | 0x22eb => Next::Layer(&ERSPAN),
            _ => by_ether_type(kind),
        })
    },
};

static ERSPAN: Protocol = Protocol {
    name: "erspan",
    title: "ERSPAN",
    summary: "version={erspan.version} session={erspan.spanid}",
    parse: |r| {
        let version = r.number("erspan.version", 4)?;
        r.numbers(&[("erspan.vlan", 12), ("erspan.cos", 3), ("", 2)])?;
        r.numbers(&[("erspan.truncated", 1), ("erspan.spanid", 10)])?;
        match version {
            1 => r.numbers(&[("", 12), ("erspan.index", 20)])?,
            2 => {
                r.numbers(&[("erspan.timestamp", 32), ("erspan.sgt", 16), ("", 6)])?;
                r.numbers(&[("erspan.hw", 6), ("erspan.direction", 1), ("erspan.gra", 2)])?;
                let has_subheader = r.bits(1)?;
                r.take(8 * has_subheader)?;
            }
            _ => return Ok(Next::Unknown("ERSPAN version", version)),
        }
        Ok(Next::Layer(&link::ETHERNET))
    },
};

pub static GTPU: Protocol = Protocol {
    name: "gtp",
    title: "GTP-U",
    summary: "{gtp.message} teid={gtp.teid}",
    parse: |r| {
        const PACKET: u64 = 255;
        let flags = r.hex("gtp.flags", 8)?;
        let types = &[
            (1, "echo-request"),
            (2, "echo-response"),
            (26, "error"),
            (254, "end-marker"),
            (PACKET, "g-pdu"),
        ];
        let (kind, len) = (r.named("gtp.message", 8, types)?, r.number("gtp.length", 16)?);
        r.hex("gtp.teid", 32)?;
        r.limit(r.offset(), len)?;
        if flags & 7 != 0 {
            let (sequence, _, mut extension) = (r.bits(16)?, r.bits(8)?, r.bits(8)?);
            if flags & 2 != 0 {
                r.add("gtp.seq_number", Value::Number(sequence));
            }
            while flags & 4 != 0 && extension != 0 {
                r.number("gtp.ext_hdr.length", 8).and_then(|words| r.take(after(4 * words, 2)?))?;
                extension = r.bits(8)?;
            }
        }
        Ok(if kind == PACKET { by_ip_version(r.rest()) } else { Next::Payload })
    },
};
