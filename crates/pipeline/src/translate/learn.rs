//! The actions with which a packet changes the tables: `learn` and `fin_timeout`.

use std::sync::Arc;

use flow::action::{Learn, LearnSource, LearnTarget};
use flow::text::{ActionsText, MatchText, Names};
use flow::{Action, Field, Match, PortNo, slot};
use megaflow::Change;
use openflow::FlowFlags;

use super::lookup::Query;
use super::trace::Kind;
use super::walk::Walk;
use super::xlate_cache::Entry;
use crate::learn_queue::MAX_LEARNED_RULES;
use crate::rule::{self, Counters, Rule};
use crate::tag::Subject;

const FIN_OR_RST: u128 = 0b101;

impl Walk<'_> {
    pub fn learn(&mut self, learn: &Learn) {
        let rule = self.fill_in(learn);
        if !self.has_effects() {
            let why = "suppressing side effects, so learn action ignored";
            return self.note(Kind::Warning, |_| why.into());
        }
        self.note(Kind::Detail, |_| describe(&rule));
        let is_in = self.keep_or_teach(rule, learn.limit);
        if let Some(bit) = learn.result {
            self.write_bits(bit, is_in.into());
            self.note_value(bit);
        }
    }

    fn fill_in(&mut self, learn: &Learn) -> Rule {
        let (mut matching, mut actions) = (Match::default(), Vec::new());
        let (idle, hard) = (learn.fin_idle_timeout, learn.fin_hard_timeout);
        actions.extend((idle != 0 || hard != 0).then_some(Action::FinTimeout { idle, hard }));
        self.out.work += learn.specs.len();
        for spec in &learn.specs {
            let value = match &spec.source {
                LearnSource::Field(source) => self.read_wide(*source),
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
            counters: Arc::new(Counters::starting(self.now)),
            created: self.now,
            modified: self.now.into(),
            idle_timeout: learn.idle_timeout,
            hard_timeout: learn.hard_timeout,
            importance: 0,
            table: learn.table,
            flags: if learn.send_flow_rem { FlowFlags::SEND_FLOW_REM } else { FlowFlags::empty() },
        }
    }

    /// Returns whether the table has the rule, or is about to.
    fn keep_or_teach(&mut self, rule: Rule, limit: u32) -> bool {
        let rules = self.bridge.table(rule.table).map(|table| &table.rules);
        let present = rules
            .and_then(|rules| rules.find(&rule.matching, |it| it.0.priority() == rule.priority()));
        let queue = &self.snapshot.learn_queue;
        if let Some(present) = present.map(|stored| &stored.0)
            && present.does_the_same(&rule)
            && !queue.replaces(self.snapshot.learned, self.bridge.id, &rule)
        {
            self.depend(Subject::Rule(present.rank));
            self.xlate_cache.entries.push(Entry::Taught(Arc::clone(present)));
            return true;
        }
        // Until the rule is in the tables, each packet must look again.
        self.out.once = true;
        if present.is_none() && rules.is_some_and(|rules| rules.len() >= MAX_LEARNED_RULES) {
            return false;
        }
        let change = Change::NewRule {
            table: Subject::Table(rule.table).tag(self.bridge.id),
            rank: rule.rank,
            matching: rule.matching.clone(),
        };
        let (rule, limit) = match present {
            Some(old) => (Rule { counters: Arc::clone(&old.0.counters), ..rule }, 0),
            None => (rule, limit),
        };
        let Some(number) = queue.add_rule(self.bridge.id, rule, limit) else { return false };
        self.first_lesson = self.first_lesson.min(number);
        self.out.changes.push(change);
        true
    }

    /// A rule that beats the one just found, and that was learned too lately to be in the tables.
    #[inline]
    pub fn fresher_rule(&mut self, query: Query) -> Option<Arc<Rule>> {
        let numbers = self.snapshot.learned..self.first_lesson;
        self.snapshot.learn_queue.has_from(numbers.start).then_some(())?;
        let fresh = self.snapshot.learn_queue.rules(numbers, self.bridge.id, query.table);
        let mut best: Option<Arc<Rule>> = None;
        self.as_queried(query, |walk| {
            let least = walk.rule.map_or(0, |rule| rule.priority());
            for rule in fresh.into_iter().filter(|rule| rule.priority() >= least) {
                let matches = walk.fields.search(|key, known| {
                    rule.matching.terms().for_each(|(word, term)| known.words[word] |= term.mask);
                    rule.matching.matches(key)
                });
                let is_best = best.as_ref().is_none_or(|best| best.priority() <= rule.priority());
                if matches && is_best && walk.passes_other_terms(&rule) {
                    best = Some(rule);
                }
            }
        });
        self.out.once |= best.is_some();
        best
    }

    pub fn fin_timeout(&mut self, idle: u16, hard: u16) {
        let Some(rule) = self.rule.filter(|rule| rule.shortened(idle, hard).is_some()) else {
            return;
        };
        if self.fields.has(Field::TcpFlags)
            && self.fields.read_masked(slot::TCP_FLAGS, FIN_OR_RST) != 0
            && self.has_effects()
        {
            self.snapshot.learn_queue.add_closing(self.bridge.id, Arc::clone(rule), idle, hard);
            self.out.once = true;
        }
    }
}

fn describe(rule: &Rule) -> String {
    let (matching, names) = (rule.matching.unpack(), Names::NONE);
    let mut text = format!("table={} {}", rule.table, MatchText(&matching, names));
    text = format!("{} priority={}", text.trim_end(), rule.priority());
    let options = [
        (rule.cookie != 0, format!("cookie={:#x}", rule.cookie)),
        (rule.idle_timeout != 0, format!("idle={}", rule.idle_timeout)),
        (rule.hard_timeout != 0, format!("hard={}", rule.hard_timeout)),
        (rule.flags.contains(FlowFlags::SEND_FLOW_REM), "send_flow_rem".to_owned()),
        (true, format!("actions={}", ActionsText(&rule.actions, names))),
    ];
    options.into_iter().filter(|option| option.0).fold(text, |text, option| text + " " + &option.1)
}
