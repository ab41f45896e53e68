//! The changes of a bundle.

use flow::PortNo;
use openflow::{Change, Error, FlowCommand};
use pipeline::tables::{Budget, Job, Transaction};

use crate::blocks::Blocks;

/// Changes that are to be made all together or not at all.
#[derive(Default)]
pub struct Changes {
    changes: Blocks<Change>,
    /// How many of them add a rule.
    additions: usize,
    ports: Vec<PortNo>,
}

/// Why none of some [`Changes`] was made.
#[derive(Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The number of the one at fault, from 0.
    pub change: Option<usize>,
    pub error: Error,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { change: None, error }
    }
}

impl Changes {
    #[inline]
    pub fn push(&mut self, change: Change) {
        self.ports.extend(change.ports());
        self.additions +=
            usize::from(matches!(&change, Change::Flow(it) if it.command == FlowCommand::Add));
        self.changes.push(change);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Change> {
        self.changes.iter()
    }
}

impl FromIterator<Change> for Changes {
    fn from_iter<I: IntoIterator<Item = Change>>(all: I) -> Self {
        let mut changes = Self::default();
        all.into_iter().for_each(|change| changes.push(change));
        changes
    }
}

impl Job for Changes {
    type Output = ();
    type Error = Refusal;

    fn is_quick(&self, transaction: &Transaction, budget: &mut Budget) -> bool {
        self.iter().all(|change| change.is_quick(transaction, budget))
    }

    fn run(self, transaction: &mut Transaction) -> Result<(), Refusal> {
        transaction.reserve(self.additions);
        let mut changes = self.changes.into_items().enumerate();
        changes.try_for_each(|(number, change)| {
            transaction.apply(change).map_err(|error| Refusal { change: Some(number), error })
        })
    }

    fn ports(&self) -> &[PortNo] {
        &self.ports
    }
}
