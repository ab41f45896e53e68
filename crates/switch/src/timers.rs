//! Which state machines have frames waiting or a deadline.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use flow::PortNo;
use megaflow::Millis;
use parking_lot::Mutex;
use pipeline::BridgeId;
use pipeline::bond::BondId;

use crate::notifier::Notifier;

/// State machines of one bridge that run together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Protocol {
    /// BFD, CFM and LLDP on one port.
    Monitors(PortNo),
    Stp,
    /// A bond and its LACP.
    Bond(BondId),
    Snooping,
}

pub(crate) type Task = (Protocol, BridgeId);

/// The tasks that have something to do at once.
#[derive(Default)]
struct Ready {
    tasks: Mutex<BTreeSet<Task>>,
    notifier: Notifier,
}

/// Has a bridge's protocols run. Any thread may use it.
#[derive(Clone)]
pub(crate) struct Scheduler {
    bridge: BridgeId,
    ready: Arc<Ready>,
}

impl Scheduler {
    /// Has `protocol` run as soon as the control thread's present work is done.
    pub fn wake(&self, protocol: Protocol) {
        self.ready.tasks.lock().insert((protocol, self.bridge));
        self.ready.notifier.notify();
    }
}

#[derive(Default)]
pub(crate) struct TimerQueue {
    deadlines: BTreeMap<Task, Millis>,
    by_time: BTreeSet<(Millis, Task)>,
    ready: Arc<Ready>,
}

impl TimerQueue {
    pub fn scheduler(&self, bridge: BridgeId) -> Scheduler {
        Scheduler { bridge, ready: Arc::clone(&self.ready) }
    }

    /// Notified when a task is woken.
    pub fn notifier(&self) -> Notifier {
        self.ready.notifier.clone()
    }

    /// Replaces the deadline of `task`. With `Millis::MAX` it has none.
    pub fn schedule(&mut self, task: Task, due: Millis) {
        if let Some(old) = self.deadlines.remove(&task) {
            self.by_time.remove(&(old, task));
        }
        if due != Millis::MAX {
            self.deadlines.insert(task, due);
            self.by_time.insert((due, task));
        }
    }

    pub fn next_deadline(&self) -> Millis {
        self.by_time.first().map_or(Millis::MAX, |entry| entry.0)
    }

    pub fn take_due(&mut self, now: Millis) -> BTreeSet<Task> {
        let mut due = std::mem::take(&mut *self.ready.tasks.lock());
        due.extend(self.by_time.iter().take_while(|entry| entry.0 <= now).map(|entry| entry.1));
        due
    }
}
