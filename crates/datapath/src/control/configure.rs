//! Starting and stopping poll-mode threads, and sending them their settings.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_channel::oneshot;
use futures_util::future::FutureExt;
use megaflow::Translate;

use super::assign::Supply;
use super::handle::{Datapath, Error};
use super::threads::Thread;
use crate::forward::Forwarder;
use crate::ports::Ports;
use crate::settings::Settings;
use crate::worker::{Request, Worker, WorkerMailbox, new_epoll, reminder};

impl<T: Translate> Datapath<T> {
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
        let has_new = !started.is_empty();
        let leaving = self.threads.replace(&cores, started);
        let reshaped = has_new
            || !leaving.is_empty()
            || (settings.assignment, settings.isolate)
                != (self.settings.assignment, self.settings.isolate);
        self.settings = settings;
        self.distribute_settings();
        self.configure_offload();
        self.distribute_taps();
        if reshaped {
            self.log_threads();
            self.rebalance();
        }
        Ok(())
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
        let offload = self.offload.clone();
        let body = move || {
            // First, so that the caches are allocated on the core's own node.
            if let Err(error) = topology.pin(core) {
                tracing::warn!(target: "dpif_netdev", "cannot pin a poll-mode thread to core {core}: {error}");
            }
            let mut forwarder =
                Forwarder::new(T::new(snapshot), Ports::new(portless), upcalls, conntrack, offload);
            forwarder.flows.table.share_limit(budget);
            Worker::new(forwarder, its_mailbox, log, epoll, clock).run();
            drop(alive);
        };
        let builder =
            std::thread::Builder::new().name(format!("pmd-c{core:02}")).stack_size(8 << 20);
        builder.spawn(body).map_err(|error| Error::Thread(core, error))?;
        let thread = Thread {
            core,
            number,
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
