//! Where callbacks and other threads post updates for the daemon's main loop.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;
use std::task::{Wake, Waker};

use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Update {
    /// The link of this interface was changed through the switch.
    Link(String),
    /// The protocols on this interface have a new status.
    Protocols(String),
    /// The device of this interface may be gone, or have another link, status or number of queues.
    Device(String),
    /// A controller of this bridge connected, disconnected or took a new role.
    Controllers(String),
    /// The metrics endpoint has begun to listen.
    Metrics,
}

/// Repeats are merged, so it never holds more than a few items for each row.
#[derive(Default)]
pub struct UpdateQueue {
    posted: Mutex<BTreeSet<Update>>,
    arrived: Notify,
}

impl UpdateQueue {
    pub fn post(&self, update: Update) {
        self.posted.lock().insert(update);
        self.arrived.notify_one();
    }

    pub async fn wait(&self) {
        self.arrived.notified().await;
    }

    pub fn take(&self) -> BTreeSet<Update> {
        mem::take(&mut self.posted.lock())
    }

    /// A waker that posts `update`.
    pub fn waker(self: &Arc<Self>, update: Update) -> Waker {
        struct Poster(Arc<UpdateQueue>, Update);
        impl Wake for Poster {
            fn wake(self: Arc<Self>) {
                self.0.post(self.1.clone());
            }
        }
        Arc::new(Poster(Arc::clone(self), update)).into()
    }
}
