//! DHCP for IPv4.

use flow::Narrow;

use crate::field::Value;
use crate::reader::{Names, Next, Protocol, Reader, Result};

const COOKIE: u64 = 0x6382_5363;
const SERVER_LEN: u64 = 64;
const FILE_LEN: u64 = 128;
const OVERLOAD: u64 = 52;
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
        let names = r.offset();
        for (name, len) in [("dhcp.server", SERVER_LEN), ("dhcp.file", FILE_LEN)] {
            let text = r.take(len)?.split(|byte| *byte == 0).next().filter(|it| !it.is_empty());
            text.into_iter().for_each(|text| r.add(name, Value::Text(text.into())));
        }
        match r.peek(32) {
            Ok(COOKIE) => r.bits(32).and_then(|_| options(r, Some(names))).map(|()| Next::End),
            Err(fault) if r.missing() > 0 => Err(fault),
            // Plain BOOTP has no options.
            _ => Ok(Next::Payload),
        }
    },
};

/// `names` is the offset of the server's and the file's name, if those may yet hold more options.
fn options(r: &mut Reader, mut names: Option<usize>) -> Result {
    while !r.is_empty() {
        match r.peek(8)? {
            0 => _ = r.bits(8)?,
            255 => return Ok(()),
            _ => {
                let (kind, len) =
                    (r.number("dhcp.option.type", 8)?, r.number("dhcp.option.length", 8)?);
                match names.take_if(|_| kind == OVERLOAD) {
                    Some(start) => overload(r, len, start)?,
                    None => r.within(len, |r| option(r, kind))?,
                }
            }
        }
    }
    r.note_cut();
    Ok(())
}

fn overload(r: &mut Reader, len: u64, names: usize) -> Result {
    let which = r.within(len, |r| r.number("dhcp.option.option_overload", 8))?;
    if which & 2 != 0 {
        r.reread("dhcp.server", (names, SERVER_LEN), |r| options(r, None))?;
    }
    if which & 1 != 0 {
        r.reread("dhcp.file", (names + SERVER_LEN.narrow::<usize>(), FILE_LEN), |r| {
            options(r, None)
        })?;
    }
    Ok(())
}

/// Some senders end text with zeros, which RFC 2132 has the receiver delete.
fn text(r: &mut Reader, name: &'static str) -> Result {
    let len = r.rest().iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    r.within(len as u64, |r| r.rest_as_text(name))
}

fn option(r: &mut Reader, kind: u64) -> Result {
    let addresses = |r: &mut Reader, name| r.each(|r| r.ipv4(name));
    match kind {
        1 => addresses(r, "dhcp.option.subnet_mask"),
        3 => addresses(r, "dhcp.option.router"),
        6 => addresses(r, "dhcp.option.domain_name_server"),
        12 => text(r, "dhcp.option.hostname"),
        15 => text(r, "dhcp.option.domain_name"),
        26 => r.numbers(&[("dhcp.option.interface_mtu", 16)]),
        28 => addresses(r, "dhcp.option.broadcast_address"),
        42 => addresses(r, "dhcp.option.ntp_server"),
        50 => addresses(r, "dhcp.option.requested_ip_address"),
        51 => r.numbers(&[("dhcp.option.ip_address_lease_time", 32)]),
        53 => r.named("dhcp.option.dhcp", 8, MESSAGES).map(drop),
        54 => addresses(r, "dhcp.option.dhcp_server_id"),
        55 => r.each(|r| r.number("dhcp.option.request_list_item", 8)),
        56 => text(r, "dhcp.option.message"),
        58 => r.numbers(&[("dhcp.option.renewal_time_value", 32)]),
        59 => r.numbers(&[("dhcp.option.rebinding_time_value", 32)]),
        60 => text(r, "dhcp.option.vendor_class_id"),
        66 => text(r, "dhcp.option.tftp_server_name"),
        67 => text(r, "dhcp.option.bootfile_name"),
        _ => r.rest_as_bytes("dhcp.option.value"),
    }
}
