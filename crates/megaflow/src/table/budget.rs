//! Shares one flow limit among the tables of all threads, by their need.
//!
//! Each table claims a little more than it holds. While the claims fit into the limit, all are met.
//! Otherwise the largest are cut to one *level*, at which they fit: max-min fairness.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

#[derive(Default)]
pub struct FlowBudget {
    /// The most that any table may hold. Misses read it, and it changes only while tables compete.
    level: AtomicUsize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    limit: usize,
    /// Those above zero, the smallest first.
    claims: Vec<usize>,
}

impl FlowBudget {
    pub fn set_limit(&self, limit: usize) {
        self.edit(|state| state.limit = limit);
    }

    fn edit(&self, edit: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        edit(&mut state);
        self.level.store(state.level(), Relaxed);
    }
}

impl State {
    fn level(&self) -> usize {
        let mut left = self.limit;
        for (met, &claim) in self.claims.iter().enumerate() {
            let even_share = left / (self.claims.len() - met);
            if claim > even_share {
                return even_share;
            }
            left -= claim;
        }
        self.limit
    }
}

/// One table's claim. It moves in steps of 3%, so that few misses take the budget's lock.
pub(super) struct Claim {
    budget: Arc<FlowBudget>,
    flows: usize,
}

fn with_margin(flows: usize) -> usize {
    if flows == 0 { 0 } else { flows + flows / 32 + 8 }
}

impl Claim {
    pub fn new(budget: Arc<FlowBudget>) -> Self {
        Self { budget, flows: 0 }
    }

    pub fn level(&self) -> usize {
        self.budget.level.load(Relaxed)
    }

    pub fn raise_to(&mut self, flows: usize) {
        if flows > self.flows {
            self.set(with_margin(flows));
        }
    }

    pub fn lower_to(&mut self, flows: usize) {
        if with_margin(with_margin(flows)) < self.flows {
            self.set(with_margin(flows));
        }
    }

    fn set(&mut self, flows: usize) {
        let old = std::mem::replace(&mut self.flows, flows);
        self.budget.edit(|State { claims, .. }| {
            if let Ok(place) = claims.binary_search(&old) {
                claims.remove(place);
            }
            if flows > 0 {
                claims.insert(claims.partition_point(|claim| *claim < flows), flows);
            }
        });
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_level_is_the_highest_at_which_the_claims_fit() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut claims = Vec::from_iter((0..rng.usize(..8)).map(|_| rng.usize(1..60)));
            claims.sort_unstable();
            let limit = rng.usize(..200);
            let fits =
                |level: &usize| claims.iter().map(|it| it.min(level)).sum::<usize>() <= limit;
            let highest = (0..=limit).rfind(fits);
            assert_eq!(Some(State { limit, claims }.level()), highest);
        }
    }
}
