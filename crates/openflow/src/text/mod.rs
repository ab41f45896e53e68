//! Messages as `ofctl` reads and prints them.

mod entries;
mod parse;
mod print;

pub use crate::hex::hex_dump;
pub use entries::{entries_text, parse_entries};
pub use parse::{
    Parsed, parse_bundle_entry, parse_ct_flush, parse_flow_mod, parse_group_mod, parse_meter_mod,
    parse_monitor_request, parse_packet_out, parse_selector, parse_tlv_mappings,
};
pub use print::{Printer, rule_summary};
