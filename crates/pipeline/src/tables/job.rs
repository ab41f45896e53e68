//! Work on the tables that can tell beforehand whether it is quick.
//!
//! The control thread also runs BFD, LACP and every connection, so no request may hold it for more
//! than a few milliseconds. A job that does not fit a small budget is run on another thread.

use flow::PortNo;
use openflow::Error;

use super::transaction::Transaction;

/// What adding or removing a rule costs, where looking at one costs 1.
pub(super) const RULE_CHANGE: usize = 8;

/// The work that is left for a quick job. It starts at about a thousand changes of rules.
pub struct Budget(usize);

impl Default for Budget {
    fn default() -> Self {
        Self(1024 * RULE_CHANGE)
    }
}

impl Budget {
    /// Says whether there was that much left.
    #[inline]
    pub fn spend(&mut self, cost: usize) -> bool {
        self.0.checked_sub(cost).map(|left| self.0 = left).is_some()
    }
}

pub trait Job: Send + 'static {
    type Output: Send + 'static;
    type Error: From<Error> + Send + 'static;

    /// Whether `budget` covers the job. Finding out costs no more than the budget.
    fn is_quick(&self, transaction: &Transaction, budget: &mut Budget) -> bool;

    /// After an error, the transaction is rolled back.
    fn run(self, transaction: &mut Transaction) -> Result<Self::Output, Self::Error>;

    /// The ports that its port-mods name.
    fn ports(&self) -> &[PortNo] {
        &[]
    }
}
