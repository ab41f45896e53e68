//! Reading actions.

use super::{
    Names, Result, pairs, parse_hex_bytes, parse_integer, parse_number, parse_subfield, parse_value,
};
use crate::action::{Argument, Instruction, SimpleAction};
use crate::field::low_bits;
use crate::{Action, Controller, Field, PacketInReason, PortNo, SetField, Version, parse_error};

/// Reads the actions and instructions of a rule.
pub fn parse_instructions(text: &str, names: &Names) -> Result<Box<[Action]>> {
    parse_list(text, names, true)
}

/// Reads the actions of a bucket or a packet-out, where instructions have no place.
pub fn parse_actions(text: &str, names: &Names) -> Result<Box<[Action]>> {
    parse_list(text, names, false)
}

fn parse_list(text: &str, names: &Names, allow_instructions: bool) -> Result<Box<[Action]>> {
    let mut actions = Vec::new();
    let mut says_drop = false;
    for (name, argument) in pairs(text) {
        let instruction = Instruction::from_name(name).filter(|found| *found != Instruction::Meter);
        if let (Some(instruction), false) = (instruction, allow_instructions) {
            return Err(parse_error!("{} instruction not allowed here", instruction.name()));
        }
        match name.to_ascii_lowercase().as_str() {
            "drop" => says_drop = true,
            lower => match parse_action(lower, argument, names)? {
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

fn parse_action(name: &str, text: &str, names: &Names) -> Result<Option<Action>> {
    Ok(Some(match name {
        "output" => parse_output(text, names)?,
        "enqueue" => parse_enqueue(text, names)?,
        "controller" => parse_controller(text)?,
        "set_field" => parse_set_field(text, names)?,
        "load" => parse_load(text)?,
        "move" => parse_move(text)?,
        "dec_ttl" => {
            let ids = pairs(text).map(|(id, _)| parse_number(id, "controller id"));
            Action::DecTtl { controllers: ids.collect::<Result<_>>()? }
        }
        "resubmit" => parse_resubmit(text, names)?,
        "note" => Action::Note(parse_bytes(text, "note")?),
        "set_tunnel" => {
            let id: u64 = parse_number(text, name)?;
            Action::SetTunnel { id, wide: id > u32::MAX.into() }
        }
        "apply_actions" => return Err(parse_error!("apply_actions is the default instruction")),
        "write_actions" => Action::WriteActions(parse_actions(text, names)?),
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
        (_, 1) => parse_number::<u8>(text, name)?.into(),
        (_, 2) => parse_number::<u16>(text, name)?.into(),
        (_, 4) => parse_number::<u32>(text, name)?.into(),
        _ => parse_number(text, name)?,
    };
    simple.check(argument).map_err(|reason| parse_error!("{text}: {reason}"))?;
    Ok((simple.build)(argument))
}

fn parse_bytes(text: &str, what: &str) -> Result<Box<[u8]>> {
    let bytes = parse_hex_bytes(text);
    bytes.map(Vec::into).ok_or_else(|| parse_error!("bad hex digit in `{what}' argument"))
}

fn parse_output(text: &str, names: &Names) -> Result<Action> {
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
            "userdata" => controller.userdata = parse_bytes(value, key)?,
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
    let value: u128 =
        parse_integer(value).ok_or_else(|| parse_error!("{text}: cannot parse integer value"))?;
    if value > low_bits(target.width.into()) {
        return Err(parse_error!(
            "{text}: value {value:#x} does not fit into {} bits",
            target.width
        ));
    }
    Ok(Action::SetField(SetField::load(target, value)))
}

fn parse_move(text: &str) -> Result<Action> {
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
    Ok(Action::Move { source, target })
}

fn parse_resubmit(text: &str, names: &Names) -> Result<Action> {
    let (port, table) = text.split_once(',').unwrap_or((text, ""));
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
    Ok(Action::Resubmit { port, table: (table != u8::MAX).then_some(table) })
}
