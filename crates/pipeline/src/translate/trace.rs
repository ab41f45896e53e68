//! A record of the steps of one translation, for `ofproto/trace`.

use flow::text::{Hex, MatchText, Names};
use flow::{Block, Key, slot};

use super::packet_state::fields::{Fields, Metadata};
use crate::rule::Rule;

#[derive(Default)]
pub struct Trace {
    /// The names to print.
    pub names: Names,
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
    depth: usize,
}

pub struct Step {
    /// How many steps it is under.
    pub depth: usize,
    pub kind: Kind,
    pub text: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Bridge,
    Table,
    Thaw,
    Bucket,
    Action,
    /// What an action came to.
    Detail,
    /// Why it came to nothing.
    Warning,
    Error,
}

/// A packet that goes round the datapath again.
pub struct Pass {
    /// As the datapath will present it, with the recirculation id.
    pub key: Key,
    pub title: String,
    /// The user may choose `ct_state`.
    pub is_tracked: bool,
}

impl Trace {
    pub fn new(names: Names, has_packet: bool) -> Self {
        Self { names, has_packet, ..Self::default() }
    }
}

/// What a translation can have too much of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Limit {
    Depth,
    Steps,
    Stack,
}

/// Records a translation's steps, if it is traced. No text is made otherwise.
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
    pub fn note(&mut self, kind: Kind, text: impl FnOnce(&Names) -> String) {
        self.edit(|trace| {
            trace.steps.push(Step { depth: trace.depth, kind, text: text(&trace.names) })
        });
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
        self.note(Kind::Bridge, |_| format!("bridge(\"{bridge}\")"));
        self.edit(|trace| {
            trace.first = Metadata { key: fields.now.key, tlvs: fields.now.tlvs.clone() };
            trace.depth = 1;
        });
    }

    /// Has the trace go on with the packet, as it is now, under the recirculation `id`.
    pub fn follow(&mut self, fields: &Fields, id: u32, title: String) -> Option<&mut Pass> {
        let trace = self.0.as_mut()?;
        let mut key = fields.now.key;
        key.words[Key::PACKET_WORDS..].fill(0);
        key.set(slot::RECIRC_ID, id);
        Block::ALL.into_iter().for_each(|block| key.note_block(block));
        trace.passes.push(Pass { key, title, is_tracked: false });
        trace.passes.last_mut()
    }
}

pub(super) fn describe_rule(table: u8, rule: Option<&Rule>, names: &Names) -> String {
    let table = names.table(table).to_string();
    let Some(rule) = rule else { return format!("{table:>2}. No match.") };
    let matching = MatchText(&rule.matching.unpack(), names).to_string();
    let separator = if matching.is_empty() { "" } else { ", " };
    let cookie =
        if rule.cookie == 0 { String::new() } else { format!(", cookie {}", Hex(rule.cookie)) };
    format!("{table:>2}. {matching}{separator}priority {}{cookie}", rule.priority())
}
