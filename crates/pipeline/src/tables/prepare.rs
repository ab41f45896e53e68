//! The end of a transaction: all the work that costs in proportion to it, done wherever it runs.
//! What is left for the commit is to swap pointers.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::sync::Arc;

use flow::PackedMatch;
use megaflow::Change as Invalidation;

use super::learning::ClassSize;
use super::referent::Referent;
use super::step::Step;
use super::transaction::Transaction;
use crate::snapshot::{BridgeView, TABLES};
use crate::tag::Subject;

/// With this many new rules in one table, all megaflows that searched the table are invalidated.
const MAX_PRECISE_ADDITIONS: usize = 1024;
/// With more changes than this, all the bridge's megaflows are.
const MAX_PRECISE_CHANGES: usize = 1 << 15;

/// A transaction that lacks only its commit.
pub struct Prepared {
    pub transaction: Transaction,
    pub class_sizes: Vec<ClassSize>,
    /// The ids of those that have been added, changed or deleted.
    pub groups: Vec<u32>,
    pub deleted_meters: Vec<u32>,
    /// How many rules replace none.
    pub new_rules: usize,
    pub has_reported_removals: bool,
}

impl Transaction {
    /// Gets the classifiers ready for lookups, and lists the megaflows to invalidate.
    #[inline]
    pub fn prepare(mut self) -> Prepared {
        self.delete_orphans();
        let class_sizes = self.count_limited_classes();
        self.compile();
        self.index.shrink();
        self.list_affected();
        let (mut groups, mut deleted_meters) = (Vec::new(), Vec::new());
        for referent in BTreeSet::from_iter(self.touched.drain(..)) {
            match referent {
                Referent::Group(id) => {
                    let (old, new) = (self.before.groups.get(&id), self.view.groups.get(&id));
                    self.index.replace_group(old, new);
                    groups.push(id);
                }
                Referent::Meter(id) => deleted_meters.push(id),
                _ => {}
            }
        }
        Prepared {
            new_rules: self.steps.iter().filter(|step| matches!(step, Step::Added(_))).count(),
            has_reported_removals: self.steps.iter().any(|it| it.reported_removal().is_some()),
            transaction: self,
            class_sizes,
            groups,
            deleted_meters,
        }
    }

    /// Names the megaflows that the steps can affect: for a rule that has gone, those that found
    /// it; for a new one, those whose search of its table it would have won. One that replaces a clause
    /// of a conjunction counts as new, since megaflows need not have ruled the clause out.
    fn list_affected(&mut self) {
        let id = self.before.id;
        let mut additions = [0; TABLES];
        for step in self.steps.iter() {
            let (gone, added) = match step {
                Step::Removed(old, _) => (Some(old), None),
                Step::Replaced { old, new, .. } => (Some(old), old.is_clause().then_some(new)),
                Step::Added(rule) => (None, Some(rule)),
            };
            self.invalidations.extend(gone.map(|old| Subject::Rule(old.rank).change(id)));
            if let Some(rule) = added {
                let table = Subject::Table(rule.table).tag(id);
                let count = &mut additions[usize::from(rule.table)];
                *count += 1;
                let (rank, matching) = match (*count).cmp(&MAX_PRECISE_ADDITIONS) {
                    Ordering::Less => (rule.rank, rule.matching.clone()),
                    // A rule that matches everything and outranks all others stands for the rest.
                    Ordering::Equal => (u64::MAX, PackedMatch::default()),
                    Ordering::Greater => continue,
                };
                self.invalidations.push(Invalidation::NewRule { table, rank, matching });
            }
            if self.invalidations.len() > MAX_PRECISE_CHANGES {
                break;
            }
        }
        if self.invalidations.len() > MAX_PRECISE_CHANGES {
            self.invalidations = vec![Subject::Bridge.change(id)];
        }
    }

    /// Takes in the ports and settings that have changed while the transaction ran.
    pub fn rebase(&mut self, present: &BridgeView) {
        let BridgeView { tables, groups, meters, .. } = BridgeView::clone(&self.view);
        let mut view = BridgeView { tables, groups, meters, ..present.clone() };
        self.port_mods
            .iter()
            .for_each(|request| view.modify_port(request, &mut self.invalidations));
        self.view = Arc::new(view);
    }
}
