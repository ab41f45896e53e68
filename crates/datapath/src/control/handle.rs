//! The handle's state, and publishing snapshots through it.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use conntrack::Conntrack;
use megaflow::{Change, Clock, FlowBudget, Port, Translate};
use offload::Offload;

use super::autoscale::Autoscaler;
use super::cleared_drops::ClearedDrops;
use super::inject::{Route, new_routes};
use super::load::{History, LoadTimes};
use super::open_port::{CounterSets, OpenPort};
use super::threads::Threads;
use super::topology::Topology;
use crate::change_log::ChangeLog;
use crate::cycles::cycles;
use crate::drop_monitor::Tap;
use crate::settings::Settings;
use crate::upcalls::{UpcallReceiver, UpcallSender, upcall_queue};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("core {0} does not exist or is not available to this process")]
    NoSuchCore(usize),
    #[error("cannot start a poll-mode thread on core {0}: {1}")]
    Thread(usize, io::Error),
    #[error("cannot move a poll-mode thread to core {0}: {1}")]
    Move(usize, io::Error),
}

pub struct Datapath<T: Translate> {
    /// Never empty.
    pub(super) threads: Threads<T>,
    pub(super) ports: BTreeMap<Port, OpenPort>,
    pub(super) port_counters: BTreeMap<Port, CounterSets>,
    pub(super) cleared_drops: BTreeMap<Port, ClearedDrops>,
    pub(super) loads: LoadTimes,
    pub(super) autoscaler: Autoscaler,
    pub(super) topology: Topology,
    pub(super) routes: Vec<Route<T>>,
    // The rest is what a thread is given when it starts.
    pub(super) settings: Settings,
    pub(super) snapshot: T::Snapshot,
    pub(super) log: Arc<ChangeLog<T::Snapshot, Change>>,
    pub(super) flow_budget: Arc<FlowBudget>,
    pub(super) taps: Vec<Tap>,
    pub(super) is_held: bool,
    pub(super) clock: Clock,
    pub(super) upcalls: UpcallSender,
    pub(super) conntrack: Arc<Conntrack>,
    pub(super) offload: Offload<T>,
}

impl<T: Translate> Datapath<T> {
    /// Starts one thread.
    pub fn new(
        snapshot: T::Snapshot,
        topology: Topology,
        clock: Clock,
    ) -> Result<(Self, UpcallReceiver), Error> {
        let (upcalls, receiver) = upcall_queue();
        let mut datapath = Self {
            threads: Threads::new(),
            ports: BTreeMap::new(),
            port_counters: BTreeMap::new(),
            cleared_drops: BTreeMap::new(),
            taps: Vec::new(),
            settings: Settings::default(),
            routes: new_routes(),
            log: ChangeLog::new(snapshot.clone()),
            flow_budget: Arc::default(),
            snapshot,
            topology,
            clock,
            upcalls,
            conntrack: Arc::default(),
            offload: Offload::default(),
            loads: LoadTimes {
                cycles: History::starting_at(cycles()),
                sampled_at: 0,
                balanced_at: 0,
            },
            autoscaler: Autoscaler::default(),
            is_held: false,
        };
        datapath.configure(Settings::default())?;
        Ok((datapath, receiver))
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn conntrack(&self) -> &Arc<Conntrack> {
        &self.conntrack
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// No packet that arrives after this returns meets an older snapshot, or a megaflow that
    /// `changes` affect.
    ///
    /// The kernel's flows go first. Their packets then meet the old snapshot on the threads for a
    /// moment, but no packet meets the old rules after another has met the new.
    pub fn publish(&mut self, snapshot: T::Snapshot, changes: &[Change]) {
        self.offload.invalidate(Some(&snapshot), changes);
        self.log.append(Some(snapshot.clone()), changes);
        self.snapshot = snapshot;
    }

    /// For changes to state that is not in the snapshot.
    pub fn invalidate(&self, changes: &[Change]) {
        self.offload.invalidate(None, changes);
        self.log.append(None, changes);
    }

    /// Publishing wakes no thread. Call this now and then, so that those that sleep let go of old snapshots.
    pub fn remind_threads(&self) {
        self.log.remind();
    }
}

impl<T: Translate> Drop for Datapath<T> {
    fn drop(&mut self) {
        self.ports
            .values()
            .flat_map(|port| &port.queues)
            .for_each(|queue| queue.shared.assign(None));
    }
}
