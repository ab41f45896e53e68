//! A record of the steps of one translation, for `ofproto/trace`.

use std::sync::Arc;

use flow::{Block, Key, slot};

use super::event::Event;
use super::packet_state::fields::{Fields, Metadata};
use crate::rule::Rule;

#[derive(Default)]
pub struct Trace {
    /// Whether there is a real packet, which the switch learns from.
    pub has_packet: bool,
    /// In order, each after the one that it is under.
    pub steps: Vec<Step>,
    /// Why the translation was given up.
    pub failure: Option<Limit>,
    /// The packet has met a `debug_slow` action.
    pub has_debug_slow: bool,
    /// The packet as the first table saw it, and as the last action left it.
    pub first: Metadata,
    pub last: Metadata,
    /// The later passes that are worth tracing too.
    pub passes: Vec<Pass>,
    /// The rules of the conjunction that the last search has found, until its step is recorded.
    pub(super) clauses: Vec<Arc<Rule>>,
    depth: usize,
}

pub struct Step {
    /// How many steps it is under.
    pub depth: usize,
    pub event: Event,
}

/// A packet that goes round the datapath again.
pub struct Pass {
    /// As the datapath will present it, with the recirculation id.
    pub key: Key,
    pub cause: PassCause,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PassCause {
    /// The user may choose `ct_state`.
    Conntrack,
    /// The packet is longer than so many bytes.
    Longer(u16),
    AtMost(u16),
}

impl Trace {
    pub fn new(has_packet: bool) -> Self {
        Self { has_packet, ..Self::default() }
    }

    /// Out of line, so that untraced translations pay for neither its code nor its stack.
    #[cold]
    #[inline(never)]
    fn record(&mut self, event: impl FnOnce() -> Event) {
        let (depth, event) = (self.depth, event());
        let is_lookup = matches!(event, Event::Lookup { .. });
        self.steps.push(Step { depth, event });
        let clauses = self.clauses.drain(..).filter(|_| is_lookup);
        self.steps
            .extend(clauses.map(|rule| Step { depth: depth + 1, event: Event::Clause(rule) }));
    }
}

/// What a translation can have too much of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Limit {
    Depth,
    Steps,
    Stack,
}

/// Records a translation's steps, if it is traced. No event is made otherwise.
pub(super) struct Tracer<'a>(pub Option<&'a mut Trace>);

impl Tracer<'_> {
    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// Whether there is a real packet.
    pub fn has_effects(&self) -> bool {
        self.0.as_ref().is_none_or(|trace| trace.has_packet)
    }

    #[inline]
    pub fn edit(&mut self, edit: impl FnOnce(&mut Trace)) {
        if let Some(trace) = &mut self.0 {
            edit(trace);
        }
    }

    #[inline]
    pub fn note(&mut self, event: impl FnOnce() -> Event) {
        self.edit(|trace| trace.record(event));
    }

    /// Puts the steps that follow under the last one, until [`Self::ascend`].
    #[inline]
    pub fn descend(&mut self) {
        self.edit(|trace| trace.depth += 1);
    }

    #[inline]
    pub fn ascend(&mut self) {
        self.edit(|trace| trace.depth -= 1);
    }

    pub fn start(&mut self, bridge: &str, fields: &Fields) {
        self.note(|| Event::Bridge(bridge.into()));
        self.edit(|trace| {
            trace.first = Metadata { key: fields.now.key, tlvs: fields.now.tlvs.clone() };
            trace.depth = 1;
        });
    }

    /// Has the trace go on with the packet, as it is now, under the recirculation `id`.
    pub fn follow(&mut self, fields: &Fields, id: u32, cause: PassCause) -> Option<&mut Pass> {
        let trace = self.0.as_mut()?;
        let mut key = fields.now.key;
        key.words[Key::PACKET_WORDS..].fill(0);
        key.set(slot::RECIRC_ID, id);
        Block::ALL.into_iter().for_each(|block| key.note_block(block));
        trace.passes.push(Pass { key, cause });
        trace.passes.last_mut()
    }
}
