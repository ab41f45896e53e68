//! Writes a journal afresh on a thread of its own, while changes go on into the old file.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, TryRecvError};

use crate::encode::Entry;
use crate::log::{Log, Signals};

pub(crate) struct Compaction {
    /// Where the changes that the image lacks start in the old file.
    start: u64,
    draft: mpsc::Receiver<io::Result<Log>>,
    signals: Arc<Signals>,
}

impl Compaction {
    /// `image` is what `old` says so far. Calls `then` when [`Self::finish`] has a result.
    pub fn begin(
        old: &Log,
        mut draft: Log,
        image: Vec<Entry>,
        then: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        let ((sender, receiver), signals) = (mpsc::channel(), Arc::clone(&draft.signals));
        std::thread::Builder::new().name("journal-compact".into()).spawn(move || {
            _ = sender.send(draft.write_image(&image).map(|()| draft));
            then();
        })?;
        Ok(Self { start: old.len(), draft: receiver, signals })
    }

    /// The draft, with all that `old` has, unless its thread is still at work.
    pub fn finish(&self, old: &Log) -> Option<io::Result<Log>> {
        let draft = match self.draft.try_recv() {
            Ok(draft) => draft,
            Err(TryRecvError::Empty) => return None,
            Err(TryRecvError::Disconnected) => Err(io::Error::other("its thread has died")),
        };
        Some(draft.and_then(|mut draft| draft.catch_up(old, self.start).map(|()| draft)))
    }

    /// Returns once the draft is closed.
    pub fn cancel(self) {
        self.signals.is_cancelled.store(true, Relaxed);
        _ = self.draft.recv();
    }
}
