//! What the control thread and the journal's thread share: the work that waits, and how it has gone.

use std::collections::BTreeMap;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use crate::encode::Entry;

/// What is to happen to one bridge's file, in this order.
#[derive(Default)]
pub(crate) struct Work {
    pub start: Option<Start>,
    pub changes: Vec<Entry>,
    /// All that the bridge held after so many of `changes`.
    pub image: Option<(usize, Vec<Entry>)>,
    /// Whether `changes` tell of more than the passing of time.
    pub needs_sync: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Start {
    Delete,
    /// Takes no more changes, because some were given up.
    Close,
    /// Goes on with the file that is there, behind this length if that is known.
    Resume(Option<u64>),
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Status {
    pub len: u64,
    /// Why the file lacks changes.
    pub failure: Option<String>,
    /// Why it is longer than it need be.
    pub compaction_failure: Option<String>,
}

#[derive(Default)]
pub(crate) struct State {
    pub work: BTreeMap<String, Work>,
    pub status: BTreeMap<String, Status>,
    /// How many times work has been added.
    pub queued: u64,
    pub is_woken: bool,
    /// When the thread took the work that it is doing.
    pub busy_since: Option<Instant>,
    /// The thread is to finish its work, and end.
    pub is_closing: bool,
    /// It is to end at once, since the folder may be another process's by now.
    pub is_closed: bool,
}

#[derive(Default)]
pub(crate) struct Shared {
    pub state: Mutex<State>,
    pub wakeup: Condvar,
}

impl Shared {
    pub fn wake(&self) {
        self.state.lock().is_woken = true;
        self.wakeup.notify_one();
    }

    /// Has `changes`, which could not be written, come before those that have arrived since.
    pub fn put_back(&self, bridge: &str, mut changes: Vec<Entry>) {
        let state = &mut *self.state.lock();
        let work = state.work.entry(bridge.to_owned()).or_default();
        if work.start.is_none() {
            work.image.iter_mut().for_each(|(after, _)| *after += changes.len());
            changes.append(&mut work.changes);
            (work.changes, work.needs_sync) = (changes, true);
        }
    }
}
