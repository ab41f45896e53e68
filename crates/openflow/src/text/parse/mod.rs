//! Reading requests.

mod extensions;
pub(super) mod flows;
mod groups;
pub(super) mod meters;

use flow::text::{
    HexBytes, Names, Result, pairs, parse_actions, parse_hex_bytes, parse_match_term,
    split_hex_dump,
};
use flow::{Action, Field, Match, PortNo, Version, parse_error, slot};

pub use extensions::{parse_ct_flush, parse_monitor_request, parse_tlv_mappings};
pub use flows::{parse_flow_mod, parse_selector};
pub use groups::parse_group_mod;
pub use meters::parse_meter_mod;

use crate::protocol::Formats;
use crate::{Change, NO_BUFFER, PacketOut};

/// A request, and the formats that can carry it without loss.
#[derive(Clone, Debug)]
pub struct Parsed<T> {
    pub request: T,
    pub formats: Formats,
}

impl<T> Parsed<T> {
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Parsed<U> {
        Parsed { request: convert(self.request), formats: self.formats }
    }
}

/// Splits off the first word.
fn first_word(text: &str) -> (&str, &str) {
    let is_separator = |c: char| c == ',' || c.is_ascii_whitespace();
    let text = text.trim_start_matches(is_separator);
    text.split_once(is_separator).unwrap_or((text, ""))
}

/// Splits `text` into what precedes `actions=` and what follows it.
fn split_actions(text: &str) -> Option<(&str, &str)> {
    let starts_word = |at: usize| !text[..at].ends_with(|c: char| c.is_ascii_alphanumeric());
    let (at, _) = text.match_indices("action").find(|(at, _)| starts_word(*at))?;
    Some((&text[..at], text[at..].split_once('=')?.1))
}

/// The formats that have every one of `actions`.
fn action_formats(actions: &[Action]) -> Formats {
    let of = |action: &Action| match action {
        Action::Meter(_) => Formats::since(Version::V13),
        Action::PushVlan(_) | Action::ClearActions | Action::CopyTtlIn | Action::CopyTtlOut => {
            Formats::since(Version::V11)
        }
        Action::PushPbb(_) | Action::PopPbb => Formats::since(Version::V13),
        Action::Clone(inner) => action_formats(inner),
        Action::WriteActions(inner) => Formats::since(Version::V11) & action_formats(inner),
        Action::WriteMetadata { .. } => !Formats::OF10,
        _ => Formats::all(),
    };
    actions.iter().map(of).fold(Formats::all(), Formats::intersection)
}

/// Reads `in_port=PORT packet=HEX actions=...`, perhaps with other metadata.
pub fn parse_packet_out(text: &str, names: &Names) -> Result<Parsed<PacketOut>> {
    let (text, actions) = split_actions(text).unwrap_or((text, ""));
    let undumped = text.split_once("packet=").and_then(|(before, after)| {
        let (packet, rest) = split_hex_dump(after)?;
        Some(format!("{before}packet={}{rest}", HexBytes(&packet)))
    });
    let text = undumped.as_deref().unwrap_or(text);
    let (mut metadata, mut packet) = (Match::default(), None);
    metadata.require(slot::IN_PORT, PortNo::CONTROLLER.0);
    let mut formats = Formats::all();
    for (key, value) in pairs(text) {
        match Field::from_name(key) {
            _ if value.is_empty() => return Err(parse_error!("field {key} missing value")),
            Some(field) if field.is_metadata() => {
                parse_match_term(&mut metadata, key, value, names)?;
                if field != Field::InPort {
                    formats &= Formats::OF15;
                }
            }
            Some(_) => return Err(parse_error!("{key} is not a valid pipeline field")),
            None if key == "packet" => packet = Some(parse_packet(value)?),
            None => return Err(parse_error!("unknown keyword {key}")),
        }
    }
    let packet = packet.ok_or_else(|| parse_error!("must specify packet"))?;
    let actions = parse_actions(actions, names)?;
    formats &= action_formats(&actions);
    let request = PacketOut {
        packet,
        buffer_id: NO_BUFFER,
        metadata: metadata.value,
        tlvs: metadata.tlvs,
        actions,
    };
    Ok(Parsed { request, formats })
}

fn parse_packet(text: &str) -> Result<Vec<u8>> {
    match parse_hex_bytes(text) {
        Some(packet) if packet.len() >= 14 => Ok(packet),
        Some(_) => Err(parse_error!("packet: Packet data too short for Ethernet")),
        None => Err(parse_error!("packet: Trailing garbage in packet data")),
    }
}

/// Reads a line of a bundle file: `flow`, `group` or `packet-out`, and then the request.
pub fn parse_bundle_entry(text: &str, names: &Names) -> Result<Parsed<Change>> {
    match first_word(text) {
        ("flow", rest) => Ok(parse_flow_mod(rest, None, names)?.map(Change::Flow)),
        ("group", rest) => Ok(parse_group_mod(rest, None, names)?.map(Change::Group)),
        ("packet-out", rest) => {
            Ok(parse_packet_out(rest, names)?.map(|out| Change::PacketOut(Box::new(out))))
        }
        (other, _) => Err(parse_error!("Unsupported bundle message type: {other}")),
    }
}
