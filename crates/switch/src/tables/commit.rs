//! Begins transactions, and puts those that have run in force.

use std::mem;
use std::sync::Arc;

use journal::Entry;
use openflow::{Error, PacketOut, PortMod};
use pipeline::tables::{Budget, Job, MANY, Prepared, RuleIndex, Step, Transaction};
use pipeline::translate::{self, Metadata};

use super::state::{GONE, TablesMut};
use crate::event::{Author, Event, RuleEvents};
use crate::port::Ports;
use crate::reclaim::{Large, free_in_background};

/// A transaction that has run.
#[expect(
    clippy::large_enum_variant,
    reason = "most are commits, and a box would cost each of them"
)]
pub(crate) enum Finished {
    /// With the journal's entries for its groups and rules.
    Commit(Prepared, Vec<Entry>),
    /// The index as it was before.
    RolledBack(Box<RuleIndex>),
}

impl Finished {
    /// Prepares the commit, or rolls back if `result` is an error. The cost grows with the transaction,
    /// so call it on the thread that ran that.
    #[inline]
    pub fn of<T, E>(transaction: Transaction, result: &Result<T, E>) -> Self {
        if result.is_err() {
            return Self::RolledBack(transaction.roll_back());
        }
        let prepared = transaction.prepare();
        let Transaction { view, steps, .. } = &prepared.transaction;
        let mut entries = Vec::with_capacity(prepared.groups.len() + steps.len() + 1);
        entries.extend(prepared.groups.iter().map(|id| Entry::group(view, *id)));
        entries.extend(steps.iter().map(Entry::step));
        Self::Commit(prepared, entries)
    }
}

/// The parts of a committed transaction that are not about the tables, for the bridge to carry out.
#[derive(Default)]
pub(crate) struct Deferred {
    pub port_mods: Vec<PortMod>,
    pub packet_outs: Vec<(Vec<u8>, translate::Job)>,
}

type JobResult<J> = Result<<J as Job>::Output, <J as Job>::Error>;

impl TablesMut<'_> {
    /// Fails while another transaction is under way.
    #[inline]
    fn begin(&mut self) -> Result<Transaction, Error> {
        let index = self.tables.index.take().ok_or(GONE)?;
        Ok(Transaction::begin(self.view.shared, index, self.view.now()))
    }

    /// The same for a job that may have port-mods.
    #[inline]
    pub(crate) fn begin_for(
        &mut self,
        job: &impl Job,
        ports: &Ports,
    ) -> Result<Transaction, Error> {
        let mut transaction = self.begin()?;
        let named = job.ports().iter().filter_map(|number| ports.get(number));
        transaction.ports.extend(named.map(|port| (port.desc.number, port.desc.clone())));
        Ok(transaction)
    }

    /// Runs a transaction on this thread, however long it takes. It must have no port-mods or packet-outs.
    pub(crate) fn transact<T>(
        &mut self,
        work: impl FnOnce(&mut Transaction) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut transaction = self.begin()?;
        transaction.may_be_slow = true;
        let result = work(&mut transaction);
        self.end(Finished::of(transaction, &result), None);
        result
    }

    /// Runs the job if it is quick and no transaction is under way, and otherwise gives it back.
    #[inline]
    pub(crate) fn try_quickly<J: Job>(
        &mut self,
        job: J,
        ports: &Ports,
        author: Option<Author>,
    ) -> Result<(JobResult<J>, Deferred), J> {
        let Ok(mut transaction) = self.begin_for(&job, ports) else { return Err(job) };
        if !job.is_quick(&transaction, &mut Budget::default()) {
            self.tables.index = Some(transaction.index);
            return Err(job);
        }
        let result = job.run(&mut transaction);
        let deferred = self.end(Finished::of(transaction, &result), author);
        Ok((result, deferred))
    }

    #[inline]
    pub(crate) fn end(&mut self, finished: Finished, author: Option<Author>) -> Deferred {
        match finished {
            Finished::Commit(prepared, entries) => self.commit(prepared, entries, author),
            Finished::RolledBack(index) => {
                self.take_index_back(index);
                Deferred::default()
            }
        }
    }

    #[inline]
    fn take_index_back(&mut self, mut index: Box<RuleIndex>) {
        index.take_discarded().into_iter().for_each(free_in_background);
        self.tables.index = Some(index);
    }

    /// Publishes the transaction's view, then journals it, then tells the listeners. None of that
    /// costs in proportion to the transaction: lists are handed on whole, and large ones are freed
    /// by another thread.
    #[inline]
    fn commit(
        &mut self,
        prepared: Prepared,
        mut entries: Vec<Entry>,
        author: Option<Author>,
    ) -> Deferred {
        let Prepared { mut transaction, class_sizes, deleted_meters, new_rules, .. } = prepared;
        let is_changed = !Arc::ptr_eq(&transaction.before, &transaction.view);
        let packet_outs = take_packet_outs(&mut transaction);
        if is_changed && !Arc::ptr_eq(&transaction.before, self.view.shared) {
            transaction.rebase(&self.view);
        }
        let Transaction { view, before, index, steps, invalidations, ports, port_mods, .. } =
            transaction;
        let steps = Large(steps);
        self.take_index_back(index);
        for (table, cookie, size) in class_sizes {
            self.view.dataplane.snapshot.learn_queue.set_size((view.id, table, cookie), size);
        }
        if is_changed {
            // Only such a transaction can leave much behind in the old view.
            let is_large = entries.len() + deleted_meters.len() >= MANY || transaction.has_rebuilt;
            if is_large {
                self.view.dataplane.free_old_snapshots_in_background();
            }
            *self.view.shared = view;
            self.view.publish(&invalidations);
            if is_large {
                free_in_background(before);
            }
            self.schedule_rebuilds();
        }

        entries.extend(deleted_meters.into_iter().map(|id| self.tables.meters.remove(id)));
        for request in port_mods.iter().filter(|it| self.view.ports.contains_key(&it.port)) {
            let (name, memory) = (&ports[&request.port].name, &mut self.journal.ports);
            let config = (memory.config(name) - request.mask) | (request.config & request.mask);
            entries.extend(memory.set_config(name, config));
        }
        self.note_unsent(&steps);
        self.record(entries, new_rules);

        let wants_rules = self.listeners.wants_rules;
        if !steps.is_empty() && (wants_rules || prepared.has_reported_removals) {
            let events = RuleEvents { steps: Arc::new(steps), now: self.view.now(), author };
            if wants_rules {
                self.listeners.notify(&Event::Rules(events.clone()));
            }
            if prepared.has_reported_removals {
                self.work.removals.push(self.view.id, events);
            }
        }
        for status in self.tables.properties.take_vacancy_events(&self.view) {
            self.listeners.notify(&Event::TableStatus(status));
        }
        Deferred { port_mods, packet_outs }
    }

    /// During a takeover, keeps the changed rules so that they can be sent to the new daemon.
    fn note_unsent(&mut self, steps: &[Step]) {
        if let Some(unsent) = &mut self.tables.unsent_rules {
            unsent.extend(steps.iter().map(|step| match step {
                Step::Added(new) | Step::Replaced { new, .. } => (true, Arc::clone(new)),
                Step::Removed(old, _) => (false, Arc::clone(old)),
            }));
        }
    }
}

/// A packet-out that later changes follow must meet the tables as they were at its place.
#[inline]
fn take_packet_outs(transaction: &mut Transaction) -> Vec<(Vec<u8>, translate::Job)> {
    let all = mem::take(&mut transaction.packet_outs).into_iter();
    let jobs = all.map(|(PacketOut { packet, metadata, tlvs, actions, .. }, tables)| {
        let (bridge, metadata) = (tables.id, Box::new(Metadata { key: metadata, tlvs }));
        let tables = (!Arc::ptr_eq(&tables, &transaction.view)).then_some(tables);
        (packet, translate::Job::PacketOut { bridge, tables, metadata, actions })
    });
    jobs.collect()
}
