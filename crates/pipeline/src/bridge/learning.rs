//! Puts what packets have taught into the tables, and takes it out with its `learn` actions.

use std::collections::BTreeSet;
use std::sync::Arc;

use flow::Action;
use flow::action::Learn;
use openflow::{FlowCommand, FlowMod, RemovalReason, RuleEvent, Selector};

use super::index::Referent;
use super::transaction::Transaction;
use super::{Bridge, BridgeMut};
use crate::Switch;
use crate::lessons::Lesson;
use crate::rule::Rule;

impl Switch {
    /// Brings the tables up to date with the poll-mode threads.
    pub(crate) fn take_lessons(&mut self) {
        let lessons = Arc::clone(&self.common.snapshot.lessons);
        let waiting = lessons.from(self.common.snapshot.learned);
        for run in waiting.chunk_by(|a, b| a.0 == b.0) {
            self.common.snapshot.learned += run.len() as u64;
            if let Some(mut bridge) = self.bridge_mut(run[0].0) {
                bridge.take_lessons(run.iter().map(|(_, lesson)| lesson));
            }
            // Even if nothing changed, the threads must stop looking at these lessons.
            self.common.publish(&[]);
        }
        lessons.advance(self.common.snapshot.learned);
    }
}

impl BridgeMut<'_> {
    fn take_lessons<'a>(&mut self, lessons: impl Iterator<Item = &'a Lesson>) {
        let mut transaction = self.begin();
        for lesson in lessons {
            match lesson {
                Lesson::Rule { rule, limit } => transaction.learn(rule, *limit as usize),
                Lesson::Closing { rule, idle, hard } => transaction.shorten(rule, *idle, *hard),
            }
        }
        transaction.commit();
    }
}

impl Bridge {
    fn class(&self, table: u8, cookie: u64) -> Vec<Arc<Rule>> {
        let selector = Selector { table, cookie, cookie_mask: u64::MAX, ..Selector::default() };
        self.select(&selector).into_iter().cloned().collect()
    }
}

fn for_each_learn(rule: &Rule, mut visit: impl FnMut(&Learn)) {
    Action::any(&rule.actions, &mut |action| {
        if let Action::Learn(learn) = action {
            visit(learn);
        }
        false
    });
}

impl Transaction<'_, '_> {
    fn learn(&mut self, rule: &Rule, limit: usize) {
        let bridge = self.bridge();
        let (table, cookie) = (rule.table, rule.cookie);
        let old = bridge.index.find(table, rule.priority(), &rule.matching);
        // The threads know the size of a class only if a rule's action limits it.
        let is_unwatched = limit != 0 && !bridge.class_sizes.contains_key(&(table, cookie));
        if old.is_none() && is_unwatched && bridge.class(table, cookie).len() >= limit {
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
            let name = self.owner.name();
            tracing::warn!(target: "ofproto", "{name}: table {table} took no learned rule: {error}");
        }
    }

    fn shorten(&mut self, seen: &Rule, idle: u16, hard: u16) {
        let present =
            self.bridge().index.find(seen.table, seen.priority(), &seen.matching).cloned();
        if let Some(old) = present.filter(|old| old.actions == seen.actions)
            && let Some(new) = old.shortened(idle, hard)
        {
            self.replace(old, new, RuleEvent::Modified);
        }
    }

    /// Deletes the learned rules whose last `learn(delete_learned)` has gone since the last call.
    #[inline]
    pub(super) fn delete_orphans(&mut self) {
        let mut classes = Vec::new();
        while let Some([old, _]) = self.step(self.orphans_deleted) {
            if let Some(old) = old {
                for_each_learn(old, |learn| {
                    classes.extend(learn.delete_learned.then_some((learn.table, learn.cookie)))
                });
            }
            self.orphans_deleted += 1;
            classes.drain(..).for_each(|(table, cookie)| self.delete_learned(table, cookie));
        }
    }

    /// Brings the sizes of the classes that have a limit up to date.
    pub(super) fn count_limited_classes(&mut self) {
        // Without limits no rule can matter, and to look at it would be a cache miss.
        if self.owner.class_sizes.is_empty() && !self.owner.index.has_limits() {
            return;
        }
        let mut touched = BTreeSet::new();
        let mut sizes = std::mem::take(&mut self.bridge().class_sizes);
        for [old, new] in (0..).map_while(|step| self.step(step)) {
            for (rule, change) in [(old, -1), (new, 1)] {
                let Some(rule) = rule else { continue };
                if let Some(size) = sizes.get_mut(&(rule.table, rule.cookie)) {
                    *size = size.saturating_add_signed(change);
                    touched.insert((rule.table, rule.cookie));
                }
                for_each_learn(rule, |learn| {
                    touched.extend((learn.limit != 0).then_some((learn.table, learn.cookie)))
                });
            }
        }
        self.bridge().class_sizes = sizes;
        touched.into_iter().for_each(|(table, cookie)| self.publish_size(table, cookie));
    }

    fn delete_learned(&mut self, table: u8, cookie: u64) {
        if self.owner.index.referrers(Referent::Keeps(table, cookie)).next().is_none() {
            self.compile();
            for rule in self.owner.class(table, cookie) {
                self.remove(rule, RemovalReason::Delete);
            }
        }
    }

    fn publish_size(&mut self, table: u8, cookie: u64) {
        let bridge = &mut *self.owner.bridge;
        let known = bridge.class_sizes.remove(&(table, cookie));
        let is_limited = bridge.index.referrers(Referent::Limits(table, cookie)).next().is_some();
        let size = is_limited.then(|| known.unwrap_or_else(|| bridge.class(table, cookie).len()));
        bridge.class_sizes.extend(size.map(|size| ((table, cookie), size)));
        self.owner.common.snapshot.lessons.set_size((bridge.id(), table, cookie), size);
    }
}
