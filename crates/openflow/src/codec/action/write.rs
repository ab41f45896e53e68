//! Encoding actions and instructions.

use flow::Version::{self, V10, V12, V13, V15};
use flow::action::{Instruction, SimpleAction};
use flow::{Action, Controller, Field, PacketInReason, SetField, Subfield};

use super::lower::lower;
use super::{controller_property, is_standard_write, nx, nx_argument_padding, standard};
use crate::check::Known;
use crate::codec::bytes::Put;
use crate::codec::matching::oxm;
use crate::vendor;

/// Appends the instructions of OpenFlow 1.1 and later.
pub fn instructions(list: &[Action], version: Version, known: &mut Known, out: &mut Vec<u8>) {
    let instruction = |action: &Action| Instruction::of(action, version);
    // A rule from OpenFlow 1.5 may have its meter anywhere.
    let meter = list.iter().find(|action| instruction(action) == Instruction::Meter);
    if let (Some(Action::Meter(id)), true) = (meter, version >= V13) {
        out.element(Instruction::Meter.number(), false, |out| _ = out.put(*id));
    }
    let after_apply =
        list.iter().position(|action| instruction(action) > Instruction::ApplyActions);
    let (applied, others) = list.split_at(after_apply.unwrap_or(list.len()));
    if applied.iter().any(|action| instruction(action) == Instruction::ApplyActions) {
        out.element(Instruction::ApplyActions.number(), false, |out| {
            actions(applied, version, known, out.zeros(4));
        });
    }
    for action in others {
        out.element(instruction(action).number(), false, |out| match action {
            Action::WriteActions(inner) => actions(inner, version, known, out.zeros(4)),
            Action::WriteMetadata { value, mask } => _ = out.zeros(4).put(*value).put(*mask),
            Action::GotoTable(table) => _ = out.put(*table),
            _ => {}
        });
    }
}

pub fn actions(list: &[Action], version: Version, known: &mut Known, out: &mut Vec<u8>) {
    for (index, action) in list.iter().enumerate() {
        match lower(action, index + 1 == list.len(), version, known) {
            Some(others) => actions(&others, version, known, out),
            None => {
                write_action(action, version, out);
                known.apply(action);
            }
        }
    }
}

fn standard(out: &mut Vec<u8>, kind: u16, body: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>) {
    out.element(kind, false, |out| _ = body(out));
}

fn nicira(out: &mut Vec<u8>, subtype: u16, body: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>) {
    standard(out, standard::VENDOR, |out| body(out.put(vendor::NICIRA).put(subtype)));
}

fn with_header(out: &mut Vec<u8>, field: Field, version: Version) -> &mut Vec<u8> {
    oxm::write_header(field, version, false, out);
    out
}

fn with_bytes<'a>(out: &'a mut Vec<u8>, bytes: &[u8]) -> &'a mut Vec<u8> {
    out.extend_from_slice(bytes);
    out
}

fn offset_and_width(run: Subfield) -> u16 {
    u16::from(run.offset) << 6 | u16::from(run.width.min(64) - 1)
}

fn has_long_header(field: Field) -> bool {
    field.code(V10).is_some_and(|code| code.experimenter != 0)
}

fn write_action(action: &Action, version: Version, out: &mut Vec<u8>) {
    match *action {
        Action::Output { port, max_len } => standard(out, standard::OUTPUT, |out| match version {
            V10 => out.put(port.0).put(max_len),
            _ => out.put(port.wide()).put(max_len),
        }),
        Action::Enqueue { port, queue } => {
            standard(out, standard::ENQUEUE, |out| out.put(port.0).zeros(6).put(queue));
        }
        Action::OutputField { source, max_len } if has_long_header(source.field) => {
            nicira(out, nx::OUTPUT_FIELD2, |out| {
                with_header(out.put(offset_and_width(source)).put(max_len), source.field, V10)
            });
        }
        Action::OutputField { source, max_len } => nicira(out, nx::OUTPUT_FIELD, |out| {
            with_header(out.put(offset_and_width(source)), source.field, V10).put(max_len)
        }),
        Action::Controller(ref controller) => write_controller(controller, out),
        Action::SetField(ref set) => write_set_field(set, version, out),
        Action::Move { source, target } => write_move(source, target, version, out),
        Action::DecTtl { ref controllers } => match (controllers.len() as u16, version) {
            (0, V10) => nicira(out, nx::DEC_TTL, |out| out),
            (0, _) => standard(out, standard::DEC_TTL, |out| out),
            (count, _) => nicira(out, nx::DEC_TTL_IDS, |out| {
                controllers.iter().fold(out.put(count).zeros(4), |out, id| out.put(*id))
            }),
        },
        Action::Resubmit { port, table: None } => nicira(out, nx::RESUBMIT, |out| out.put(port.0)),
        Action::Resubmit { port, table: Some(table) } => {
            nicira(out, nx::RESUBMIT_TABLE, |out| out.put(port.0).put(table));
        }
        Action::Note(ref bytes) => nicira(out, nx::NOTE, |out| with_bytes(out, bytes)),
        Action::WriteMetadata { value, mask } => {
            nicira(out, nx::WRITE_METADATA, |out| out.zeros(6).put(value).put(mask));
        }
        _ => write_simple(action, version, out),
    }
}

fn write_simple(action: &Action, version: Version, out: &mut Vec<u8>) {
    let Some((simple, argument)) = SimpleAction::of(action) else { return };
    let (argument, bytes) = (argument.into(), simple.bytes);
    if let Some(kind) = if version == V10 { simple.of10 } else { simple.of11 } {
        standard(out, kind, |out| out.wide(argument, bytes));
    } else if let Some(subtype) = simple.nx {
        nicira(out, subtype, |out| out.zeros(nx_argument_padding(bytes)).wide(argument, bytes));
    }
}

fn write_set_field(set: &SetField, version: Version, out: &mut Vec<u8>) {
    let (field, (value, mask)) = (set.field(), set.value_and_mask());
    let is_plain = !set.is_load() && mask == field.exact_mask();
    if (version >= V15 || version >= V12 && is_plain) && (is_plain || is_standard_write(set)) {
        return out.element(standard::SET_FIELD, false, |out| {
            oxm::write_entry(field, value, mask, version, out);
        });
    }
    for (run, value) in set.runs() {
        nicira(out, nx::LOAD, |out| {
            with_header(out.put(offset_and_width(run)), field, V10).put(value)
        });
    }
}

fn write_move(source: Subfield, target: Subfield, version: Version, out: &mut Vec<u8>) {
    let (mut body, is_standard) = (Vec::new(), version >= V15);
    for number in [source.width, source.offset, target.offset] {
        body.put(u16::from(number));
    }
    body.zeros(if is_standard { 2 } else { 0 });
    for field in [source.field, target.field] {
        with_header(&mut body, field, if is_standard { version } else { V10 });
    }
    if is_standard {
        standard(out, standard::COPY_FIELD, |out| with_bytes(out, &body));
    } else {
        nicira(out, nx::MOVE, |out| with_bytes(out, &body));
    }
}

fn write_controller(controller: &Controller, out: &mut Vec<u8>) {
    let Controller { max_len, id, reason, ref userdata } = *controller;
    if userdata.is_empty() {
        return nicira(out, nx::CONTROLLER, |out| out.put(max_len).put(id).put(reason as u8));
    }
    nicira(out, nx::CONTROLLER2, |out| {
        out.zeros(6);
        if max_len != u16::MAX {
            out.element(controller_property::MAX_LEN, true, |out| _ = out.put(max_len));
        }
        if id != 0 {
            out.element(controller_property::ID, true, |out| _ = out.put(id));
        }
        if reason != PacketInReason::Action {
            out.element(controller_property::REASON, true, |out| out.push(reason as u8));
        }
        out.element(controller_property::USERDATA, true, |out| out.extend_from_slice(userdata));
        out
    });
}
