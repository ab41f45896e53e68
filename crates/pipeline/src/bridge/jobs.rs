//! Where a transaction runs: a quick one on the control thread, and any other on a thread of its own.
//!
//! The control thread also runs BFD, LACP and every connection, so no request may hold it for more
//! than a few milliseconds. Each job first says whether it fits a small budget. While a long one
//! runs, the bridge forwards by its old tables, and the bridge's later jobs wait their turn.

use std::panic;
use std::sync::Arc;

use flow::PortNo;
use openflow::Error;
use tokio::task::{JoinError, spawn_blocking, spawn_local};

use super::commit::Prepared;
use super::index::RuleIndex;
use super::transaction::Transaction;
use super::{Bridge, BridgeMut};
use crate::reclaim::free_in_background;
use crate::rule_events::Author;
use crate::{BridgeId, SharedSwitch};

/// What a request gets whose bridge has just been removed.
pub(super) const GONE: Error = Error::OFPBRC_EPERM;
/// What adding or removing a rule costs, where looking at one costs 1.
pub(super) const RULE_CHANGE: usize = 8;

/// The work that is left for a quick job. It starts at about a thousand changes of rules.
pub(super) struct Budget(usize);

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

pub(super) trait Job: Send + 'static {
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

/// A transaction that has run: ready for its commit, or else the index as it was before.
type Ending = Result<Prepared, Box<RuleIndex>>;

#[inline]
fn conclude<T, E>(transaction: Transaction, result: &Result<T, E>) -> Ending {
    if result.is_ok() { Ok(transaction.prepare()) } else { Err(transaction.roll_back()) }
}

pub(super) fn rethrow<T>(joined: Result<T, JoinError>) -> Result<T, Error> {
    // A task is cancelled only when the daemon exits.
    joined.map_err(|error| error.try_into_panic().map_or(GONE, |it| panic::resume_unwind(it)))
}

impl Bridge {
    /// Whether a transaction could begin now, without overtaking another.
    #[inline]
    pub(crate) fn is_free(&self) -> bool {
        self.index.is_some() && Arc::strong_count(&self.turn) == 1 && !self.upkeep.is_due()
    }

    #[inline]
    fn begin_for(&mut self, ports: &[PortNo]) -> Result<Transaction, Error> {
        let mut transaction = self.begin().ok_or(GONE)?;
        let named = ports.iter().filter_map(|number| self.port(*number));
        transaction.ports.extend(named.map(|port| (port.desc.number, port.desc.clone())));
        Ok(transaction)
    }
}

impl BridgeMut<'_> {
    #[inline]
    fn end(&mut self, ending: Ending, author: Option<Author>) {
        match ending {
            Ok(prepared) => self.commit(prepared, author),
            Err(index) => self.bridge.index = Some(index),
        }
    }

    /// Runs a transaction on this thread, however long it takes. It fails if another is under way.
    pub(super) fn transact<T, E: From<Error>>(
        &mut self,
        ports: &[PortNo],
        work: impl FnOnce(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut transaction = Transaction { may_be_slow: true, ..self.bridge.begin_for(ports)? };
        let result = work(&mut transaction);
        self.end(conclude(transaction, &result), None);
        result
    }

    /// Runs the job if it is quick, and otherwise gives it back.
    #[inline]
    pub(super) fn try_quickly<J: Job>(
        &mut self,
        job: J,
        author: Option<Author>,
    ) -> Result<Result<J::Output, J::Error>, J> {
        let Ok(mut transaction) = self.bridge.begin_for(job.ports()) else { return Err(job) };
        if !job.is_quick(&transaction, &mut Budget::default()) {
            self.bridge.index = Some(transaction.index);
            return Err(job);
        }
        let result = job.run(&mut transaction);
        self.end(conclude(transaction, &result), author);
        Ok(result)
    }
}

/// One bridge's flow, group and meter tables, as a task asks things of them.
#[derive(Clone)]
pub struct FlowTables {
    pub(super) switch: SharedSwitch,
    pub(super) bridge: BridgeId,
    /// Whose changes these are.
    pub author: Option<Author>,
}

impl FlowTables {
    pub fn new(switch: SharedSwitch, bridge: BridgeId) -> Self {
        Self { switch, bridge, author: None }
    }

    #[inline]
    pub(super) fn with_bridge<T>(
        &self,
        work: impl FnOnce(&mut BridgeMut) -> T,
    ) -> Result<T, Error> {
        Ok(work(&mut self.switch.borrow_mut().bridge_mut(self.bridge).ok_or(GONE)?))
    }

    #[inline]
    pub(super) async fn perform<J: Job>(&self, job: J) -> Result<J::Output, J::Error> {
        let attempt = |bridge: &mut BridgeMut| match bridge.is_free() {
            true => bridge.try_quickly(job, self.author),
            false => Err(job),
        };
        match self.with_bridge(attempt)? {
            Ok(result) => result,
            Err(job) => self.in_turn(async |tables| tables.run(job).await).await?,
        }
    }

    /// Runs `work` when no transaction is under way.
    pub async fn exclusively<T: 'static>(
        &self,
        work: impl FnOnce(&mut BridgeMut) -> Result<T, Error> + 'static,
    ) -> Result<T, Error> {
        if self.with_bridge(|bridge| bridge.is_free())? {
            return self.with_bridge(work)?;
        }
        self.in_turn(async |tables| tables.with_bridge(work)?).await?
    }

    /// Runs `work` after all that came earlier. It has a task of its own, since the bridge must get
    /// its index back even if the caller goes away.
    pub(super) async fn in_turn<T: 'static>(
        &self,
        work: impl AsyncFnOnce(&Self) -> T + 'static,
    ) -> Result<T, Error> {
        let (tables, turn) = (self.clone(), self.with_bridge(|bridge| Arc::clone(&bridge.turn))?);
        let task = spawn_local(async move {
            let _turn = turn.lock().await;
            while let Ok(Some(upkeep)) = tables.with_bridge(|bridge| bridge.take_upkeep()) {
                _ = tables.with_bridge(|bridge| bridge.bridge.is_in_upkeep = true);
                _ = Self { author: None, ..tables.clone() }.run(upkeep).await;
                _ = tables.with_bridge(|bridge| bridge.bridge.is_in_upkeep = false);
            }
            let result = work(&tables).await;
            tables.switch.borrow_mut().take_lessons();
            result
        });
        rethrow(task.await)
    }

    /// The caller must have the turn.
    async fn run<J: Job>(&self, job: J) -> Result<J::Output, J::Error> {
        let job = match self.with_bridge(|bridge| bridge.try_quickly(job, self.author))? {
            Ok(result) => return result,
            Err(job) => job,
        };
        let transaction = self.with_bridge(|bridge| bridge.bridge.begin_for(job.ports()))??;
        let running = spawn_blocking(move || {
            let mut transaction = Transaction { may_be_slow: true, ..transaction };
            let result = job.run(&mut transaction);
            (conclude(transaction, &result), result)
        });
        let (ending, result) = rethrow(running.await)?;
        match self.switch.borrow_mut().bridge_mut(self.bridge) {
            Some(mut bridge) => bridge.end(ending, self.author),
            None => {
                free_in_background(ending);
                return Err(GONE.into());
            }
        }
        result
    }
}
