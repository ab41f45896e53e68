//! `move`, `push` and `pop`.

use flow::Subfield;

use crate::translate::context::Context;
use crate::translate::event::Event;
use crate::translate::packet_state::Packet;
use crate::translate::stack::Stack;
use crate::translate::stop::Outcome;
use crate::translate::trace::Limit;

const MAX_STACK_BYTES: usize = 1 << 16;

pub fn move_bits(cx: &mut Context, packet: &mut Packet, source: Subfield, target: Subfield) {
    if !packet.fields.has(source.field) {
        return;
    }
    if source.width <= 128 {
        let value = packet.read_bits(source);
        packet.write_bits(target, value);
    } else {
        let value = packet.read_wide(source);
        packet.write_wide(target, &value);
    }
    note_value(cx, packet, target);
}

pub fn push(cx: &mut Context, packet: &mut Packet, stack: &mut Stack, source: Subfield) -> Outcome {
    if stack.len() >= MAX_STACK_BYTES {
        let why = "resubmits yielded over 64 kB of stack";
        return cx.abort(Limit::Stack, why);
    }
    let value = packet.read_wide(source);
    stack.push(value.low_bytes(source.width.div_ceil(8).into()));
    Ok(())
}

pub fn pop(cx: &mut Context, packet: &mut Packet, stack: &mut Stack, target: Subfield) {
    let Some(value) = stack.pop() else {
        return cx.note(|| Event::Failed("stack underflow"));
    };
    packet.write_wide(target, &value);
    note_value(cx, packet, target);
}

pub fn note_value(cx: &mut Context, packet: &mut Packet, run: Subfield) {
    if !cx.tracer.is_on() {
        return;
    }
    // Looking must not narrow the megaflow.
    let mask = packet.fields.mask;
    let value = packet.read_wide(run);
    packet.fields.mask = mask;
    cx.note(|| Event::Value(run, Box::new(value)));
}
