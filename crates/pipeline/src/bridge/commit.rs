//! The end of a transaction, in two halves. The first does all that costs in proportion to the
//! transaction, wherever that runs. The second puts it in force, on the control thread.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::sync::Arc;

use datapath::Change as Invalidation;
use flow::PackedMatch;
use openflow::PacketOut;

use super::index::Referent;
use super::learning::ClassSize;
use super::transaction::Transaction;
use super::{BridgeMut, TABLES};
use crate::Event;
use crate::journal::{Entry, Restorable};
use crate::reclaim::{MANY, free_in_background, note_freed};
use crate::rule_events::{Author, RuleEvents, Step};
use crate::snapshot::BridgeView;
use crate::tag::Subject;
use crate::translate::{Job, Metadata};

/// With more new rules than this in one table, all megaflows that used the table are invalidated.
const MAX_PRECISE_ADDITIONS: usize = 1024;
/// With more changes than this, all the bridge's megaflows are.
const MAX_PRECISE_CHANGES: usize = 1 << 15;

/// A transaction that lacks only its commit.
pub(super) struct Prepared {
    transaction: Transaction,
    class_sizes: Vec<ClassSize>,
    /// For the journal: those of groups and rules.
    entries: Vec<Entry>,
    new_rules: usize,
    has_reported_removals: bool,
}

impl Transaction {
    #[inline]
    pub fn prepare(mut self) -> Prepared {
        self.delete_orphans();
        let class_sizes = self.count_limited_classes();
        self.compile();
        self.index.shrink();
        self.list_affected();
        let mut entries = Vec::with_capacity(self.steps.len() + self.touched.len() + 1);
        for referent in BTreeSet::from_iter(self.touched.iter().copied()) {
            if let Referent::Group(id) = referent {
                self.index.replace_group(self.before.groups.get(&id), self.view.groups.get(&id));
                entries.push(self.view.group_entry(id));
            }
        }
        self.touched.retain(|referent| matches!(referent, Referent::Meter(_)));
        entries.extend(self.steps.iter().map(|step| match step {
            Step::Added(new) | Step::Replaced { new, .. } => Entry::Rule(Arc::clone(new)),
            Step::Removed(old, _) => Entry::RuleGone(old.serial()),
        }));
        Prepared {
            new_rules: self.steps.iter().filter(|step| matches!(step, Step::Added(_))).count(),
            has_reported_removals: self.steps.iter().any(|it| it.reported_removal().is_some()),
            transaction: self,
            class_sizes,
            entries,
        }
    }

    fn list_affected(&mut self) {
        let id = self.before.id;
        let mut additions = [0; TABLES];
        for step in self.steps.iter() {
            let change = match step {
                Step::Removed(old, _) | Step::Replaced { old, .. } => {
                    Subject::Rule(old.rank).change(id)
                }
                Step::Added(rule) => {
                    let table = Subject::Table(rule.table).tag(id);
                    let count = &mut additions[usize::from(rule.table)];
                    *count += 1;
                    let (rank, matching) = match (*count).cmp(&MAX_PRECISE_ADDITIONS) {
                        Ordering::Less => (rule.rank, rule.matching.clone()),
                        Ordering::Equal => (u64::MAX, PackedMatch::default()),
                        Ordering::Greater => continue,
                    };
                    Invalidation::NewRule { table, rank, matching }
                }
            };
            self.invalidations.push(change);
            if self.invalidations.len() > MAX_PRECISE_CHANGES {
                break;
            }
        }
        if self.invalidations.len() > MAX_PRECISE_CHANGES {
            self.invalidations = vec![Subject::Bridge.change(id)];
        }
    }
}

impl BridgeMut<'_> {
    #[inline]
    pub(super) fn commit(&mut self, prepared: Prepared, author: Option<Author>) {
        let Prepared { mut transaction, class_sizes, mut entries, new_rules, .. } = prepared;
        let is_changed = !Arc::ptr_eq(&transaction.before, &transaction.view);
        let outs = std::mem::take(&mut transaction.packet_outs);
        let is_current = |tables: &Arc<_>| Arc::ptr_eq(tables, &transaction.view);
        let outs = Vec::from_iter(outs.into_iter().map(|(out, tables)| {
            let earlier = (!is_current(&tables)).then_some(tables);
            (out, earlier)
        }));
        if is_changed && !Arc::ptr_eq(&transaction.before, &self.view) {
            transaction.rebase(&self.view);
        }
        let Transaction { view, before, index, steps, invalidations, touched, port_mods, .. } =
            transaction;
        self.bridge.index = Some(index);
        note_freed(steps.len() - new_rules);
        for (table, cookie, size) in class_sizes {
            self.common.snapshot.lessons.set_size((self.id(), table, cookie), size);
        }
        if is_changed {
            // Only such a transaction can leave much behind in the old view.
            let is_large = entries.len() + touched.len() >= MANY || transaction.has_rebuilt;
            if is_large {
                self.common.free_old_snapshots_in_background();
            }
            self.bridge.view = view;
            self.publish(&invalidations);
            if is_large {
                free_in_background(before);
            }
            self.note_worn_tables();
        }

        for referent in touched {
            if let Referent::Meter(id) = referent {
                self.bridge.meters.remove(&id);
                self.bridge.tally.restored.remove(&Restorable::Meter(id));
                entries.push(self.meter_entry(id));
            }
        }
        entries.extend(port_mods.iter().filter_map(|it| self.bridge.note_port_mod(it)));
        self.note_unsent(&steps);
        self.record(entries, new_rules);

        if !steps.is_empty() && (self.is_watched || prepared.has_reported_removals) {
            let events = RuleEvents { steps: Arc::new(steps), now: self.clock.now(), author };
            if self.is_watched {
                self.bridge.notify(&Event::Rules(events.clone()));
            }
            if prepared.has_reported_removals {
                self.common.removed.push(self.bridge.id(), events);
            }
        }
        self.bridge.report_vacancies();
        port_mods.iter().for_each(|request| self.finish_port_mod(request));
        for (PacketOut { packet, metadata, tlvs, actions, .. }, tables) in outs {
            let metadata = Box::new(Metadata { key: metadata, tlvs });
            self.inject(&packet, Job::PacketOut { bridge: self.id(), tables, metadata, actions });
        }
    }

    /// Keeps the changes for a successor that is taking over.
    fn note_unsent(&mut self, steps: &[Step]) {
        if let Some(unsent) = &mut self.bridge.unsent_rules {
            unsent.extend(steps.iter().map(|step| match step {
                Step::Added(new) | Step::Replaced { new, .. } => (true, Arc::clone(new)),
                Step::Removed(old, _) => (false, Arc::clone(old)),
            }));
        }
    }
}

impl Transaction {
    /// Takes in the ports and settings that have changed while the transaction ran.
    fn rebase(&mut self, present: &BridgeView) {
        let BridgeView { tables, groups, meters, .. } = BridgeView::clone(&self.view);
        let mut view = BridgeView { tables, groups, meters, ..present.clone() };
        self.port_mods
            .iter()
            .for_each(|request| view.modify_port(request, &mut self.invalidations));
        self.view = Arc::new(view);
    }
}
