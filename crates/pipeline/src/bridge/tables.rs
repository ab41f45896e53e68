//! What the database and the controllers set for each table: name, limit, eviction and vacancy.

use flow::Subfield;
use openflow::{
    ALL_TABLES, Error, EvictionFlags, RemovalReason, TableConfig, TableMod, TableReason,
    TableStatus, Vacancy,
};

use super::eviction::Evictor;
use super::transaction::Transaction;
use super::{Bridge, BridgeMut, MAX_RULES, tables};
use crate::Event;
use crate::journal::TableRecord;
use crate::tag::Subject;

/// A row of the Flow_Table table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableSettings {
    pub name: Option<String>,
    /// The most rules.
    pub limit: Option<usize>,
    /// Whether a full table makes room for a new rule, even if no controller asks for that.
    pub evicts: bool,
    /// Rules that agree in these form a group, and the largest group loses a rule.
    pub groups: Vec<Subfield>,
}

/// What controllers have set for a table.
#[derive(Default)]
pub(super) struct TableRequests {
    name: String,
    config: TableConfig,
    thresholds: Vacancy,
    /// The only vacancy event that can come next.
    awaited: TableReason,
}

impl Bridge {
    pub(super) fn table_len(&self, table: u8) -> usize {
        self.view.table(table).map_or(0, |table| table.rules.len())
    }

    pub(super) fn table_limit(&self, table: u8) -> Option<usize> {
        Some(self.settings.tables.get(&table)?.limit?.min(MAX_RULES))
    }

    fn configured_name(&self, table: u8) -> Option<&str> {
        self.settings.tables.get(&table)?.name.as_deref()
    }

    /// Empty if it has none.
    pub(super) fn table_name(&self, table: u8) -> &str {
        let requested = self.table_requests.get(&table).map(|it| it.name.as_str());
        self.configured_name(table).or(requested).unwrap_or_default()
    }

    /// The percentage of the table that is free.
    fn vacancy(&self, table: u8) -> u8 {
        let limit = self.table_limit(table).unwrap_or(MAX_RULES);
        (100 * limit.saturating_sub(self.table_len(table))).checked_div(limit).unwrap_or(0) as u8
    }

    pub fn table_desc(&self, table: u8) -> TableMod {
        let (config, thresholds) = self
            .table_requests
            .get(&table)
            .map(|it| (it.config, it.thresholds))
            .unwrap_or_default();
        TableMod {
            table,
            miss: None,
            config: Some(config),
            eviction_flags: Some(EvictionFlags::all()),
            vacancy: Vacancy { now: self.vacancy(table), ..thresholds },
        }
    }

    /// The tables that a controller has set something for.
    pub(super) fn table_records(&self) -> Vec<TableRecord> {
        let untouched = TableRequests::default();
        let record = |table| {
            let miss = self.view.table(table).and_then(|it| it.miss);
            let requests = self.table_requests.get(&table).or(miss.and(Some(&untouched)))?;
            Some(TableRecord {
                table,
                name: requests.name.clone(),
                miss: miss.map(u32::from),
                config: requests.config.bits(),
                vacancy_down: requests.thresholds.down,
                vacancy_up: requests.thresholds.up,
            })
        };
        tables(ALL_TABLES).filter_map(record).collect()
    }

    /// Tells of the tables whose vacancy has crossed a threshold.
    pub(super) fn report_vacancies(&mut self) {
        let watched = self
            .table_requests
            .iter()
            .filter(|(_, it)| it.config.contains(TableConfig::VACANCY_EVENTS));
        let crossed = watched.filter_map(|(&table, it)| {
            let (table, reason) = (self.table_desc(table), it.awaited);
            let Vacancy { down, up, now } = table.vacancy;
            match reason {
                TableReason::VacancyDown if now < down => {
                    Some((table, reason, TableReason::VacancyUp))
                }
                TableReason::VacancyUp if now > up => {
                    Some((table, reason, TableReason::VacancyDown))
                }
                _ => None,
            }
        });
        for (table, reason, next) in crossed.collect::<Vec<_>>() {
            self.table_requests.entry(table.table).or_default().awaited = next;
            self.notify(&Event::TableStatus(TableStatus { reason, table }));
        }
    }

    /// The fields of the table's eviction groups, if it evicts.
    pub(super) fn eviction_groups(&self, table: u8) -> Option<Vec<Subfield>> {
        let settings = self.settings.tables.get(&table);
        let evicts = settings.is_some_and(|it| it.evicts)
            || self.table_desc(table).has(TableConfig::EVICTION);
        evicts.then(|| settings.map(|it| it.groups.clone()).unwrap_or_default())
    }
}

impl BridgeMut<'_> {
    /// No transaction may be under way.
    pub fn modify_table(&mut self, request: TableMod) -> Result<(), Error> {
        if request.eviction_flags.is_some_and(|flags| flags != EvictionFlags::all()) {
            return Err(Error::OFPTMFC_BAD_CONFIG);
        }
        for table in tables(request.table) {
            if request.miss.is_some() {
                self.bridge.view_mut().table_mut(table).miss = request.miss;
            }
            if let Some(config) = request.config {
                let is_low = self.vacancy(table) < request.vacancy.up;
                let requests = self.bridge.table_requests.entry(table).or_default();
                (requests.config, requests.thresholds) = (config, request.vacancy);
                requests.awaited =
                    if is_low { TableReason::VacancyUp } else { TableReason::VacancyDown };
            }
        }
        if request.config.is_some() {
            self.review_limits(false);
        }
        if request.miss.is_some() {
            self.publish(&[Subject::Bridge.change(self.id())]);
        }
        self.record_settings();
        Ok(())
    }

    /// Gives tables new names, all or none. A name from the database cannot be changed.
    pub fn rename_tables(&mut self, names: &[(u8, &str)]) -> Result<(), Error> {
        let conflicts = |&(table, name): &(u8, &str)| {
            let sent =
                |ours: &str| ours[..ours.floor_char_boundary(openflow::MAX_TABLE_NAME)] == *name;
            self.configured_name(table).is_some_and(|ours| !sent(ours))
        };
        if names.iter().any(conflicts) {
            return Err(Error::OFPTFFC_EPERM);
        }
        for &(table, name) in names {
            if self.configured_name(table).is_none() && self.table_name(table) != name {
                self.bridge.table_requests.entry(table).or_default().name = name.into();
            }
        }
        self.record_settings();
        Ok(())
    }

    /// Brings the tables in line with new settings.
    pub(super) fn review_tables(&mut self) {
        for (table, requests) in &mut self.bridge.table_requests {
            if self.bridge.settings.tables.get(table).is_some_and(|it| it.name.is_some()) {
                requests.name.clear();
            }
        }
        self.review_limits(true);
    }
}

impl Transaction {
    /// Evicts rules until `table` can take `wanted` more, and says whether it can.
    #[inline]
    pub(super) fn make_room(&mut self, table: u8, wanted: usize) -> bool {
        let limit = self.index.limits.get(&table).copied().unwrap_or(MAX_RULES);
        while self.view.table(table).map_or(0, |it| it.rules.len()) + wanted > limit {
            match self.index.evictors.get_mut(&table).and_then(Evictor::victim) {
                Some(rule) => self.remove(rule, RemovalReason::Eviction),
                None => return false,
            }
        }
        true
    }
}
