//! Finds the rules that led to a drop, by translating the dropped packet again.
//!
//! The threads keep only the key of the packet's last pass and the rule that dropped it, so that a drop
//! costs them no more than that. A translation counts only if it ends in that same rule.

use flow::field::ct_state::{ESTABLISHED, NEW, REPLY, TRACKED};
use flow::{Block, Key, slot};
use megaflow::{Action, DroppingRule, Millis};
use pipeline::rule::Rule;
use pipeline::translate::{EntryPoint, Event, PassCause, Trace, TraceIds, Translator};
use std::sync::Arc;
use switch::Switch;

/// The most passes that are translated for one packet, and for one command.
const MAX_PASSES: usize = 32;
const MAX_PASSES_IN_ALL: usize = 2048;
/// What the connection tracker may have said in a pass before the last.
const LIKELY_STATES: [u8; 3] =
    [TRACKED | NEW, TRACKED | ESTABLISHED, TRACKED | ESTABLISHED | REPLY];
const CT_SLOTS: [slot::Slot; 3] = [slot::CT_STATE, slot::CT_ZONE, slot::CT_NW_PROTO];

/// A rule that matched on the way.
#[derive(Clone)]
pub struct Hop {
    pub bridge: Arc<str>,
    pub table: u8,
    pub rule: Box<Rule>,
}

pub struct PathFinder {
    /// Has recirculation ids of its own, and so leaves those of the datapath alone.
    from_start: Translator,
    /// Has the datapath's, with which it can take up a later pass.
    from_last_pass: Translator,
    now: Millis,
    passes: usize,
}

/// `key` with what the connection tracker has said in `from`.
fn with_connection(mut key: Key, from: &Key) -> Key {
    CT_SLOTS.into_iter().for_each(|slot| key.set(slot, from.get(slot)));
    let words = Block::Conntrack.words();
    key.words[words.clone()].copy_from_slice(&from.words[words]);
    key.note_block(Block::Conntrack);
    key
}

/// The matches of a pass, up to the last lookup that is `end`.
fn hops(trace: &Trace, end: Option<DroppingRule>) -> Vec<Hop> {
    let is_end = |event: &Event| {
        let (Event::Lookup { table, rule }, Some(end)) = (event, end) else { return false };
        (*table, rule.as_ref().map(|rule| rule.rank)) == (end.table, end.rule.map(Into::into))
    };
    let end = trace.steps.iter().rposition(|step| is_end(&step.event));
    let (mut bridges, mut hops) = (Vec::<(usize, &Arc<str>)>::new(), Vec::new());
    for step in &trace.steps[..end.unwrap_or(trace.steps.len())] {
        // A bridge behind a patch port lasts as long as the steps are under it.
        let outer = bridges.iter().skip(1).take_while(|(depth, _)| *depth <= step.depth).count();
        bridges.truncate(outer + 1);
        match (&step.event, bridges.last()) {
            (Event::Bridge(name), _) => bridges.push((step.depth, name)),
            (Event::Lookup { table, rule: Some(rule) }, Some((_, bridge))) => {
                hops.push(Hop { bridge: Arc::clone(bridge), table: *table, rule: rule.clone() });
            }
            _ => {}
        }
    }
    hops
}

impl PathFinder {
    pub fn new(switch: &Switch) -> Self {
        let mut from_start = switch.translator();
        from_start.use_trace_ids(TraceIds::default());
        Self {
            from_start,
            from_last_pass: switch.translator(),
            now: switch.clock().now(),
            passes: 0,
        }
    }

    /// The rules before `end`, for a packet whose last pass had the key `last`. If its headers were rewritten
    /// before that pass, they may be those of that pass only. There are none if the rules have changed.
    pub fn find(&mut self, last: &Key, end: DroppingRule) -> Vec<Hop> {
        let mut first = with_connection(*last, &Key::ZERO);
        [slot::RECIRC_ID, slot::DP_HASH].into_iter().for_each(|slot| first.set(slot, 0u8));
        let (is_later, limit) = (last.get(slot::RECIRC_ID) != 0, self.passes + MAX_PASSES);
        let mut untried = std::collections::VecDeque::from([(first, !is_later, Vec::new())]);
        while self.passes < limit.min(MAX_PASSES_IN_ALL)
            && let Some((key, may_be_last, mut path)) = untried.pop_front()
        {
            self.passes += 1;
            let (trace, has_ended) = translate(&mut self.from_start, &key, end, self.now);
            if has_ended && may_be_last {
                path.extend(hops(&trace, Some(end)));
                return path;
            }
            path.extend(hops(&trace, None));
            for pass in trace.passes.iter().filter(|_| is_later) {
                untried.push_back((with_connection(pass.key, last), true, path.clone()));
                for state in
                    LIKELY_STATES.into_iter().filter(|_| pass.cause == PassCause::Conntrack)
                {
                    let mut key = pass.key;
                    key.set(slot::CT_STATE, state);
                    untried.push_back((key, false, path.clone()));
                }
            }
        }
        if !is_later || self.passes >= MAX_PASSES_IN_ALL {
            return Vec::new();
        }
        let (trace, has_ended) = translate(&mut self.from_last_pass, last, end, self.now);
        if has_ended { hops(&trace, Some(end)) } else { Vec::new() }
    }
}

/// Also says whether `end` drops the packet.
fn translate(
    translator: &mut Translator,
    key: &Key,
    end: DroppingRule,
    now: Millis,
) -> (Trace, bool) {
    let mut trace = Trace::new(false);
    let translation = translator.trace(key, EntryPoint::Datapath, now, &mut trace);
    let drops = matches!(translation.actions.last(), Some(Action::Drop(_)));
    (trace, drops && translation.dropping_rule == Some(end))
}
