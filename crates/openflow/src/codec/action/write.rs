//! Encoding actions and instructions.

use flow::Version::{self, V10, V13};
use flow::action::Instruction;
use flow::{Action, Field, Narrow};

use super::fields::{self, pack, with_header};
use super::lower::lower;
use super::{arguments, conntrack, extensions, learn, nicira, nx, standard, with_bytes};
use crate::check::Known;
use crate::codec::bytes::Put;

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
    for action in
        others.iter().filter(|it| !matches!(it, Action::WriteActions(set) if set.is_empty()))
    {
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
                write_action(action, version, known, out);
                known.apply(action);
            }
        }
    }
}

fn write_action(action: &Action, version: Version, known: &Known, out: &mut Vec<u8>) {
    match *action {
        Action::Output { port, max_len } => standard(out, standard::OUTPUT, |out| match version {
            V10 => out.put(port.0).put(max_len),
            _ => out.put(port.wide()).put(max_len),
        }),
        Action::OutputField { source, max_len } if source.field.has_long_header() => {
            nicira(out, nx::OUTPUT_FIELD2, |out| {
                with_header(out.put(pack(source)).put(max_len), source.field)
            });
        }
        Action::OutputField { source, max_len } => nicira(out, nx::OUTPUT_FIELD, |out| {
            with_header(out.put(pack(source)), source.field).put(max_len)
        }),
        Action::Controller(ref controller) => extensions::write_controller(controller, out),
        Action::Bundle(ref bundle) => extensions::write_bundle(bundle, out),
        Action::Multipath(ref multipath) => extensions::write_multipath(multipath, out),
        Action::Sample(ref sample) => extensions::write_sample(sample, out),
        Action::Encap(ref encap) => extensions::write_encap(encap, out),
        Action::SetField(ref set) => fields::write_set_field(set, version, out),
        Action::SetTlv(ref tlv) => fields::write_set_tlv(tlv, version, out),
        Action::Move { source, target } => fields::write_move(source, target, version, out),
        Action::DeleteField(index) => {
            nicira(out, nx::DELETE_FIELD, |out| with_header(out, Field::tlv(index)).zeros(10));
        }
        Action::CheckLarger { len, target } => nicira(out, nx::CHECK_LARGER, |out| {
            with_header(out.put(len).put(target.offset), target.field)
        }),
        Action::Clone(ref inner) => nicira(out, nx::CLONE, |out| {
            actions(inner, version, &mut known.clone(), out.zeros(6));
            out
        }),
        Action::Conjunction(it) => {
            nicira(out, nx::CONJUNCTION, |out| out.put(it.index).put(it.count).put(it.id));
        }
        Action::Learn(ref learn) => learn::write(learn, out),
        Action::Conntrack(ref ct) => conntrack::write_ct(ct, version, out),
        Action::Nat(ref nat) => conntrack::write_nat(nat, out),
        Action::DecTtl { ref controllers } => {
            match (controllers.len().saturate::<u16>(), version) {
                (0, V10) => nicira(out, nx::DEC_TTL, |out| out),
                (0, _) => standard(out, standard::DEC_TTL, |out| out),
                (count, _) => nicira(out, nx::DEC_TTL_IDS, |out| {
                    controllers.iter().fold(out.put(count).zeros(4), |out, id| out.put(*id))
                }),
            }
        }
        Action::Resubmit { port, table: None, original: false } => {
            nicira(out, nx::RESUBMIT, |out| out.put(port.0));
        }
        Action::Resubmit { port, table, original } => {
            let subtype = if original { nx::RESUBMIT_ORIGINAL } else { nx::RESUBMIT_TABLE };
            nicira(out, subtype, |out| out.put(port.0).put(table.unwrap_or(u8::MAX)));
        }
        Action::Note(ref bytes) => nicira(out, nx::NOTE, |out| with_bytes(out, bytes)),
        _ => arguments::write(action, version, out),
    }
}
