//! Ethernet, its tags and labels, and ARP.

use super::{by_ether_type, by_ip_version, control};
use crate::field::Value;
use crate::reader::{Next, Protocol, Reader, Result};

pub const COOKED_2_TYPE: u32 = 276;
/// A greater number in that place is a type.
const MAX_LENGTH: u64 = 1500;

fn type_or_length(r: &mut Reader, kind: &'static str, length: &'static str) -> Result<Next> {
    if r.peek(16)? > MAX_LENGTH {
        return r.hex(kind, 16).map(by_ether_type);
    }
    let len = r.number(length, 16)?;
    r.limit(r.offset(), len)?;
    Ok(if len == 0 { Next::End } else { Next::Layer(&LLC) })
}

pub static ETHERNET: Protocol = Protocol {
    name: "eth",
    title: "Ethernet",
    summary: "{eth.src}~>~{eth.dst}",
    parse: |r| {
        r.mac("eth.dst")?;
        r.mac("eth.src")?;
        type_or_length(r, "eth.type", "eth.len")
    },
};

pub static VLAN: Protocol = Protocol {
    name: "vlan",
    title: "802.1Q VLAN",
    summary: "{vlan.id} pcp={vlan.priority}",
    parse: |r| {
        r.numbers(&[("vlan.priority", 3), ("vlan.dei", 1), ("vlan.id", 12)])?;
        type_or_length(r, "vlan.etype", "vlan.len")
    },
};

pub static SERVICE_VLAN: Protocol = Protocol {
    name: "ieee8021ad",
    title: "802.1ad service VLAN",
    summary: "{ieee8021ad.id} pcp={ieee8021ad.priority}",
    parse: |r| {
        r.numbers(&[("ieee8021ad.priority", 3), ("ieee8021ad.dei", 1), ("ieee8021ad.id", 12)])?;
        r.hex("ieee8021ah.etype", 16).map(by_ether_type)
    },
};

pub static BACKBONE: Protocol = Protocol {
    name: "ieee8021ah",
    title: "802.1ah provider backbone",
    summary: "isid={ieee8021ah.isid} {ieee8021ah.csrc}~>~{ieee8021ah.cdst}",
    parse: |r| {
        r.numbers(&[("ieee8021ah.priority", 3), ("ieee8021ah.drop", 1), ("ieee8021ah.nca", 1)])?;
        r.numbers(&[("", 3), ("ieee8021ah.isid", 24)])?;
        r.mac("ieee8021ah.cdst")?;
        r.mac("ieee8021ah.csrc")?;
        r.hex("ieee8021ah.etype", 16).map(by_ether_type)
    },
};

pub static LLC: Protocol = Protocol {
    name: "llc",
    title: "Logical link control",
    summary: "",
    parse: |r| {
        let (destination, _) = (r.hex("llc.dsap", 8)?, r.hex("llc.ssap", 8)?);
        let is_unnumbered = r.peek(8)? & 3 == 3;
        let control = r.little_endian(if is_unnumbered { 1 } else { 2 })?;
        r.add("llc.control", Value::Hex(control, 2));
        Ok(match destination {
            0x42 => Next::Layer(&control::STP),
            0xaa => match r.hex("llc.oui", 24)? {
                0 | 0xf8 => by_ether_type(r.hex("llc.type", 16)?),
                organisation => Next::Unknown("SNAP organisation", organisation),
            },
            _ => Next::Unknown("LLC service", destination),
        })
    },
};

pub static MPLS: Protocol = Protocol {
    name: "mpls",
    title: "MPLS",
    summary: "{mpls.label} ttl={mpls.ttl}",
    parse: |r| {
        r.numbers(&[("mpls.label", 20), ("mpls.exp", 3)])?;
        let (bottom, _) = (r.number("mpls.bottom", 1)?, r.number("mpls.ttl", 8)?);
        Ok(if bottom == 0 { Next::Layer(&MPLS) } else { by_ip_version(r.rest()) })
    },
};

pub static ARP: Protocol = Protocol {
    name: "arp",
    title: "Address resolution",
    summary: "{arp.opcode} {arp.src.proto_ipv4}~({arp.src.hw_mac})~>~{arp.dst.proto_ipv4}",
    parse: |r| {
        r.number("arp.hw.type", 16)?;
        let protocol = r.hex("arp.proto.type", 16)?;
        let sizes = (r.number("arp.hw.size", 8)?, r.number("arp.proto.size", 8)?);
        let operations =
            &[(1, "request"), (2, "reply"), (3, "reverse-request"), (4, "reverse-reply")];
        r.named("arp.opcode", 16, operations)?;
        if (protocol, sizes) != (0x0800, (6, 4)) {
            return Ok(Next::Unknown("kind of address", protocol));
        }
        r.mac("arp.src.hw_mac")?;
        r.ipv4("arp.src.proto_ipv4")?;
        r.mac("arp.dst.hw_mac")?;
        r.ipv4("arp.dst.proto_ipv4").map(|_| Next::End)
    },
};

fn cooked_address(r: &mut Reader, len: u64) -> Result {
    r.within(8, |r| if len == 6 { r.mac("sll.src.eth") } else { Ok(()) })
}

pub static COOKED: Protocol = Protocol {
    name: "sll",
    title: "Linux cooked capture",
    summary: "{sll.src.eth}",
    parse: |r| {
        r.numbers(&[("sll.pkttype", 16), ("sll.hatype", 16)])?;
        r.number("sll.halen", 16).and_then(|len| cooked_address(r, len))?;
        r.hex("sll.etype", 16).map(by_ether_type)
    },
};

pub static COOKED_2: Protocol = Protocol {
    name: "sll",
    title: "Linux cooked capture, version 2",
    summary: "ifindex={sll.ifindex} {sll.src.eth}",
    parse: |r| {
        let kind = r.hex("sll.etype", 16)?;
        r.numbers(&[("", 16), ("sll.ifindex", 32), ("sll.hatype", 16), ("sll.pkttype", 8)])?;
        r.number("sll.halen", 8).and_then(|len| cooked_address(r, len))?;
        Ok(by_ether_type(kind))
    },
};
