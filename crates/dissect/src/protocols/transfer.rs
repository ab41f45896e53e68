//! TFTP, and the control connection of FTP.

use std::net::{Ipv4Addr, SocketAddr};

use crate::field::Value;
use crate::reader::{Next, Protocol, Reader, Result};

pub const TFTP_PORT: u16 = 69;
const MAX_REQUESTS: usize = 256;

/// Remembers a datagram from `port` to a TFTP server.
pub fn note_request(r: &mut Reader, port: u16) {
    let Some([client, server]) = r.addresses else { return };
    let (request, requests) =
        ((SocketAddr::new(client, port), server), &mut r.conversations.tftp_requests);
    if !requests.contains(&request) {
        requests.truncate(MAX_REQUESTS - 1);
        requests.push_front(request);
    }
}

/// Whether a datagram passes between a client and a server that it has asked.
pub fn is_requested(r: &Reader, ports: [u16; 2]) -> bool {
    let Some(addresses) = r.addresses else { return false };
    r.conversations.tftp_requests.iter().any(|&(client, server)| {
        let is_anyone = server.is_multicast() || server == Ipv4Addr::BROADCAST;
        [0, 1].into_iter().any(|side| {
            client == SocketAddr::new(addresses[side], ports[side])
                && (is_anyone || server == addresses[1 - side])
        })
    })
}

pub static TFTP: Protocol = Protocol {
    name: "tftp",
    title: "TFTP",
    summary: "{tftp.opcode} \"{tftp.source_file}\" \"{tftp.destination_file}\" {tftp.type} \
        block={tftp.block} code={tftp.error.code} \"{tftp.error.message}\"",
    parse: |r| {
        let operations =
            &[(1, "read"), (2, "write"), (3, "data"), (4, "ack"), (5, "error"), (6, "option-ack")];
        match r.named("tftp.opcode", 16, operations)? {
            kind @ (1 | 2) => {
                r.string(if kind == 1 { "tftp.source_file" } else { "tftp.destination_file" })?;
                r.string("tftp.type")?;
            }
            3 | 4 => return r.number("tftp.block", 16).map(|_| Next::Payload),
            5 => {
                r.number("tftp.error.code", 16)?;
                return r.string("tftp.error.message").map(|()| Next::End);
            }
            6 => {}
            other => return Ok(Next::Unknown("TFTP operation", other)),
        }
        r.each(|r| r.string("tftp.option.name").and_then(|()| r.string("tftp.option.value")))?;
        Ok(Next::End)
    },
};

/// Reads the first word of a line, and the rest of that line.
fn line(r: &mut Reader, names: [&'static str; 2]) -> Result<Next> {
    let line = r.rest().split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default();
    let words = r.take(line.len() as u64)?.trim_ascii_end().splitn(2, |byte| *byte == b' ');
    names.into_iter().zip(words).for_each(|(name, word)| r.add(name, Value::Text(word.into())));
    r.note_cut();
    Ok(Next::Payload)
}

pub static FTP_REQUEST: Protocol = Protocol {
    name: "ftp",
    title: "FTP request",
    summary: "{ftp.request.command} \"{ftp.request.arg}\"",
    parse: |r| line(r, ["ftp.request.command", "ftp.request.arg"]),
};

pub static FTP_RESPONSE: Protocol = Protocol {
    name: "ftp",
    title: "FTP response",
    summary: "{ftp.response.code} \"{ftp.response.arg}\"",
    parse: |r| line(r, ["ftp.response.code", "ftp.response.arg"]),
};
