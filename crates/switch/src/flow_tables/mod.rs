//! Where a request's transaction runs: a quick one on the control thread, and any other on a thread
//! of its own. While a long one runs, the bridge forwards by its old tables, and its later requests
//! wait their turn.

mod dumps;

use std::panic;
use std::sync::Arc;

use openflow::{Change, Error, MeterCommand, MeterMod, TableMod};
use pipeline::BridgeId;
use pipeline::tables::{Expiry, Job, MeterDeletion};
use tokio::task::{JoinError, spawn_blocking, spawn_local};

use crate::bridge::{Bridge, BridgeMut};
use crate::changes::{Changes, Refusal};
use crate::event::Author;
use crate::ports::AdminChange;
use crate::reclaim::free_in_background;
use crate::switch::SharedSwitch;
use crate::tables::{Finished, GONE, check_meter_id};

/// What a job has returned, and the changes to devices that its port-mods have yet to make.
type Outcome<J> = (Result<<J as Job>::Output, <J as Job>::Error>, Vec<AdminChange>);

fn rethrow<T>(joined: Result<T, JoinError>) -> Result<T, Error> {
    // A task is cancelled only when the daemon exits.
    joined.map_err(|error| error.try_into_panic().map_or(GONE, |it| panic::resume_unwind(it)))
}

/// One bridge's flow, group and meter tables, as a task asks things of them.
#[derive(Clone)]
pub struct FlowTables {
    switch: SharedSwitch,
    bridge: BridgeId,
    /// Whose changes these are.
    pub author: Option<Author>,
}

impl FlowTables {
    pub fn new(switch: SharedSwitch, bridge: BridgeId) -> Self {
        Self { switch, bridge, author: None }
    }

    #[inline]
    pub async fn apply(&self, change: Change) -> Result<(), Error> {
        self.perform(change).await
    }

    pub async fn apply_all(&self, changes: Changes) -> Result<(), Refusal> {
        self.perform(changes).await
    }

    pub async fn modify_meter(&self, request: MeterMod) -> Result<(), Error> {
        if request.command != MeterCommand::Delete {
            return self.exclusively(|bridge| bridge.tables_mut().modify_meter(request)).await;
        }
        check_meter_id(&request)?;
        self.perform(MeterDeletion(request.meter.id)).await
    }

    pub async fn modify_table(&self, request: TableMod) -> Result<(), Error> {
        self.exclusively(move |bridge| bridge.tables_mut().modify_table(request)).await
    }

    #[inline]
    fn with_bridge<T>(&self, work: impl FnOnce(&mut BridgeMut) -> T) -> Result<T, Error> {
        Ok(work(&mut self.switch.borrow_mut().bridge_mut(self.bridge).ok_or(GONE)?))
    }

    /// Runs `job` at once if it is quick and no earlier job is running or waiting. Otherwise it queues
    /// behind those.
    #[inline]
    async fn perform<J: Job>(&self, job: J) -> Result<J::Output, J::Error> {
        let attempt = |bridge: &mut BridgeMut| match bridge.tables.is_free() {
            true => self.try_quickly(bridge, job),
            false => Err(job),
        };
        let (result, admin_changes) = match self.with_bridge(attempt)? {
            Ok(outcome) => outcome,
            Err(job) => self.in_turn(async |tables| tables.run(job).await).await??,
        };
        if !admin_changes.is_empty() {
            self.set_admin_states(admin_changes).await;
        }
        result
    }

    #[inline]
    fn try_quickly<J: Job>(&self, bridge: &mut BridgeMut, job: J) -> Result<Outcome<J>, J> {
        let (mut tables, ports) = bridge.tables_and_ports();
        let (result, deferred) = tables.try_quickly(job, ports, self.author)?;
        Ok((result, bridge.carry_out(deferred)))
    }

    async fn set_admin_states(&self, changes: Vec<AdminChange>) {
        let setting =
            spawn_blocking(|| Vec::from_iter(changes.into_iter().map(AdminChange::apply)));
        for port in rethrow(setting.await).unwrap_or_default() {
            _ = self.with_bridge(|bridge| bridge.ports_mut().refresh_port(port));
        }
    }

    /// Runs `work` when no transaction is under way.
    pub async fn exclusively<T: 'static>(
        &self,
        work: impl FnOnce(&mut BridgeMut) -> Result<T, Error> + 'static,
    ) -> Result<T, Error> {
        if self.with_bridge(|bridge| bridge.tables.is_free())? {
            return self.with_bridge(work)?;
        }
        self.in_turn(async |tables| tables.with_bridge(work)?).await?
    }

    /// Runs `work` after all that came earlier. It has a task of its own, since the bridge must get
    /// its index back even if the caller goes away.
    async fn in_turn<T: 'static>(
        &self,
        work: impl AsyncFnOnce(&Self) -> T + 'static,
    ) -> Result<T, Error> {
        let (tables, turn) =
            (self.clone(), self.with_bridge(|bridge| Arc::clone(&bridge.tables.turn))?);
        let task = spawn_local(async move {
            let _turn = turn.lock().await;
            while let Ok(Some(upkeep)) =
                tables.with_bridge(|bridge| bridge.tables_mut().take_upkeep())
            {
                _ = tables.with_bridge(|bridge| bridge.tables_mut().tables.is_in_upkeep = true);
                _ = Self { author: None, ..tables.clone() }.run(upkeep).await;
                _ = tables.with_bridge(|bridge| bridge.tables_mut().tables.is_in_upkeep = false);
            }
            let result = work(&tables).await;
            tables.switch.borrow_mut().take_learned();
            result
        });
        rethrow(task.await)
    }

    /// Runs `job` here if it is quick, and otherwise on a blocking thread, and then commits or rolls
    /// back. Call it only from `in_turn`, which keeps the bridge's other jobs out.
    async fn run<J: Job>(&self, job: J) -> Result<Outcome<J>, Error> {
        let job = match self.with_bridge(|bridge| self.try_quickly(bridge, job))? {
            Ok(outcome) => return Ok(outcome),
            Err(job) => job,
        };
        let mut transaction = self.with_bridge(|bridge| {
            let (mut tables, ports) = bridge.tables_and_ports();
            tables.begin_for(&job, ports)
        })??;
        let running = spawn_blocking(move || {
            transaction.may_be_slow = true;
            let result = job.run(&mut transaction);
            (Finished::of(transaction, &result), result)
        });
        let (finished, result) = rethrow(running.await)?;
        let switch = &mut *self.switch.borrow_mut();
        let Some(mut bridge) = switch.bridge_mut(self.bridge) else {
            free_in_background(finished);
            return Err(GONE);
        };
        let deferred = bridge.tables_mut().end(finished, self.author);
        Ok((result, bridge.carry_out(deferred)))
    }
}

fn tables_where(switch: &SharedSwitch, wanted: impl Fn(&Bridge) -> bool) -> Vec<FlowTables> {
    let bridges =
        switch.borrow().bridges().filter(|it| wanted(it)).map(|it| it.id()).collect::<Vec<_>>();
    bridges.into_iter().map(|bridge| FlowTables::new(switch.clone(), bridge)).collect()
}

/// Ends once the tables are as the bridges' settings want them.
pub async fn finish_upkeep(switch: &SharedSwitch) {
    for tables in
        tables_where(switch, |bridge| bridge.tables.upkeep.is_due() || bridge.tables.is_in_upkeep)
    {
        _ = tables.in_turn(async |_| ()).await;
    }
}

/// A bridge that is busy is left for the next time.
pub(crate) async fn expire_rules(switch: &SharedSwitch) {
    let now = switch.borrow().clock().now();
    let is_due = |bridge: &Bridge| {
        bridge.tables.is_free()
            && bridge.tables.index.as_ref().is_some_and(|it| it.due(now).next().is_some())
    };
    for tables in tables_where(switch, is_due) {
        _ = tables.perform(Expiry).await;
    }
}
