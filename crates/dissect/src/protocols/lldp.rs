//! Link layer discovery.

use crate::reader::{Next, Protocol, Reader, Result, after};

pub static LLDP: Protocol = Protocol {
    name: "lldp",
    title: "Link layer discovery",
    summary: "chassis={lldp.chassis.id.mac} chassis={lldp.chassis.id} port={lldp.port.id.mac} \
        port={lldp.port.id} ttl={lldp.time_to_live} name=\"{lldp.tlv.system.name}\"",
    parse: |r| {
        while !r.is_empty() {
            let (kind, len) = (r.number("lldp.tlv.type", 7)?, r.number("lldp.tlv.len", 9)?);
            if kind == 0 {
                return Ok(Next::End);
            }
            r.within(len, |r| value(r, kind))?;
        }
        r.note_cut();
        Ok(Next::End)
    },
};

fn value(r: &mut Reader, kind: u64) -> Result {
    match kind {
        1 => match r.number("lldp.chassis.subtype", 8)? {
            4 => r.mac("lldp.chassis.id.mac"),
            _ => r.rest_as_bytes("lldp.chassis.id"),
        },
        2 => match r.number("lldp.port.subtype", 8)? {
            3 => r.mac("lldp.port.id.mac"),
            _ => r.rest_as_text("lldp.port.id"),
        },
        3 => r.numbers(&[("lldp.time_to_live", 16)]),
        4 => r.rest_as_text("lldp.port.desc"),
        5 => r.rest_as_text("lldp.tlv.system.name"),
        6 => r.rest_as_text("lldp.tlv.system.desc"),
        7 => {
            r.hex("lldp.tlv.system_cap", 16).and(r.hex("lldp.tlv.enable_system_cap", 16)).map(drop)
        }
        8 => match (after(r.bits(8)?, 1)?, r.number("lldp.mgn.address.subtype", 8)?) {
            (4, 1) => r.ipv4("lldp.mgn.addr.ip4").map(drop),
            (16, 2) => r.ipv6("lldp.mgn.addr.ip6").map(drop),
            (len, _) => r.bytes("lldp.mgn.addr.hex", len),
        },
        127 => r.hex("lldp.orgtlv.oui", 24).map(drop),
        _ => Ok(()),
    }
}
