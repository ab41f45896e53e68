//! TCP, UDP and SCTP.

use flow::Narrow;

use super::{by_tcp_ports, by_udp_ports};
use crate::field::Value;
use crate::reader::{Names, Next, Protocol, Reader, Result, after};

const TCP_FLAGS: Names = &[
    (0x02, "syn"),
    (0x01, "fin"),
    (0x04, "rst"),
    (0x08, "psh"),
    (0x10, "ack"),
    (0x20, "urg"),
    (0x40, "ece"),
    (0x80, "cwr"),
];

pub static TCP: Protocol = Protocol {
    name: "tcp",
    title: "TCP",
    summary: "{tcp.srcport}~>~{tcp.dstport} {tcp.flags} seq={tcp.seq_raw} ack={tcp.ack_raw} \
        win={tcp.window_size_value} mss={tcp.options.mss_val}",
    parse: |r| {
        let ports = [
            r.number("tcp.srcport", 16)?.narrow::<u16>(),
            r.number("tcp.dstport", 16)?.narrow::<u16>(),
        ];
        r.number("tcp.seq_raw", 32)?;
        // An ICMP error need not quote more.
        if r.is_excerpt && r.is_empty() {
            return Ok(Next::End);
        }
        r.number("tcp.ack_raw", 32)?;
        let header = 4 * r.bits(4)?;
        r.add("tcp.hdr_len", Value::Number(header));
        r.flags("tcp.flags", 12, TCP_FLAGS)?;
        r.number("tcp.window_size_value", 16)?;
        r.hex("tcp.checksum", 16)?;
        r.number("tcp.urgent_pointer", 16)?;
        r.within(after(header, 20)?, |r| r.each(tcp_option))?;
        Ok(by_tcp_ports(r, ports))
    },
};

fn tcp_option(r: &mut Reader) -> Result {
    let kind = r.number("tcp.option_kind", 8)?;
    // What follows the end of the options is padding.
    if kind == 0 {
        r.take_rest();
    }
    if kind < 2 {
        return Ok(());
    }
    let len = after(r.number("tcp.option_len", 8)?, 2)?;
    r.within(len, |r| match kind {
        2 => r.numbers(&[("tcp.options.mss_val", 16)]),
        3 => r.numbers(&[("tcp.options.wscale.shift", 8)]),
        5 => r.each(|r| r.numbers(&[("tcp.options.sack_le", 32), ("tcp.options.sack_re", 32)])),
        8 => r.numbers(&[("tcp.options.timestamp.tsval", 32), ("tcp.options.timestamp.tsecr", 32)]),
        _ => Ok(()),
    })
}

pub static UDP: Protocol = Protocol {
    name: "udp",
    title: "UDP",
    summary: "{udp.srcport}~>~{udp.dstport}",
    parse: |r| {
        let start = r.offset();
        let ports = [
            r.number("udp.srcport", 16)?.narrow::<u16>(),
            r.number("udp.dstport", 16)?.narrow::<u16>(),
        ];
        let len = r.number("udp.length", 16)?;
        r.hex("udp.checksum", 16)?;
        r.limit(start, len)?;
        Ok(by_udp_ports(r, ports))
    },
};

const CHUNKS: Names = &[
    (0, "data"),
    (1, "init"),
    (2, "init-ack"),
    (3, "sack"),
    (4, "heartbeat"),
    (5, "heartbeat-ack"),
    (6, "abort"),
    (7, "shutdown"),
    (8, "shutdown-ack"),
    (9, "error"),
    (10, "cookie-echo"),
    (11, "cookie-ack"),
    (14, "shutdown-complete"),
];

pub static SCTP: Protocol = Protocol {
    name: "sctp",
    title: "SCTP",
    summary: "{sctp.srcport}~>~{sctp.dstport} {sctp.chunk_type}",
    parse: |r| {
        r.numbers(&[("sctp.srcport", 16), ("sctp.dstport", 16)])?;
        r.hex("sctp.verification_tag", 32)?;
        r.hex("sctp.checksum", 32)?;
        r.each(|r| {
            r.named("sctp.chunk_type", 8, CHUNKS)?;
            r.hex("sctp.chunk_flags", 8)?;
            let len = after(r.number("sctp.chunk_length", 16)?, 4)?;
            r.take(len)?;
            r.take((len.wrapping_neg() % 4).min(r.rest().len() as u64))
        })?;
        Ok(Next::End)
    },
};
