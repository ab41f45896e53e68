//! The control thread's end of the queue to the thread that writes the journals. Nothing here touches the disk.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use megaflow::Clock;
use tokio::sync::watch;

use crate::encode::Entry;
use crate::file::path_of;
use crate::folder::Folder;
use crate::queue::{Shared, Start, State, Status, Work};

/// How many entries may wait for a slow or full disk, besides two for each that a bridge has.
const MAX_BACKLOG: usize = 1 << 20;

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
