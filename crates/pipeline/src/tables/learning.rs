//! Adds learned rules to the tables, and deletes them with their `learn` actions.
//!
//! The rules of one table that have one cookie are a class. A `learn` action can limit the size of its
//! class, and with `delete_learned` the class lasts only while some rule has such an action.

use std::collections::BTreeSet;
use std::sync::Arc;

use flow::Action;
use flow::action::Learn;
use openflow::{Error, FlowCommand, FlowMod, RemovalReason, RuleEvent, Selector};

use super::job::{Budget, Job};
use super::referent::Referent;
use super::step::Step;
use super::transaction::Transaction;
use crate::learn_queue::Learned;
use crate::rule::Rule;

/// A table and cookie, and how many rules have them, if a `learn` action limits that.
pub type ClassSize = (u8, u64, Option<usize>);

/// Applies entries of the learn queue.
pub struct Learning(pub Vec<Learned>);

impl Job for Learning {
    type Output = ();
    type Error = Error;

    /// The queue is short.
    fn is_quick(&self, _: &Transaction, _: &mut Budget) -> bool {
        true
    }

    fn run(self, transaction: &mut Transaction) -> Result<(), Error> {
        for entry in self.0 {
            match entry {
                Learned::Rule { rule, limit } => transaction.learn(&rule, limit as usize),
                Learned::Closing { rule, idle, hard } => transaction.shorten(&rule, idle, hard),
            }
        }
        Ok(())
    }
}

#[inline]
pub(super) fn any_learn(actions: &[Action], mut test: impl FnMut(&Learn) -> bool) -> bool {
    Action::any(actions, &mut |action| matches!(action, Action::Learn(learn) if test(learn)))
}

fn for_each_learn(rule: &Rule, mut visit: impl FnMut(&Learn)) {
    any_learn(&rule.actions, |learn| {
        visit(learn);
        false
    });
}

impl Transaction {
    fn class(&mut self, table: u8, cookie: u64) -> Vec<Arc<Rule>> {
        self.select(&Selector { table, cookie, cookie_mask: u64::MAX, ..Selector::default() })
    }

    fn learn(&mut self, rule: &Rule, limit: usize) {
        let (table, cookie) = (rule.table, rule.cookie);
        let is_new = self.index.find(table, rule.priority(), &rule.matching).is_none();
        // The threads know the size of a class only if a rule's action limits it.
        let is_unwatched = limit != 0 && !self.index.class_sizes.contains_key(&(table, cookie));
        if is_new && is_unwatched && self.class(table, cookie).len() >= limit {
            return;
        }
        let request = FlowMod {
            selector: Selector { table, matching: rule.matching.clone(), ..Selector::default() },
            priority: rule.priority(),
            new_cookie: Some(cookie),
            idle_timeout: rule.idle_timeout,
            hard_timeout: rule.hard_timeout,
            flags: rule.flags,
            actions: rule.actions.clone(),
            ..FlowMod::new(FlowCommand::Add)
        };
        if let Err(error) = self.add_flow(request, Some(&rule.counters)) {
            let name = &self.view.name;
            tracing::warn!(target: "ofproto", "{name}: table {table} took no learned rule: {error}");
        }
    }

    fn shorten(&mut self, seen: &Rule, idle: u16, hard: u16) {
        let present = self.index.find(seen.table, seen.priority(), &seen.matching).cloned();
        if let Some(old) = present.filter(|old| old.actions == seen.actions)
            && let Some(new) = old.shortened(idle, hard)
        {
            self.replace(old, new, RuleEvent::Modified);
        }
    }

    /// Deletes the learned rules whose last `learn(delete_learned)` has gone since the last call.
    #[inline]
    pub(super) fn delete_orphans(&mut self) {
        while self.orphans_deleted < self.steps.len() {
            let mut classes = BTreeSet::new();
            let removed = self.steps[self.orphans_deleted..].iter().filter_map(|it| it.rules()[0]);
            for old in removed {
                for_each_learn(old, |learn| {
                    classes.extend(learn.delete_learned.then_some((learn.table, learn.cookie)))
                });
            }
            self.orphans_deleted = self.steps.len();
            classes.into_iter().for_each(|(table, cookie)| self.delete_learned(table, cookie));
        }
    }

    /// Brings the sizes of the classes that have a limit up to date, and returns those that changed.
    #[inline]
    pub(super) fn count_limited_classes(&mut self) -> Vec<ClassSize> {
        // Without limits no rule can matter, and to look at it would be a cache miss.
        if self.index.class_sizes.is_empty() && !self.index.has_limits() {
            return Vec::new();
        }
        let mut touched = BTreeSet::new();
        for [old, new] in self.steps.iter().map(Step::rules) {
            for (rule, change) in [(old, -1), (new, 1)] {
                let Some(rule) = rule else { continue };
                if let Some(size) = self.index.class_sizes.get_mut(&(rule.table, rule.cookie)) {
                    *size = size.saturating_add_signed(change);
                    touched.insert((rule.table, rule.cookie));
                }
                for_each_learn(rule, |learn| {
                    touched.extend((learn.limit != 0).then_some((learn.table, learn.cookie)))
                });
            }
        }
        touched.into_iter().map(|(table, cookie)| self.count_class(table, cookie)).collect()
    }

    fn delete_learned(&mut self, table: u8, cookie: u64) {
        if self.index.referrers(Referent::Keeps(table, cookie)).next().is_none() {
            for rule in self.class(table, cookie) {
                self.remove(rule, RemovalReason::Delete);
            }
        }
    }

    fn count_class(&mut self, table: u8, cookie: u64) -> ClassSize {
        let known = self.index.class_sizes.remove(&(table, cookie));
        let is_limited = self.index.referrers(Referent::Limits(table, cookie)).next().is_some();
        let size = is_limited.then(|| known.unwrap_or_else(|| self.class(table, cookie).len()));
        self.index.class_sizes.extend(size.map(|size| ((table, cookie), size)));
        (table, cookie, size)
    }
}
