//! The codec and the text syntax, through their public interface.

mod extensions;
mod hostile;
mod messages;
mod refusals;
mod rules;
mod samples;

use flow::text::Names;
use openflow::text::{Printer, parse_flow_mod};
use openflow::{Envelope, FlowCommand, FlowMod, Message};

const PRINTER: Printer =
    Printer { names: Names::NONE, verbosity: 2, describe_packet: |_, _| "packet".into() };

fn decode(bytes: &[u8]) -> openflow::Result<Message> {
    Envelope::open(bytes)?.decode(true)
}

#[track_caller]
fn rule(text: &str) -> FlowMod {
    parse_flow_mod(text, Some(FlowCommand::Add), Names::NONE).unwrap().request
}

#[track_caller]
fn hex(text: &str) -> Vec<u8> {
    flow::text::parse_hex_bytes(text).unwrap()
}
