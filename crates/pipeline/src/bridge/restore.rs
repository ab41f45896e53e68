//! Takes back what a journal holds.

use std::sync::Arc;

use datapath::Millis;
use openflow::*;

use super::BridgeMut;
use crate::journal::{Saved, SettingsRecord, TableRecord};
use crate::rule::{Counters, Rule};

impl BridgeMut<'_> {
    /// Fills a new bridge, before it has ports, with what the last process had in its tables.
    /// Returns whether it did, and so has an owner: `owner` must be what that process gave to [`Self::set_owner`].
    pub fn restore(&mut self, owner: &str) -> bool {
        let (name, now) = (self.name.clone(), self.clock.now());
        // A predecessor's tables have been in use all along, on this same clock.
        let inherited = self.common.inherited.get_mut(&name).and_then(Option::take);
        let inherited = inherited.map(|saved| Saved { now, pulsed: now, ..saved });
        let journalled = || self.common.journals.as_mut()?.saved.remove(&name);
        let Some(saved) = inherited.or_else(journalled) else { return false };
        if saved.settings.owner != owner {
            tracing::info!(target: "journal", "{name}: not restoring the tables, since the bridge, its fail mode or its having a controller has changed");
            return false;
        }
        let [rules, groups, meters] = [saved.rules.len(), saved.groups.len(), saved.meters.len()];
        let result = self.adopt(saved);
        match result {
            Ok(()) => {
                self.common.inherited.remove(&name);
                self.resume_journal(owner);
                tracing::info!(target: "journal", "{name}: restored {rules} rules, {groups} groups and {meters} meters")
            }
            Err(error) => {
                tracing::warn!(target: "journal", "{name}: the journal holds what no bridge can ({error}), so the bridge starts in its fail mode");
                *self.bridge = super::Bridge::new(self.id(), &name, self.clock.clone());
                self.publish(&[]);
            }
        }
        result.is_ok()
    }

    fn adopt(&mut self, saved: Saved) -> Result<()> {
        let Saved {
            settings,
            rules,
            groups,
            meters,
            ports,
            has_failed_open,
            now: then,
            pulsed,
            ..
        } = saved;
        // No time passes for the tables while no process has them.
        let now = self.clock.now();
        let moved = |time: Millis, unseen: Millis| {
            now.saturating_sub(then.saturating_sub(time).saturating_sub(unseen)).max(1)
        };
        self.adopt_settings(settings)?;
        self.bridge.port_memory = ports;
        self.set_fail_open(has_failed_open);
        for (meter, created) in meters {
            let id = meter.id;
            self.modify_meter(MeterMod { command: MeterCommand::Add, meter })?;
            self.bridge.meters.entry(id).and_modify(|it| it.created = moved(created, 0));
        }
        self.transact(&[], |transaction| {
            for (group, created) in groups {
                let request = GroupMod { command: GroupCommand::Add, group, ..GroupMod::default() };
                transaction.modify_group_at(request, moved(created, 0), false)?;
            }
            for rule in rules {
                if transaction.index.find(rule.table, rule.priority(), &rule.matching).is_some() {
                    return Err(Error::OFPFMFC_OVERLAP);
                }
                transaction.index.serial = rule.serial();
                // Any use since the last pulse is unknown, so that time does not count against a rule.
                let unseen =
                    if rule.idle_timeout | rule.hard_timeout != 0 { then - pulsed } else { 0 };
                transaction.add(Rule {
                    counters: Arc::new(Counters::starting(moved(rule.counters.last_use(), unseen))),
                    modified: moved(rule.modified.get(), unseen).into(),
                    created: moved(rule.created, 0),
                    ..rule
                });
            }
            Ok(())
        })
    }

    fn adopt_settings(&mut self, settings: SettingsRecord) -> Result<()> {
        self.set_frags(settings.frags.try_into().map_err(|_| Error::OFPSCFC_BAD_FLAGS)?)?;
        let mapping = |(class, kind, len, index)| TlvMapping { class, kind, len, index };
        let mappings: Vec<_> = settings.tlvs.into_iter().map(mapping).collect();
        mappings.iter().try_for_each(TlvMapping::check)?;
        self.modify_tlvs(TlvMod { command: TlvCommand::Add, mappings })?;
        for TableRecord { table, name, miss, config, vacancy_down, vacancy_up } in settings.tables {
            let miss = miss.map(TableMiss::try_from).transpose();
            self.modify_table(TableMod {
                table,
                miss: miss.map_err(|_| Error::OFPTMFC_BAD_CONFIG)?,
                config: Some(TableConfig::from_bits_truncate(config)),
                eviction_flags: None,
                vacancy: Vacancy { down: vacancy_down, up: vacancy_up, now: 0 },
            })?;
            self.rename_tables(&[(table, &name)])?;
        }
        Ok(())
    }
}
