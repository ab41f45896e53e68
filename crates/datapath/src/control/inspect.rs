//! Questions that the threads answer between batches.
//!
//! Each is asked at once; the future only collects the answers, and borrows nothing.

use std::collections::BTreeMap;

use flow::{Key, PackedMatch};
use tokio::sync::oneshot;

use super::Datapath;
use crate::mailbox::Request;
use crate::witness::RECENT_DROPS;
use crate::worker::Worker;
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
        let mut pending = Vec::new();
        for thread in &self.threads {
            let (answer, receiver) = oneshot::channel();
            thread
                .mailbox
                .request(Request::Call(Box::new(move |worker| _ = answer.send(question(worker)))));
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
        self.order(|worker| {
            worker.drain();
            worker.forwarder.flows.credit_all();
            worker.forwarder.flows.expire_all();
        })
    }

    pub fn drop_report(&self) -> impl Future<Output = DropReport> + use<T> {
        let answers = self.ask(|worker| {
            worker.drain();
            let forwarder = &mut worker.forwarder;
            forwarder.flows.credit_all();
            (forwarder.flows.verdicts.list(), forwarder.ports.witness.recent())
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
        self.ask(|worker| worker.forwarder.flows.dump())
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
