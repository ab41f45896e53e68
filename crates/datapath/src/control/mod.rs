//! The control plane's handle on the datapath. No call here waits for a poll-mode thread.

mod assign;
mod balance;
mod hold;
mod inspect;
mod ports;
mod resources;
mod taps;
mod threads;
mod topology;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use conntrack::Conntrack;
use tokio::sync::{mpsc, watch};

pub use balance::{LOAD_PERIOD, QueueView, ThreadView};
pub use inspect::{DropReport, ThreadReport};
pub(crate) use resources::Resources;
pub use topology::Topology;

use crate::cycles::cycles;
use crate::mailbox::Request;
use crate::witness::Tap;
use crate::{Change, Clock, Millis, Port, Settings, Translate, Upcall};
use balance::History;
use ports::{Accounts, OpenPort};
use threads::Thread;

/// How many packets may be on their way to the control plane.
const MAX_UPCALLS: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("core {0} does not exist or is not available to this process")]
    NoSuchCore(usize),
    #[error("cannot start a poll-mode thread on core {0}: {1}")]
    Thread(usize, io::Error),
}

pub struct Datapath<T: Translate> {
    /// In order of core, and never empty.
    threads: Vec<Thread<T>>,
    stopping: Vec<watch::Receiver<()>>,
    ports: BTreeMap<Port, OpenPort<T>>,
    accounts: BTreeMap<Port, Accounts>,
    taps: Vec<Tap>,
    settings: Settings,
    snapshot: T::Snapshot,
    topology: Topology,
    clock: Clock,
    upcalls: mpsc::Sender<Upcall>,
    conntrack: Arc<Conntrack>,
    /// The cycle counter at each sampling of the loads.
    time: History,
    sampled_at: Millis,
    balanced_at: Millis,
    is_held: bool,
}

impl<T: Translate> Datapath<T> {
    /// Starts one thread.
    pub fn new(
        snapshot: T::Snapshot,
        topology: Topology,
        clock: Clock,
    ) -> Result<(Self, mpsc::Receiver<Upcall>), Error> {
        let (upcalls, receiver) = mpsc::channel(MAX_UPCALLS);
        let mut datapath = Self {
            threads: Vec::new(),
            stopping: Vec::new(),
            ports: BTreeMap::new(),
            accounts: BTreeMap::new(),
            taps: Vec::new(),
            settings: Settings::default(),
            snapshot,
            topology,
            clock,
            upcalls,
            conntrack: Arc::default(),
            time: History::starting_at(cycles()),
            sampled_at: 0,
            balanced_at: 0,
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
    pub fn publish(&mut self, snapshot: T::Snapshot, changes: &[Change]) {
        for thread in &self.threads {
            thread.mailbox.tell(|news| {
                news.snapshot = Some(snapshot.clone());
                news.add_changes(changes);
            });
        }
        self.snapshot = snapshot;
    }

    /// For changes to state that is not in the snapshot.
    pub fn invalidate(&self, changes: &[Change]) {
        self.threads
            .iter()
            .for_each(|thread| thread.mailbox.tell(|news| news.add_changes(changes)));
    }

    /// Queues a packet. The caller bounds the queue by [settling](Self::settle) now and then.
    pub fn execute(&self, frame: Vec<u8>, job: T::Job) {
        self.threads[0].mailbox.request(Request::Execute(frame, job));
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
