//! Flow-mods, flow statistics and notices of removal.

use flow::Version::{self, V10, V11, V12, V13, V14, V15};
use flow::{Match, Narrow};

use super::oxs::Statistics;
use crate::Result;
use crate::check::{check_actions, ensure};
use crate::codec::coder::{Coder, Side};
use crate::codec::matching::CookieFilter;
use crate::codec::matching::Strictness::{Strict, Verbatim};
use crate::error::Error;
use crate::model::*;

/// Stands for "no new cookie" on the wire.
const NO_COOKIE: u64 = u64::MAX;

fn flags_in(version: Version) -> FlowFlags {
    match version {
        V10 | V11 => FlowFlags::SEND_FLOW_REM | FlowFlags::CHECK_OVERLAP,
        V12 => flags_in(V11) | FlowFlags::RESET_COUNTS,
        _ => FlowFlags::all(),
    }
}

/// A number that is padding before `version`.
fn number_since(c: &mut Coder, version: Version, number: &mut u16) -> Result<()> {
    if c.since(version) { c.number(number) } else { c.pad(2) }
}

pub fn flow_mod(c: &mut Coder, fm: &mut FlowMod) -> Result<()> {
    let mut matching = fm.selector.matching.unpack();
    if c.is_extension() || c.version() == V10 {
        flow_mod_10(c, fm, &mut matching)?;
    } else {
        flow_mod_11(c, fm)?;
        c.standard_match(&mut matching, Strict)?;
    }
    c.instructions(&mut fm.actions, &matching.value)?;
    if !c.reads() {
        return Ok(());
    }
    if fm.command == FlowCommand::Add && !c.since(V12) {
        fm.flags |= FlowFlags::RESET_COUNTS;
    }
    fm.selector.matching = matching.pack();
    let all_suit = check_actions(&fm.actions, &matching.value, fm.selector.table)?;
    ensure(all_suit || c.version() == V10, Error::OFPBAC_MATCH_INCONSISTENT)
}

/// The standard OpenFlow 1.0 flow-mod and Nicira's, which differ only in their match.
fn flow_mod_10(c: &mut Coder, fm: &mut FlowMod, matching: &mut Match) -> Result<()> {
    const ALL_WILDCARDS: u32 = (1 << 22) - 1;
    let mut is_exact = false;
    if !c.is_extension() {
        if let Side::Read(reader) = &c.side {
            is_exact = reader.clone().get::<u32>()? & ALL_WILDCARDS == 0;
        }
        c.standard_match(matching, Strict)?;
    }
    let cookie = c.exchange(fm.new_cookie.unwrap_or(NO_COOKIE))?;
    fm.new_cookie = (cookie != NO_COOKIE).then_some(cookie);
    if c.protocol.table_ids {
        c.number(&mut fm.selector.table)?;
    } else {
        ensure(c.exchange(0u8)? == 0, Error::OFPFMFC_BAD_COMMAND)?;
    }
    c.choice::<u8, _>(&mut fm.command, Error::OFPFMFC_BAD_COMMAND)?;
    c.numbers([&mut fm.idle_timeout, &mut fm.hard_timeout, &mut fm.priority])?;
    c.number(&mut fm.buffer_id)?;
    c.number(&mut fm.selector.out_port.0)?;
    flow_mod_flags(c, fm)?;
    if is_exact {
        // OpenFlow 1.0 gives a match without wildcards the highest priority.
        fm.priority = u16::MAX;
    }
    if c.is_extension() {
        let length = c.length()?;
        c.pad(6)?;
        c.nx_match(length, matching, Some(cookie_filter(&mut fm.selector)), Strict)?;
        let is_add = fm.command == FlowCommand::Add;
        c.expect(!is_add || fm.selector.cookie_mask == 0, Error::NXBRC_NXM_INVALID)?;
    }
    Ok(())
}

fn cookie_filter(selector: &mut Selector) -> CookieFilter<'_> {
    CookieFilter { value: &mut selector.cookie, mask: &mut selector.cookie_mask }
}

fn flow_mod_11(c: &mut Coder, fm: &mut FlowMod) -> Result<()> {
    // The one cookie field is either the cookie to set or the cookie to look for.
    let is_11 = c.version() == V11;
    let sets_cookie = |fm: &FlowMod| {
        fm.command == FlowCommand::Add
            || is_11 && !fm.command.is_delete() && fm.selector.cookie_mask == 0
    };
    let filter = fm.selector.cookie & fm.selector.cookie_mask;
    let cookie = c.exchange(if sets_cookie(fm) { fm.new_cookie.unwrap_or(0) } else { filter })?;
    c.number(&mut fm.selector.cookie_mask)?;
    // Only a deletion can be about every table, and only from OpenFlow 1.2 on.
    if fm.selector.table == ALL_TABLES && (is_11 || !fm.command.is_delete()) {
        fm.selector.table = 0;
    }
    c.number(&mut fm.selector.table)?;
    c.choice::<u8, _>(&mut fm.command, Error::OFPFMFC_BAD_COMMAND)?;
    c.numbers([&mut fm.idle_timeout, &mut fm.hard_timeout, &mut fm.priority])?;
    c.number(&mut fm.buffer_id)?;
    c.wide_port(&mut fm.selector.out_port, Error::OFPBAC_BAD_OUT_PORT)?;
    c.number(&mut fm.selector.out_group)?;
    flow_mod_flags(c, fm)?;
    number_since(c, V14, &mut fm.importance)?;
    if sets_cookie(fm) {
        (fm.new_cookie, fm.selector.cookie_mask) = (Some(cookie), 0);
        fm.keeps_cookies = fm.command != FlowCommand::Add;
    } else {
        (fm.new_cookie, fm.selector.cookie) = (None, cookie);
    }
    if !fm.command.is_delete() {
        fm.selector.out_group = ANY_GROUP;
    }
    Ok(())
}

fn flow_mod_flags(c: &mut Coder, fm: &mut FlowMod) -> Result<()> {
    const EMERGENCY: u16 = 4;
    let known = flags_in(c.version());
    let bits = c.exchange(u16::from((fm.flags & known).bits()))?;
    if c.version() == V10 && bits & EMERGENCY != 0 {
        ensure(fm.idle_timeout == 0 && fm.hard_timeout == 0, Error::OFPFMFC_BAD_EMERG_TIMEOUT)?;
        return Err(Error::OFPFMFC_TABLE_FULL);
    }
    fm.flags = FlowFlags::from_bits_retain(bits.low::<u8>());
    ensure(bits & !u16::from(known.bits()) == 0, Error::OFPFMFC_BAD_FLAGS)
}

pub fn selector(c: &mut Coder, selector: &mut Selector) -> Result<()> {
    let mut matching = selector.matching.unpack();
    if c.is_extension() {
        c.number(&mut selector.out_port.0)?;
        let length = c.length()?;
        c.number(&mut selector.table)?;
        c.pad(3)?;
        c.nx_match(length, &mut matching, Some(cookie_filter(selector)), Strict)?;
    } else if c.version() == V10 {
        c.standard_match(&mut matching, Strict)?;
        c.number(&mut selector.table)?;
        c.pad(1)?;
        c.number(&mut selector.out_port.0)?;
    } else {
        c.number(&mut selector.table)?;
        c.pad(3)?;
        c.wide_port(&mut selector.out_port, Error::OFPBAC_BAD_OUT_PORT)?;
        c.number(&mut selector.out_group)?;
        c.pad(4)?;
        c.numbers([&mut selector.cookie, &mut selector.cookie_mask])?;
        c.standard_match(&mut matching, Strict)?;
        if c.since(V15) {
            // Some clients append empty statistics.
            c.skip_rest()?;
        }
    }
    selector.matching = matching.pack();
    Ok(())
}

pub fn stats(c: &mut Coder, rules: &mut Vec<FlowStats>) -> Result<()> {
    c.entries(rules, |c, rule| {
        let mut matching = rule.matching.unpack();
        c.record(|c| {
            match c.version() {
                _ if c.is_extension() => stats_nx(c, rule, &mut matching),
                V15 => stats_15(c, rule, &mut matching),
                _ => stats_10(c, rule, &mut matching),
            }?;
            c.instructions(&mut rule.actions, &matching.value)
        })?;
        if c.reads() {
            rule.matching = matching.pack();
        }
        Ok(())
    })
}

fn stats_flags(c: &mut Coder, rule: &mut FlowStats) -> Result<()> {
    let mut bits = rule.flags.bits().into();
    number_since(c, V13, &mut bits)?;
    rule.flags = FlowFlags::from_bits_truncate(bits.low::<u8>());
    number_since(c, V14, &mut rule.importance)
}

fn stats_10(c: &mut Coder, rule: &mut FlowStats, matching: &mut Match) -> Result<()> {
    c.number(&mut rule.table)?;
    c.pad(1)?;
    if c.version() == V10 {
        c.standard_match(matching, Verbatim)?;
    }
    c.duration(&mut rule.duration)?;
    c.numbers([&mut rule.priority, &mut rule.idle_timeout, &mut rule.hard_timeout])?;
    stats_flags(c, rule)?;
    c.pad(2)?;
    c.number(&mut rule.cookie)?;
    c.counts(&mut rule.counts)?;
    if c.since(V11) { c.standard_match(matching, Verbatim) } else { Ok(()) }
}

fn stats_nx(c: &mut Coder, rule: &mut FlowStats, matching: &mut Match) -> Result<()> {
    c.number(&mut rule.table)?;
    c.pad(1)?;
    c.duration(&mut rule.duration)?;
    c.numbers([&mut rule.priority, &mut rule.idle_timeout, &mut rule.hard_timeout])?;
    let length = c.length()?;
    for age in [&mut rule.idle_age, &mut rule.hard_age] {
        // Zero means unknown, so an age is sent plus one.
        let sent = age.map_or(0, |age| u16::try_from(age).unwrap_or(u16::MAX).saturating_add(1));
        *age = c.exchange(sent)?.checked_sub(1).map(u32::from);
    }
    c.number(&mut rule.cookie)?;
    c.counts(&mut rule.counts)?;
    c.nx_match(length, matching, None, Verbatim)
}

fn stats_15(c: &mut Coder, rule: &mut FlowStats, matching: &mut Match) -> Result<()> {
    c.pad(2)?;
    c.number(&mut rule.table)?;
    c.pad(1)?;
    c.numbers([&mut rule.priority, &mut rule.idle_timeout, &mut rule.hard_timeout])?;
    stats_flags(c, rule)?;
    c.number(&mut rule.cookie)?;
    c.standard_match(matching, Verbatim)?;
    rule_statistics(c, rule)
}

/// OpenFlow 1.5's short form, which has only the table, priority, match and counters.
pub fn counters(c: &mut Coder, rules: &mut Vec<FlowStats>) -> Result<()> {
    c.entries(rules, |c, rule| {
        let mut matching = rule.matching.unpack();
        c.record(|c| {
            c.pad(2)?;
            c.number(&mut rule.table)?;
            c.pad(1)?;
            c.number(&mut rule.priority)?;
            c.standard_match(&mut matching, Verbatim)?;
            rule_statistics(c, rule)
        })?;
        rule.matching = matching.pack();
        Ok(())
    })
}

fn rule_statistics(c: &mut Coder, rule: &mut FlowStats) -> Result<()> {
    let FlowStats { duration, idle_age, counts, .. } = rule;
    Statistics { duration: Some(duration), idle_age, flows: None, counts }.layout(c)
}

pub fn aggregate(
    c: &mut Coder,
    AggregateStats { counts, flows }: &mut AggregateStats,
) -> Result<()> {
    if c.since(V15) {
        return Statistics { duration: None, idle_age: &mut None, flows: Some(flows), counts }
            .layout(c);
    }
    c.counts(counts)?;
    c.number(flows)?;
    c.pad(4)
}

pub fn removed(c: &mut Coder, FlowRemoved { reason, rule }: &mut FlowRemoved) -> Result<()> {
    *reason = reason.known_in(c.version());
    let mut matching = rule.matching.unpack();
    let layout = if c.since(V15) && !c.is_extension() { removed_15 } else { removed_10 };
    layout(c, reason, rule, &mut matching)?;
    rule.matching = matching.pack();
    Ok(())
}

fn removed_10(
    c: &mut Coder,
    reason: &mut RemovalReason,
    rule: &mut FlowStats,
    matching: &mut Match,
) -> Result<()> {
    let is_10 = c.version() == V10 && !c.is_extension();
    if is_10 {
        c.standard_match(matching, Verbatim)?;
    }
    c.number(&mut rule.cookie)?;
    c.number(&mut rule.priority)?;
    c.choice::<u8, _>(reason, Error::NXBRC_BAD_REASON)?;
    // Where zero was once padding, it means that the table is not known.
    rule.table = match (is_10, c.is_extension()) {
        (true, _) => c.pad(1).map(|()| ALL_TABLES)?,
        (_, true) => c.exchange(rule.table.wrapping_add(1))?.wrapping_sub(1),
        _ => c.exchange(rule.table)?,
    };
    c.duration(&mut rule.duration)?;
    c.number(&mut rule.idle_timeout)?;
    if c.is_extension() {
        let length = c.length()?;
        c.counts(&mut rule.counts)?;
        return c.nx_match(length, matching, None, Verbatim);
    }
    number_since(c, V12, &mut rule.hard_timeout)?;
    c.counts(&mut rule.counts)?;
    if is_10 { Ok(()) } else { c.standard_match(matching, Verbatim) }
}

fn removed_15(
    c: &mut Coder,
    reason: &mut RemovalReason,
    rule: &mut FlowStats,
    matching: &mut Match,
) -> Result<()> {
    c.number(&mut rule.table)?;
    c.choice::<u8, _>(reason, Error::NXBRC_BAD_REASON)?;
    c.numbers([&mut rule.priority, &mut rule.idle_timeout, &mut rule.hard_timeout])?;
    c.number(&mut rule.cookie)?;
    c.standard_match(matching, Verbatim)?;
    rule_statistics(c, rule)
}
