//! With no cores named, the threads follow the load: they start, move to free cores and stop.

mod plan;
#[cfg(test)]
mod tests;
mod usage;

use std::collections::BTreeMap;
use std::time::Duration;

use megaflow::Translate;

use super::handle::Datapath;
use super::threads::Thread;
use crate::cycles::{cycles, cycles_per_microsecond};
use plan::{CoreLoad, Loads, Planner, QueueLoad, Step};
use usage::{CoreTimes, max_threads};

/// The kernel counts a core's time in hundredths of a second, so a shorter time says too little.
const MIN_INTERVAL_MICROS: u64 = 300_000;

#[derive(Default)]
pub(super) struct Autoscaler {
    planner: Planner,
    last: Option<Reading>,
}

/// The growing counts from which loads are worked out. Each queue keeps its own.
struct Reading {
    cycles: u64,
    cores: BTreeMap<usize, CoreTimes>,
    /// The processor time of each core's thread.
    threads: BTreeMap<usize, Duration>,
}

impl<T: Translate> Datapath<T> {
    /// Whether threads and queues are placed by load. Pinning a queue names a core too, so it keeps
    /// the one thread where it starts.
    pub(super) fn is_autoscaled(&self) -> bool {
        self.settings.cores.is_empty()
            && self.ports.values().all(|port| port.settings.affinity.is_empty())
    }

    /// Measures the loads since the last call, and acts on them.
    pub(super) fn autoscale(&mut self) {
        if !self.is_autoscaled() || self.is_held || !self.topology.is_real() {
            self.autoscaler = Autoscaler::default();
            return;
        }
        let Some(loads) = self.measure() else { return };
        let steps = self.autoscaler.planner.plan(loads);
        if !steps.is_empty() {
            self.carry_out(&steps);
            // The threads that have started or moved are measured from here.
            self.autoscaler.last = None;
            self.measure();
        }
    }

    fn measure(&mut self) -> Option<Loads> {
        let age = |last: &Reading| cycles().saturating_sub(last.cycles) / cycles_per_microsecond();
        if self.autoscaler.last.as_ref().is_some_and(|last| age(last) < MIN_INTERVAL_MICROS) {
            return None;
        }
        let cpu_time = |thread: &Thread<T>| (thread.core, thread.cpu_time().unwrap_or_default());
        let threads = self.threads.iter().map(cpu_time).collect();
        let now = Reading { cycles: cycles(), cores: usage::core_times()?, threads };
        let then = self.autoscaler.last.take();
        let elapsed = then.as_ref().map_or(u64::MAX, |then| now.cycles.saturating_sub(then.cycles));
        let mut queues = Vec::new();
        for port in self.ports.values_mut() {
            for queue in &mut port.queues {
                let load = queue.take_growth() as f32 / elapsed as f32;
                // Only a queue with load is worth the question.
                let node = (load > 0.0).then(|| port.device.numa_node()).flatten();
                queues.extend(queue.core.map(|core| QueueLoad { core, node, load }));
            }
        }
        let now = self.autoscaler.last.insert(now);
        let then = then?;
        let core_load = |core: usize| {
            let (after, before) = (now.cores.get(&core)?, then.cores.get(&core)?);
            let total = after.total.saturating_sub(before.total).max(Duration::from_millis(1));
            let time = |reading: &Reading| reading.threads.get(&core).copied().unwrap_or_default();
            let own = time(now).saturating_sub(time(&then));
            let others = after.programs.saturating_sub(before.programs).saturating_sub(own);
            let load = CoreLoad {
                node: self.topology.node(core)?,
                physical: self.topology.physical_core(core)?,
                idle: after.idle.saturating_sub(before.idle).div_duration_f32(total),
                others: others.div_duration_f32(total),
            };
            Some((core, load))
        };
        let cores = self.topology.own_cores().into_iter().filter_map(core_load).collect();
        let threads = Vec::from_iter(self.threads.iter().map(|thread| thread.core));
        // Reading the quota takes a few files, which an idle switch with one thread is spared.
        let is_idle = threads.len() == 1 && queues.iter().map(|it| it.load).sum::<f32>() < 0.1;
        Some(Loads { cores, threads, queues, max_threads: if is_idle { 1 } else { max_threads() } })
    }

    /// After a step that fails the rest is left to the next plan, as it may depend on that step.
    fn carry_out(&mut self, steps: &[Step]) {
        let queues = self.ports.iter().flat_map(|(&number, port)| {
            let assigned = port.queues.iter().enumerate().filter(|it| it.1.core.is_some());
            assigned.map(move |(index, _)| (number, index))
        });
        let queues = Vec::from_iter(queues);
        let done = steps.iter().try_for_each(|&step| match step {
            Step::Start(core) => self.add_thread(core),
            Step::Stop(core) => {
                self.remove_thread(core);
                Ok(())
            }
            Step::Repin { from, to } => self.repin(from, to),
            Step::Assign { queue, core } => {
                self.move_queue(queues[queue], core);
                Ok(())
            }
        });
        if let Err(error) = done {
            tracing::warn!(target: "dpif_netdev", "{error}");
        }
        self.recount_supplies();
    }
}
