//! Orders the transactions that no request asks for.

use std::collections::BTreeMap;
use std::mem;

use openflow::FlowMod;
use pipeline::tables::Upkeep;

use super::properties::TableSettings;
use super::state::TablesMut;
use crate::port::Ports;

impl TablesMut<'_> {
    /// Deletes all rules, groups and meters, and adds `rules`, in one step. With large tables that
    /// takes until [`finish_upkeep`](crate::finish_upkeep), but it comes before any later request.
    pub fn reset_tables(&mut self, rules: Vec<FlowMod>) {
        self.tables.upkeep.reset = Some(rules);
        self.start_upkeep();
    }

    pub(crate) fn configure(&mut self, settings: &BTreeMap<u8, TableSettings>) {
        if self.tables.properties.configure(settings) {
            self.review_limits(true);
        }
    }

    /// Brings the index in line with the tables' limits and eviction settings.
    pub(super) fn review_limits(&mut self, evicts_excess: bool) {
        self.tables.upkeep.settings = Some(self.tables.properties.limits());
        self.tables.upkeep.evicts_excess |= evicts_excess;
        self.start_upkeep();
    }

    #[inline]
    pub(super) fn schedule_rebuilds(&mut self) {
        if !self.view.tables.iter().all(|table| table.rules.is_compiled()) {
            self.tables.upkeep.rebuilds = true;
            self.work.upkeep_due.notify();
        }
    }

    /// Does the upkeep now if it is quick, and otherwise leaves it to a task.
    fn start_upkeep(&mut self) {
        if let Some(upkeep) = self.take_upkeep()
            && let Err(upkeep) = self.try_quickly(upkeep, &Ports::new(), None)
        {
            self.tables.upkeep = upkeep;
            self.work.upkeep_due.notify();
        }
    }

    pub(crate) fn take_upkeep(&mut self) -> Option<Upkeep> {
        self.tables.upkeep.is_due().then(|| mem::take(&mut self.tables.upkeep))
    }
}
