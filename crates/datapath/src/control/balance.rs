//! Measures the queues' loads and moves queues between threads.

use std::collections::BTreeMap;
use std::time::Duration;

use megaflow::{Millis, Port, Translate};

use super::assign::{self, Demand, Supply};
use super::handle::Datapath;
use super::load::SAMPLE_INTERVAL;
use super::open_port::{OpenPort, Queue};
use super::threads::Thread;
use crate::cycles::cycles;

pub struct ThreadView {
    pub core: usize,
    pub node: u32,
    pub isolated: bool,
    pub queues: Vec<QueueView>,
}

pub struct QueueView {
    pub port: String,
    pub index: usize,
    /// Its port is of a type that mostly carries little, and is not pinned.
    pub minor: bool,
    /// The percentage of the time that its thread spent on it.
    pub usage: u64,
}

impl<T: Translate> Datapath<T> {
    /// The cores that have threads, in order.
    pub fn cores(&self) -> impl Iterator<Item = usize> {
        self.threads.iter().map(|thread| thread.core)
    }

    /// With the loads of about the last `period`, which is at most [`LOAD_PERIOD`](crate::LOAD_PERIOD).
    pub fn threads(&self, period: Duration) -> Vec<ThreadView> {
        let samples = (period.as_millis() as Millis).div_ceil(SAMPLE_INTERVAL) as usize;
        let time = self.loads.cycles.growth_over(samples, cycles()).max(1);
        let view = |thread: &Thread<T>| {
            let queues = self.ports.values().flat_map(|port| {
                let ours = port
                    .queues
                    .iter()
                    .enumerate()
                    .filter(|(_, queue)| queue.core == Some(thread.core));
                ours.map(|(index, queue)| QueueView {
                    port: port.device.name().to_owned(),
                    index,
                    minor: !port.device.is_poll_mode() && port.settings.affinity.is_empty(),
                    usage: 100 * queue.history.growth_over(samples, queue.shared.cycles.get())
                        / time,
                })
            });
            let mut queues: Vec<_> = queues.collect();
            queues.sort_by(|a, b| (&a.port, a.index).cmp(&(&b.port, b.index)));
            ThreadView {
                core: thread.core,
                node: thread.supply.node,
                isolated: thread.supply.isolated,
                queues,
            }
        };
        self.threads.iter().map(view).collect()
    }

    fn demands<'a>(&'a self, port: &'a OpenPort) -> impl Iterator<Item = Demand> + 'a {
        port.queues.iter().enumerate().map(|(index, queue)| {
            let core = port.settings.affinity.iter().rfind(|pin| pin.0 == index).map(|pin| pin.1);
            let pinned =
                core.and_then(|core| self.threads.iter().position(|thread| thread.core == core));
            Demand {
                load: queue.load(),
                node: port.device.numa_node(),
                pinned,
                minor: !port.device.is_poll_mode(),
            }
        })
    }

    fn plan(&self) -> (Vec<usize>, Vec<Supply>) {
        let demands: Vec<_> = self.ports.values().flat_map(|port| self.demands(port)).collect();
        let mut supplies: Vec<_> = self
            .threads
            .iter()
            .map(|thread| Supply { node: thread.supply.node, ..Supply::default() })
            .collect();
        (
            assign::assign(
                &demands,
                &mut supplies,
                self.settings.assignment,
                self.settings.isolate,
            ),
            supplies,
        )
    }

    /// Shares all queues out afresh.
    pub fn rebalance(&mut self) {
        let (chosen, supplies) = self.plan();
        let queues = self.ports.values_mut().flat_map(|port| &mut port.queues);
        hand_out(&mut self.threads, supplies, queues.zip(chosen));
    }

    /// Finds threads for the queues of a new port. Unless it pins some, no other queue moves.
    pub fn start_receiving(&mut self, number: Port) {
        let is_new = |port: &&OpenPort| port.queues.iter().any(|queue| queue.core.is_none());
        let Some(port) = self.ports.get(&number).filter(is_new) else { return };
        if !port.settings.affinity.is_empty() {
            return self.rebalance();
        }
        let demands: Vec<_> = self.demands(port).collect();
        let mut supplies: Vec<_> = self.threads.iter().map(|thread| thread.supply).collect();
        let chosen = assign::assign(
            &demands,
            &mut supplies,
            self.settings.assignment,
            self.settings.isolate,
        );
        let queues = self.ports.get_mut(&number).into_iter().flat_map(|port| &mut port.queues);
        hand_out(&mut self.threads, supplies, queues.zip(chosen));
    }

    /// Gives a port's queue to a core's thread. [`Self::recount_supplies`] must follow.
    pub(super) fn move_queue(&mut self, (port, index): (Port, usize), core: usize) {
        let queue = self.ports.get_mut(&port).and_then(|port| port.queues.get_mut(index));
        if let Some((queue, thread)) = queue.zip(self.threads.iter().find(|it| it.core == core)) {
            queue.give_to(thread);
        }
    }

    pub(super) fn recount_supplies(&mut self) {
        let empty = |thread: &Thread<T>| Supply { node: thread.supply.node, ..Supply::default() };
        let mut supplies = BTreeMap::from_iter(self.threads.iter().map(|it| (it.core, empty(it))));
        for port in self.ports.values() {
            for (queue, demand) in port.queues.iter().zip(self.demands(port)) {
                if let Some(supply) = queue.core.and_then(|core| supplies.get_mut(&core)) {
                    supply.take(&demand);
                }
            }
        }
        self.threads.iter_mut().for_each(|thread| thread.supply = supplies[&thread.core]);
    }

    /// Samples the loads, and moves threads and queues if that is due. Call it twice a second.
    pub fn tick(&mut self) {
        self.autoscale();
        let now = self.clock.now();
        if now < self.loads.sampled_at + SAMPLE_INTERVAL {
            return;
        }
        self.loads.sampled_at = now;
        if self.balancing_pays(now) {
            tracing::info!(target: "dpif_netdev", "PMD auto load balance: moving receive queues");
            self.rebalance();
        }
        self.loads.cycles.push(cycles());
        for queue in self.ports.values_mut().flat_map(|port| &mut port.queues) {
            queue.history.push(queue.shared.cycles.get());
        }
    }

    fn balancing_pays(&mut self, now: Millis) -> bool {
        let Some(policy) = self.settings.auto_balance else { return false };
        if u128::from(now - self.loads.balanced_at) < policy.interval.as_millis() {
            return false;
        }
        self.loads.balanced_at = now;
        let mut current: Vec<_> =
            self.threads.iter().map(|thread| Supply { load: 0, ..thread.supply }).collect();
        for queue in self.ports.values().flat_map(|port| &port.queues) {
            if let Some(at) = self.threads.iter().position(|thread| Some(thread.core) == queue.core)
            {
                current[at].load += queue.load();
            }
        }
        let threshold = self.loads.cycles.growth(cycles()) / 100 * u64::from(policy.load_threshold);
        let overloaded = current
            .iter()
            .any(|thread| !thread.isolated && thread.queues > 1 && thread.load >= threshold);
        let (before, after) = (assign::variance(&current), assign::variance(&self.plan().1));
        overloaded
            && after < before
            && 100.0 * (before - after) >= before * f64::from(policy.improvement_threshold)
    }
}

/// Carries out a plan, which has a thread's position for each queue.
fn hand_out<'a, T: Translate>(
    threads: &mut [Thread<T>],
    supplies: Vec<Supply>,
    plan: impl Iterator<Item = (&'a mut Queue, usize)>,
) {
    threads.iter_mut().zip(supplies).for_each(|(thread, supply)| thread.supply = supply);
    plan.for_each(|(queue, position)| queue.give_to(&threads[position]));
}
