//! Flows that are in the kernel's maps, and wait for the right moment to open.
//!
//! Once a flow is open, its packets overtake those that still wait for a poll-mode thread. So that
//! thread opens it, when it has sent all that it had and finds the port's queue empty.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use megaflow::Port;
use parking_lot::Mutex;

use crate::gate::Gate;

/// A queue that has not run empty in so many batches will not, unless the kernel takes its flows.
const MAX_BATCHES: u32 = 256;

#[derive(Default)]
struct Waiting {
    gates: Vec<Arc<Gate>>,
    batches: u32,
}

#[derive(Default)]
pub struct Openings {
    /// By the port that the flows' packets come in on.
    waiting: Mutex<BTreeMap<Port, Waiting>>,
    is_any_waiting: AtomicBool,
}

impl Openings {
    fn edit(&self, edit: impl FnOnce(&mut BTreeMap<Port, Waiting>)) {
        let waiting = &mut *self.waiting.lock();
        edit(waiting);
        self.is_any_waiting.store(!waiting.is_empty(), Relaxed);
    }

    pub fn add(&self, port: Port, gate: Arc<Gate>) {
        self.edit(|waiting| waiting.entry(port).or_default().gates.push(gate));
    }

    /// A thread has just polled a queue of `port`, and has nothing left to send.
    #[inline]
    pub fn note_poll(&self, port: Port, was_empty: bool) {
        if self.is_any_waiting.load(Relaxed) {
            self.open_if_due(port, was_empty);
        }
    }

    #[cold]
    fn open_if_due(&self, port: Port, was_empty: bool) {
        self.edit(|waiting| {
            let Some(of_port) = waiting.get_mut(&port) else { return };
            of_port.batches += 1;
            if was_empty || of_port.batches > MAX_BATCHES {
                of_port.gates.iter().for_each(|gate| gate.open());
                waiting.remove(&port);
            }
        });
    }

    /// Drops the gates that have been opened or closed in some other way.
    pub fn prune(&self) {
        self.edit(|waiting| {
            waiting.retain(|_, of_port| {
                of_port.gates.retain(|gate| gate.is_preparing());
                !of_port.gates.is_empty()
            });
        });
    }
}
