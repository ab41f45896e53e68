//! The queue to the thread that writes the journals. Nothing here touches the disk.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use datapath::Clock;
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use super::encode::Entry;
use super::folder::Folder;
use super::path_of;

/// How many entries may wait for a slow or full disk, besides two for each that a bridge has.
const MAX_BACKLOG: usize = 1 << 20;

/// What is to happen to one bridge's file, in this order.
#[derive(Default)]
pub(super) struct Work {
    pub start: Option<Start>,
    pub changes: Vec<Entry>,
    /// All that the bridge held after so many of `changes`.
    pub image: Option<(usize, Vec<Entry>)>,
    /// Whether `changes` tell of more than the passing of time.
    pub needs_sync: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Start {
    Delete,
    /// Takes no more changes, because some were given up.
    Close,
    /// Goes on with the file that is there, behind this length if that is known.
    Resume(Option<u64>),
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Status {
    pub len: u64,
    /// Why the file lacks changes.
    pub failure: Option<String>,
    /// Why it is longer than it need be.
    pub compaction_failure: Option<String>,
}

#[derive(Default)]
pub(super) struct State {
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
pub(super) struct Shared {
    pub state: Mutex<State>,
    pub bell: Condvar,
}

impl Shared {
    pub fn wake(&self) {
        self.state.lock().is_woken = true;
        self.bell.notify_one();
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

/// Work waits until somebody [wakes](Self::wake) the thread, so a burst of changes is one write.
pub(crate) struct Writer {
    folder: PathBuf,
    shared: Arc<Shared>,
    done: watch::Receiver<u64>,
}

impl Writer {
    pub fn start(path: &Path, clock: &Clock) -> io::Result<Self> {
        let (shared, (finished, done)) = (Arc::<Shared>::default(), watch::channel(0));
        let folder = Folder::open(path, Arc::clone(&shared), clock)?;
        std::thread::Builder::new()
            .name("journal".into())
            .spawn(move || folder.serve(&finished))?;
        Ok(Self { folder: path.into(), shared, done })
    }

    fn edit(&self, bridge: &str, edit: impl FnOnce(&mut Work)) {
        let state = &mut *self.shared.state.lock();
        state.queued += 1;
        match state.work.get_mut(bridge) {
            Some(work) => edit(work),
            None => edit(state.work.entry(bridge.to_owned()).or_default()),
        }
    }

    pub fn append(&self, bridge: &str, mut entries: Vec<Entry>, needs_sync: bool) {
        self.edit(bridge, |work| {
            work.needs_sync |= needs_sync;
            match work.changes.is_empty() {
                true => work.changes = entries,
                false => work.changes.append(&mut entries),
            }
        });
    }

    /// Has the file written afresh from `image`, which says everything in about `size` records.
    /// Until that succeeds, the old file takes the changes.
    pub fn rewrite(&self, bridge: &str, image: Vec<Entry>, size: usize) {
        self.edit(bridge, |work| {
            if work.changes.len() > MAX_BACKLOG + 2 * size {
                work.changes = Vec::new();
                work.start = work.start.filter(|it| *it == Start::Delete).or(Some(Start::Close));
            }
            work.image = Some((work.changes.len(), image));
        });
        self.wake();
    }

    /// Goes on with the file that the last daemon left, whose changes end at `len` if that is known.
    pub fn resume(&self, bridge: &str, len: Option<u64>) {
        self.edit(bridge, |work| {
            *work = Work { start: Some(Start::Resume(len)), ..Work::default() }
        });
    }

    pub fn forget(&self, bridge: &str) {
        self.edit(bridge, |work| *work = Work { start: Some(Start::Delete), ..Work::default() });
        self.wake();
    }

    pub fn wake(&self) {
        if !self.shared.state.lock().work.is_empty() {
            self.shared.wake();
        }
    }

    /// Has the thread write and sync what is left, and end.
    pub fn close(&self) {
        let mut state = self.shared.state.lock();
        (state.is_closing, state.queued) = (true, state.queued + 1);
    }

    /// Unless the work so far is done: since when the disk has been waited for, and what ends then.
    pub fn written(&self) -> Option<(Instant, impl Future<Output = ()> + use<>)> {
        let State { queued, busy_since, .. } = *self.shared.state.lock();
        (*self.done.borrow() < queued).then(|| {
            self.shared.wake();
            let mut done = self.done.clone();
            let written = async move { _ = done.wait_for(|done| *done >= queued).await };
            (busy_since.unwrap_or_else(Instant::now), written)
        })
    }

    pub fn has_failed(&self, bridge: &str) -> bool {
        self.shared.state.lock().status.get(bridge).is_some_and(|it| it.failure.is_some())
    }

    pub fn describe(&self, bridge: &str) -> String {
        let path = path_of(&self.folder, bridge);
        let (path, status) = (path.display(), self.shared.state.lock().status.get(bridge).cloned());
        match status.unwrap_or_default() {
            Status { failure: Some(why), .. } => format!("cannot write {path}: {why}"),
            Status { len, compaction_failure: Some(why), .. } => {
                format!("{len} bytes in {path}, which cannot be compacted: {why}")
            }
            Status { len, .. } => format!("{len} bytes in {path}"),
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.shared.state.lock().is_closed = true;
        self.shared.wake();
    }
}
