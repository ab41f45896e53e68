//! Takes back what a journal holds.

use std::fmt::Display;
use std::sync::Arc;

use journal::{Restorable, Saved, SettingsRecord, TableRecord};
use megaflow::Millis;
use openflow::*;
use pipeline::rule::{Counters, Rule};

use super::state::TablesMut;

/// What the bridge has refused to take back. Each costs only itself.
#[derive(Default)]
struct Refusals(Vec<String>);

impl Refusals {
    fn check(&mut self, what: impl Display, result: Result<()>) {
        self.0.extend(result.err().map(|error| format!("{what} cannot be restored ({error})")));
    }
}

/// Moves times from a journal's clock to the switch's.
struct Times {
    now: Millis,
    /// The journal's last record, and its last checkpoint.
    then: Millis,
    checkpointed: Millis,
    /// The real time since `then`, which only hard timeouts count.
    downtime: Millis,
}

impl Times {
    fn moved(&self, time: Millis) -> Millis {
        self.now.saturating_sub(self.then.saturating_sub(time)).max(1)
    }

    fn of_rule(&self, rule: Rule) -> Rule {
        // Any use since the last checkpoint is unknown, so that time does not count against a rule.
        let is_timed = rule.idle_timeout | rule.hard_timeout != 0;
        let unseen = if is_timed { self.then - self.checkpointed } else { 0 };
        let [used, modified] = [rule.counters.last_use(), rule.modified.get()]
            .map(|time| self.moved(time.saturating_add(unseen)));
        Rule {
            counters: Arc::new(Counters::starting(used)),
            modified: modified.saturating_sub(self.downtime).max(1).into(),
            created: self.moved(rule.created),
            ..rule
        }
    }
}

impl TablesMut<'_> {
    /// Fills the empty tables with `saved`, and goes on with its journal under `owner`. Says whether
    /// everything was taken. `is_inherited` is for the tables of a predecessor that still runs.
    pub(crate) fn restore(&mut self, saved: Saved, owner: &str, is_inherited: bool) -> bool {
        let (name, len) = (Arc::clone(&self.view.name), saved.outline.len);
        let Refusals(refusals) = self.adopt(saved, is_inherited);
        refusals.iter().for_each(|refusal| tracing::warn!(target: "journal", "{name}: {refusal}"));
        self.journal.owner = Some(owner.to_owned());
        self.resume_journal(Some(len));
        let [rules, groups, meters] =
            [self.view.rule_count(), self.view.groups.size(), self.tables.meters.len()];
        tracing::info!(target: "journal", "{name}: restored {rules} rules, {groups} groups and {meters} meters");
        refusals.is_empty()
    }

    fn adopt(&mut self, saved: Saved, is_inherited: bool) -> Refusals {
        let (now, downtime) = (self.view.now(), saved.downtime());
        let times = Times { now, then: saved.now, checkpointed: saved.checkpointed, downtime };
        let Saved { settings, rules, groups, meters, restored, .. } = saved;
        let is_restored = |item| !is_inherited || restored.contains(&item);
        let mut refusals = Refusals::default();
        self.adopt_settings(settings.unwrap_or_default(), &mut refusals);
        self.journal.ports = saved.ports;
        self.set_fail_open(saved.has_failed_open);
        for (meter, created) in meters {
            let id = meter.id;
            let added = self.modify_meter(MeterMod { command: MeterCommand::Add, meter });
            refusals.check(format_args!("meter {id}"), added);
            if let Some(entry) = self.tables.meters.get_mut(id) {
                entry.created = times.moved(created);
                entry.is_restored = is_restored(Restorable::Meter(id));
            }
        }
        let tlvs = self.view.tlvs.iter().map(|it| it.index);
        self.tables.restored_tlvs = tlvs.filter(|it| is_restored(Restorable::Tlv(*it))).collect();

        let filled = self.transact(|transaction| {
            for (group, created) in groups {
                let (id, is_restored) = (group.id, is_restored(Restorable::Group(group.id)));
                let request = GroupMod { command: GroupCommand::Add, group, ..GroupMod::default() };
                let added = transaction.modify_group_at(request, times.moved(created), is_restored);
                refusals.check(format_args!("group {id}"), added);
            }
            rules.into_iter().for_each(|rule| transaction.restore_rule(times.of_rule(rule)));
            // No packet may meet a rule whose time ran out meanwhile. A predecessor has yet to
            // send the uses that keep its rules alive.
            if !is_inherited {
                let expired = transaction.index.expired(now, usize::MAX);
                expired.into_iter().for_each(|(rule, reason)| transaction.remove(rule, reason));
            }
            Ok(())
        });
        refusals.check("the rules", filled);
        refusals
    }

    fn adopt_settings(&mut self, settings: SettingsRecord, refusals: &mut Refusals) {
        let frags = settings.frags.try_into().map_err(|_| Error::OFPSCFC_BAD_FLAGS);
        refusals.check("the fragment mode", frags.and_then(|frags| self.set_frags(frags)));
        for (class, kind, len, index) in settings.tlvs {
            let mapping = TlvMapping { class, kind, len, index };
            let request = TlvMod { command: TlvCommand::Add, mappings: vec![mapping] };
            let added = mapping.check().and_then(|()| self.modify_tlvs(request));
            refusals.check(format_args!("tun_metadata{index}"), added);
        }
        for record in settings.tables {
            refusals.check(format!("table {}", record.table), self.adopt_table(record));
        }
    }

    fn adopt_table(&mut self, record: TableRecord) -> Result<()> {
        let TableRecord { table, name, miss, config, vacancy_down, vacancy_up } = record;
        let miss = miss.map(TableMiss::try_from).transpose();
        self.modify_table(TableMod {
            table,
            miss: miss.map_err(|_| Error::OFPTMFC_BAD_CONFIG)?,
            config: Some(TableConfig::from_bits_truncate(config)),
            eviction_flags: None,
            vacancy: Vacancy { down: vacancy_down, up: vacancy_up, now: 0 },
        })?;
        self.rename_tables(&[(table, &name)])
    }
}
