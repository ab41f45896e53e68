//! Commands that decode a part of a message, encode it again, and show what became of it.

use flow::text::{ActionsText, MatchText, Names, parse_hex_bytes};
use flow::{Field, Match, Version, slot};
use openflow::text::{entries_text, hex_dump, parse_entries, parse_selector};
use openflow::{Selector, normalize_aloud, parts};

use crate::context::Context;
use crate::{Result, input};

/// Prints what `show` makes of each line of standard input that holds more than a comment.
fn for_each_line(echoes_comments: bool, show: impl Fn(&str) -> Result<String>) -> Result {
    for line in input::read_text("-")?.lines() {
        match line.split('#').next().unwrap_or_default().trim() {
            "" if echoes_comments => runtime::print(&format!("{line}\n")),
            "" => {}
            line => runtime::print(&show(line)?),
        }
    }
    Ok(())
}

fn version_named(name: &str) -> Result<Version> {
    Ok(Version::from_name(name).ok_or(format!("{name}: unknown OpenFlow version"))?)
}

fn hex(text: &str) -> Result<Vec<u8>> {
    Ok(parse_hex_bytes(text).ok_or("Trailing garbage in hex data")?)
}

/// A line for each byte in which `before` and `after` differ.
fn differences(label: &str, before: &[u8], after: &[u8]) -> String {
    let show = |bytes: &[u8], at: usize| {
        bytes.get(at).map_or("(none)".into(), |byte| format!("{byte:02x}"))
    };
    let changed = (0..before.len().max(after.len())).filter(|at| before.get(*at) != after.get(*at));
    changed
        .map(|at| format!("{label}{at:2}: {} -> {}\n", show(before, at), show(after, at)))
        .collect()
}

/// A line of instructions may start with the number of their table and a comma.
pub fn actions(arguments: &[String], as_instructions: bool) -> Result {
    let version = version_named(&arguments[0])?;
    for_each_line(false, |line| {
        let (table, line) = line.split_once(',').unwrap_or(("0", line));
        let (table, bytes) = (table.trim().parse()?, hex(line)?);
        let (what, decoded, encode): (_, _, fn(&[_], _) -> _) = match as_instructions {
            true => (
                "instructions",
                parts::decode_instructions(&bytes, version, table),
                parts::encode_instructions,
            ),
            false => ("actions", parts::decode_actions(&bytes, version), parts::encode_actions),
        };
        Ok(match decoded {
            Ok(actions) => {
                let changes = differences("", &bytes, &encode(&actions, version));
                format!("actions={}\n{changes}\n", ActionsText(&actions, Names::NONE))
            }
            Err(error) => format!("bad {version} {what}: {error}\n\n"),
        })
    })
}

pub fn oxm(context: &Context, arguments: &[String]) -> Result {
    match version_named(&arguments[0])? {
        Version::V10 | Version::V11 => {
            Err(format!("{}: not a valid version for OXM", arguments[0]).into())
        }
        version => entries(context, version),
    }
}

pub fn entries(context: &Context, version: Version) -> Result {
    for_each_line(true, |line| {
        let bytes = match parts::decode_entries(&parse_entries(line)?, context.options.strict) {
            Ok(selector) => parts::encode_entries(selector, version),
            Err(error) => return Ok(format!("nx_pull_match() returned error {error}\n")),
        };
        let dump = match (context.options.more, version) {
            (0, _) => String::new(),
            (_, Version::V10) => hex_dump(&bytes, false),
            _ => hex_dump(&parts::wrap_entries(&bytes), false),
        };
        Ok(format!("{}\n{dump}", entries_text(&bytes)))
    })
}

/// An `x` is a digit that must not matter: it is read as `f` and expected back as `0`.
pub fn fixed(version: Version) -> Result {
    for_each_line(false, |line| {
        let mut matching = match parts::decode_fixed(&hex(&line.replace('x', "f"))?, version) {
            Ok(matching) => matching,
            Err(error) => return Ok(format!("bad ofp1{}_match: {error}\n\n", version.minor())),
        };
        let (text, encoded) = (
            MatchText(&matching, Names::NONE).to_string(),
            parts::encode_fixed(&matching, version),
        );
        normalize_aloud(&mut matching);
        let normal = differences("normal: ", &encoded, &parts::encode_fixed(&matching, version));
        Ok(format!(
            "{text}\n{}{normal}\n",
            differences("", &hex(&line.replace('x', "0"))?, &encoded)
        ))
    })
}

pub fn vlan(_: &Context, arguments: &[String]) -> Result {
    let number =
        |text: &str| u16::from_str_radix(text.trim_start_matches("0x"), 16).map(u128::from);
    let mut matching = Match::default();
    matching.require_masked(slot::VLAN_TCI, number(&arguments[0])?, number(&arguments[1])?);
    let tci = |Match { value, mask, .. }: &Match| {
        format!("{:04x}/{:04x}", value.get(slot::VLAN_TCI), mask.get(slot::VLAN_TCI))
    };

    let text = MatchText(&matching, Names::NONE).to_string();
    let reread = parse_selector(&text, Names::NONE)?.request.matching.unpack();
    let mut lines = vec![format!("{text} -> {}", tci(&reread))];
    for (name, version) in [("NXM", Version::V10), ("OXM", Version::V12)] {
        let bytes = parts::encode_entries(
            Selector { matching: matching.pack(), ..Selector::default() },
            version,
        );
        let back = parts::decode_entries(&bytes, true)?.matching.unpack();
        let result = if version == Version::V10 { tci(&back) } else { vid_and_priority(&back) };
        lines.push(format!("{name}: {} -> {result}", entries_text(&bytes)));
    }
    // Where each version has its wildcards, the bit for the priority among them, and the VLAN ID.
    for (version, wildcards_at, priority_bit, at) in
        [(Version::V10, 0, 20, 18), (Version::V11, 8, 2, 36)]
    {
        let bytes = parts::encode_fixed(&matching, version);
        let ignores = |bit: usize| bytes[wildcards_at + 3 - bit / 8] >> (bit % 8) & 1;
        let [high, low, priority] = [at, at + 1, at + 2].map(|at| bytes[at]);
        let sent =
            format!("{high:02x}{low:02x}/{},{priority:02x}/{}", ignores(1), ignores(priority_bit));
        lines.push(format!(
            "OF1.{}: {sent} -> {}",
            version.minor(),
            tci(&parts::decode_fixed(&bytes, version)?)
        ));
    }
    runtime::print(&(lines.join("\n") + "\n"));
    Ok(())
}

fn vid_and_priority(Match { value, mask, .. }: &Match) -> String {
    let [vid, vid_mask] = [value, mask].map(|key| key.get(slot::VLAN_TCI) & 0x1fff);
    match Field::VlanPcp.get_mask(mask) {
        0 => format!("{vid:04x}/{vid_mask:04x},--"),
        _ => format!("{vid:04x}/{vid_mask:04x},{:02x}", Field::VlanPcp.get(value)),
    }
}
