//! Takes back what a journal holds.

use std::fmt::Display;
use std::sync::Arc;

use datapath::Millis;
use openflow::*;

use super::BridgeMut;
use super::transaction::Transaction;
use crate::journal::{Restorable, Saved, SettingsRecord, TableRecord};
use crate::rule::{Counters, Rule};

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
    /// The journal's last record, and its last pulse.
    then: Millis,
    pulsed: Millis,
    /// The real time since `then`, which only hard timeouts count.
    downtime: Millis,
}

impl Times {
    fn moved(&self, time: Millis) -> Millis {
        self.now.saturating_sub(self.then.saturating_sub(time)).max(1)
    }

    fn of_rule(&self, rule: Rule) -> Rule {
        // Any use since the last pulse is unknown, so that time does not count against a rule.
        let is_timed = rule.idle_timeout | rule.hard_timeout != 0;
        let unseen = if is_timed { self.then - self.pulsed } else { 0 };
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

impl BridgeMut<'_> {
    /// Fills a new bridge, before it has ports, with what the last process had in its tables.
    /// Returns whether it did, and so has an owner: `owner` must be what that process gave to [`Self::set_owner`].
    pub fn restore(&mut self, owner: &str) -> bool {
        let (name, now) = (self.name.clone(), self.clock.now());
        // A predecessor's tables have been in use all along, on this same clock.
        let inherited = self.common.inherited.get_mut(&name).and_then(Option::take);
        let inherited = inherited.map(|saved| Saved { now, pulsed: now, wall: None, ..saved });
        let is_inherited = inherited.is_some();
        let journalled = || self.common.journals.as_mut()?.saved.remove(&name);
        let Some(saved) = inherited.or_else(journalled) else { return false };
        if saved.settings.as_ref().is_some_and(|settings| settings.owner != owner) {
            tracing::info!(target: "journal", "{name}: not restoring the tables, since the bridge, its fail mode or its having a controller has changed");
            return false;
        }
        let len = saved.outline.len;
        let Refusals(refusals) = self.adopt(saved, is_inherited);
        refusals.iter().for_each(|refusal| tracing::warn!(target: "journal", "{name}: {refusal}"));
        // Otherwise the takeover fails, and the predecessor goes on with all of them.
        if refusals.is_empty() {
            self.common.inherited.remove(&name);
        }
        self.take_owner(owner);
        self.resume_journal(Some(len));
        let [rules, groups, meters] =
            [self.rule_count(), self.view.groups.size(), self.meters.len()];
        tracing::info!(target: "journal", "{name}: restored {rules} rules, {groups} groups and {meters} meters");
        true
    }

    fn adopt(&mut self, saved: Saved, is_inherited: bool) -> Refusals {
        let (now, downtime) = (self.clock.now(), saved.downtime());
        let times = Times { now, then: saved.now, pulsed: saved.pulsed, downtime };
        let Saved { settings, rules, groups, meters, restored, .. } = saved;
        let is_restored = |item| !is_inherited || restored.contains(&item);
        let mut refusals = Refusals::default();
        self.adopt_settings(settings.unwrap_or_default(), &mut refusals);
        self.bridge.port_memory = saved.ports;
        self.set_fail_open(saved.has_failed_open);
        for (meter, created) in meters {
            let id = meter.id;
            let added = self.modify_meter(MeterMod { command: MeterCommand::Add, meter });
            refusals.check(format_args!("meter {id}"), added);
            self.bridge.meters.entry(id).and_modify(|it| it.created = times.moved(created));
        }
        let meters = self.meters.keys().map(|id| Restorable::Meter(*id));
        let items = meters.chain(self.view.tlvs.iter().map(|it| Restorable::Tlv(it.index)));
        self.bridge.tally.restored = items.filter(|item| is_restored(*item)).collect();

        let filled = self.transact(&[], |transaction| {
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

impl Transaction {
    /// Rules must come oldest first.
    fn restore_rule(&mut self, rule: Rule) {
        self.index.serial = rule.serial();
        // Damage may have taken the record of an older one's deletion.
        if let Some(older) = self.index.find(rule.table, rule.priority(), &rule.matching).cloned() {
            self.remove(older, RemovalReason::Delete);
        }
        self.add(rule);
    }
}
