//! The planner against a model of a machine, in which a thread's queues share it.

use std::collections::BTreeSet;

use super::plan::{CoreLoad, Loads, Planner, QueueLoad, Step};

struct Machine {
    /// Each core's node, and what other programs would take of it. Cores 2n and 2n + 1 are siblings.
    cores: Vec<(u32, f32)>,
    threads: Vec<usize>,
    /// With the load that each would be for a thread that had time.
    queues: Vec<QueueLoad>,
    max_threads: usize,
    planner: Planner,
}

impl Machine {
    fn new(cores: usize, max_threads: usize, loads: &[f32]) -> Self {
        let core = cores - 1;
        let queues = loads.iter().map(|&load| QueueLoad { core, node: None, load }).collect();
        let (cores, planner) = (vec![(0, 0.0); cores], Planner::default());
        Self { cores, threads: vec![core], queues, max_threads, planner }
    }

    fn demand(&self, core: usize) -> f32 {
        self.queues.iter().filter(|queue| queue.core == core).map(|queue| queue.load).sum()
    }

    fn loads(&self) -> Loads {
        let core = |(core, &(node, wanted)): (usize, &(u32, f32))| {
            let own = self.demand(core).min(1.0 - wanted.min(0.5));
            let others = wanted.min(1.0 - own);
            (core, CoreLoad { node, physical: core / 2, idle: 1.0 - own - others, others })
        };
        let queue =
            |it: &QueueLoad| QueueLoad { load: it.load / self.demand(it.core).max(1.0), ..*it };
        Loads {
            cores: self.cores.iter().enumerate().map(core).collect(),
            threads: self.threads.clone(),
            queues: self.queues.iter().map(queue).collect(),
            max_threads: self.max_threads,
        }
    }

    /// Returns how many steps these plans had, and checks that each can be carried out.
    fn run(&mut self, plans: usize) -> usize {
        let mut count = 0;
        for _ in 0..plans {
            let loads = self.loads();
            for step in self.planner.plan(loads) {
                self.take(step);
                count += 1;
            }
            self.threads.sort_unstable();
            assert!((1..=self.max_threads).contains(&self.threads.len()));
            assert!(self.threads.iter().all(|&core| core < self.cores.len()));
        }
        count
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Start(core) => self.threads.push(core),
            Step::Assign { queue, core } => self.queues[queue].core = core,
            Step::Repin { from, to } => {
                let cores = self.queues.iter_mut().map(|it| &mut it.core).chain(&mut self.threads);
                cores.filter(|core| **core == from).for_each(|core| *core = to);
            }
            Step::Stop(core) => self.threads.retain(|&thread| thread != core),
        }
        assert_eq!(BTreeSet::from_iter(&self.threads).len(), self.threads.len(), "{step:?}");
        assert!(self.queues.iter().all(|queue| self.threads.contains(&queue.core)), "{step:?}");
    }

    fn after(&mut self, plans: usize) -> &[usize] {
        self.run(plans);
        &self.threads
    }
}

#[test]
fn two_busy_queues_get_two_threads_until_ten_seconds_after_their_traffic() {
    let mut machine = Machine::new(2, 2, &[1.0, 1.0, 0.0]);
    assert_eq!(machine.after(1), [0, 1]);
    assert_eq!((machine.demand(0), machine.run(100)), (1.0, 0));
    machine.queues.iter_mut().for_each(|queue| queue.load = 0.0);
    assert_eq!(machine.after(19), [0, 1]);
    assert_eq!(machine.after(1), [1]);
}

#[test]
fn no_thread_starts_for_one_queue_or_for_little() {
    for loads in [&[1.0][..], &[1.0, 0.02], &[0.3, 0.3]] {
        assert_eq!(Machine::new(8, 4, loads).run(100), 0, "{loads:?}");
    }
}

#[test]
fn threads_double_up_to_the_limit_and_take_whole_physical_cores() {
    let mut machine = Machine::new(64, 16, &[1.0; 32]);
    assert_eq!(machine.after(5), Vec::from_iter((33..64).step_by(2)));
    assert!(machine.threads.iter().all(|&core| machine.demand(core) <= 3.0));
    machine.max_threads = 3;
    assert_eq!(machine.after(1).len(), 3);
}

#[test]
fn a_thread_leaves_a_core_that_others_saturate() {
    for load in [0.0, 0.3, 1.0] {
        let mut machine = Machine::new(4, 2, &[load]);
        (machine.cores[3].1, machine.cores[2].1) = (1.0, 1.0);
        assert_eq!(machine.after(2), [3]);
        assert_eq!(machine.after(1), [1]);
        assert_eq!(machine.run(300), 0);
    }
}

#[test]
fn no_thread_starts_or_stays_beside_a_busy_program() {
    let mut machine = Machine::new(2, 2, &[1.0, 1.0]);
    machine.cores[0].1 = 1.0;
    assert_eq!(machine.run(100), 0);
    machine.cores[0].1 = 0.0;
    assert_eq!(machine.after(1), [0, 1]);
    machine.cores[0].1 = 1.0;
    assert_eq!(machine.after(3), [1]);
    assert_eq!(machine.run(100), 0);
}

#[test]
fn a_light_program_drives_no_thread_away() {
    let mut machine = Machine::new(2, 2, &[1.0, 1.0]);
    machine.cores[0].1 = 0.2;
    assert_eq!(machine.after(1), [0, 1]);
    assert_eq!(machine.run(100), 0);
}

#[test]
fn on_a_machine_that_is_full_nothing_moves() {
    let mut machine = Machine::new(4, 2, &[1.0, 1.0]);
    machine.run(1);
    machine.cores.iter_mut().for_each(|core| core.1 = 1.0);
    assert_eq!(machine.run(100), 0);
}

#[test]
fn a_thread_leaves_a_core_that_the_cpuset_has_lost() {
    let mut machine = Machine::new(4, 2, &[0.1]);
    machine.cores = vec![(0, 1.0); 2];
    assert_eq!(machine.after(1), [1]);
}

#[test]
fn busy_queues_end_up_on_the_nodes_of_their_devices() {
    let mut machine = Machine::new(16, 8, &[1.0; 8]);
    machine.cores[8..].iter_mut().for_each(|core| core.0 = 1);
    (0..8).for_each(|queue| machine.queues[queue].node = Some(queue as u32 % 2));
    assert_eq!(machine.after(6).len(), 8);
    assert!(machine.queues.iter().all(|queue| queue.node == Some(machine.cores[queue.core].0)));
}

#[test]
fn any_steady_load_comes_to_rest() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (cores, scale) = (random.usize(1..24), random.f32());
        let loads = Vec::from_iter((0..random.usize(..20)).map(|_| random.f32().powi(3) * scale));
        let mut machine = Machine::new(cores, random.usize(1..=cores), &loads);
        for (core, state) in machine.cores.iter_mut().enumerate() {
            *state = (u32::from(core >= 8), [0.0, 0.0, random.f32(), 1.0][random.usize(..4)]);
        }
        let nodes = [None, Some(0), Some(1)];
        machine.queues.iter_mut().for_each(|queue| queue.node = nodes[random.usize(..3)]);
        machine.run(150);
        assert_eq!(machine.run(150), 0, "seed {seed}");
    }
}
