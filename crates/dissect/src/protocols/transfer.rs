//! TFTP, and the control connection of FTP.

use std::net::SocketAddr;

use crate::Value;
use crate::reader::{Next, Protocol, Reader, Result};

const TFTP_PORT: u16 = 69;
const MAX_CLIENTS: usize = 256;

/// Whether a datagram is a request, or passes between a server and a client that has made one.
pub fn is_tftp(r: &mut Reader, ports: [u16; 2]) -> bool {
    let Some(addresses) = r.addresses else { return false };
    let ends = [0, 1].map(|side| SocketAddr::new(addresses[side], ports[side]));
    let clients = &mut r.conversations.tftp_clients;
    if ports[1] == TFTP_PORT && !clients.contains(&ends[0]) {
        clients.truncate(MAX_CLIENTS - 1);
        clients.push_front(ends[0]);
    }
    ports[0] == TFTP_PORT || ends.iter().any(|end| clients.contains(end))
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
