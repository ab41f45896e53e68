//! The control plane's handle on the datapath. No call here waits for a poll-mode thread.

mod assign;
mod balance;
mod hold;
mod inspect;
mod resources;
mod taps;
mod topology;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use conntrack::Conntrack;
use netdev::Netdev;
use packet::DropReason;
use tokio::sync::{mpsc, watch};

pub use balance::{LOAD_PERIOD, QueueView, ThreadView};
pub use inspect::{DropReport, ThreadReport};
pub(crate) use resources::Resources;
pub use topology::Topology;

use crate::clock::cycles;
use crate::counters::PortCounters;
use crate::mailbox::{Mailbox, Request};
use crate::qos::{QosReport, nanoseconds};
use crate::queue::RxQueue;
use crate::witness::Tap;
use crate::worker::{Forwarder, Outlet, Ports, Worker, new_epoll};
use crate::{
    Change, Clock, MAX_FLOWS_PER_THREAD, Millis, Port, PortSettings, PortStats, Settings, Stage,
    Translate,
};
use assign::Supply;
use balance::{History, Queue};

/// How many packets may be on their way to the control plane.
const MAX_UPCALLS: usize = 4096;

/// A packet for the control plane, with the bytes of the action that sent it.
pub struct Upcall {
    pub frame: Vec<u8>,
    pub cookie: Arc<[u8]>,
    /// Where it came in.
    pub port: Port,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("core {0} does not exist or is not available to this process")]
    NoSuchCore(usize),
    #[error("cannot start a poll-mode thread on core {0}: {1}")]
    Thread(usize, io::Error),
}

struct Thread<T: Translate> {
    core: usize,
    /// Small and unique among the threads; picks the transmit queues.
    number: usize,
    mailbox: Arc<Mailbox<T>>,
    supply: Supply,
    /// Closes when the thread has ended.
    running: watch::Receiver<()>,
}

impl<T: Translate> Drop for Thread<T> {
    fn drop(&mut self) {
        self.mailbox.request(Request::Stop);
    }
}

struct OpenPort<T: Translate> {
    device: Arc<dyn Netdev>,
    settings: PortSettings,
    resources: Resources,
    queues: Vec<Queue<T>>,
}

/// Every thread's counters for a port.
#[derive(Default)]
struct Accounts {
    open: Vec<Arc<PortCounters>>,
    closed: PortStats,
}

impl Accounts {
    fn open(&mut self) -> Arc<PortCounters> {
        for counters in self.open.extract_if(.., |counters| Arc::get_mut(counters).is_some()) {
            counters.add_to(&mut self.closed);
        }
        let counters = Arc::default();
        self.open.push(Arc::clone(&counters));
        counters
    }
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

    /// Counts packets from a port that were dropped while they waited for something.
    pub fn count_drops(&mut self, number: Port, reason: DropReason, packets: u64) {
        let number = if self.ports.contains_key(&number) { number } else { 0 };
        self.accounts.entry(number).or_default().open().count_drops(
            Stage::Forward,
            reason,
            packets,
        );
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// After an error everything runs as before.
    pub fn configure(&mut self, settings: Settings) -> Result<(), Error> {
        let cores = if settings.cores.is_empty() {
            vec![self.topology.default_core()]
        } else {
            settings.cores.clone()
        };
        let mut started = Vec::<Thread<T>>::new();
        for &core in &cores {
            if self.threads.iter().chain(&started).all(|thread| thread.core != core) {
                let staying = self
                    .threads
                    .iter()
                    .filter(|thread| cores.contains(&thread.core))
                    .chain(&started);
                let taken: Vec<_> = staying.map(|thread| thread.number).collect();
                started.push(self.start_thread(
                    core,
                    (0..).find(|number| !taken.contains(number)).unwrap_or(0),
                )?);
            }
        }
        let leaving: Vec<_> =
            self.threads.extract_if(.., |thread| !cores.contains(&thread.core)).collect();
        let reshaped = !leaving.is_empty()
            || !started.is_empty()
            || (settings.assignment, settings.isolate)
                != (self.settings.assignment, self.settings.isolate);
        self.threads.extend(started);
        self.threads.sort_by_key(|thread| thread.core);
        self.settings = settings;
        self.brief_threads();
        self.distribute_taps();
        // A thread that is leaving may yet learn something that its successor must hear of.
        for thread in self.threads.iter().chain(&leaving) {
            let others = self.threads.iter().filter(|other| other.core != thread.core);
            thread.mailbox.set_peers(others.map(|other| Arc::downgrade(&other.mailbox)).collect());
        }
        if reshaped {
            self.announce_threads();
            self.rebalance();
        }
        self.stopping.retain(|running| running.has_changed().is_ok());
        self.stopping.extend(leaving.iter().map(|thread| thread.running.clone()));
        Ok(())
    }

    fn announce_threads(&self) {
        let mut nodes = BTreeMap::<u32, usize>::new();
        self.threads.iter().for_each(|thread| *nodes.entry(thread.supply.node).or_default() += 1);
        for (node, count) in nodes {
            tracing::info!(target: "dpif_netdev", "There are {count} pmd threads on numa node {node}");
        }
    }

    fn brief_threads(&self) {
        let count = self.threads.len();
        for (index, thread) in self.threads.iter().enumerate() {
            let share = self.settings.flow_limit / count
                + usize::from(index < self.settings.flow_limit % count);
            let settings =
                Settings { flow_limit: share.min(MAX_FLOWS_PER_THREAD), ..self.settings.clone() };
            thread.mailbox.tell(|news| news.settings = Some(settings));
        }
    }

    fn start_thread(&mut self, core: usize, number: usize) -> Result<Thread<T>, Error> {
        let node = self.topology.node(core).ok_or(Error::NoSuchCore(core))?;
        let failed = |errno: nix::Error| Error::Thread(core, errno.into());
        let mailbox = Arc::new(Mailbox::new().map_err(failed)?);
        let epoll = new_epoll(&mailbox).map_err(failed)?;
        if self.is_held {
            mailbox.request(Request::Call(Box::new(|worker| worker.is_held = true)));
        }
        let (alive, running) = watch::channel(());
        let (snapshot, upcalls, clock) =
            (self.snapshot.clone(), self.upcalls.clone(), self.clock.clone());
        let (topology, nowhere) =
            (self.topology.clone(), self.accounts.entry(0).or_default().open());
        let (its_mailbox, conntrack) = (Arc::clone(&mailbox), Arc::clone(&self.conntrack));
        let body = move || {
            // First, so that the caches are allocated on the core's own node.
            if let Err(error) = topology.pin(core) {
                tracing::warn!(target: "dpif_netdev", "cannot pin a poll-mode thread to core {core}: {error}");
            }
            let forwarder =
                Forwarder::new(T::new(snapshot), Ports::new(nowhere), upcalls, conntrack);
            Worker::new(forwarder, its_mailbox, epoll, clock).run();
            drop(alive);
        };
        let builder =
            std::thread::Builder::new().name(format!("pmd-c{core:02}")).stack_size(8 << 20);
        builder.spawn(body).map_err(|error| Error::Thread(core, error))?;
        let thread =
            Thread { core, number, mailbox, supply: Supply { node, ..Supply::default() }, running };
        for (&number, port) in &self.ports {
            connect(&thread, number, port, self.accounts.entry(number).or_default());
        }
        tracing::info!(target: "dpif_netdev", "PMD thread on numa_id: {node}, core id: {core:2} created.");
        Ok(thread)
    }

    /// Adds a port, or changes its device, queues or settings. Its counters carry on. A new device can be
    /// sent to at once, and is read from [`Self::start_receiving`] on.
    pub fn set_port(&mut self, number: Port, device: Arc<dyn Netdev>, settings: PortSettings) {
        let is_same = |port: &OpenPort<T>| {
            Arc::ptr_eq(&port.device, &device) && port.queues.len() == device.rx_queues()
        };
        let repinned = match self.ports.get(&number).filter(|port| is_same(port)) {
            Some(port) if port.settings == settings => return,
            Some(port) => Some(port.settings.affinity != settings.affinity),
            None => None,
        };
        let (mut resources, old) = self
            .ports
            .get(&number)
            .map(|port| (port.resources.clone(), port.settings.clone()))
            .unwrap_or_default();
        if repinned.is_none() || old.private_memory != settings.private_memory {
            resources.claim_buffers(&*device, &settings);
        }
        let lost = resources.limit(&*device, &old, &settings);
        if lost > 0 {
            let counters = self.accounts.entry(number).or_default().open();
            counters.count_drops(Stage::Transmit, DropReason::ShaperFull, lost as u64);
        }
        match self.ports.get_mut(&number).filter(|_| repinned.is_some()) {
            Some(port) => (port.settings, port.resources) = (settings, resources),
            None => {
                self.close(number);
                let queues = (0..device.rx_queues())
                    .map(|index| Queue::new(RxQueue::new(number, device.receiver(index))));
                self.ports.insert(
                    number,
                    OpenPort { queues: queues.collect(), device, settings, resources },
                );
            }
        }
        for thread in &self.threads {
            connect(thread, number, &self.ports[&number], self.accounts.entry(number).or_default());
        }
        if repinned == Some(true) {
            self.rebalance();
        }
    }

    /// The threads have let go of the device once they have [settled](Self::settle).
    pub fn remove_port(&mut self, number: Port) {
        let egress = self.ports.get(&number).and_then(|port| port.resources.egress.as_ref());
        if let Some(waiting @ 1..) = egress.map(|egress| egress.lock().discard()) {
            let counters = self.accounts.entry(0).or_default().open();
            counters.count_drops(Stage::Transmit, DropReason::NoSuchPort, waiting as u64);
        }
        self.close(number);
        self.untap(number);
        self.accounts.remove(&number);
        for thread in &self.threads {
            thread.mailbox.tell(|news| news.ports.push((number, None)));
        }
    }

    fn close(&mut self, number: Port) {
        let Some(port) = self.ports.remove(&number) else { return };
        for queue in &port.queues {
            queue.shared.assign(None);
            if let Some(thread) =
                self.threads.iter_mut().find(|thread| Some(thread.core) == queue.core)
            {
                thread.supply.queues -= 1;
                thread.supply.majors -= usize::from(port.device.is_poll_mode());
            }
        }
        if !port.settings.affinity.is_empty() {
            self.rebalance();
        }
    }

    /// Port zero has the packets of the control plane, and of ports that have gone.
    pub fn port_stats(&self, number: Port) -> PortStats {
        let Some(accounts) = self.accounts.get(&number) else { return PortStats::default() };
        let mut total = accounts.closed.clone();
        accounts.open.iter().for_each(|counters| counters.add_to(&mut total));
        if let Some(crossings) = self.ports.get(&number).and_then(|port| port.device.crossings()) {
            for (total, crossings) in [&mut total.rx, &mut total.tx].into_iter().zip(crossings) {
                let [packets, bytes] = crossings.get();
                *total += crate::Counts { packets, bytes };
            }
        }
        total
    }

    /// The limits and queues of a port that has QoS.
    pub fn qos(&self, number: Port) -> Option<QosReport> {
        Some(self.ports.get(&number)?.resources.egress.as_ref()?.lock().report(nanoseconds()))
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

fn connect<T: Translate>(
    thread: &Thread<T>,
    number: Port,
    port: &OpenPort<T>,
    accounts: &mut Accounts,
) {
    let outlet = Box::new(Outlet::new(
        number,
        &*port.device,
        &port.settings,
        port.resources.clone(),
        thread.number,
        accounts.open(),
    ));
    thread.mailbox.tell(|news| news.ports.push((number, Some(outlet))));
}
