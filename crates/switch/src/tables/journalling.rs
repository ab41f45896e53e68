//! Tells the journal what the tables hold.

use std::sync::Arc;

use journal::{Entry, Record, Restorable, SettingsRecord};
use pipeline::tables::MAX_RULES;

use super::state::TablesMut;
use crate::reclaim::Large;

impl TablesMut<'_> {
    fn settings_entry(&self) -> Entry {
        let tlvs = self.view.tlvs.iter().map(|it| (it.class, it.kind, it.len, it.index));
        Entry::from(Record::Settings(SettingsRecord {
            owner: self.journal.owner.clone().unwrap_or_default(),
            frags: self.view.behaviour.frags.into(),
            tlvs: tlvs.collect(),
            tables: self.tables.properties.records(&self.view),
        }))
    }

    /// About how many records a rewritten journal holds. Unknown while a transaction has the index.
    fn record_count(&self) -> Option<usize> {
        let index = self.tables.index.as_ref()?;
        Some(
            index.len() + self.view.groups.size() + index.bucket_count() + self.tables.meters.len(),
        )
    }

    /// All that a journal holds. It costs little, however many rules there are.
    pub(crate) fn image(&self) -> Vec<Entry> {
        let mut entries = vec![self.settings_entry()];
        entries.push(Record::FailOpen { on: self.view.behaviour.fail_open }.into());
        entries.extend(self.journal.ports.entries());
        entries.extend(self.tables.meters.journal_entries());
        let tlvs = self.tables.restored_tlvs.iter();
        entries.extend(tlvs.map(|index| Record::Restored(Restorable::Tlv(*index)).into()));
        entries.push(Entry::Tables(Arc::clone(self.view.shared)));
        // Once more, since every rule depends on it and damage may take one.
        entries.push(self.settings_entry());
        entries.push(Record::Commit { now: self.view.now(), is_checkpoint: true }.into());
        entries
    }

    /// Starts the journal, or says that the tables have changed hands. See [`crate::BridgeMut::restore`].
    pub fn set_owner(&mut self, owner: String) {
        if self.journal.owner.as_ref() != Some(&owner) {
            match self.journal.owner.replace(owner) {
                Some(_) => self.record_settings(),
                None => self.rewrite_journal(),
            }
        }
    }

    /// Goes on with the file that the tables came from, whose changes end at `len` if that is known.
    pub(crate) fn resume_journal(&mut self, len: Option<u64>) {
        self.journal.resume(len);
        // The times of all rules may have moved, and the rewrite may fail.
        self.checkpoint();
        self.rewrite_journal();
    }

    pub(crate) fn rewrite_journal(&mut self) {
        if self.journal.is_on() {
            self.journal.rewrite(self.image(), self.record_count().unwrap_or(MAX_RULES));
        }
    }

    /// Adds one atomic change, of which `new_rules` entries add a rule that replaces none.
    #[inline]
    pub(super) fn record(&mut self, entries: Vec<Entry>, new_rules: usize) {
        if self.journal.is_on() {
            self.journal.record(entries, new_rules);
            self.rewrite_if_bloated();
        } else {
            drop(Large(entries));
        }
    }

    pub(super) fn record_settings(&mut self) {
        self.record(vec![self.settings_entry()], 0);
    }

    #[inline]
    fn rewrite_if_bloated(&mut self) {
        if self.record_count().is_some_and(|present| self.journal.is_bloated(present)) {
            self.rewrite_journal();
        }
    }

    /// Notes the time, and which rules' timeouts have been restarted since the last checkpoint.
    pub(crate) fn checkpoint(&mut self) {
        if let Some(index) = self.tables.index.as_ref().filter(|_| self.journal.is_on()) {
            self.journal.checkpoint(self.view.shared, index.timed());
        }
    }

    /// To be called every half second.
    pub(crate) fn tend_journal(&mut self) {
        let timed = self.tables.index.as_ref().map_or(0, |index| index.timed().len());
        if self.journal.has_failed() {
            if self.journal.is_retry_due() {
                self.rewrite_journal();
            }
        } else if self.journal.is_checkpoint_due(timed) {
            self.checkpoint();
        }
        self.rewrite_if_bloated();
    }
}
