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

    /// What [`Self::leave_lookup`] takes, when the next lookup ends.
    pub fn running(&self) -> Option<DroppingRule> {
        self.running
    }

    /// Whether [`Self::apply`] can be used.
    #[inline]
    pub fn takes_effects(&self) -> bool {
        DropEffect::REASONS.contains(&self.reason)
    }

    #[inline]
    pub fn apply(&mut self, effect: &DropEffect) {
        self.catch_up();
        let after = effect.0[usize::from(self.reason == DropEffect::REASONS[1])];
        *self = Self { rule: after.rule.or(self.rule), ..after };
    }

    /// A new reason is due to the running actions. Those of the action set count as the last rule's.
    #[inline]
    fn catch_up(&mut self) {
        if self.attributed != self.reason {
            (self.rule, self.attributed) = (self.running.or(self.rule), self.reason);
        }
    }

    #[inline]
    pub fn enter_lookup(&mut self, bridge: BridgeId, table: u8, rule: Option<&Rule>) {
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
        self.running = here;
    }

    #[inline]
    pub fn leave_lookup(&mut self, outer: Option<DroppingRule>) {
        self.catch_up();
        self.running = outer;
    }
}

/// What a series of lookups does to a [`DropCause`], for each of the reasons that it may begin with.
#[derive(Clone, Copy)]
pub struct DropEffect([DropCause; 2]);

impl Default for DropEffect {
    fn default() -> Self {
        let begin = |reason| DropCause { reason, running: None, rule: None, attributed: reason };
        Self(Self::REASONS.map(begin))
    }
}

impl DropEffect {
    const REASONS: [DropReason; 2] = [DropReason::Rule, DropReason::TableMiss];

    pub fn enter_lookup(
        &mut self,
        bridge: BridgeId,
        table: u8,
        rule: Option<&Rule>,
    ) -> Option<DroppingRule> {
        let outer = self.0[0].running;
        self.0.iter_mut().for_each(|cause| cause.enter_lookup(bridge, table, rule));
        outer
    }

    pub fn miss(&mut self) {
        self.0.iter_mut().for_each(|cause| cause.reason = DropReason::TableMiss);
    }

    pub fn leave_lookup(&mut self, outer: Option<DroppingRule>) {
        self.0.iter_mut().for_each(|cause| cause.leave_lookup(outer));
    }
}
