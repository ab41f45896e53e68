//! Which state machines have frames waiting or a deadline.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datapath::Millis;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Place;
use crate::BridgeId;
use crate::bonds::BondId;

/// State machines that run together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Task {
    /// The protocols that concern one port alone.
    Port(Place),
    Tree(BridgeId),
    /// A bond and its LACP.
    Bond(BridgeId, BondId),
    Snooping(BridgeId),
}

/// The tasks that have something to do at once. Any thread may add to them.
#[derive(Default)]
pub(crate) struct Ready {
    tasks: Mutex<BTreeSet<Task>>,
    pub notify: Notify,
}

impl Ready {
    pub fn insert(&self, task: Task) {
        self.tasks.lock().insert(task);
        self.notify.notify_one();
    }
}

#[derive(Default)]
pub(crate) struct Agenda {
    deadlines: BTreeMap<Task, Millis>,
    by_time: BTreeSet<(Millis, Task)>,
    pub ready: Arc<Ready>,
}

impl Agenda {
    /// Has `task` run as soon as the present work is done.
    pub fn wake(&self, task: Task) {
        self.ready.insert(task);
    }

    /// Replaces the deadline of `task`. With `Millis::MAX` it has none.
    pub(super) fn schedule(&mut self, task: Task, due: Millis) {
        if let Some(old) = self.deadlines.remove(&task) {
            self.by_time.remove(&(old, task));
        }
        if due != Millis::MAX {
            self.deadlines.insert(task, due);
            self.by_time.insert((due, task));
        }
    }

    pub(super) fn next_deadline(&self) -> Millis {
        self.by_time.first().map_or(Millis::MAX, |entry| entry.0)
    }

    pub(super) fn take_due(&mut self, now: Millis) -> BTreeSet<Task> {
        let mut due = std::mem::take(&mut *self.ready.tasks.lock());
        due.extend(self.by_time.iter().take_while(|entry| entry.0 <= now).map(|entry| entry.1));
        due
    }
}
