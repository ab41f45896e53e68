//! Takes packets apart for people to read, and reads and writes capture files.
//!
//! Fields have the names that Wireshark's display filters give them. Any bytes can be dissected, and
//! what is printed of them is printable ASCII.
#![forbid(unsafe_code)]
// This crate reads bytes from outside, so no cast may lose part of a value unnoticed.
#![cfg_attr(
    not(test),
    deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]

mod field;
mod files;
mod layer;
mod print;
mod protocols;
mod reader;
mod text;

pub use field::{Fault, Field, Value};
pub use files::{PcapngWriter, Record, read_packets};
pub use layer::Layer;
pub use pcap_file::DataLink;
pub use print::{LayerText, Printer, Style};

use reader::{Conversations, Next, Protocol, Reader};

/// The most layers of one packet. What follows them is shown as unknown.
const MAX_LAYERS: usize = 32;

/// Dissects packets in order, since one may tell how to read a later one.
#[derive(Default)]
pub struct Dissector(Conversations);

impl Dissector {
    pub fn dissect(&mut self, Record { link, frame, len, .. }: &Record) -> Vec<Layer> {
        let (mut layers, mut next) = (Vec::new(), protocols::by_link_type(*link, frame));
        let mut reader = Reader::new(frame, *len, &mut self.0);
        loop {
            let offset = reader.offset();
            let mut why = None;
            let protocol: &Protocol = match next {
                Next::Layer(protocol) if layers.len() < MAX_LAYERS => protocol,
                Next::Payload if !reader.is_empty() => &protocols::DATA,
                Next::Unknown(kind, number) => {
                    why = Some(Fault::Unknown(kind, number));
                    &protocols::DATA
                }
                Next::Layer(_) => {
                    why = Some(Fault::Unknown("layer", MAX_LAYERS as u64 + 1));
                    &protocols::DATA
                }
                Next::Payload | Next::End => {
                    let Some(sibling) = reader.enter_sibling() else { return layers };
                    next = Next::Layer(sibling);
                    continue;
                }
            };
            let outcome = (protocol.parse)(&mut reader);
            let (fields, is_cut) = reader.end_layer();
            let fault = why.or(outcome.err()).or(is_cut.then_some(Fault::Truncated));
            layers.push(Layer { protocol, offset, fields, fault });
            next = outcome.unwrap_or(Next::End);
        }
    }
}
