//! Questions that the threads answer between batches.
//!
//! Each is asked at once; the future only collects the answers, and borrows nothing.

use std::collections::BTreeMap;

use flow::{Key, PackedMatch};
use tokio::sync::oneshot;

use super::Datapath;
use crate::mailbox::Request;
use crate::witness::RECENT_DROPS;
use crate::worker::{Forwarder, Worker};
use crate::{Change, Megaflow, Port, Sighting, ThreadStats, Translate, Verdict};

#[derive(Default)]
pub struct ThreadReport {
    pub core: usize,
    pub node: u32,
    pub stats: ThreadStats,
    pub flows: usize,
    pub masks: usize,
    pub subtables: usize,
    /// The ports that have megaflows.
    pub cached_ports: usize,
}

/// What the threads know of drops, besides the ports' counters.
#[derive(Default)]
pub struct DropReport {
    pub verdicts: BTreeMap<Verdict, u64>,
    /// Each port's last few, the oldest first.
    pub recent: BTreeMap<Port, Vec<Sighting<Key>>>,
}

impl<T: Translate> Datapath<T> {
    fn ask<R: Send + 'static>(
        &self,
        question: fn(&mut Worker<T>) -> R,
    ) -> impl Future<Output = Vec<(usize, R)>> + use<T, R> {
        self.collect(move |worker, answer| _ = answer.send(question(worker)))
    }

    /// For a question whose cost grows with the cache. What `begin` returns is called between batches,
    /// for a slice of the work each time, until it has the answer.
    fn ask_in_slices<R, S>(
        &self,
        begin: fn(&mut Worker<T>) -> S,
    ) -> impl Future<Output = Vec<(usize, R)>> + use<T, R, S>
    where
        R: Send + 'static,
        S: FnMut(&mut Forwarder<T>) -> Option<R> + 'static,
    {
        self.collect(move |worker, answer| {
            let (mut slice, mut answer) = (begin(worker), Some(answer));
            worker.start(Box::new(move |forwarder| {
                slice(forwarder).and_then(|it| Some(answer.take()?.send(it))).is_some()
            }));
        })
    }

    fn collect<R, C>(&self, call: C) -> impl Future<Output = Vec<(usize, R)>> + use<T, R, C>
    where
        R: Send + 'static,
        C: FnOnce(&mut Worker<T>, oneshot::Sender<R>) + Copy + Send + 'static,
    {
        let mut pending = Vec::new();
        for thread in &self.threads {
            let (answer, receiver) = oneshot::channel();
            thread.mailbox.request(Request::Call(Box::new(move |worker| call(worker, answer))));
            pending.push((thread.core, receiver));
        }
        let stopping = self.stopping.clone();
        async move {
            // A thread that is on its way out still has counters to credit and queues to pass on.
            for mut stopped in stopping {
                let _ = stopped.changed().await;
            }
            let mut answers = Vec::new();
            for (core, receiver) in pending {
                answers.extend(receiver.await.ok().map(|answer| (core, answer)));
            }
            answers
        }
    }

    pub(super) fn order(&self, work: fn(&mut Worker<T>)) -> impl Future<Output = ()> + use<T> {
        let done = self.ask(work);
        async move { _ = done.await }
    }

    /// Ends once every thread has done what it was told so far and forwarded all injected frames.
    pub fn settle(&self) -> impl Future<Output = ()> + use<T> {
        self.order(Worker::drain)
    }

    /// Settles, and also credits every packet so far and expires idle megaflows.
    pub fn sync_counters(&self) -> impl Future<Output = ()> + use<T> {
        let done = self.ask_in_slices(|worker| {
            worker.drain();
            let (credit, mut expiry) = (worker.forwarder.flows.next_credit(), None);
            move |Forwarder { flows, .. }: &mut Forwarder<T>| {
                // Only crediting tells which megaflows are in use.
                if expiry.is_none() && flows.credit_until(credit) {
                    expiry = Some(flows.next_expiry());
                }
                flows.expire_until(expiry?).then_some(())
            }
        });
        async move { _ = done.await }
    }

    pub fn drop_report(&self) -> impl Future<Output = DropReport> + use<T> {
        let answers = self.ask_in_slices(|worker| {
            worker.drain();
            let credit = worker.forwarder.flows.next_credit();
            move |Forwarder { flows, ports, .. }: &mut Forwarder<T>| {
                flows.credit_until(credit).then(|| (flows.verdicts.list(), ports.witness.recent()))
            }
        });
        async move {
            let mut report = DropReport::default();
            for (_, (verdicts, recent)) in answers.await {
                for (verdict, packets) in verdicts {
                    *report.verdicts.entry(verdict).or_default() += packets;
                }
                recent
                    .into_iter()
                    .for_each(|it| report.recent.entry(it.port).or_default().push(it));
            }
            for recent in report.recent.values_mut() {
                recent.sort_by_key(|sighting| sighting.time);
                recent.drain(..recent.len().saturating_sub(RECENT_DROPS));
            }
            report
        }
    }

    /// Empties the caches.
    pub fn purge(&self) -> impl Future<Output = ()> + use<T> {
        self.invalidate(&[Change::Everything]);
        self.settle()
    }

    /// The megaflows of each core's thread.
    pub fn megaflows(&self) -> impl Future<Output = Vec<(usize, Vec<Megaflow>)>> + use<T> {
        self.ask_in_slices(|_| {
            let (mut next, mut dump) = (0, Vec::new());
            move |forwarder: &mut Forwarder<T>| {
                forwarder.flows.dump_slice(&mut next, &mut dump).then(|| std::mem::take(&mut dump))
            }
        })
    }

    /// Retires the megaflows with these matches, on one core's thread or on all.
    pub fn retire(&self, core: Option<usize>, matches: &[PackedMatch]) {
        for thread in self.threads.iter().filter(|thread| core.is_none_or(|it| it == thread.core)) {
            let matches = matches.to_vec();
            let work = move |worker: &mut Worker<T>| worker.forwarder.flows.retire_those(&matches);
            thread.mailbox.request(Request::Call(Box::new(work)));
        }
    }

    pub fn reports(&self) -> impl Future<Output = Vec<ThreadReport>> + use<T> {
        let answers = self.ask(|worker| {
            let flows = &worker.forwarder.flows;
            ThreadReport {
                stats: worker.stats(),
                flows: flows.len(),
                masks: flows.cache.store.mask_count(),
                subtables: flows.cache.subtable_counts().sum(),
                cached_ports: flows.cache.subtable_counts().count(),
                ..ThreadReport::default()
            }
        });
        let topology = self.topology.clone();
        let place = move |(core, report)| ThreadReport {
            core,
            node: topology.node(core).unwrap_or(0),
            ..report
        };
        async move { answers.await.into_iter().map(place).collect() }
    }

    /// Clears the statistics of one core's thread, or of all.
    pub fn clear_stats(&self, core: Option<usize>) {
        for thread in
            self.threads.iter().filter(|thread| core.is_none_or(|core| core == thread.core))
        {
            thread.mailbox.request(Request::Call(Box::new(Worker::clear_stats)));
        }
    }
}
