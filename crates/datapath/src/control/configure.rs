//! Starting, moving and stopping poll-mode threads, and sending them their settings.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::io;
use std::sync::{Arc, OnceLock};

use futures_channel::oneshot;
use futures_util::future::FutureExt;
use megaflow::Translate;
use nix::sys::prctl;
use nix::unistd::gettid;

use super::assign::Supply;
use super::handle::{Datapath, Error};
use super::threads::Thread;
use crate::forward::Forwarder;
use crate::ports::Ports;
use crate::settings::Settings;
use crate::worker::{Request, Worker, WorkerMailbox, new_epoll, reminder, shorten_slice};

impl<T: Translate> Datapath<T> {
    /// After an error everything runs as before.
    pub fn configure(&mut self, settings: Settings) -> Result<(), Error> {
        let cores = match &settings.cores[..] {
            [] if self.is_autoscaled() && !self.threads.is_empty() => self.cores().collect(),
            [] => vec![self.topology.default_core()],
            cores => cores.to_vec(),
        };
        let started = self.start_threads(&cores)?;
        let method = |settings: &Settings| (settings.assignment, settings.isolate);
        let is_method_new = method(&settings) != method(&self.settings);
        self.settings = settings;
        self.configure_offload();
        self.replace_threads(&cores, started, is_method_new);
        Ok(())
    }

    /// Leaves one thread on each of `cores`, and shares the queues out afresh if that changes any.
    pub(super) fn set_cores(&mut self, cores: &[usize]) -> Result<(), Error> {
        if !self.cores().eq(cores.iter().copied()) {
            let started = self.start_threads(cores)?;
            self.replace_threads(cores, started, false);
        }
        Ok(())
    }

    /// Starts a thread that has no queues yet.
    pub(super) fn add_thread(&mut self, core: usize) -> Result<(), Error> {
        let cores = Vec::from_iter(self.cores().chain([core]));
        let started = self.start_threads(&cores)?;
        self.introduce(&cores, started);
        Ok(())
    }

    /// Stops a thread that has no queues left.
    pub(super) fn remove_thread(&mut self, core: usize) {
        self.introduce(&Vec::from_iter(self.cores().filter(|it| *it != core)), Vec::new());
    }

    /// Moves a thread to a core that has none.
    pub(super) fn repin(&mut self, from: usize, to: usize) -> Result<(), Error> {
        let Some(thread) = self.threads.iter_mut().find(|it| it.core == from) else {
            return Ok(());
        };
        let not_yet = || Error::Move(to, io::Error::other("the thread has not run yet"));
        let id = *thread.id.get().ok_or_else(not_yet)?;
        self.topology.pin(id, to).map_err(|errno| Error::Move(to, errno.into()))?;
        thread.core = to;
        self.threads.sort_by_key(|thread| thread.core);
        let queues = self.ports.values_mut().flat_map(|port| &mut port.queues);
        queues.filter(|queue| queue.core == Some(from)).for_each(|queue| queue.core = Some(to));
        self.threads.call(Some(to), move |_| {
            _ = CString::new(thread_name(to)).map(|name| prctl::set_name(&name));
        });
        tracing::debug!(target: "dpif_netdev", "PMD thread moved from core {from} to core {to}");
        Ok(())
    }

    /// Those that `cores` lack.
    fn start_threads(&mut self, cores: &[usize]) -> Result<Vec<Thread<T>>, Error> {
        let mut started = Vec::<Thread<T>>::new();
        for &core in cores {
            if self.threads.iter().chain(&started).all(|thread| thread.core != core) {
                let staying = self.threads.iter().filter(|thread| cores.contains(&thread.core));
                let taken: Vec<_> = staying.chain(&started).map(|thread| thread.number).collect();
                let number = (0..).find(|number| !taken.contains(number)).unwrap_or(0);
                started.push(self.start_thread(core, number)?);
            }
        }
        Ok(started)
    }

    fn replace_threads(&mut self, cores: &[usize], started: Vec<Thread<T>>, must_rebalance: bool) {
        let has_new = !started.is_empty();
        // These stop when they are dropped, which must come after their queues have moved.
        let leaving = self.introduce(cores, started);
        if has_new || !leaving.is_empty() || must_rebalance {
            self.rebalance();
        }
    }

    /// Makes the `started` threads known to the others, and returns those that are on none of `cores`.
    fn introduce(&mut self, cores: &[usize], started: Vec<Thread<T>>) -> Vec<Thread<T>> {
        let has_new = !started.is_empty();
        let leaving = self.threads.replace(cores, started);
        self.distribute_settings();
        self.distribute_taps();
        for Thread { core, supply: Supply { node, .. }, .. } in &leaving {
            tracing::info!(target: "dpif_netdev", "PMD thread on numa_id: {node}, core id: {core:2} destroyed.");
        }
        if has_new || !leaving.is_empty() {
            self.log_threads();
        }
        leaving
    }

    fn log_threads(&self) {
        let mut nodes = BTreeMap::<u32, usize>::new();
        self.threads.iter().for_each(|thread| *nodes.entry(thread.supply.node).or_default() += 1);
        for (node, count) in nodes {
            tracing::info!(target: "dpif_netdev", "There are {count} pmd threads on numa node {node}");
        }
    }

    fn distribute_settings(&self) {
        self.flow_budget.set_limit(self.settings.flow_limit);
        self.threads.post(|update| update.settings = Some(self.settings.clone()));
    }

    fn start_thread(&mut self, core: usize, number: usize) -> Result<Thread<T>, Error> {
        let node = self.topology.node(core).ok_or(Error::NoSuchCore(core))?;
        let failed = |errno: nix::Error| Error::Thread(core, errno.into());
        let mailbox = Arc::new(WorkerMailbox::new().map_err(failed)?);
        let epoll = new_epoll(mailbox.waker_fd()).map_err(failed)?;
        if self.is_held {
            mailbox.request(Request::Call(Box::new(|worker| worker.is_held = true)));
        }
        let (alive, end) = oneshot::channel();
        let (log, snapshot) = self.log.follow(reminder(&mailbox));
        let (upcalls, clock, budget) =
            (self.upcalls.clone(), self.clock.clone(), Arc::clone(&self.flow_budget));
        let (topology, portless) =
            (self.topology.clone(), self.port_counters.entry(0).or_default().open());
        let (its_mailbox, conntrack) = (Arc::clone(&mailbox), Arc::clone(&self.conntrack));
        let (offload, id) = (self.offload.clone(), Arc::new(OnceLock::new()));
        let its_id = Arc::clone(&id);
        let body = move || {
            // First, so that the caches are allocated on the core's own node.
            if let Err(error) = topology.pin(gettid(), core) {
                tracing::warn!(target: "dpif_netdev", "cannot pin a poll-mode thread to core {core}: {error}");
            }
            its_id.get_or_init(gettid);
            if let Err(error) = shorten_slice() {
                tracing::debug!(target: "dpif_netdev", "cannot ask for a short time slice: {error}");
            }
            let mut forwarder =
                Forwarder::new(T::new(snapshot), Ports::new(portless), upcalls, conntrack, offload);
            forwarder.flows.table.share_limit(budget);
            let counts = Worker::new(core, forwarder, its_mailbox, log, epoll, clock).run();
            _ = alive.send(Arc::new(counts));
        };
        let builder = std::thread::Builder::new().name(thread_name(core)).stack_size(8 << 20);
        builder.spawn(body).map_err(|error| Error::Thread(core, error))?;
        let thread = Thread {
            core,
            number,
            id,
            mailbox,
            supply: Supply { node, ..Supply::default() },
            end: end.shared(),
        };
        for (&number, port) in &self.ports {
            port.connect(&thread, number, self.port_counters.entry(number).or_default());
        }
        tracing::info!(target: "dpif_netdev", "PMD thread on numa_id: {node}, core id: {core:2} created.");
        Ok(thread)
    }
}

fn thread_name(core: usize) -> String {
    format!("pmd-c{core:02}")
}
