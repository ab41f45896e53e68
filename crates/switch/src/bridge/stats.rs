//! Answers to statistics requests.
//!
//! The counters of rules, groups and tables lag by up to a second unless [`crate::sync`] ran first.

use std::sync::atomic::Ordering::Relaxed;

use openflow::{
    ALL_TABLES, Counts, Error, FlowStats, IpfixStats, MeterConfig, MeterStats, Selector, TableMod,
    TableStats,
};
use pipeline::rule::age;
use pipeline::tables::{Referent, sort_for_dump, table_range};

use super::Bridge;
use crate::port_stats::counts;
use crate::tables::{GONE, MeterEntry};

/// What OVS says of a table without a limit.
const NOMINAL_TABLE_SIZE: usize = 1_000_000;

impl Bridge {
    pub fn rule_count(&self) -> usize {
        self.view.rule_count()
    }

    /// As [`crate::FlowTables::flow_stats`], but by a plain search on this thread.
    pub fn flow_stats(&self, selector: &Selector) -> impl Iterator<Item = FlowStats> + use<> {
        let now = self.clock.now();
        sort_for_dump(self.view.scan(selector)).into_iter().rev().map(move |rule| rule.stats(now))
    }

    /// For every table. One without a name has an empty one.
    pub fn table_stats(&self) -> impl Iterator<Item = TableStats> {
        table_range(ALL_TABLES).map(|table| {
            let [missed, matches] =
                self.view.table_counters.0[usize::from(table)].each_ref().map(|n| n.load(Relaxed));
            TableStats {
                table,
                active: self.view.table_len(table) as u32,
                lookups: missed + matches,
                matches,
                name: self.tables.properties.name(table).into(),
                max_entries: self
                    .tables
                    .properties
                    .limit(table)
                    .unwrap_or(NOMINAL_TABLE_SIZE)
                    .try_into()
                    .unwrap_or(u32::MAX),
                miss: self.view.table(table).and_then(|table| table.miss),
            }
        })
    }

    pub fn table_desc(&self, table: u8) -> TableMod {
        self.tables.properties.desc(table, &self.view)
    }

    /// By ID, the packets that each mirror has copied, and their bytes before any truncation.
    pub fn mirror_stats(&self) -> impl Iterator<Item = (u128, Counts)> {
        let mirrors = self.view.mirrors.iter().flat_map(|mirrors| &mirrors.list);
        mirrors.map(|mirror| (mirror.settings.id, mirror.counters.get()))
    }

    pub fn ipfix_stats(&self) -> Result<IpfixStats, Error> {
        self.exporters.ipfix_stats(self.clock.now())
    }

    pub fn collector_set_stats(&self) -> Result<Vec<IpfixStats>, Error> {
        self.exporters.collector_set_stats(self.clock.now())
    }

    pub fn meter_configs(&self, id: u32) -> Result<Vec<MeterConfig>, Error> {
        Ok(self.tables.meters.select(id)?.into_iter().map(|entry| entry.config.clone()).collect())
    }

    /// No transaction may be under way.
    pub fn meter_stats(&self, id: u32) -> Result<Vec<MeterStats>, Error> {
        let index = self.tables.index.as_ref().ok_or(GONE)?;
        let stats = |entry: &MeterEntry| {
            let (seen, bands) = entry.meter.counts();
            MeterStats {
                id: entry.config.id,
                flows: index.rule_uses(Referent::Meter(entry.config.id)) as u32,
                counts: counts(seen),
                duration: age(entry.created, self.clock.now()),
                bands: bands.into_iter().map(counts).collect(),
            }
        };
        Ok(self.tables.meters.select(id)?.into_iter().map(stats).collect())
    }
}
