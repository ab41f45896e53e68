//! IPv4, and IPv6 with its extension headers.

use super::by_ip_protocol;
use crate::field::{Fault, Value};
use crate::reader::{Next, Protocol, Reader, Result, after};

pub static IPV4: Protocol = Protocol {
    name: "ip",
    title: "IPv4",
    summary: "{ip.src}~>~{ip.dst} ttl={ip.ttl}",
    parse: |r| {
        let start = r.offset();
        if r.number("ip.version", 4)? != 4 {
            return Err(Fault::Malformed("the version is not 4"));
        }
        let header = 4 * r.bits(4)?;
        r.add("ip.hdr_len", Value::Number(header));
        r.numbers(&[("ip.dsfield.dscp", 6), ("ip.dsfield.ecn", 2)])?;
        let len = r.number("ip.len", 16)?;
        r.hex("ip.id", 16)?;
        r.numbers(&[("", 1), ("ip.flags.df", 1)])?;
        let (more, offset) = (r.number("ip.flags.mf", 1)?, r.number("ip.frag_offset", 13)?);
        r.number("ip.ttl", 8)?;
        let protocol = r.number("ip.proto", 8)?;
        r.hex("ip.checksum", 16)?;
        r.addresses = Some([r.ipv4("ip.src")?, r.ipv4("ip.dst")?]);
        r.within(after(header, 20)?, options)?;
        // A device that segments may be given no length.
        if len != 0 {
            r.limit(start, len)?;
        }
        Ok(after_fragment(r, protocol, offset, more))
    },
};

fn options(r: &mut Reader) -> Result {
    r.each(|r| match r.number("ip.opt.type", 8)? {
        0 => Ok(r.take_rest()),
        1 => r.take(0),
        _ => r.number("ip.opt.len", 8).and_then(|len| r.take(after(len, 2)?)),
    })
}

fn after_fragment(r: &mut Reader, protocol: u64, offset: u64, more: u64) -> Next {
    r.is_excerpt |= more != 0;
    if offset == 0 { by_ip_protocol(protocol) } else { Next::Layer(&LATER_FRAGMENT) }
}

static LATER_FRAGMENT: Protocol = Protocol {
    name: "fragment",
    title: "A later fragment",
    summary: "{data.len}~bytes",
    parse: |r| (super::DATA.parse)(r),
};

pub static IPV6: Protocol = Protocol {
    name: "ipv6",
    title: "IPv6",
    summary: "{ipv6.src}~>~{ipv6.dst} hlim={ipv6.hlim}",
    parse: |r| {
        if r.number("ipv6.version", 4)? != 6 {
            return Err(Fault::Malformed("the version is not 6"));
        }
        r.numbers(&[("ipv6.tclass.dscp", 6), ("ipv6.tclass.ecn", 2)])?;
        r.hex("ipv6.flow", 20)?;
        let (len, next) = (r.number("ipv6.plen", 16)?, r.number("ipv6.nxt", 8)?);
        r.number("ipv6.hlim", 8)?;
        r.addresses = Some([r.ipv6("ipv6.src")?, r.ipv6("ipv6.dst")?]);
        // A jumbogram has none.
        if len != 0 {
            r.limit(r.offset(), len)?;
        }
        Ok(by_ip_protocol(next))
    },
};

fn extension(
    r: &mut Reader,
    names: [&'static str; 2],
    body: fn(&mut Reader) -> Result,
) -> Result<Next> {
    let (next, len) = (r.number(names[0], 8)?, r.number(names[1], 8)?);
    r.within(8 * len + 6, body).map(|()| by_ip_protocol(next))
}

fn options_v6(r: &mut Reader) -> Result {
    r.each(|r| match r.hex("ipv6.opt.type", 8)? {
        0 => r.take(0),
        _ => r.number("ipv6.opt.length", 8).and_then(|len| r.take(len)),
    })
}

pub static HOP_BY_HOP: Protocol = Protocol {
    name: "ipv6.hopopts",
    title: "IPv6 hop-by-hop options",
    summary: "",
    parse: |r| extension(r, ["ipv6.hopopts.nxt", "ipv6.hopopts.len"], options_v6),
};

pub static DESTINATION_OPTIONS: Protocol = Protocol {
    name: "ipv6.dstopts",
    title: "IPv6 destination options",
    summary: "",
    parse: |r| extension(r, ["ipv6.dstopts.nxt", "ipv6.dstopts.len"], options_v6),
};

pub static ROUTING: Protocol = Protocol {
    name: "ipv6.routing",
    title: "IPv6 routing header",
    summary: "type={ipv6.routing.type} left={ipv6.routing.segleft}",
    parse: |r| {
        extension(r, ["ipv6.routing.nxt", "ipv6.routing.len"], |r| {
            r.numbers(&[("ipv6.routing.type", 8), ("ipv6.routing.segleft", 8)])
        })
    },
};

pub static FRAGMENT: Protocol = Protocol {
    name: "ipv6.fraghdr",
    title: "IPv6 fragment header",
    summary: "id={ipv6.fraghdr.ident} offset={ipv6.fraghdr.offset}",
    parse: |r| {
        let (next, _) = (r.number("ipv6.fraghdr.nxt", 8)?, r.bits(8)?);
        let (offset, _) = (r.number("ipv6.fraghdr.offset", 13)?, r.bits(2)?);
        let more = r.number("ipv6.fraghdr.more", 1)?;
        r.hex("ipv6.fraghdr.ident", 32)?;
        Ok(after_fragment(r, next, offset, more))
    },
};

pub static AUTHENTICATION: Protocol = Protocol {
    name: "ah",
    title: "Authentication header",
    summary: "spi={ah.spi}",
    parse: |r| {
        let (next, len, _) =
            (r.number("ah.next_header", 8)?, r.number("ah.length", 8)?, r.bits(16)?);
        r.hex("ah.spi", 32)?;
        r.number("ah.sequence", 32)?;
        r.bytes("ah.icv", 4 * after(len, 1)?).map(|()| by_ip_protocol(next))
    },
};

pub static ESP: Protocol = Protocol {
    name: "esp",
    title: "Encapsulating security payload",
    summary: "spi={esp.spi} seq={esp.sequence}",
    parse: |r| {
        r.hex("esp.spi", 32)?;
        r.number("esp.sequence", 32).map(|_| Next::Payload)
    },
};
