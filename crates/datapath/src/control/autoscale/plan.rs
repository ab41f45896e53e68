//! Decides from loads alone which threads to start, move and stop.
//!
//! All loads are fractions of one core, over the time since the last plan.

use std::collections::BTreeMap;

/// A thread with this load gives some of its queues away.
const BUSY: f32 = 0.7;
/// A thread below this load takes queues in preference to a new one, and two that stay below it
/// together become one.
const LIGHT: f32 = 0.4;
/// A queue moves only if that leaves its new thread this far below what the old one had.
const MARGIN: f32 = 0.1;
/// No thread is started for less load than this, and none is kept for less than half of it.
const WORTH_A_THREAD: f32 = 0.05;
/// A queue with this load draws its thread to the NUMA node of its device.
const WORTH_A_NODE: f32 = 0.2;
/// For how many plans in a row a thread must have been needless before it stops.
const CALM_PLANS: u32 = 20;

/// A core is contended if it is idle less than this while other programs get at least
/// [`OTHERS_RUN`] of it. Beside a busy poll-mode thread, one that wants it all gets half.
const SATURATED: f32 = 0.1;
const OTHERS_RUN: f32 = 0.4;
/// For how many plans in a row a core must have been contended before its thread leaves.
const CONTENDED_PLANS: u32 = 3;
/// How idle a core must be to get a thread. What keeps it less busy than that cannot contend for it, so
/// no thread comes and goes for ever.
const FREE: f32 = 0.7;
/// One that is this idle is preferred.
const UNUSED: f32 = 0.92;

#[derive(Clone, Copy, Debug)]
pub(super) struct CoreLoad {
    pub node: u32,
    /// The same for the hardware threads of one physical core.
    pub physical: usize,
    pub idle: f32,
    /// What other programs, and this one's other threads, have used.
    pub others: f32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct QueueLoad {
    /// That of its thread.
    pub core: usize,
    /// That of its device.
    pub node: Option<u32>,
    pub load: f32,
}

#[derive(Clone, Debug)]
pub(super) struct Loads {
    /// The cores that the process may use.
    pub cores: BTreeMap<usize, CoreLoad>,
    /// The cores that have threads.
    pub threads: Vec<usize>,
    pub queues: Vec<QueueLoad>,
    pub max_threads: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Start(usize),
    /// The queue at this position of [`Loads::queues`] goes to a core's thread.
    Assign {
        queue: usize,
        core: usize,
    },
    /// A thread goes to another core, with its queues and caches.
    Repin {
        from: usize,
        to: usize,
    },
    /// Its queues have been assigned to others by then.
    Stop(usize),
}

/// What is remembered from one plan to the next.
#[derive(Default)]
pub(super) struct Planner {
    /// For each thread's core, the plans in a row that have found it contended.
    contended: BTreeMap<usize, u32>,
    /// The plans in a row that have found a thread needless.
    calm: u32,
}

impl Planner {
    pub fn plan(&mut self, loads: Loads) -> Vec<Step> {
        self.note_contention(&loads);
        let mut plan = Plan { loads, steps: Vec::new() };
        for core in plan.loads.threads.clone() {
            self.place(&mut plan, core);
        }
        for core in plan.loads.threads.clone() {
            self.relieve(&mut plan, core);
        }
        self.shrink(&mut plan);
        plan.steps
    }

    fn note_contention(&mut self, loads: &Loads) {
        let streak = |core: &usize| match loads.cores.get(core) {
            // The cpuset has lost it.
            None => Some((*core, CONTENDED_PLANS)),
            Some(load) => (load.idle < SATURATED && load.others >= OTHERS_RUN)
                .then(|| (*core, self.contended.get(core).map_or(1, |it| it.saturating_add(1)))),
        };
        self.contended = loads.threads.iter().filter_map(streak).collect();
    }

    /// Takes a thread off a contended core, or to the node of its busiest queue.
    fn place(&self, plan: &mut Plan, core: usize) {
        let heaviest = plan.active_queues(core).first().map(|&queue| plan.loads.queues[queue]);
        let wanted = heaviest.filter(|it| it.load >= WORTH_A_NODE).and_then(|it| it.node);
        let node = wanted.or(plan.node(core));
        let free = plan.free_core(node);
        if self.contended.get(&core).is_none_or(|&plans| plans < CONTENDED_PLANS) {
            if let Some(to) = free.filter(|&to| plan.node(core) != node && plan.node(to) == node) {
                plan.repin(core, to);
            }
            return;
        }
        match (free, self.least_loaded(plan, core, node)) {
            (Some(to), _) => plan.repin(core, to),
            (None, Some(other)) => plan.merge(core, other),
            (None, None) if plan.node(core).is_some() => {}
            (None, None) => match (plan.vacant_cores().pop(), plan.other_thread(core)) {
                (Some(to), _) => plan.repin(core, to),
                (None, Some(other)) => plan.merge(core, other),
                (None, None) => {}
            },
        }
    }

    /// Gives up to half of a busy thread's load to a light thread, to a new one, or else to the one
    /// with the least. Its busiest queue stays, with its flows.
    fn relieve(&self, plan: &mut Plan, core: usize) {
        let (load, mut movable) = (plan.load(core), plan.active_queues(core));
        if load < BUSY || movable.len() < 2 {
            return;
        }
        movable.remove(0);
        let node_of = |queue: &usize| plan.loads.queues[*queue].node;
        let foreign = movable.iter().filter_map(node_of).find(|&it| Some(it) != plan.node(core));
        movable.retain(|queue| foreign.is_none() || node_of(queue) == foreign);
        let node = foreign.or(plan.node(core));

        let other = self.least_loaded(plan, core, node);
        let light = other.filter(|&it| plan.load(it) < LIGHT && plan.node(it) == node);
        let movable_load: f32 = movable.iter().map(|&queue| plan.loads.queues[queue].load).sum();
        let may_start =
            movable_load >= WORTH_A_THREAD && plan.loads.threads.len() < plan.loads.max_threads;
        let new = plan.free_core(node).filter(|_| may_start);
        let Some(target) = light.or(new).or(other) else { return };
        let (mut kept, mut taken) = (load, plan.load(target));
        for queue in movable {
            let load = plan.loads.queues[queue].load;
            if taken + load + MARGIN < kept {
                (kept, taken) = (kept - load, taken + load);
                plan.assign(queue, target);
            }
        }
    }

    /// Stops the threads that exceed the limit, and one that has been needless for long enough.
    fn shrink(&mut self, plan: &mut Plan) {
        while let Some((core, other)) = self.cheapest_merger(plan) {
            if plan.loads.threads.len() > plan.loads.max_threads {
                plan.merge(core, other);
                continue;
            }
            let load = plan.load(core);
            let is_needless = load < WORTH_A_THREAD / 2.0 || load + plan.load(other) < LIGHT;
            self.calm = if is_needless { self.calm + 1 } else { 0 };
            if self.calm >= CALM_PLANS {
                plan.merge(core, other);
            }
            return;
        }
        self.calm = 0;
    }

    /// The thread with the least load, and the one that would take its queues. Of equals the lowest
    /// core goes, so that an idle switch ends up where it began.
    fn cheapest_merger(&self, plan: &Plan) -> Option<(usize, usize)> {
        let by_load = |a: &usize, b: &usize| plan.load(*a).total_cmp(&plan.load(*b)).then(a.cmp(b));
        let core = plan.loads.threads.iter().copied().min_by(by_load)?;
        Some((core, self.least_loaded(plan, core, plan.node(core)).or(plan.other_thread(core))?))
    }

    /// Another thread than that on `except`, on an uncontended core, and on `node` if there is one.
    fn least_loaded(&self, plan: &Plan, except: usize, node: Option<u32>) -> Option<usize> {
        let is_usable = |core: &usize| *core != except && !self.contended.contains_key(core);
        let cost = |core: &usize| (plan.node(*core) != node, (plan.load(*core) * 1e4) as u32);
        plan.loads.threads.iter().copied().filter(is_usable).min_by_key(cost)
    }
}

/// The steps so far, and the loads as they will be after those.
struct Plan {
    loads: Loads,
    steps: Vec<Step>,
}

impl Plan {
    fn node(&self, core: usize) -> Option<u32> {
        Some(self.loads.cores.get(&core)?.node)
    }

    fn queues_of(&self, core: usize) -> impl Iterator<Item = usize> {
        (0..self.loads.queues.len()).filter(move |&queue| self.loads.queues[queue].core == core)
    }

    fn load(&self, core: usize) -> f32 {
        self.queues_of(core).map(|queue| self.loads.queues[queue].load).sum()
    }

    /// A thread's queues that had packets, the busiest first.
    fn active_queues(&self, core: usize) -> Vec<usize> {
        let load = |queue: &usize| self.loads.queues[*queue].load;
        let mut queues = Vec::from_iter(self.queues_of(core).filter(|it| load(it) > 0.0));
        queues.sort_by(|a, b| load(b).total_cmp(&load(a)));
        queues
    }

    fn vacant_cores(&self) -> Vec<usize> {
        self.loads.cores.keys().copied().filter(|core| !self.loads.threads.contains(core)).collect()
    }

    /// The best core for a thread: on `node`, on an idle physical core, and then the last, since
    /// interrupts and other programs favour the first.
    fn free_core(&self, node: Option<u32>) -> Option<usize> {
        let cores = &self.loads.cores;
        let is_free = |core: &usize| cores[core].idle >= FREE;
        let is_taken = |core: &usize| self.loads.threads.contains(core) || !is_free(core);
        let taken =
            Vec::from_iter(cores.keys().filter(|it| is_taken(it)).map(|it| cores[it].physical));
        let merit = |core: &usize| {
            let CoreLoad { physical, idle, .. } = cores[core];
            (self.node(*core) == node, !taken.contains(&physical), idle >= UNUSED, *core)
        };
        self.vacant_cores().into_iter().filter(is_free).max_by_key(merit)
    }

    fn other_thread(&self, except: usize) -> Option<usize> {
        self.loads.threads.iter().copied().rfind(|&core| core != except)
    }

    fn start(&mut self, core: usize) {
        if !self.loads.threads.contains(&core) {
            self.loads.threads.push(core);
            self.steps.push(Step::Start(core));
        }
    }

    fn assign(&mut self, queue: usize, core: usize) {
        self.start(core);
        self.loads.queues[queue].core = core;
        self.steps.push(Step::Assign { queue, core });
    }

    /// On another node a new thread takes over, so that its caches are in that node's memory.
    fn repin(&mut self, from: usize, to: usize) {
        if self.node(from) != self.node(to) {
            self.start(to);
            return self.merge(from, to);
        }
        let queues = self.loads.queues.iter_mut().map(|queue| &mut queue.core);
        queues.chain(&mut self.loads.threads).filter(|it| **it == from).for_each(|it| *it = to);
        self.steps.push(Step::Repin { from, to });
    }

    fn merge(&mut self, core: usize, into: usize) {
        Vec::from_iter(self.queues_of(core)).into_iter().for_each(|queue| self.assign(queue, into));
        self.loads.threads.retain(|&thread| thread != core);
        self.steps.push(Step::Stop(core));
    }
}
