//! Reading flow-mods and the selectors of statistics requests.

use flow::text::{Names, Result, pairs, parse_instructions, parse_match_term, parse_number};
use flow::{Action, Field, Match, Narrow, PacketType, Version, parse_error, slot};

use super::{Parsed, action_formats, first_word, split_actions};
use crate::check::{check_actions, ensure};
use crate::codec::{FixedMatch, normalize_aloud};
use crate::error::Error;
use crate::protocol::Formats;
use crate::{ALL_TABLES, FlowCommand, FlowFlags, FlowMod, Selector};

/// Each flag's name, and the first version that has it.
pub(in crate::text) const FLAGS: [(&str, FlowFlags, Version); 5] = [
    ("send_flow_rem", FlowFlags::SEND_FLOW_REM, Version::V10),
    ("check_overlap", FlowFlags::CHECK_OVERLAP, Version::V10),
    ("reset_counts", FlowFlags::RESET_COUNTS, Version::V12),
    ("no_packet_counts", FlowFlags::NO_PACKET_COUNTS, Version::V13),
    ("no_byte_counts", FlowFlags::NO_BYTE_COUNTS, Version::V13),
];

/// What `dump-flows` prints besides a rule, so that its output can be read back.
const STATISTICS: [&str; 7] = [
    "duration",
    "n_packets",
    "n_bytes",
    "n_offload_packets",
    "n_offload_bytes",
    "idle_age",
    "hard_age",
];

pub fn parse_selector(text: &str, names: &Names) -> Result<Parsed<Selector>> {
    let mut parsed = parse_flow_mod(text, Some(FlowCommand::Delete), names)?;
    // Every format can name a table in a statistics request.
    for plain in [Formats::OF10, Formats::NXM] {
        parsed.formats.set(plain, parsed.formats.intersects(plain));
    }
    Ok(parsed.map(|fm| fm.selector))
}

/// Reads a flow-mod. Without a `command`, the text may begin with one; the default is `add`.
pub fn parse_flow_mod(
    text: &str,
    command: Option<FlowCommand>,
    names: &Names,
) -> Result<Parsed<FlowMod>> {
    let (command, text) = command.map_or_else(|| split_command(text), |command| (command, text));
    let (text, actions) = match command.is_delete() {
        true => (text, ""),
        false => split_actions(text).ok_or_else(|| parse_error!("must specify an action"))?,
    };
    let mut parsed = Parsed { request: FlowMod::new(command), formats: Formats::all() };
    let mut matching = Match::default();
    for (key, value) in pairs(text) {
        if !parse_match_term(&mut matching, key, value, names)? {
            parse_option(&mut parsed, key, value, names)?;
        }
    }
    let Parsed { request: fm, formats } = &mut parsed;
    if !command.is_delete() && fm.selector.cookie_mask == 0 {
        fm.new_cookie.get_or_insert(0);
    }
    check_fragment(&matching)?;
    // A fixed-size match can say "Ethernet" only with terms that the switch drops in its turn.
    let mut written = normalize_aloud(&mut matching).filter(|_| matching.names_ethernet());
    if let Some(written) = &mut written {
        written.require(slot::PACKET_TYPE, PacketType::ETHERNET.0);
    }
    let sent = written.as_deref().unwrap_or(&matching);
    fm.selector.matching = sent.pack();
    fm.actions = parse_instructions(actions, names)?;
    *formats &= match_formats(sent, &matching) & action_formats(&fm.actions);
    if fm.actions.iter().skip(1).any(|action| matches!(action, Action::Meter(_))) {
        *formats &= Formats::OF15;
    }
    let is_sayable = command.is_delete() || !formats.is_empty();
    let all_suit = ensure(is_sayable, Error::OFPBAC_MATCH_INCONSISTENT)
        .and_then(|()| check_actions(&fm.actions, &matching.value, fm.selector.table))
        .map_err(|error| parse_error!("actions are invalid with specified match ({error})"))?;
    if !all_suit {
        *formats &= Formats::of_version(Version::V10);
    }
    Ok(parsed)
}

/// Dropping such a term, as is done for other missing prerequisites, would let every later fragment
/// through a rule that is meant for one port.
fn check_fragment(Match { value, .. }: &Match) -> Result<()> {
    let is_later = value.get(slot::NW_FRAG).narrow::<u8>() & slot::FRAG_LATER != 0;
    let transport = [slot::TP_SRC, slot::TP_DST, slot::TCP_FLAGS];
    if is_later && transport.into_iter().any(|slot| value.get(slot) != 0) {
        return Err(parse_error!("a later fragment has no transport header to match"));
    }
    Ok(())
}

fn split_command(text: &str) -> (FlowCommand, &str) {
    match first_word(text) {
        ("add", rest) => (FlowCommand::Add, rest),
        ("modify", rest) => (FlowCommand::Modify, rest),
        ("modify_strict", rest) => (FlowCommand::ModifyStrict, rest),
        ("delete", rest) => (FlowCommand::Delete, rest),
        ("delete_strict", rest) => (FlowCommand::DeleteStrict, rest),
        _ => (FlowCommand::Add, text),
    }
}

fn match_formats(sent: &Match, matching: &Match) -> Formats {
    let mut formats = Formats::all();
    formats.set(Formats::OF10, FixedMatch::OF10.conveys(sent, matching));
    formats.set(Formats::OF11, FixedMatch::OF11.conveys(sent, matching));
    let is_unsayable = |field: Field| field.get_mask(&matching.mask) != 0;
    if [Field::SkbPriority, Field::TunTos, Field::TunTtl].into_iter().any(is_unsayable) {
        formats = Formats::empty();
    }
    formats
}

fn parse_option(parsed: &mut Parsed<FlowMod>, key: &str, value: &str, names: &Names) -> Result<()> {
    let Parsed { request: fm, formats } = parsed;
    let (command, makes_rule) = (fm.command, !fm.command.is_delete());
    if let Some((_, flag, since)) = FLAGS.iter().find(|(name, ..)| *name == key && makes_rule) {
        fm.flags |= *flag;
        // The earlier versions reset the counters of every rule that is added.
        if (command, *flag) != (FlowCommand::Add, FlowFlags::RESET_COUNTS) {
            *formats &= Formats::since(*since);
        }
        return Ok(());
    }
    match key {
        _ if value.is_empty() => return Err(parse_error!("field {key} missing value")),
        "table" => {
            fm.selector.table = names
                .parse_table(value)
                .ok_or_else(|| parse_error!("unknown table \"{value}\""))?;
            if fm.selector.table != ALL_TABLES {
                *formats &= Formats::TABLES;
            }
        }
        "out_port" if !makes_rule => {
            fm.selector.out_port = (names.parse_port(value))
                .ok_or_else(|| parse_error!("{value} is not a valid OpenFlow port"))?;
        }
        "out_group" if !makes_rule => {
            fm.selector.out_group = super::groups::parse_group_id(value)?;
            *formats &= Formats::since(Version::V11);
        }
        "priority" if command != FlowCommand::Delete => fm.priority = parse_number(value, key)?,
        "idle_timeout" if makes_rule => fm.idle_timeout = parse_number(value, key)?,
        "hard_timeout" if makes_rule => fm.hard_timeout = parse_number(value, key)?,
        "importance" if command == FlowCommand::Add => fm.importance = parse_number(value, key)?,
        "cookie" => parse_cookie(parsed, value)?,
        _ if STATISTICS.contains(&key) => {}
        _ => return Err(parse_error!("unknown keyword {key}")),
    }
    Ok(())
}

fn parse_cookie(Parsed { request: fm, formats }: &mut Parsed<FlowMod>, text: &str) -> Result<()> {
    let number = |text| if text == "-1" { Ok(u64::MAX) } else { parse_number(text, "cookie") };
    match text.split_once('/') {
        Some(_) if fm.command == FlowCommand::Add => {
            return Err(parse_error!("flow additions cannot use a cookie mask"));
        }
        Some((value, mask)) => {
            (fm.selector.cookie, fm.selector.cookie_mask) = (number(value)?, number(mask)?);
            if fm.selector.cookie_mask != 0 {
                *formats -= Formats::OF10;
            }
        }
        None if fm.command.is_delete() => {
            return Err(parse_error!(
                "cannot set cookie (to match on a cookie, specify a mask, e.g. cookie={text}/-1)"
            ));
        }
        None => fm.new_cookie = Some(number(text)?),
    }
    Ok(())
}
