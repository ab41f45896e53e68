//! What the database and the controllers set for each table: name, limit, eviction and vacancy.

use std::collections::BTreeMap;

use flow::Subfield;
use journal::TableRecord;
use openflow::{
    ALL_TABLES, Error, EvictionFlags, TableConfig, TableMod, TableReason, TableStatus, Vacancy,
};
use pipeline::snapshot::BridgeView;
use pipeline::tables::{MAX_RULES, TableLimits, table_range};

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
struct TableRequests {
    name: String,
    config: TableConfig,
    thresholds: Vacancy,
    /// The only vacancy event that can come next.
    awaited: TableReason,
}

/// By table.
#[derive(Default)]
pub(crate) struct TableProperties {
    settings: BTreeMap<u8, TableSettings>,
    requests: BTreeMap<u8, TableRequests>,
}

impl TableProperties {
    /// Says whether anything has changed.
    pub fn configure(&mut self, settings: &BTreeMap<u8, TableSettings>) -> bool {
        if self.settings == *settings {
            return false;
        }
        self.settings = settings.clone();
        for (table, requests) in &mut self.requests {
            if settings.get(table).is_some_and(|it| it.name.is_some()) {
                requests.name.clear();
            }
        }
        true
    }

    /// Takes a table-mod's eviction and vacancy settings.
    pub fn set_config(
        &mut self,
        table: u8,
        config: TableConfig,
        thresholds: Vacancy,
        view: &BridgeView,
    ) {
        let is_low = self.vacancy(table, view) < thresholds.up;
        let requests = self.requests.entry(table).or_default();
        (requests.config, requests.thresholds) = (config, thresholds);
        requests.awaited = if is_low { TableReason::VacancyUp } else { TableReason::VacancyDown };
    }

    /// Gives tables new names, all or none. A name from the database cannot be changed.
    pub fn rename(&mut self, names: &[(u8, &str)]) -> Result<(), Error> {
        let conflicts = |&(table, name): &(u8, &str)| {
            let sent =
                |ours: &str| ours[..ours.floor_char_boundary(openflow::MAX_TABLE_NAME)] == *name;
            self.configured_name(table).is_some_and(|ours| !sent(ours))
        };
        if names.iter().any(conflicts) {
            return Err(Error::OFPTFFC_EPERM);
        }
        for &(table, name) in names {
            if self.configured_name(table).is_none() && self.name(table) != name {
                self.requests.entry(table).or_default().name = name.into();
            }
        }
        Ok(())
    }

    pub fn limit(&self, table: u8) -> Option<usize> {
        Some(self.settings.get(&table)?.limit?.min(MAX_RULES))
    }

    fn configured_name(&self, table: u8) -> Option<&str> {
        self.settings.get(&table)?.name.as_deref()
    }

    /// Empty if it has none.
    pub fn name(&self, table: u8) -> &str {
        let requested = self.requests.get(&table).map(|it| it.name.as_str());
        self.configured_name(table).or(requested).unwrap_or_default()
    }

    /// The percentage of the table that is free.
    fn vacancy(&self, table: u8, view: &BridgeView) -> u8 {
        let limit = self.limit(table).unwrap_or(MAX_RULES);
        (100 * limit.saturating_sub(view.table_len(table))).checked_div(limit).unwrap_or(0) as u8
    }

    pub fn desc(&self, table: u8, view: &BridgeView) -> TableMod {
        let (config, thresholds) =
            self.requests.get(&table).map(|it| (it.config, it.thresholds)).unwrap_or_default();
        TableMod {
            table,
            miss: None,
            config: Some(config),
            eviction_flags: Some(EvictionFlags::all()),
            vacancy: Vacancy { now: self.vacancy(table, view), ..thresholds },
        }
    }

    /// The tables that a controller has set something for.
    pub fn records(&self, view: &BridgeView) -> Vec<TableRecord> {
        let untouched = TableRequests::default();
        let record = |table| {
            let miss = view.table(table).and_then(|it| it.miss);
            let requests = self.requests.get(&table).or(miss.and(Some(&untouched)))?;
            Some(TableRecord {
                table,
                name: requests.name.clone(),
                miss: miss.map(u32::from),
                config: requests.config.bits(),
                vacancy_down: requests.thresholds.down,
                vacancy_up: requests.thresholds.up,
            })
        };
        table_range(ALL_TABLES).filter_map(record).collect()
    }

    /// The events for the tables whose vacancy has crossed a threshold since the last call.
    #[inline]
    pub fn take_vacancy_events(&mut self, view: &BridgeView) -> Vec<TableStatus> {
        let watched =
            self.requests.iter().filter(|(_, it)| it.config.contains(TableConfig::VACANCY_EVENTS));
        let crossed = Vec::from_iter(watched.filter_map(|(&table, it)| {
            let (table, reason) = (self.desc(table, view), it.awaited);
            let Vacancy { down, up, now } = table.vacancy;
            let is_crossed = if reason == TableReason::VacancyUp { now > up } else { now < down };
            is_crossed.then_some(TableStatus { reason, table })
        }));
        for TableStatus { reason, table } in &crossed {
            self.requests.entry(table.table).or_default().awaited = match reason {
                TableReason::VacancyUp => TableReason::VacancyDown,
                _ => TableReason::VacancyUp,
            };
        }
        crossed
    }

    /// What transactions must keep to.
    pub fn limits(&self) -> TableLimits {
        let all = || table_range(ALL_TABLES);
        TableLimits {
            most_rules: all().filter_map(|id| Some((id, self.limit(id)?))).collect(),
            evictors: all().filter_map(|id| Some((id, self.eviction_groups(id)?))).collect(),
        }
    }

    /// The fields of the table's eviction groups, if it evicts.
    fn eviction_groups(&self, table: u8) -> Option<Vec<Subfield>> {
        let settings = self.settings.get(&table);
        let evicts = settings.is_some_and(|it| it.evicts)
            || self
                .requests
                .get(&table)
                .is_some_and(|it| it.config.contains(TableConfig::EVICTION));
        evicts.then(|| settings.map(|it| it.groups.clone()).unwrap_or_default())
    }
}
