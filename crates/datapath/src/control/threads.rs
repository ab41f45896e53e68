//! Starting and stopping poll-mode threads, and telling them their settings.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::watch;

use super::assign::Supply;
use super::{Datapath, Error};
use crate::mailbox::{Mailbox, Request};
use crate::worker::{Forwarder, Ports, Worker, new_epoll};
use crate::{MAX_FLOWS_PER_THREAD, Settings, Translate};

pub(super) struct Thread<T: Translate> {
    pub core: usize,
    /// Small and unique among the threads; picks the transmit queues.
    pub number: usize,
    pub mailbox: Arc<Mailbox<T>>,
    pub supply: Supply,
    /// Closes when the thread has ended.
    pub running: watch::Receiver<()>,
}

impl<T: Translate> Drop for Thread<T> {
    fn drop(&mut self) {
        self.mailbox.request(Request::Stop);
    }
}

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
            port.connect(&thread, number, self.accounts.entry(number).or_default());
        }
        tracing::info!(target: "dpif_netdev", "PMD thread on numa_id: {node}, core id: {core:2} created.");
        Ok(thread)
    }
}
