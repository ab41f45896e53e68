//! Questions that the threads answer between batches.
//!
//! Each is asked at once; the future only collects the answers, and borrows nothing.

use flow::PackedMatch;
use megaflow::{Change, Megaflow, SLICE, Translate};

use super::handle::Datapath;
use crate::counters::{Lookups, ThreadStats};
use crate::drop_monitor::DropReport;
use crate::forward::Forwarder;
use crate::worker::Worker;

#[derive(Default)]
pub struct ThreadReport {
    pub core: usize,
    pub node: u32,
    pub stats: ThreadStats,
    pub flows: usize,
    /// The entries of the connection cache.
    pub connections: usize,
    pub masks: usize,
    pub subtables: usize,
    /// The ports that have megaflows.
    pub cached_ports: usize,
}

impl<T: Translate> Datapath<T> {
    /// Ends once every thread has done what it was asked so far and forwarded all injected frames.
    pub fn settle(&self) -> impl Future<Output = ()> + use<T> {
        self.threads.broadcast(Worker::drain)
    }

    /// Settles, and also pushes the statistics of every packet so far and expires idle megaflows.
    pub fn sync_counters(&self) -> impl Future<Output = ()> + use<T> {
        self.offload.sync_counters();
        let done = self.threads.ask_in_slices(|worker| {
            worker.drain();
            let (stats, mut expiry) = (worker.sweeps.stats.next_round(), None);
            move |Worker { forwarder, sweeps, .. }: &mut Worker<T>| {
                let (table, now) = (&mut forwarder.flows.table, forwarder.now);
                // Expiry comes second, since pushing statistics is what marks a flow as used.
                if expiry.is_none() && sweeps.stats.advance_to(stats, table, now) {
                    expiry = Some(sweeps.expiry.next_round());
                }
                sweeps.expiry.advance_to(expiry?, table, now).then_some(())
            }
        });
        async move { _ = done.await }
    }

    pub fn drop_report(&self) -> impl Future<Output = DropReport> + use<T> {
        let answers = self.threads.ask_in_slices(|worker| {
            worker.drain();
            let round = worker.sweeps.stats.next_round();
            move |worker: &mut Worker<T>| {
                let Forwarder { flows, now, .. } = &mut worker.forwarder;
                let is_done = worker.sweeps.stats.advance_to(round, &mut flows.table, *now);
                is_done.then(|| worker.drop_report())
            }
        });
        let (offloaded, retired) = (self.offload.rule_drops(), self.threads.retired.clone());
        async move {
            let mut report =
                DropReport { rule_drops: offloaded.into_iter().collect(), ..DropReport::default() };
            answers.await.iter().for_each(|(_, answer)| report.add(answer));
            report.add(&retired.counts().await.drops);
            report
        }
    }

    /// Those of all threads, the ones that have stopped included.
    pub fn lookups(&self) -> impl Future<Output = Lookups> + use<T> {
        let answers = self.threads.ask(|worker| worker.forwarder.flows.stats.lookups());
        let retired = self.threads.retired.clone();
        async move {
            let mut total = retired.counts().await.lookups;
            answers.await.into_iter().for_each(|(_, lookups)| total += lookups);
            total
        }
    }

    /// Empties the caches.
    pub fn purge(&self) -> impl Future<Output = ()> + use<T> {
        self.invalidate(&[Change::Everything]);
        self.settle()
    }

    /// The megaflows of each core's thread.
    pub fn megaflows(&self) -> impl Future<Output = Vec<(usize, Vec<Megaflow>)>> + use<T> {
        self.threads.ask_in_slices(|_| {
            let (mut next, mut dump) = (0, Vec::new());
            move |Worker { forwarder, .. }: &mut Worker<T>| {
                let end = forwarder.flows.table.slots().end;
                let slots = next..end.min(next + SLICE as u32);
                next = slots.end;
                forwarder.flows.table.dump(slots, forwarder.now, &mut dump);
                (next == end).then(|| std::mem::take(&mut dump))
            }
        })
    }

    /// Deletes the megaflows with these matches, on one core's thread or on all, and in the kernel.
    pub fn delete_flows(&self, core: Option<usize>, matches: &[PackedMatch]) {
        self.offload.delete_flows(matches);
        let matches = matches.to_vec();
        self.threads.call(core, move |Worker { forwarder, .. }| {
            forwarder.flows.table.delete_matching(&matches);
            forwarder.flows.table.free_deleted(forwarder.now);
        });
    }

    pub fn reports(&self) -> impl Future<Output = Vec<ThreadReport>> + use<T> {
        let answers = self.threads.ask(|worker| {
            let table = &worker.forwarder.flows.table;
            let mut report = ThreadReport {
                stats: worker.stats(),
                flows: table.len(),
                connections: worker.forwarder.flows.connections.len(),
                ..ThreadReport::default()
            };
            if let Some(cache) = table.backend.cache() {
                report.masks = cache.mask_count();
                report.subtables = cache.subtable_counts().sum();
                report.cached_ports = cache.subtable_counts().count();
            }
            report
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
        self.threads.call(core, Worker::clear_stats);
    }
}
