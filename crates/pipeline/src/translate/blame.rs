//! Keeps track of the lookup that will have decided the packet's fate, should it be dropped.

use std::num::NonZeroU64;

use megaflow::DroppingRule;
use packet::DropReason;

use super::walk::Walk;
use crate::rule::Rule;

#[derive(Clone, Copy)]
pub(super) struct Blame {
    /// The lookup whose actions run.
    running: Option<DroppingRule>,
    /// The one that `reason` goes back to.
    dropping_rule: Option<DroppingRule>,
    reason: DropReason,
}

impl Default for Blame {
    fn default() -> Self {
        Self { running: None, dropping_rule: None, reason: DropReason::Rule }
    }
}

impl Blame {
    /// A new reason is the doing of the running actions. Those of the action set pass for the last rule's.
    #[inline]
    fn catch_up(&mut self, reason: DropReason) {
        if self.reason != reason {
            (self.dropping_rule, self.reason) = (self.running.or(self.dropping_rule), reason);
        }
    }

    pub fn dropping_rule(&self) -> Option<DroppingRule> {
        self.dropping_rule
    }
}

impl Walk<'_> {
    /// Returns what [`Self::leave_lookup`] takes.
    #[inline]
    pub fn enter_lookup(&mut self, table: u8, rule: Option<&Rule>) -> Option<DroppingRule> {
        self.blame.catch_up(self.reason);
        let rank = rule.and_then(|rule| NonZeroU64::new(rule.rank));
        let here = Some(DroppingRule { bridge: self.bridge.id.0, table, rule: rank });
        // Pipelines often go on after a miss, and then end in another or in a rule that says `drop`.
        if self.reason == DropReason::TableMiss && rule.is_none_or(|it| it.actions.is_empty()) {
            (self.reason, self.blame.reason) = (DropReason::Rule, DropReason::Rule);
        }
        if self.reason == DropReason::Rule {
            self.blame.dropping_rule = here;
        }
        std::mem::replace(&mut self.blame.running, here)
    }

    #[inline]
    pub fn leave_lookup(&mut self, outer: Option<DroppingRule>) {
        self.blame.catch_up(self.reason);
        self.blame.running = outer;
    }
}
