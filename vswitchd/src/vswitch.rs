//! Keeps the switch as the database says, and the database's status as the switch is.
//!
//! Every event ends the same way: [`crate::reconcile`] makes a plan, [`crate::apply`] runs it, and
//! [`crate::status`] writes what has changed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use netdev::{Dummy, LinkEvent};
use ovsdb::{Changes, Client};

use crate::apply::Applier;
use crate::coverage::RECONFIGURED;
use crate::options::Dummies;
use crate::reconcile::{Scope, Wanted, plan};
use crate::running::{Retry, StaleStatus};
use crate::status::{self, StatisticsTimer};
use crate::updates::{Update, UpdateQueue};

pub struct Vswitch {
    pub database: Client,
    pub applier: Applier,
    pub statistics: StatisticsTimer,
    pub updates: Arc<UpdateQueue>,
    pub dummies: Dummies,
}

impl Vswitch {
    /// Applies a change that the database has committed. Writes `cur_cfg` only after `settle`, when the
    /// poll-mode threads have the new configuration.
    pub async fn follow_database(&mut self, changes: Changes) {
        self.reconcile(self.read(Scope::of(&changes, self.database.replica()))).await;
        let Applier { switch, interfaces, .. } = &self.applier;
        switch::follow_host(switch).await;
        switch::settle(switch).await;
        // Scripts delete a dummy's capture, and expect a new one after any change.
        if self.dummies != Dummies::Off {
            let dummies = interfaces.devices.iter().filter_map(|(_, device)| Dummy::of(device));
            dummies.for_each(Dummy::renew_captures);
        }
        status::acknowledge(&mut self.database, &switch.borrow(), self.dummies);
    }

    pub fn read(&self, scope: Scope) -> Wanted {
        let run_dir = runtime::dirs::run();
        let wanted = Wanted::read(scope, self.database.replica(), self.dummies, &run_dir);
        Wanted { is_standing_by: self.database.is_standing_by(), ..wanted }
    }

    /// Makes the switch as `wanted`, and does whatever work is pending.
    pub async fn reconcile(&mut self, wanted: Wanted) {
        if !wanted.is_empty() {
            RECONFIGURED.add(1);
        }
        let steps = plan(wanted, &self.applier.running);
        self.applier.run(steps, &self.database).await;
        if let Some(interval) = self.applier.global.statistics_interval {
            self.statistics.set_interval(interval);
        }
        status::write_stale(&mut self.database, &mut self.applier);
    }

    /// Sees to the bridges and the status after ports have been changed without a plan.
    pub async fn finish_port_changes(&mut self) {
        self.applier.configure_bridges(&self.database).await;
        status::write_stale(&mut self.database, &mut self.applier);
    }

    /// Follows the kernel's devices as they come, go and change.
    pub async fn follow_links(&mut self, events: Vec<LinkEvent>) {
        self.applier.interfaces.follow_link_events(&mut self.applier.running, events).await;
        self.reconcile(Wanted::default()).await;
    }

    /// Follows what devices, controllers and link protocols have posted.
    pub async fn follow_updates(&mut self) {
        let Applier { running, interfaces, .. } = &mut self.applier;
        let mut devices = BTreeSet::new();
        for update in self.updates.take() {
            let stale = &mut running.pending.status;
            match update {
                Update::Link(name) => interfaces.links(running).refresh(&name),
                Update::Device(name) => devices.insert(name),
                Update::Protocols(name) => stale.insert(StaleStatus::Protocols(name)),
                Update::Controllers(name) => stale.insert(StaleStatus::Controllers(name)),
                Update::Metrics => stale.insert(StaleStatus::Host),
            };
        }
        running.pending.interfaces.extend(devices.iter().cloned());
        interfaces.check(running, devices).await;
        self.reconcile(Wanted::default()).await;
    }

    /// Tries again what has failed for a passing reason, and is due.
    pub async fn retry(&mut self) {
        let Applier { running, interfaces, .. } = &mut self.applier;
        let (mut scope, mut devices) = (Scope::default(), BTreeSet::new());
        for retry in running.pending.retries.take_due(Instant::now()) {
            match retry {
                Retry::Bridge(name) if running.refusals.contains_key(&name) => {
                    scope.bridges.insert(name);
                }
                Retry::Interface(name) if !running.withdrawn.contains(&name) => {
                    devices.insert(name);
                }
                // Running any plan tidies the shields.
                Retry::Bridge(_) | Retry::Interface(_) | Retry::Shield => {}
            }
        }
        running.pending.interfaces.extend(devices.iter().cloned());
        interfaces.check(running, devices).await;
        self.reconcile(self.read(scope)).await;
        self.applier.running.pending.retries.forget_tried();
    }

    /// Writes the next slice of the statistics, if they are due.
    pub fn write_statistics(&mut self) {
        if self.statistics.write_slice(&mut self.database, &mut self.applier) {
            self.applier.refresh_in_band();
        }
    }
}
