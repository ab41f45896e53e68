//! The actions with which a packet changes the tables: `learn` and `fin_timeout`.

use std::sync::Arc;

use flow::action::{Learn, LearnSource, LearnTarget};
use flow::{Action, Field, Match, PortNo, slot};
use megaflow::Change;
use openflow::FlowFlags;

use super::registers;
use crate::learn_queue::MAX_LEARNED_RULES;
use crate::rule;
use crate::rule::{Counters, Rule};
use crate::tag::Subject;
use crate::translate::context::Context;
use crate::translate::event::Event;
use crate::translate::packet_state::Packet;
use crate::translate::packet_state::fields::Fields;
use crate::translate::xlate_cache::Entry;

const FIN_OR_RST: u128 = 0b101;

pub fn learn(cx: &mut Context, packet: &mut Packet, learn: &Learn) {
    let rule = fill_in(cx, packet, learn);
    if !cx.has_effects() {
        return cx.note(|| Event::LearnSkipped);
    }
    cx.note(|| Event::Learned(Box::new(rule.clone())));
    let is_in = find_or_queue(cx, rule, learn.limit);
    if let Some(bit) = learn.result {
        packet.write_bits(bit, is_in.into());
        registers::note_value(cx, packet, bit);
    }
}

fn fill_in(cx: &mut Context, packet: &mut Packet, learn: &Learn) -> Rule {
    let (mut matching, mut actions) = (Match::default(), Vec::new());
    let (idle, hard) = (learn.fin_idle_timeout, learn.fin_hard_timeout);
    actions.extend((idle != 0 || hard != 0).then_some(Action::FinTimeout { idle, hard }));
    cx.out.work += learn.specs.len();
    for spec in &learn.specs {
        let value = match &spec.source {
            LearnSource::Field(source) => packet.read_wide(*source),
            LearnSource::Immediate(value) => **value,
        };
        match spec.target {
            LearnTarget::Match(target) => matching.require_bits(target, &value),
            LearnTarget::Load(run) => actions.push(Action::load(run, value)),
            LearnTarget::Output => {
                let port = value.fits(16).then(|| PortNo(value.get(0, 16) as u16));
                let is_usable = |port: &PortNo| {
                    port.is_single() || matches!(*port, PortNo::FLOOD | PortNo::ALL)
                };
                let output = |port| Action::Output { port, max_len: 0 };
                actions.extend(port.filter(is_usable).map(output));
            }
        }
    }
    matching.imply_ethernet();
    Rule {
        matching: matching.pack(),
        actions: actions.into(),
        rank: rule::rank(learn.priority, 0),
        cookie: learn.cookie,
        counters: Arc::new(Counters::starting(cx.now)),
        created: cx.now,
        modified: cx.now.into(),
        idle_timeout: learn.idle_timeout,
        hard_timeout: learn.hard_timeout,
        importance: 0,
        table: learn.table,
        flags: if learn.send_flow_rem { FlowFlags::SEND_FLOW_REM } else { FlowFlags::empty() },
    }
}

/// Returns whether the table has the rule, or is about to.
fn find_or_queue(cx: &mut Context, rule: Rule, limit: u32) -> bool {
    let rules = cx.bridge.table(rule.table).map(|table| &table.rules);
    let present =
        rules.and_then(|rules| rules.find(&rule.matching, |it| it.0.priority() == rule.priority()));
    let queue = &cx.snapshot.learn_queue;
    if let Some(present) = present.map(|stored| &stored.0)
        && present.does_the_same(&rule)
        && !queue.replaces(cx.snapshot.learned, cx.bridge.id, &rule)
    {
        cx.depend(Subject::Rule(present.rank));
        cx.credit(Entry::Learned(Arc::clone(present)));
        return true;
    }
    // Until the rule is in the tables, each packet must look again.
    cx.out.once = true;
    let is_full = rules.is_some_and(|rules| rules.len() >= MAX_LEARNED_RULES);
    if !cx.may_learn() || present.is_none() && is_full {
        return false;
    }
    let change = Change::NewRule {
        table: Subject::Table(rule.table).tag(cx.bridge.id),
        rank: rule.rank,
        matching: rule.matching.clone(),
    };
    let (rule, limit) = match present {
        Some(old) => (Rule { counters: Arc::clone(&old.0.counters), ..rule }, 0),
        None => (rule, limit),
    };
    let Some(number) = queue.add_rule(cx.bridge.id, rule, limit) else { return false };
    cx.first_learned = cx.first_learned.min(number);
    cx.out.changes.push(change);
    true
}

pub fn fin_timeout(
    cx: &mut Context,
    fields: &mut Fields,
    rule: Option<&Arc<Rule>>,
    idle: u16,
    hard: u16,
) {
    let Some(rule) = rule.filter(|rule| rule.shortened(idle, hard).is_some()) else {
        return;
    };
    if fields.has(Field::TcpFlags)
        && fields.read_masked(slot::TCP_FLAGS, FIN_OR_RST) != 0
        && cx.has_effects()
        && cx.may_learn()
    {
        cx.snapshot.learn_queue.add_closing(cx.bridge.id, Arc::clone(rule), idle, hard);
        cx.out.once = true;
    }
}
