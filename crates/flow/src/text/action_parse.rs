//! Reading actions.

use super::value::parse_tlv;
use super::{
    Names, Result, ValueText, pairs, parse_hex_bytes, parse_integer, parse_number, parse_subfield,
    parse_value,
};
use crate::action::encap::parse_decap;
use crate::action::{
    Argument, Bundle, Clause, Conntrack, Encap, Instruction, Learn, MAX_ACTION_DEPTH, Multipath,
    Nat, Sample, SimpleAction, check_places,
};
use crate::{
    Action, Controller, Field, PacketInReason, PortNo, SetField, Subfield, Tlv, Version, Wide,
    parse_error,
};

/// The shortest that an output may be cut to: an Ethernet header.
const MIN_TRUNCATED: u32 = 14;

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
    for (name, argument) in pairs(text) {
        match name.to_ascii_lowercase().as_str() {
            "drop" => says_drop = true,
            lower => match parse_action(lower, argument, names, depth)? {
                Some(action) => actions.push(action),
                None => actions.push(Action::output(
                    names.parse_port(name).ok_or_else(|| parse_error!("unknown action {name}"))?,
                )),
            },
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

fn parse_action(name: &str, text: &str, names: &Names, depth: usize) -> Result<Option<Action>> {
    Ok(Some(match name {
        "output" => parse_output(text, names)?,
        "enqueue" => parse_enqueue(text, names)?,
        "controller" => parse_controller(text)?,
        "set_field" => parse_set_field(text, names)?,
        "load" => parse_load(text)?,
        "move" => parse_move(text).map(|(source, target)| Action::Move { source, target })?,
        "push" => Action::Push(parse_stacked(text)?),
        "pop" => Action::Pop(parse_stacked(text)?),
        "delete_field" => Action::DeleteField(
            (Field::from_any_name(text).and_then(Field::tlv_index))
                .ok_or_else(|| parse_error!("{text}: only tun_metadata fields can be deleted"))?,
        ),
        "dec_ttl" => parse_dec_ttl(text)?,
        "bundle" | "bundle_load" => {
            Action::Bundle(Box::new(Bundle::parse(text, name == "bundle_load", names)?))
        }
        "multipath" => Action::Multipath(Box::new(Multipath::parse(text)?)),
        "encap" => Action::Encap(Box::new(Encap::parse(text)?)),
        "decap" => Action::Decap(parse_decap(text)?),
        "check_pkt_larger" => parse_check_larger(text)?,
        "clone" => Action::Clone(parse_within(text, names, depth)?),
        "conjunction" => Action::Conjunction(parse_clause(text)?),
        "learn" => Action::Learn(Box::new(Learn::parse(text, names)?)),
        "fin_timeout" => parse_fin_timeout(text)?,
        "ct" => Action::Conntrack(Box::new(Conntrack::parse(text, names, depth)?)),
        "nat" => Action::Nat(Box::new(Nat::parse(text)?)),
        "sample" => Action::Sample(Box::new(Sample::parse(text, names)?)),
        "unroll_xlate" => {
            return Err(parse_error!(
                "UNROLL is an internal action that shouldn't be used via OpenFlow"
            ));
        }
        "resubmit" => parse_resubmit(text, names)?,
        "note" => Action::Note(parse_bytes(text, "`note' argument")?),
        "set_tunnel" => {
            let id: u64 = parse_number(text, name)?;
            Action::SetTunnel { id, wide: id > u32::MAX.into() }
        }
        "apply_actions" => return Err(parse_error!("apply_actions is the default instruction")),
        "write_actions" => Action::WriteActions(parse_within(text, names, depth)?),
        "write_metadata" => match text.split_once('/') {
            Some((value, mask)) => Action::WriteMetadata {
                value: parse_number(value, name)?,
                mask: parse_number(mask, name)?,
            },
            None => Action::WriteMetadata { value: parse_number(text, name)?, mask: u64::MAX },
        },
        "goto_table" => Action::GotoTable(
            names.parse_table(text).ok_or_else(|| parse_error!("unknown table \"{text}\""))?,
        ),
        _ => {
            let simple = SimpleAction::ALL.iter().find(|simple| simple.name == name);
            return simple.map(|simple| parse_simple(simple, text, names)).transpose();
        }
    }))
}

fn parse_simple(simple: &SimpleAction, text: &str, names: &Names) -> Result<Action> {
    let name = simple.name;
    let argument = match (simple.argument, simple.bytes) {
        (Argument::None, _) if text.is_empty() => 0,
        (Argument::None, _) => return Err(parse_error!("{name} takes no argument")),
        (Argument::Like(field), _) => match parse_value(field, text, names)? {
            (value, mask) if mask == field.exact_mask() => value as u64,
            _ => return Err(parse_error!("{text}: {name} takes no mask")),
        },
        (Argument::Parenthesized, _) if text.is_empty() => {
            return Err(parse_error!(
                "{name}: expected {}.",
                name.rsplit('_').next().unwrap_or(name)
            ));
        }
        (_, 1) if name == "set_mpls_ttl" => parse_number::<u8>(text, "MPLS TTL")?.into(),
        (_, 1) => parse_number::<u8>(text, name)?.into(),
        (_, 2) => parse_number::<u16>(text, name)?.into(),
        (_, 4) => parse_number::<u32>(text, name)?.into(),
        _ => parse_number(text, name)?,
    };
    simple.check(argument).map_err(|reason| parse_error!("{text}: {reason}"))?;
    Ok((simple.build)(argument))
}

fn parse_bytes(text: &str, place: &str) -> Result<Box<[u8]>> {
    parse_hex_bytes(text).map(Vec::into).ok_or_else(|| parse_error!("bad hex digit in {place}"))
}

fn parse_dec_ttl(text: &str) -> Result<Action> {
    let ids = pairs(text).map(|(id, _)| parse_number(id, "controller id"));
    let controllers: Box<[u16]> = ids.collect::<Result<_>>()?;
    if controllers.is_empty() && !text.is_empty() {
        return Err(parse_error!("dec_ttl_cnt_ids: expected at least one controller id."));
    }
    Ok(Action::DecTtl { controllers })
}

fn parse_stacked(text: &str) -> Result<Subfield> {
    match text.split_once(']') {
        Some((_, rest)) if !rest.is_empty() => {
            Err(parse_error!("{rest}: trailing garbage following push or pop"))
        }
        _ => parse_subfield(text),
    }
}

fn parse_check_larger(text: &str) -> Result<Action> {
    let (len, target) = split_arrow(text)?;
    let len = parse_number(len.trim_end_matches(')'), "check_pkt_larger")?;
    match parse_subfield(target)? {
        target @ Subfield { width: 1, .. } => Ok(Action::CheckLarger { len, target }),
        _ => Err(parse_error!("Only 1-bit destination field is allowed")),
    }
}

fn parse_clause(text: &str) -> Result<Clause> {
    let numbers: Option<Vec<u32>> =
        text.split([',', '/']).map(|number| parse_integer(number.trim())).collect();
    let problem = match numbers.as_deref() {
        Some(&[_, _, ..2]) => "conjunction must have at least 2 clauses",
        Some(&[_, _, 65..=u32::MAX]) => "conjunction must have at most 64 clauses",
        Some(&[_, 0, _]) => "clause index must be positive",
        Some(&[id, index, count]) if index <= count => {
            return Ok(Clause { id, index: index as u8 - 1, count: count as u8 });
        }
        Some(&[_, _, _]) => "clause index must be less than or equal to number of clauses",
        _ => "\"conjunction\" syntax is \"conjunction(id,i/n)\"",
    };
    Err(parse_error!("{problem}"))
}

fn parse_fin_timeout(text: &str) -> Result<Action> {
    let (mut idle, mut hard) = (0, 0);
    for (key, value) in pairs(text) {
        match key {
            "idle_timeout" => idle = parse_number(value, key)?,
            "hard_timeout" => hard = parse_number(value, key)?,
            _ => return Err(parse_error!("invalid key '{key}' in 'fin_timeout' argument")),
        }
    }
    Ok(Action::FinTimeout { idle, hard })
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

fn parse_output(text: &str, names: &Names) -> Result<Action> {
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

fn parse_enqueue(text: &str, names: &Names) -> Result<Action> {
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

fn parse_controller(text: &str) -> Result<Action> {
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

fn parse_set_field(text: &str, names: &Names) -> Result<Action> {
    let (written, name) = split_arrow(text)?;
    let field = Field::from_name(name)
        .ok_or_else(|| parse_error!("{name} is not a valid OXM field name"))?;
    check_writable(field)?;
    if let Some(index) = field.tlv_index() {
        return Ok(Action::SetTlv(Box::new(parse_tlv(index, written)?)));
    }
    let (value, mask) = parse_value(field, written, names)?;
    if !field.is_valid(value) {
        return Err(parse_error!("{written} is not a valid value for field {name}"));
    }
    Ok(Action::SetField(SetField::new(field, value, mask, false)))
}

fn parse_load(text: &str) -> Result<Action> {
    let (value, target) = split_arrow(text)?;
    let target = parse_subfield(target)?;
    check_writable(target.field)?;
    let value =
        Wide::parse(value).ok_or_else(|| parse_error!("{text}: cannot parse integer value"))?;
    let Subfield { field, offset, width } = target;
    if !value.fits(width) {
        let (mask, names) = (field.exact_mask(), Names::NONE);
        let shown = match value.fits(8 * field.info().bytes.min(16) as u16) {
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

fn parse_resubmit(text: &str, names: &Names) -> Result<Action> {
    let (port, table) = text.split_once(',').unwrap_or((text, ""));
    let (table, flag) = table.split_once(',').unwrap_or((table, ""));
    let (port, table, original) = match flag.trim() {
        flag @ ("" | "ct") => (port.trim(), table.trim(), flag == "ct"),
        _ => return Err(parse_error!("{flag}: unknown parameter")),
    };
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
    if port == PortNo::IN_PORT && table == u8::MAX {
        return Err(parse_error!(
            "at least one \"in_port\" or \"table\" must be specified on resubmit"
        ));
    }
    Ok(Action::Resubmit { port, table: (table != u8::MAX).then_some(table), original })
}
