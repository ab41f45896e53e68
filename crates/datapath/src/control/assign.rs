//! Shares receive queues out among threads.

use std::cmp::Reverse;
use std::collections::HashMap;

use crate::settings::Assignment;

/// What a queue needs.
#[derive(Clone, Copy, Debug)]
pub(super) struct Demand {
    pub load: u64,
    pub node: Option<u32>,
    /// The thread that it is pinned to.
    pub pinned: Option<usize>,
    /// Its port is of a type that mostly carries little, such as a bridge's own.
    pub minor: bool,
}

/// What a thread has been given.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Supply {
    pub node: u32,
    pub load: u64,
    pub queues: usize,
    /// Those of the queues that are not minor.
    pub majors: usize,
    pub isolated: bool,
}

impl Supply {
    pub fn take(&mut self, demand: &Demand) {
        self.load += demand.load;
        self.queues += 1;
        self.majors += usize::from(!demand.minor);
    }
}

/// The threads that may serve an unpinned queue: those on its node, or else any. If all are
/// isolated they serve it nonetheless, since the port would otherwise receive nothing.
fn eligible(threads: &[Supply], node: Option<u32>) -> Vec<usize> {
    let tiers: [&dyn Fn(&Supply) -> bool; 3] = [
        &|thread| !thread.isolated && Some(thread.node) == node,
        &|thread| !thread.isolated,
        &|_| true,
    ];
    let members = |tier: &dyn Fn(&Supply) -> bool| {
        (0..threads.len()).filter(|&at| tier(&threads[at])).collect::<Vec<_>>()
    };
    tiers.into_iter().map(members).find(|members| !members.is_empty()).unwrap_or_default()
}

/// Returns a thread for each queue, and adds the queues to `threads`, which must not be empty.
pub(super) fn assign(
    queues: &[Demand],
    threads: &mut [Supply],
    method: Assignment,
    isolate: bool,
) -> Vec<usize> {
    let mut chosen = vec![0; queues.len()];
    let (pinned, mut unpinned): (Vec<_>, Vec<_>) =
        (0..queues.len()).partition(|&index| queues[index].pinned.is_some());
    // The rotation over the threads carries on from the queues that were assigned earlier.
    let earlier = threads.to_vec();
    for index in pinned {
        chosen[index] = queues[index].pinned.unwrap_or(0);
        threads[chosen[index]].take(&queues[index]);
        threads[chosen[index]].isolated = isolate;
    }
    let load = |index: usize| if method == Assignment::RoundRobin { 0 } else { queues[index].load };
    unpinned.sort_by_key(|&index| (Reverse(load(index)), queues[index].minor));
    let mut turns = HashMap::<Vec<usize>, usize>::new();
    for index in unpinned {
        let candidates = eligible(threads, queues[index].node);
        let (count, first_turn) =
            (candidates.len(), candidates.iter().map(|&at| earlier[at].majors).sum());
        let turn =
            *turns.entry(candidates.clone()).and_modify(|turn| *turn += 1).or_insert(first_turn);
        let burden = |&at: &usize| match (load(index), queues[index].minor) {
            (0, true) => (0, threads[at].queues),
            (0, false) => (0, threads[at].majors),
            _ => (threads[at].load, threads[at].majors),
        };
        chosen[index] = match method {
            _ if method == Assignment::Group || (queues[index].minor && load(index) == 0) => {
                candidates.into_iter().min_by_key(burden).unwrap_or(0)
            }
            Assignment::Cycles if turn / count % 2 == 1 => candidates[count - 1 - turn % count],
            _ => candidates[turn % count],
        };
        threads[chosen[index]].take(&queues[index]);
    }
    chosen
}

/// How unevenly the threads that share work are loaded.
pub(super) fn variance(threads: &[Supply]) -> f64 {
    let loads: Vec<f64> =
        threads.iter().filter(|thread| !thread.isolated).map(|thread| thread.load as f64).collect();
    let count = loads.len().max(1) as f64;
    let mean = loads.iter().sum::<f64>() / count;
    loads.iter().map(|load| (load - mean).powi(2)).sum::<f64>() / count
}

#[cfg(test)]
mod tests {
    use super::*;

    fn share(
        loads: &[u64],
        nodes: &[u32],
        method: Assignment,
        edit: impl Fn(&mut [Demand]),
    ) -> Vec<usize> {
        let mut queues: Vec<_> = loads
            .iter()
            .map(|&load| Demand { load, node: Some(0), pinned: None, minor: false })
            .collect();
        edit(&mut queues);
        let mut threads: Vec<_> =
            nodes.iter().map(|&node| Supply { node, ..Supply::default() }).collect();
        assign(&queues, &mut threads, method, true)
    }

    #[test]
    fn each_method_has_its_order() {
        let loads = [10, 90, 20, 30];
        assert_eq!(share(&loads, &[0, 0], Assignment::RoundRobin, |_| {}), [0, 1, 0, 1]);
        assert_eq!(share(&loads, &[0, 0], Assignment::Cycles, |_| {}), [0, 0, 1, 1]);
        assert_eq!(share(&loads, &[0, 0], Assignment::Group, |_| {}), [1, 0, 1, 1]);
    }

    #[test]
    fn queues_stay_on_their_node_and_off_isolated_threads() {
        let method = Assignment::RoundRobin;
        assert_eq!(share(&[0; 3], &[1, 0, 0], method, |_| {}), [1, 2, 1]);
        assert_eq!(share(&[0; 3], &[1, 0], method, |queues| queues[0].pinned = Some(1)), [1, 0, 0]);
        assert_eq!(share(&[0; 2], &[0], method, |queues| queues[0].pinned = Some(0)), [0, 0]);
    }
}
