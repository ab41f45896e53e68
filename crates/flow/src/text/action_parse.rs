//! Reading lists of actions, and the actions whose text is irregular.

use super::value::{parse_any_bits, parse_tlv};
use super::{
    Names, Result, ValueText, pairs, parse_hex_bytes, parse_integer, parse_number, parse_subfield,
};
use crate::action::{
    Action, Clause, Controller, Form, Instruction, MAX_ACTION_DEPTH, PacketInReason, SetField,
    check_places,
};
use crate::field::{Field, Subfield};
use crate::narrow::Narrow;
use crate::parse_error;
use crate::port::PortNo;
use crate::tlv::{Tlv, Wide};
use crate::version::Version;

/// The shortest that an output may be cut to: an Ethernet header.
pub(crate) const MIN_TRUNCATED: u32 = 14;

/// What follows an action's name.
#[derive(Clone, Copy)]
pub(crate) struct Input<'a> {
    pub text: &'a str,
    pub names: &'a Names,
    /// How many actions this one is inside of.
    pub depth: usize,
}

/// Reads the actions and instructions of a rule.
pub fn parse_instructions(text: &str, names: &Names) -> Result<Box<[Action]>> {
    checked(parse_list(text, names, 0)?)
}

/// Reads the actions of a bucket or a packet-out, where instructions have no place.
pub fn parse_actions(text: &str, names: &Names) -> Result<Box<[Action]>> {
    checked(parse_within(text, names, 0)?)
}

fn checked(actions: Box<[Action]>) -> Result<Box<[Action]>> {
    check_places(&actions).map_err(|error| parse_error!("{error}")).map(|()| actions)
}

/// Reads the actions inside one that is itself inside `depth` others.
pub(crate) fn parse_within(text: &str, names: &Names, depth: usize) -> Result<Box<[Action]>> {
    if depth + 1 >= MAX_ACTION_DEPTH {
        return Err(parse_error!("Action nested too deeply"));
    }
    let actions = parse_list(text, names, depth + 1)?;
    let mut instructions = actions.iter().map(|action| Instruction::of(action, Version::V15));
    match instructions.find(|instruction| *instruction != Instruction::ApplyActions) {
        Some(instruction) => {
            Err(parse_error!("{} instruction not allowed here", instruction.name()))
        }
        None => Ok(actions),
    }
}

fn parse_list(text: &str, names: &Names, depth: usize) -> Result<Box<[Action]>> {
    let mut actions = Vec::new();
    let mut says_drop = false;
    for (name, text) in pairs(text) {
        match Form::named(name) {
            Some(form) => actions.push(form.read(Input { text, names, depth })?),
            None if name.eq_ignore_ascii_case("drop") => says_drop = true,
            None => actions.push(parse_bare_port(name, names)?),
        }
    }
    if says_drop && !actions.is_empty() {
        return Err(parse_error!(
            "\"drop\" must not be accompanied by any other action or instruction"
        ));
    }
    // OpenFlow 1.5 is the most lenient: it lets a meter stand anywhere among the actions.
    Instruction::check_order(&actions, Version::V15).map_err(|error| parse_error!("{error}"))?;
    Ok(actions.into())
}

fn parse_bare_port(name: &str, names: &Names) -> Result<Action> {
    if name.eq_ignore_ascii_case("unroll_xlate") {
        Err(parse_error!("UNROLL is an internal action that shouldn't be used via OpenFlow"))
    } else if name.eq_ignore_ascii_case("apply_actions") {
        Err(parse_error!("apply_actions is the default instruction"))
    } else {
        names
            .parse_port(name)
            .map(Action::output)
            .ok_or_else(|| parse_error!("unknown action {name}"))
    }
}

pub(crate) fn parse_delete_field(Input { text, .. }: Input) -> Result<Action> {
    (Field::from_any_name(text).and_then(Field::tlv_index).map(Action::DeleteField))
        .ok_or_else(|| parse_error!("{text}: only tun_metadata fields can be deleted"))
}

pub(crate) fn parse_set_tunnel(Input { text, .. }: Input) -> Result<Action> {
    let id: u64 = parse_number(text, "set_tunnel")?;
    Ok(Action::SetTunnel { id, wide: id > u32::MAX.into() })
}

pub(crate) fn parse_write_metadata(Input { text, .. }: Input) -> Result<Action> {
    let number = |text| parse_number(text, "write_metadata");
    Ok(match text.split_once('/') {
        Some((value, mask)) => Action::WriteMetadata { value: number(value)?, mask: number(mask)? },
        None => Action::WriteMetadata { value: number(text)?, mask: u64::MAX },
    })
}

pub(crate) fn parse_bytes(text: &str, place: &str) -> Result<Box<[u8]>> {
    parse_hex_bytes(text).map(Vec::into).ok_or_else(|| parse_error!("bad hex digit in {place}"))
}

pub(crate) fn parse_dec_ttl(Input { text, .. }: Input) -> Result<Action> {
    let ids = pairs(text).map(|(id, _)| parse_number(id, "controller id"));
    let controllers: Box<[u16]> = ids.collect::<Result<_>>()?;
    if controllers.is_empty() && !text.is_empty() {
        return Err(parse_error!("dec_ttl_cnt_ids: expected at least one controller id."));
    }
    Ok(Action::DecTtl { controllers })
}

pub(crate) fn parse_check_larger(Input { text, .. }: Input) -> Result<Action> {
    let (len, target) = split_arrow(text)?;
    let len = parse_number(len.trim_end_matches(')'), "check_pkt_larger")?;
    match parse_subfield(target)? {
        target @ Subfield { width: 1, .. } => Ok(Action::CheckLarger { len, target }),
        _ => Err(parse_error!("Only 1-bit destination field is allowed")),
    }
}

pub(crate) fn parse_clause(text: &str) -> Result<Clause> {
    let numbers: Option<Vec<u32>> =
        text.split([',', '/']).map(|number| parse_integer(number.trim())).collect();
    let problem = match numbers.as_deref() {
        Some(&[_, _, ..2]) => "conjunction must have at least 2 clauses",
        Some(&[_, _, 65..=u32::MAX]) => "conjunction must have at most 64 clauses",
        Some(&[_, 0, _]) => "clause index must be positive",
        Some(&[id, index, count]) if index <= count => {
            return Ok(Clause { id, index: index.narrow::<u8>() - 1, count: count.narrow::<u8>() });
        }
        Some(&[_, _, _]) => "clause index must be less than or equal to number of clauses",
        _ => "\"conjunction\" syntax is \"conjunction(id,i/n)\"",
    };
    Err(parse_error!("{problem}"))
}

fn parse_truncated(text: &str, names: &Names) -> Result<Action> {
    let (mut port, mut max_len) = (PortNo::NONE, 0);
    for (key, value) in pairs(text) {
        match (key, names.parse_port(value)) {
            ("port", None) => return Err(parse_error!("output to unknown truncate port: {value}")),
            ("port", Some(found)) if found.is_single() => port = found,
            ("port", _) => {
                return Err(parse_error!("output to unsupported truncate port: {value}"));
            }
            ("max_len", _) => max_len = parse_number(value, key)?,
            _ => return Err(parse_error!("invalid key '{key}' in output_trunc argument")),
        }
    }
    if max_len < MIN_TRUNCATED {
        return Err(parse_error!(
            "max_len {max_len} is less than the minimum value {MIN_TRUNCATED}"
        ));
    }
    Ok(Action::OutputTruncated { port, max_len })
}

pub(crate) fn parse_output(Input { text, names, .. }: Input) -> Result<Action> {
    if text.contains("port") && text.contains("max_len") {
        return parse_truncated(text, names);
    }
    if let Some(port) = names.parse_port(text) {
        return Ok(Action::output(port));
    }
    let source =
        parse_subfield(text).map_err(|_| parse_error!("{text}: output to unknown port"))?;
    Ok(Action::OutputField { source, max_len: u16::MAX })
}

pub(crate) fn parse_enqueue(Input { text, names, .. }: Input) -> Result<Action> {
    let (port, queue) = text.rsplit_once([':', 'q', ',']).ok_or_else(|| {
        parse_error!("\"enqueue\" syntax is \"enqueue:PORT:QUEUE\" or \"enqueue(PORT,QUEUE)\"")
    })?;
    Ok(Action::Enqueue {
        port: names
            .parse_port(port)
            .ok_or_else(|| parse_error!("{port}: enqueue to unknown port"))?,
        queue: parse_number(queue, "queue")?,
    })
}

pub(crate) fn parse_controller(Input { text, .. }: Input) -> Result<Action> {
    let mut controller = Controller::default();
    for (key, value) in pairs(text) {
        match key {
            "reason" => {
                controller.reason = PacketInReason::from_name(value)
                    .ok_or_else(|| parse_error!("unknown reason \"{value}\""))?;
            }
            "max_len" => controller.max_len = parse_number(value, key)?,
            "id" => controller.id = parse_number(value, key)?,
            "userdata" => {
                controller.userdata = parse_bytes(value, "`controller' action `userdata'")?;
            }
            "pause" => controller.pause = true,
            "meter_id" => controller.meter = parse_number(value, key)?,
            _ if text.bytes().all(|byte| byte.is_ascii_digit()) => {
                controller.max_len = parse_number(text, "max_len")?;
            }
            _ => return Err(parse_error!("unknown key \"{key}\" parsing controller action")),
        }
    }
    let max_len = controller.max_len;
    Ok(if controller == (Controller { max_len, ..Controller::default() }) {
        Action::Output { port: PortNo::CONTROLLER, max_len }
    } else {
        Action::Controller(Box::new(controller))
    })
}

fn split_arrow(text: &str) -> Result<(&str, &str)> {
    match text.split_once("->") {
        Some((_, "")) => Err(parse_error!("{text}: missing field name following `->'")),
        Some(sides) => Ok(sides),
        None => Err(parse_error!("{text}: missing `->'")),
    }
}

/// Fails unless a message can carry a write to `field`.
fn check_writable(field: Field) -> Result<()> {
    match field.info() {
        info if !info.writable => Err(parse_error!("{} is read-only", info.name)),
        info if info.codes.is_empty() => {
            Err(parse_error!("{} is not a valid OXM field name", info.name))
        }
        _ => Ok(()),
    }
}

pub(crate) fn parse_set_field(Input { text, names, .. }: Input) -> Result<Action> {
    let (written, name) = split_arrow(text)?;
    let field = Field::from_name(name)
        .ok_or_else(|| parse_error!("{name} is not a valid OXM field name"))?;
    check_writable(field)?;
    if let Some(index) = field.tlv_index() {
        return Ok(Action::SetTlv(Box::new(parse_tlv(index, written)?)));
    }
    let (value, mask) = parse_any_bits(field, written, names)?;
    if !field.is_valid(value) {
        return Err(parse_error!("{written} is not a valid value for field {name}"));
    }
    Ok(Action::SetField(SetField::new(field, value, mask, false)))
}

pub(crate) fn parse_load(Input { text, .. }: Input) -> Result<Action> {
    let (value, target) = split_arrow(text)?;
    let target = parse_subfield(target)?;
    check_writable(target.field)?;
    let value =
        Wide::parse(value).ok_or_else(|| parse_error!("{text}: cannot parse integer value"))?;
    let Subfield { field, offset, width } = target;
    if !value.fits(width) {
        let (mask, names) = (field.exact_mask(), Names::NONE);
        let shown = match value.fits(8 * field.info().bytes.min(16).narrow::<u16>()) {
            true => ValueText { field, value: value.get(0, 128), mask, names }.to_string(),
            false => value.to_string(),
        };
        return Err(parse_error!("{text}: value {shown} does not fit into {width} bits"));
    }
    Ok(match field.tlv_index() {
        Some(index) => Action::SetTlv(Box::new(Tlv::run(index, offset, width, &value))),
        None => Action::SetField(SetField::load(target, value.get(0, width))),
    })
}

pub(crate) fn parse_move(text: &str) -> Result<(Subfield, Subfield)> {
    let (source, target) = text
        .split_once("->")
        .ok_or_else(|| parse_error!("{text}: missing `->' following source"))?;
    let (source, target) = (parse_subfield(source)?, parse_subfield(target)?);
    if source.width != target.width {
        return Err(parse_error!(
            "{text}: source field is {} bits wide but destination is {} bits wide",
            source.width,
            target.width
        ));
    }
    Ok((source, target))
}

pub(crate) fn parse_resubmit(Input { text, names, .. }: Input) -> Result<Action> {
    let (port, table) = text.split_once(',').unwrap_or((text, ""));
    let (table, flag) = table.split_once(',').unwrap_or((table, ""));
    let (port, table, original) = match flag.trim() {
        flag @ ("" | "ct") => (port.trim(), table.trim(), flag == "ct"),
        _ => return Err(parse_error!("{flag}: unknown parameter")),
    };
    let has_port = !port.is_empty();
    let port = match port {
        "" => PortNo::IN_PORT,
        _ => names
            .parse_port(port)
            .ok_or_else(|| parse_error!("{port}: resubmit to unknown port"))?,
    };
    let table = match table {
        "" => u8::MAX,
        _ => (names.parse_table(table))
            .ok_or_else(|| parse_error!("{table}: resubmit to unknown table"))?,
    };
    if !has_port && table == u8::MAX {
        return Err(parse_error!(
            "at least one \"in_port\" or \"table\" must be specified on resubmit"
        ));
    }
    Ok(Action::Resubmit { port, table: (table != u8::MAX).then_some(table), original })
}
