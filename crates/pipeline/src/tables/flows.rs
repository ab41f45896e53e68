//! Carries out flow-mods.

use std::sync::Arc;

use openflow::{
    ALL_TABLES, Error, FlowCommand, FlowFlags, FlowMod, NO_BUFFER, RemovalReason, RuleEvent,
};

use super::eviction::Evictor;
use super::limits::MAX_RULES;
use super::referent::Referent;
use super::transaction::Transaction;
use crate::rule::{self, Counters, Rule};

#[inline]
pub(super) fn table_for_adding(request: &FlowMod) -> u8 {
    if request.selector.table == ALL_TABLES { 0 } else { request.selector.table }
}

impl Transaction {
    pub(super) fn modify_flows(&mut self, request: FlowMod) -> Result<(), Error> {
        if request.selector.matching.has_tlvs() {
            self.view.check_tlvs(&request.selector.matching.tlvs())?;
        }
        if !request.command.is_delete() {
            if request.buffer_id != NO_BUFFER {
                return Err(Error::OFPBRC_BUFFER_UNKNOWN);
            }
            self.view.check_referents(&request.actions)?;
        }
        if request.command == FlowCommand::Add {
            return self.add_flow(request, None);
        }
        let selected = if request.command.is_strict() {
            self.select_strictly(&request.selector, request.priority).cloned().collect()
        } else {
            self.select(&request.selector)
        };
        if request.command.is_delete() {
            selected.into_iter().for_each(|rule| self.remove(rule, RemovalReason::Delete));
        } else if selected.is_empty() && request.adds_if_missing() {
            return self.add_flow(request, None);
        } else {
            selected.into_iter().for_each(|rule| self.modify_flow(rule, &request));
        }
        Ok(())
    }

    /// Adds a rule, or replaces the one with the same table, priority and match. A rule that replaces
    /// none starts with `counters`, if they are given.
    pub(super) fn add_flow(
        &mut self,
        request: FlowMod,
        counters: Option<&Arc<Counters>>,
    ) -> Result<(), Error> {
        let table = table_for_adding(&request);
        if request.flags.contains(FlowFlags::CHECK_OVERLAP) && self.overlaps(table, &request) {
            return Err(Error::OFPFMFC_OVERLAP);
        }
        let old = self.index.find(table, request.priority, &request.selector.matching).cloned();
        if old.is_none() && !self.make_room(table, 1) {
            return Err(Error::OFPFMFC_TABLE_FULL);
        }
        self.index.serial += 1;
        let now = self.now;
        let counters = match (&old, counters) {
            (Some(old), _) if request.resets_counts() => Arc::new(old.counters.restarted()),
            (Some(old), _) => Arc::clone(&old.counters),
            (None, Some(counters)) => Arc::clone(counters),
            (None, None) => Arc::new(Counters::starting(now)),
        };
        let rule = Rule {
            matching: request.selector.matching,
            actions: request.actions,
            rank: old
                .as_ref()
                .map_or(rule::rank(request.priority, self.index.serial), |old| old.rank),
            cookie: request.new_cookie.unwrap_or(0),
            counters,
            created: now,
            modified: now.into(),
            idle_timeout: request.idle_timeout,
            hard_timeout: request.hard_timeout,
            importance: request.importance,
            table,
            flags: request.flags,
        };
        match old {
            Some(old) => self.replace(old, rule, RuleEvent::Added),
            None => self.add(rule),
        }
        Ok(())
    }

    /// Whether another rule of the same priority shares a packet with the requested one.
    fn overlaps(&mut self, table: u8, request: &FlowMod) -> bool {
        self.compile();
        let (matching, mut found) = (&request.selector.matching, false);
        if let Some(table) = self.view.table(table) {
            table.rules.for_each_overlapping(matching, |rule| {
                found |= rule.0.priority() == request.priority && rule.0.matching != *matching;
            });
        }
        found
    }

    fn modify_flow(&mut self, old: Arc<Rule>, request: &FlowMod) {
        let new = Rule {
            actions: request.actions.clone(),
            cookie: request.modified_cookie().unwrap_or(old.cookie),
            counters: if request.resets_counts() {
                Arc::new(old.counters.restarted())
            } else {
                Arc::clone(&old.counters)
            },
            modified: self.now.into(),
            ..Rule::clone(&old)
        };
        self.replace(old, new, RuleEvent::Modified);
    }

    pub fn remove_referrers(&mut self, referent: Referent, reason: RemovalReason) {
        let rules: Vec<_> = self.index.referrers(referent).cloned().collect();
        rules.into_iter().for_each(|rule| self.remove(rule, reason));
    }

    /// Evicts rules until `table` can take `wanted` more, and says whether it can.
    #[inline]
    pub(super) fn make_room(&mut self, table: u8, wanted: usize) -> bool {
        let limit = self.index.limits.get(&table).copied().unwrap_or(MAX_RULES);
        while self.view.table_len(table) + wanted > limit {
            match self.index.evictors.get_mut(&table).and_then(Evictor::victim) {
                Some(rule) => self.remove(rule, RemovalReason::Eviction),
                None => return false,
            }
        }
        true
    }
}
