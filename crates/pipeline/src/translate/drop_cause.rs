//! Keeps track of why a packet is dropped, should it be, and of the rule that this is due to.

use std::num::NonZeroU64;

use megaflow::DroppingRule;
use packet::DropReason;

use crate::bridge_id::BridgeId;
use crate::rule::Rule;

#[derive(Clone, Copy)]
pub(super) struct DropCause {
    /// Why the packet is dropped, if nothing comes to send it anywhere. Any stage may set it.
    pub reason: DropReason,
    /// The lookup whose actions run.
    running: Option<DroppingRule>,
    /// The lookup that `attributed` is due to. That catches up with `reason` as lookups begin and end.
    rule: Option<DroppingRule>,
    attributed: DropReason,
}

impl Default for DropCause {
    fn default() -> Self {
        Self { reason: DropReason::Rule, running: None, rule: None, attributed: DropReason::Rule }
    }
}

impl DropCause {
    pub fn rule(&self) -> Option<DroppingRule> {
        self.rule
    }

    /// A new reason is due to the running actions. Those of the action set count as the last rule's.
    #[inline]
    fn catch_up(&mut self) {
        if self.attributed != self.reason {
            (self.rule, self.attributed) = (self.running.or(self.rule), self.reason);
        }
    }

    /// Returns what [`Self::leave_lookup`] takes.
    #[inline]
    pub fn enter_lookup(
        &mut self,
        bridge: BridgeId,
        table: u8,
        rule: Option<&Rule>,
    ) -> Option<DroppingRule> {
        self.catch_up();
        let rank = rule.and_then(|rule| NonZeroU64::new(rule.rank));
        let here = Some(DroppingRule { bridge: bridge.0, table, rule: rank });
        // Pipelines often go on after a miss, and then end in another or in a rule that says `drop`.
        if self.reason == DropReason::TableMiss && rule.is_none_or(|it| it.actions.is_empty()) {
            (self.reason, self.attributed) = (DropReason::Rule, DropReason::Rule);
        }
        if self.reason == DropReason::Rule {
            self.rule = here;
        }
        std::mem::replace(&mut self.running, here)
    }

    #[inline]
    pub fn leave_lookup(&mut self, outer: Option<DroppingRule>) {
        self.catch_up();
        self.running = outer;
    }
}
