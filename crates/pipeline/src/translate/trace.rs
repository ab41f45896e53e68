//! A translation's account of itself.

use flow::text::{Hex, MatchText, Names};
use flow::{Block, Key, slot};

use super::fields::Metadata;
use super::walk::{Flow, Walk};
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
    pub failure: Option<&'static str>,
    /// Why OVS would call this a slow-path flow.
    pub slow_path: Option<&'static str>,
    /// The packet as the first table saw it, and as the last action left it.
    pub first: Metadata,
    pub last: Metadata,
    /// The later passes that are worth tracing too.
    pub passes: Vec<Pass>,
    pub(super) depth: usize,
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

impl Walk<'_> {
    #[inline]
    pub fn note(&mut self, kind: Kind, text: impl FnOnce(&Names) -> String) {
        if let Some(trace) = &mut self.trace {
            trace.steps.push(Step { depth: trace.depth, kind, text: text(&trace.names) });
        }
    }

    /// Notes a step, and puts those of `body` under it.
    #[inline]
    pub fn under(
        &mut self,
        kind: Kind,
        text: impl FnOnce(&Names) -> String,
        body: impl FnOnce(&mut Self) -> Flow,
    ) -> Flow {
        self.note(kind, text);
        self.trace.iter_mut().for_each(|trace| trace.depth += 1);
        let flow = body(self);
        self.trace.iter_mut().for_each(|trace| trace.depth -= 1);
        flow
    }

    pub fn trace_start(&mut self) {
        let bridge = self.bridge;
        self.note(Kind::Bridge, |_| format!("bridge(\"{}\")", bridge.name));
        if let Some(trace) = &mut self.trace {
            let now = &self.fields.now;
            trace.first = Metadata { key: now.key, tlvs: now.tlvs.clone() };
            trace.depth = 1;
        }
    }

    /// Has the trace go on with the packet, as it is now, under the recirculation `id`.
    pub fn follow(&mut self, id: u32, title: String) -> Option<&mut Pass> {
        let trace = self.trace.as_mut()?;
        let mut key = self.fields.now.key;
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
