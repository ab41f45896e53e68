//! The requests that change what belongs to the tables, but no rule or group. No transaction may be
//! under way for those that can fail with [`GONE`].

use std::sync::Arc;

use journal::Record;
use openflow::{
    Error, EvictionFlags, FragHandling, MeterCommand, MeterMod, RemovalReason, TableMod,
    TlvCommand, TlvMod,
};
use pipeline::tables::{Job, MeterDeletion, Referent, table_range};
use pipeline::tag::Subject;

use super::meters::check_meter_id;
use super::state::{GONE, TablesMut};
use super::tlvs;

impl TablesMut<'_> {
    pub fn modify_meter(&mut self, request: MeterMod) -> Result<(), Error> {
        let id = request.meter.id;
        check_meter_id(&request)?;
        if request.command == MeterCommand::Delete {
            return self.transact(|transaction| MeterDeletion(id).run(transaction));
        }
        let (entry, invalidates) =
            self.tables.meters.set(request, &self.view.name, self.view.now())?;
        if invalidates {
            let meter = Arc::clone(&entry.meter);
            self.view.edit(Subject::Meter(id), |view| view.meters.insert_mut(id, meter));
        }
        let entries = vec![entry.journal_entry()];
        self.record(entries, 0);
        Ok(())
    }

    pub fn modify_table(&mut self, request: TableMod) -> Result<(), Error> {
        if request.eviction_flags.is_some_and(|flags| flags != EvictionFlags::all()) {
            return Err(Error::OFPTMFC_BAD_CONFIG);
        }
        let tables = table_range(request.table);
        if let Some(config) = request.config {
            let properties = &mut self.tables.properties;
            tables
                .clone()
                .for_each(|id| properties.set_config(id, config, request.vacancy, &self.view));
            self.review_limits(false);
        }
        if request.miss.is_some() {
            self.view.edit(Subject::Bridge, |view| {
                tables.for_each(|id| view.table_mut(id).miss = request.miss);
            });
        }
        self.record_settings();
        Ok(())
    }

    /// Gives tables new names, all or none. A name from the database cannot be changed.
    pub fn rename_tables(&mut self, names: &[(u8, &str)]) -> Result<(), Error> {
        self.tables.properties.rename(names)?;
        self.record_settings();
        Ok(())
    }

    pub fn modify_tlvs(&mut self, request: TlvMod) -> Result<(), Error> {
        let (old, is_addition) = (Arc::clone(&self.view.tlvs), request.command == TlvCommand::Add);
        let index = self.tables.index.as_ref().ok_or(GONE)?;
        let is_used = |field| index.uses(Referent::Tlv(field)) > 0;
        let table = tlvs::modified(&old, request, &mut self.tables.restored_tlvs, is_used)?;
        // The rules for a mapping that has had to give way would take another option for theirs.
        for gone in old.iter().filter(|it| is_addition && !table.contains(it)) {
            self.transact(|transaction| {
                transaction.remove_referrers(Referent::Tlv(gone.index), RemovalReason::Delete);
                Ok(())
            })?;
        }
        self.view.edit(Subject::Bridge, |view| view.tlvs = table.into());
        self.record_settings();
        Ok(())
    }

    pub fn set_frags(&mut self, frags: FragHandling) -> Result<(), Error> {
        if frags == FragHandling::Reassemble {
            return Err(Error::OFPSCFC_BAD_FLAGS);
        }
        if frags != self.view.behaviour.frags {
            self.view.edit_behaviour(|behaviour| behaviour.frags = frags);
            self.record_settings();
        }
        Ok(())
    }

    /// While this is on, NORMAL handles every packet, whatever the tables say.
    pub fn set_fail_open(&mut self, on: bool) {
        if on != self.view.behaviour.fail_open {
            self.view.edit_behaviour(|behaviour| behaviour.fail_open = on);
            self.record(vec![Record::FailOpen { on }.into()], 0);
        }
    }
}
