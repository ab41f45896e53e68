//! Tells the journal of a bridge's changes.

use std::collections::BTreeSet;
use std::sync::Arc;

use datapath::Millis;

use super::{Bridge, BridgeMut, MAX_RULES};
use crate::journal::{Entry, MeterRecord, Record, Restorable, SettingsRecord, Writer};
use crate::snapshot::BridgeView;

/// How many more outdated records than present ones a journal holds before it is rewritten.
const SLACK: usize = 1 << 14;
/// How often the use of rules is noted, unless there are so many that it would take too long.
const PULSE: Millis = 1000;
const RULES_PER_MILLISECOND: Millis = 10;
/// How long after a failure the journal is tried again.
const RETRY: Millis = 5000;

#[derive(Default)]
pub(super) struct Tally {
    /// Nothing is written until the bridge has one.
    owner: Option<String>,
    /// About how many records a rewritten journal would not need.
    outdated: usize,
    pulsed: Millis,
    rewritten: Millis,
    /// The meters and TLV mappings that are from the journal and have not been changed since.
    pub restored: BTreeSet<Restorable>,
}

impl Bridge {
    fn settings_record(&self) -> Record<'static> {
        let tlvs = self.view.tlvs.iter().map(|it| (it.class, it.kind, it.len, it.index));
        Record::Settings(SettingsRecord {
            owner: self.tally.owner.clone().unwrap_or_default(),
            frags: self.frags().into(),
            tlvs: tlvs.collect(),
            tables: self.table_records(),
        })
    }

    pub(super) fn meter_entry(&self, id: u32) -> Entry {
        let present = self.meters.get(&id).map(|it| MeterRecord::of(&it.config, it.created));
        present.map_or(Record::MeterGone { id }, Record::Meter).into()
    }

    /// About how much a rewritten journal holds. Unknown while a transaction has the index.
    fn record_count(&self) -> Option<usize> {
        let index = self.index.as_ref()?;
        Some(index.len() + self.view.groups.size() + index.bucket_count() + self.meters.len())
    }

    /// All that a journal holds. It costs little, however many rules there are.
    pub(crate) fn image(&self) -> Vec<Entry> {
        let mut entries = vec![self.settings_record().into()];
        entries.push(Record::FailOpen { on: self.has_failed_open() }.into());
        entries.extend(self.port_memory.entries());
        entries.extend(self.meters.keys().map(|id| self.meter_entry(*id)));
        entries.extend(self.tally.restored.iter().map(|item| Record::Restored(*item).into()));
        entries.push(Entry::Tables(Arc::clone(&self.view)));
        // Once more, since every rule depends on it and damage may take one.
        entries.push(self.settings_record().into());
        entries.push(Record::Commit { now: self.clock.now(), is_pulse: true }.into());
        entries
    }
}

impl BridgeView {
    pub(super) fn group_entry(&self, id: u32) -> Entry {
        let present = self.groups.get(&id).cloned();
        present.map_or_else(|| Record::GroupGone { id }.into(), Entry::Group)
    }
}

impl BridgeMut<'_> {
    pub(super) fn journal(&self) -> Option<&Writer> {
        let journals = self.common.journals.as_ref()?;
        (journals.is_on && self.tally.owner.is_some()).then_some(&journals.writer)
    }

    /// Starts the journal, or says that the tables have changed hands. See [`Self::restore`].
    pub fn set_owner(&mut self, owner: String) {
        if self.tally.owner.as_ref() != Some(&owner) {
            match self.bridge.tally.owner.replace(owner) {
                Some(_) => self.record_settings(),
                None => self.rewrite_journal(),
            }
        }
    }

    pub fn forget_journal(&mut self) {
        self.common.journals.iter().for_each(|it| it.writer.forget(&self.name));
    }

    /// For a bridge whose journal names this owner already.
    pub(super) fn take_owner(&mut self, owner: &str) {
        self.bridge.tally.owner = Some(owner.to_owned());
    }

    /// Goes on with the file that the tables came from, whose changes end at `len` if that is known.
    pub(crate) fn resume_journal(&mut self, len: Option<u64>) {
        let Some(journal) = self.journal() else { return };
        journal.resume(&self.name, len);
        // The times of all rules may have moved, and the rewrite may fail.
        self.bridge.tally.pulsed = 0;
        self.pulse();
        self.rewrite_journal();
    }

    pub(crate) fn rewrite_journal(&mut self) {
        (self.bridge.tally.outdated, self.bridge.tally.rewritten) = (0, self.clock.now());
        if let Some(journal) = self.journal() {
            journal.rewrite(&self.name, self.image(), self.record_count().unwrap_or(MAX_RULES));
        }
    }

    /// Adds one change, of which `new_rules` entries add a rule that replaces none.
    pub(super) fn record(&mut self, entries: Vec<Entry>, new_rules: usize) {
        if !entries.is_empty() && self.journal().is_some() {
            self.commit_entries(entries, new_rules, false);
        } else {
            drop(crate::reclaim::Large(entries));
        }
    }

    pub(super) fn record_settings(&mut self) {
        self.record(vec![self.settings_record().into()], 0);
    }

    fn commit_entries(&mut self, mut entries: Vec<Entry>, new_rules: usize, is_pulse: bool) {
        entries.push(Record::Commit { now: self.clock.now(), is_pulse }.into());
        let weight = |entry: &Entry| match entry {
            Entry::Group(group) => 1 + group.buckets.len(),
            _ => 1,
        };
        self.bridge.tally.outdated += entries.iter().map(weight).sum::<usize>() - new_rules;
        let Some(journal) = self.journal() else { return };
        journal.append(&self.name, entries, !is_pulse);
        if self.record_count().is_some_and(|present| self.tally.outdated > present + SLACK) {
            self.rewrite_journal();
        }
    }

    /// Notes the time, and which of the rules that have timeouts were used since the last pulse.
    pub(crate) fn pulse(&mut self) {
        let Some(index) = &self.bridge.index else { return };
        let since = std::mem::replace(&mut self.bridge.tally.pulsed, self.bridge.clock.now());
        let used = (index.timed())
            .filter(|rule| rule.counters.last_use().max(rule.modified.get()) >= since);
        self.commit_entries(used.cloned().map(Entry::RuleUsed).collect(), 0, true);
    }

    pub(crate) fn tend_journal(&mut self) {
        let Some(journal) = self.journal() else { return };
        let (waited, timed) = (
            self.clock.now() - self.tally.pulsed,
            self.index.as_ref().map_or(0, |it| it.timed().len()),
        );
        if journal.has_failed(&self.name) {
            if self.clock.now() - self.tally.rewritten >= RETRY {
                self.rewrite_journal();
            }
        } else if timed > 0 && waited >= PULSE.max(timed as Millis / RULES_PER_MILLISECOND) {
            self.pulse();
        }
    }
}
