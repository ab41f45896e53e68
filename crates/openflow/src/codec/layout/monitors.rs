//! Flow monitors: OpenFlow 1.4's, Nicira's, and the back-port of Nicira's to 1.3.

use flow::Match;
use flow::Version::V13;

use crate::Result;
use crate::codec::coder::Coder;
use crate::codec::matching::Strictness::{Strict, Verbatim};
use crate::error::Error;
use crate::model::*;

const ABBREVIATED: u16 = 4;
const PAUSED: u16 = 5;
const RESUMED: u16 = 6;

pub fn requests(c: &mut Coder, requests: &mut Vec<MonitorRequest>) -> Result<()> {
    c.entries(requests, |c, request| {
        let mut matching = request.selector.matching.unpack();
        c.number(&mut request.id)?;
        let layout = if c.is_extension() { extension_request } else { request_14 };
        layout(c, request, &mut matching)?;
        request.selector.matching = matching.pack();
        let events = MonitorFlags::ADD | MonitorFlags::DELETE | MonitorFlags::MODIFY;
        let is_sound = MonitorFlags::all().contains(request.flags)
            && (request.flags.intersects(events) || !c.is_extension());
        c.expect(is_sound || request.command == MonitorCommand::Delete, Error::OFPMOFC_BAD_FLAGS)
    })
}

fn extension_request(
    c: &mut Coder,
    request: &mut MonitorRequest,
    matching: &mut Match,
) -> Result<()> {
    const OWN: u16 = 32;
    let MonitorRequest { flags, selector, .. } = request;
    let own = if flags.contains(MonitorFlags::OWN) { OWN } else { 0 };
    let bits = c.exchange(flags.bits() & (OWN - 1) | own)?;
    c.expect(bits < 2 * OWN, Error::OFPMOFC_BAD_FLAGS)?;
    *flags = MonitorFlags::from_bits_retain(bits & !OWN | (bits & OWN) << 1);
    if c.since(V13) {
        let length = c.length()?;
        c.wide_port(&mut selector.out_port, Error::OFPBAC_BAD_OUT_PORT)?;
        c.number(&mut selector.table)?;
        c.pad(3)?;
        return c.noted_match(length, matching);
    }
    c.number(&mut selector.out_port.0)?;
    let length = c.length()?;
    c.number(&mut selector.table)?;
    let zeros = (c.exchange(0u8)?, c.exchange(0u32)?);
    c.expect(zeros == (0, 0), Error::NXBRC_MUST_BE_ZERO)?;
    c.nx_match(length, matching, None, Strict)
}

fn request_14(c: &mut Coder, request: &mut MonitorRequest, matching: &mut Match) -> Result<()> {
    c.wide_port(&mut request.selector.out_port, Error::OFPMOFC_BAD_OUT)?;
    c.number(&mut request.selector.out_group)?;
    request.flags = MonitorFlags::from_bits_retain(c.exchange(request.flags.bits())?);
    c.number(&mut request.selector.table)?;
    c.choice::<u8, _>(&mut request.command, Error::OFPMOFC_BAD_COMMAND)?;
    c.standard_match(matching, Strict)
}

pub fn updates(c: &mut Coder, updates: &mut Vec<FlowUpdate>) -> Result<()> {
    c.entries(updates, |c, update| c.record(|c| self::update(c, update)))
}

fn update(c: &mut Coder, update: &mut FlowUpdate) -> Result<()> {
    let ours = match update {
        FlowUpdate::Rule(update) => update.event.into(),
        FlowUpdate::Abbreviated(_) => ABBREVIATED,
        FlowUpdate::Paused => PAUSED,
        FlowUpdate::Resumed => RESUMED,
    };
    // The extensions number the events without the initial one.
    let shift = u16::from(c.is_extension());
    let event = c.exchange(ours.saturating_sub(shift))?.saturating_add(shift);
    if c.reads() {
        *update = match (event, event.try_into()) {
            (_, Ok(event)) => FlowUpdate::Rule(RuleUpdate { event, ..RuleUpdate::default() }),
            (ABBREVIATED, _) => FlowUpdate::Abbreviated(0),
            (PAUSED, _) if !c.is_extension() => FlowUpdate::Paused,
            (RESUMED, _) if !c.is_extension() => FlowUpdate::Resumed,
            _ => return Err(Error::NXBRC_FM_BAD_EVENT),
        };
    }
    match update {
        FlowUpdate::Rule(update) => rule_update(c, update),
        FlowUpdate::Abbreviated(xid) => c.number(xid),
        FlowUpdate::Paused | FlowUpdate::Resumed => c.pad(4),
    }
}

fn rule_update(c: &mut Coder, RuleUpdate { reason, rule, .. }: &mut RuleUpdate) -> Result<()> {
    let mut matching = rule.matching.unpack();
    if c.is_extension() {
        c.pad(1)?;
        c.choice::<u8, _>(reason, Error::NXBRC_BAD_REASON)?;
        c.numbers([&mut rule.priority, &mut rule.idle_timeout, &mut rule.hard_timeout])?;
        let length = c.length()?;
        c.number(&mut rule.table)?;
        c.pad(1)?;
        c.number(&mut rule.cookie)?;
        match c.since(V13) {
            true => c.noted_match(length, &mut matching),
            false => c.nx_match(length, &mut matching, None, Verbatim),
        }?;
    } else {
        c.number(&mut rule.table)?;
        c.choice::<u8, _>(reason, Error::NXBRC_BAD_REASON)?;
        c.numbers([&mut rule.idle_timeout, &mut rule.hard_timeout, &mut rule.priority])?;
        c.pad(4)?;
        c.number(&mut rule.cookie)?;
        c.standard_match(&mut matching, Verbatim)?;
    }
    rule.matching = matching.pack();
    c.instructions(&mut rule.actions, &matching.value)
}
