//! Messages as `ofctl` reads and prints them.

mod parse;
mod print;

pub use parse::{
    Parsed, parse_bundle_entry, parse_flow_mod, parse_group_mod, parse_meter_mod, parse_packet_out,
    parse_selector,
};
pub use print::{Printer, hex_dump};
