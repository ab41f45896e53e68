//! The domain name system.

use crate::field::{Fault, Value};
use crate::reader::{Names, Next, Protocol, Reader, Result};

const MAX_NAME: usize = 255;
/// A name has fewer labels than this, so more steps mean that its pointers go round.
const MAX_STEPS: usize = 256;
const OPT: u64 = 41;
const TYPES: Names = &[
    (1, "A"),
    (2, "NS"),
    (5, "CNAME"),
    (6, "SOA"),
    (12, "PTR"),
    (15, "MX"),
    (16, "TXT"),
    (28, "AAAA"),
    (33, "SRV"),
    (OPT, "OPT"),
    (65, "HTTPS"),
    (255, "ANY"),
];
const CODES: Names = &[
    (0, "ok"),
    (1, "format-error"),
    (2, "server-failure"),
    (3, "no-such-name"),
    (4, "not-implemented"),
    (5, "refused"),
];
const SUMMARY: &str = "{dns.flags.response} id={dns.id} {dns.qry.type} {dns.qry.name} \
    {dns.flags.rcode} cname={dns.cname} a={dns.a} aaaa={dns.aaaa} ptr={dns.ptr.domain_name}";

pub static DNS: Protocol =
    Protocol { name: "dns", title: "DNS", summary: SUMMARY, parse: |r| message(r, false) };

pub static MULTICAST_DNS: Protocol =
    Protocol { name: "dns", title: "DNS", summary: SUMMARY, parse: |r| message(r, true) };

pub static DNS_OVER_TCP: Protocol = Protocol {
    name: "dns",
    title: "DNS",
    summary: SUMMARY,
    parse: |r| r.number("dns.length", 16).and_then(|_| message(r, false)),
};

/// Streams are not put together, so only such a segment can be read.
pub fn is_one_message(r: &Reader) -> bool {
    r.rest().split_first_chunk().is_some_and(|(len, rest)| {
        usize::from(u16::from_be_bytes(*len)) == rest.len() + r.missing()
    })
}

/// Multicast DNS takes the top bit of a class for a flag.
fn class(r: &mut Reader, name: &'static str, flag: Option<&'static str>) -> Result {
    match flag {
        Some(flag) => r.numbers(&[(flag, 1), (name, 15)]),
        None => r.numbers(&[(name, 16)]),
    }
}

fn message(r: &mut Reader, is_multicast: bool) -> Result<Next> {
    let start = r.offset();
    r.hex("dns.id", 16)?;
    let is_response = r.named("dns.flags.response", 1, &[(0, "query"), (1, "response")])? == 1;
    let of_response = |name| if is_response { name } else { "" };
    r.numbers(&[("dns.flags.opcode", 4), (of_response("dns.flags.authoritative"), 1)])?;
    r.numbers(&[("dns.flags.truncated", 1), ("dns.flags.recdesired", 1)])?;
    r.numbers(&[(of_response("dns.flags.recavail"), 1), ("", 3)])?;
    if is_response {
        r.named("dns.flags.rcode", 4, CODES)?
    } else {
        r.bits(4)?
    };
    let (questions, mut records) = (r.number("dns.count.queries", 16)?, 0);
    for section in ["dns.count.answers", "dns.count.auth_rr", "dns.count.add_rr"] {
        records += r.number(section, 16)?;
    }
    for _ in 0..questions {
        name(r, "dns.qry.name", start)?;
        r.named("dns.qry.type", 16, TYPES)?;
        class(r, "dns.qry.class", is_multicast.then_some("dns.qry.qu"))?;
    }
    (0..records).try_for_each(|_| record(r, start, is_multicast)).map(|()| Next::Payload)
}

fn record(r: &mut Reader, start: usize, is_multicast: bool) -> Result {
    name(r, "dns.resp.name", start)?;
    let kind = r.named("dns.resp.type", 16, TYPES)?;
    let (class_name, ttl_name) = match kind {
        OPT => ("dns.rr.udp_payload_size", ""),
        _ => ("dns.resp.class", "dns.resp.ttl"),
    };
    class(r, class_name, is_multicast.then_some("dns.resp.cache_flush"))?;
    r.numbers(&[(ttl_name, 32)])?;
    let len = r.number("dns.resp.len", 16)?;
    r.within(len, |r| match kind {
        // An update that deletes has no data.
        _ if len == 0 => Ok(()),
        1 => r.ipv4("dns.a").map(drop),
        2 => name(r, "dns.ns", start),
        5 => name(r, "dns.cname", start),
        6 => {
            name(r, "dns.soa.mname", start)?;
            name(r, "dns.soa.rname", start)?;
            r.numbers(&[("dns.soa.serial_number", 32), ("dns.soa.refresh_interval", 32)])?;
            r.numbers(&[("dns.soa.retry_interval", 32), ("dns.soa.expire_limit", 32)])
        }
        12 => name(r, "dns.ptr.domain_name", start),
        15 => {
            r.number("dns.mx.preference", 16).and_then(|_| name(r, "dns.mx.mail_exchange", start))
        }
        16 => r.each(|r| r.bits(8).and_then(|len| r.within(len, |r| r.rest_as_text("dns.txt")))),
        28 => r.ipv6("dns.aaaa").map(drop),
        33 => {
            r.numbers(&[("dns.srv.priority", 16), ("dns.srv.weight", 16), ("dns.srv.port", 16)])?;
            name(r, "dns.srv.target", start)
        }
        OPT => Ok(()),
        _ => r.rest_as_bytes("dns.data"),
    })
}

/// Reads a name, whose pointers count from the offset `start`.
fn name(r: &mut Reader, field: &'static str, start: usize) -> Result {
    let (frame, mut at) = (r.frame(), r.offset());
    let (mut text, mut end) = (Vec::new(), None);
    for _ in 0..MAX_STEPS {
        let byte = |at: usize| frame.get(at).map(|byte| usize::from(*byte)).ok_or(Fault::Truncated);
        match byte(at)? {
            0 => {
                r.take((end.unwrap_or(at + 1) - r.offset()) as u64)?;
                r.add(field, Value::Text(text.strip_suffix(b".").unwrap_or(b"<Root>").into()));
                return Ok(());
            }
            len @ ..64 if text.len() + len < MAX_NAME => {
                text.extend(frame.get(at + 1..=at + len).ok_or(Fault::Truncated)?);
                text.push(b'.');
                at += 1 + len;
            }
            high @ 0xc0.. => {
                end.get_or_insert(at + 2);
                at = start + ((high & 0x3f) << 8 | byte(at + 1)?);
            }
            _ => break,
        }
    }
    Err(Fault::Malformed("a name is too long or goes round"))
}
