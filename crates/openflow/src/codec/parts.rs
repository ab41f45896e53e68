//! Matches and actions outside a message, for tools that examine their encodings.

use flow::{Action, Key, Match, Version};

use super::action::{read, write};
use super::bytes::{Put, Reader};
use super::matching::fixed::FixedMatch;
use super::matching::{CookieFilter, Strictness, oxm};
use crate::check::{Known, check_actions, ensure};
use crate::error::Error;
use crate::hex::hex_dump;
use crate::{Result, Selector};

/// Reads NXM or OXM entries. Unless `is_strict`, unknown ones are skipped.
pub fn decode_entries(bytes: &[u8], is_strict: bool) -> Result<Selector> {
    let (mut selector, mut matching) = (Selector::default(), Match::default());
    let cookie = CookieFilter { value: &mut selector.cookie, mask: &mut selector.cookie_mask };
    let strictness = if is_strict { Strictness::Strict } else { Strictness::Loose };
    oxm::read_match(
        Reader::new(bytes, Error::OFPBMC_BAD_LEN),
        &mut matching,
        Some(cookie),
        strictness,
    )?;
    Ok(Selector { matching: matching.pack(), ..selector })
}

/// NXM entries for OpenFlow 1.0 and 1.1, and OXM entries after that.
pub fn encode_entries(
    Selector { matching, mut cookie, mut cookie_mask, .. }: Selector,
    version: Version,
) -> Vec<u8> {
    let mut out = Vec::new();
    oxm::write_match(&matching.unpack(), version, &mut out);
    CookieFilter { value: &mut cookie, mask: &mut cookie_mask }.write(&mut out);
    out
}

/// Puts the header and padding of a match around OXM entries.
pub fn wrap_entries(entries: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    out.element(1, true, |out| out.extend(entries));
    out
}

/// Reads the fixed-size match of OpenFlow 1.0, as it is, or that of 1.1.
pub fn decode_fixed(bytes: &[u8], version: Version) -> Result<Match> {
    let (mut reader, mut matching) = (Reader::new(bytes, Error::OFPBMC_BAD_LEN), Match::default());
    if version == Version::V10 {
        FixedMatch::OF10.read(&mut reader, &mut matching)?;
    } else {
        reader.take(4)?;
        FixedMatch::OF11.read(&mut reader, &mut matching)?;
        matching.normalize();
    }
    ensure(reader.rest.is_empty(), Error::OFPBMC_BAD_LEN).map(|()| matching)
}

pub fn encode_fixed(matching: &Match, version: Version) -> Vec<u8> {
    let mut out = Vec::new();
    match version {
        Version::V10 => FixedMatch::OF10.write(matching, &mut out),
        _ => out.element(0, true, |out| FixedMatch::OF11.write(matching, out)),
    }
    out
}

pub fn decode_actions(bytes: &[u8], version: Version) -> Result<Box<[Action]>> {
    read::actions(bytes, version).inspect_err(|error| log_bad_action(bytes, version, *error))
}

/// Says which of some actions causes `error`, if one does so by itself.
fn log_bad_action(bytes: &[u8], version: Version, error: Error) {
    let mut reader = Reader::new(bytes, Error::OFPBAC_BAD_LEN);
    while !reader.rest.is_empty() {
        let offset = bytes.len() - reader.rest.len();
        let action = reader.element(false).map(|_| &bytes[offset..bytes.len() - reader.rest.len()]);
        match action.and_then(|action| read::actions(action, version)) {
            Ok(_) => {}
            Err(Error::OFPBIC_UNSUP_INST) => {
                return tracing::warn!(target: "ofp_actions", "write_metadata instruction not allowed here");
            }
            Err(_) => {
                let line = |row: (usize, &[u8])| {
                    let hex = hex_dump(row.1, false);
                    format!(
                        "\n{:08x}{}{}",
                        16 * row.0,
                        hex[8..].trim_end(),
                        if row.1.len() == 8 { "-" } else { "" }
                    )
                };
                let dump: String = bytes.chunks(16).enumerate().map(line).collect();
                return tracing::warn!(target: "ofp_actions", "bad action at offset {offset} ({error}):{dump}");
            }
        }
    }
}

pub fn encode_actions(actions: &[Action], version: Version) -> Vec<u8> {
    let mut out = Vec::new();
    write::actions(actions, version, &mut Known::new(&Key::ZERO), &mut out);
    out
}

/// Reads and checks what a rule in `table` that matches every packet does.
pub fn decode_instructions(bytes: &[u8], version: Version, table: u8) -> Result<Box<[Action]>> {
    if !bytes.len().is_multiple_of(8) {
        let len = bytes.len();
        tracing::warn!(target: "ofp_actions", "OpenFlow message instructions length {len} is not a multiple of 8");
    }
    let actions = read::instructions(bytes, version)?;
    let all_suit = check_actions(&actions, &Key::ZERO, table)?;
    ensure(all_suit || version == Version::V10, Error::OFPBAC_MATCH_INCONSISTENT).map(|()| actions)
}

pub fn encode_instructions(actions: &[Action], version: Version) -> Vec<u8> {
    let mut out = Vec::new();
    let write = if version == Version::V10 { write::actions } else { write::instructions };
    write(actions, version, &mut Known::new(&Key::ZERO), &mut out);
    out
}
