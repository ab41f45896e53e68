//! DHCP for IPv4.

use crate::Value;
use crate::reader::{Names, Next, Protocol, Reader, Result};

const COOKIE: u64 = 0x6382_5363;
const MESSAGES: Names = &[
    (1, "discover"),
    (2, "offer"),
    (3, "request"),
    (4, "decline"),
    (5, "ack"),
    (6, "nak"),
    (7, "release"),
    (8, "inform"),
];

pub static DHCP: Protocol = Protocol {
    name: "dhcp",
    title: "DHCP",
    summary: "{dhcp.option.dhcp} xid={dhcp.id} client={dhcp.hw.mac_addr} yours={dhcp.ip.your} \
        requested={dhcp.option.requested_ip_address} host=\"{dhcp.option.hostname}\"",
    parse: |r| {
        r.named("dhcp.type", 8, &[(1, "request"), (2, "reply")])?;
        let hardware = (r.number("dhcp.hw.type", 8)?, r.number("dhcp.hw.len", 8)?);
        r.number("dhcp.hops", 8)?;
        r.hex("dhcp.id", 32)?;
        r.number("dhcp.secs", 16)?;
        r.flags("dhcp.flags", 16, &[(0x8000, "broadcast")])?;
        for address in ["dhcp.ip.client", "dhcp.ip.your", "dhcp.ip.server", "dhcp.ip.relay"] {
            r.ipv4(address)?;
        }
        r.within(16, |r| match hardware {
            (1, 6) => r.mac("dhcp.hw.mac_addr"),
            (_, len) => r.bytes("dhcp.hw.addr", len),
        })?;
        for (name, len) in [("dhcp.server", 64), ("dhcp.file", 128)] {
            let text = r.take(len)?.split(|byte| *byte == 0).next().filter(|it| !it.is_empty());
            text.into_iter().for_each(|text| r.add(name, Value::Text(text.into())));
        }
        // Plain BOOTP has no options.
        if r.peek(32) != Ok(COOKIE) {
            return Ok(Next::Payload);
        }
        r.bits(32)?;
        while !r.is_empty() {
            match r.peek(8)? {
                0 => _ = r.bits(8)?,
                255 => break,
                _ => {
                    let (kind, len) =
                        (r.number("dhcp.option.type", 8)?, r.number("dhcp.option.length", 8)?);
                    r.within(len, |r| option(r, kind))?;
                }
            }
        }
        Ok(Next::End)
    },
};

fn option(r: &mut Reader, kind: u64) -> Result {
    let addresses = |r: &mut Reader, name| r.each(|r| r.ipv4(name));
    match kind {
        1 => addresses(r, "dhcp.option.subnet_mask"),
        3 => addresses(r, "dhcp.option.router"),
        6 => addresses(r, "dhcp.option.domain_name_server"),
        12 => r.rest_as_text("dhcp.option.hostname"),
        15 => r.rest_as_text("dhcp.option.domain_name"),
        26 => r.numbers(&[("dhcp.option.interface_mtu", 16)]),
        28 => addresses(r, "dhcp.option.broadcast_address"),
        42 => addresses(r, "dhcp.option.ntp_server"),
        50 => addresses(r, "dhcp.option.requested_ip_address"),
        51 => r.numbers(&[("dhcp.option.ip_address_lease_time", 32)]),
        53 => r.named("dhcp.option.dhcp", 8, MESSAGES).map(drop),
        54 => addresses(r, "dhcp.option.dhcp_server_id"),
        55 => r.each(|r| r.number("dhcp.option.request_list_item", 8)),
        56 => r.rest_as_text("dhcp.option.message"),
        58 => r.numbers(&[("dhcp.option.renewal_time_value", 32)]),
        59 => r.numbers(&[("dhcp.option.rebinding_time_value", 32)]),
        60 => r.rest_as_text("dhcp.option.vendor_class_id"),
        66 => r.rest_as_text("dhcp.option.tftp_server_name"),
        67 => r.rest_as_text("dhcp.option.bootfile_name"),
        _ => r.rest_as_bytes("dhcp.option.value"),
    }
}
