//! The codec and the text syntax, through their public interface.

mod extensions;
mod hostile;
mod messages;
mod refusals;
mod rules;
mod samples;

use flow::text::Names;
use openflow::text::Printer;
use openflow::{Envelope, Message};
use samples::rule;

const PRINTER: Printer =
    Printer { names: Names::NONE, verbosity: 2, describe_packet: |_, _| "packet".into() };

fn decode(bytes: &[u8]) -> openflow::Result<Message> {
    Envelope::open(bytes)?.decode(true)
}

#[track_caller]
fn hex(text: &str) -> Vec<u8> {
    flow::text::parse_hex_bytes(text).unwrap()
}
