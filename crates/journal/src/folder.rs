//! The thread that writes the journals.
//!
//! A file is only ever replaced by a better one, and deleted only on request: after a crash, even
//! outdated rules are safer than none.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;
use std::{io, mem};

use megaflow::Clock;
use runtime::disk::Syncer;
use tokio::sync::watch;

use crate::compaction::Compaction;
use crate::encode::Entry;
use crate::file::path_of;
use crate::log::Log;
use crate::queue::{Shared, Start, Status, Work};

pub(crate) struct Folder {
    path: PathBuf,
    /// Kept open, since a descriptor may not be to be had when it must be synced.
    handle: Arc<File>,
    /// The files that lack no change but those which are still queued.
    logs: BTreeMap<String, Log>,
    compactions: BTreeMap<String, Compaction>,
    syncer: Syncer,
    shared: Arc<Shared>,
    clock: Clock,
}

impl Folder {
    pub fn open(path: &Path, shared: Arc<Shared>, clock: &Clock) -> io::Result<Self> {
        let syncer = Syncer::start("journal-sync")?;
        // The folder itself may be new.
        if let Some(Ok(parent)) = path.parent().map(File::open) {
            syncer.request(&parent.into(), drop);
        }
        Ok(Self {
            path: path.into(),
            handle: File::open(path)?.into(),
            logs: BTreeMap::new(),
            compactions: BTreeMap::new(),
            syncer,
            shared,
            clock: clock.clone(),
        })
    }

    pub fn serve(mut self, finished: &watch::Sender<u64>) {
        let shared = Arc::clone(&self.shared);
        loop {
            let mut state = shared.state.lock();
            state.busy_since = None;
            shared.wakeup.wait_while(&mut state, |it| !mem::take(&mut it.is_woken));
            if state.is_closed {
                return;
            }
            let (work, queued) = (mem::take(&mut state.work), state.queued);
            let is_closing = state.is_closing;
            state.busy_since = Some(Instant::now());
            drop(state);
            work.into_iter().for_each(|(bridge, work)| self.carry_out(&bridge, work));
            if is_closing {
                let bridges = Vec::from_iter(self.compactions.keys().cloned());
                bridges.iter().for_each(|bridge| self.cancel_compaction(bridge));
                drop(self);
                finished.send_replace(queued);
                return;
            }
            finished.send_replace(queued);
            self.finish_compactions();
            self.note_syncs();
        }
    }

    fn draft_of(&self, bridge: &str) -> PathBuf {
        path_of(&self.path, bridge).with_added_extension("new")
    }

    fn waker(&self) -> impl FnOnce() + use<> {
        let shared = Arc::clone(&self.shared);
        move || shared.wake()
    }

    fn carry_out(&mut self, bridge: &str, Work { start, mut changes, image, needs_sync }: Work) {
        start.into_iter().for_each(|start| self.start(bridge, start));
        if start == Some(Start::Delete) && image.is_none() {
            return;
        }
        let mut result = Ok(());
        if let Some((after, image)) = image {
            result = match self.append(bridge, &changes[..after]) {
                Ok(()) => {
                    self.begin_compaction(bridge, image);
                    Ok(())
                }
                Err(_) => self.replace(bridge, &image),
            };
            changes.drain(..if result.is_ok() { after } else { 0 });
        } else if !self.logs.contains_key(bridge) {
            return self.edit_status(bridge, |status| {
                status.failure.get_or_insert_with(|| "it is not open".to_owned());
            });
        }
        result = result.and_then(|()| self.append(bridge, &changes));
        if let Some(log) = self.logs.get(bridge) {
            if needs_sync || start.is_some() {
                log.sync_soon(&self.syncer, self.waker());
            }
            if result.is_err() {
                self.shared.put_back(bridge, changes);
            }
        }
        self.report(bridge, result);
    }

    fn start(&mut self, bridge: &str, start: Start) {
        let path = path_of(&self.path, bridge);
        self.cancel_compaction(bridge);
        self.logs.remove(bridge);
        match start {
            Start::Close => {}
            // If this fails, the image that follows starts a new file or reports why it cannot.
            Start::Resume(len) => {
                let log = Log::resume(&path, len, &self.clock);
                self.logs.extend(log.map(|log| (bridge.to_owned(), log)));
                self.syncer.request(&self.handle, drop);
            }
            Start::Delete => {
                _ = fs::remove_file(self.draft_of(bridge));
                if let Err(error) = fs::remove_file(&path)
                    && path.exists()
                {
                    tracing::error!(target: "journal", "{bridge}: cannot delete {}: {error}; a restart would bring back outdated tables", path.display());
                }
                self.syncer.request(&self.handle, drop);
                self.shared.state.lock().status.remove(bridge);
            }
        }
    }

    fn append(&mut self, bridge: &str, changes: &[Entry]) -> io::Result<()> {
        let log = self.logs.get_mut(bridge).ok_or(io::ErrorKind::NotFound)?;
        let result = if changes.is_empty() { Ok(()) } else { log.append(changes) };
        // Drafts may have taken the room that the changes need.
        if result.is_err() && !self.compactions.is_empty() {
            let bridges = Vec::from_iter(self.compactions.keys().cloned());
            bridges.iter().for_each(|bridge| self.cancel_compaction(bridge));
            return self.append(bridge, changes);
        }
        result
    }

    /// For when no file takes changes, so that acknowledgements must wait for the new one.
    fn replace(&mut self, bridge: &str, image: &[Entry]) -> io::Result<()> {
        self.cancel_compaction(bridge);
        let draft = Log::create(&self.draft_of(bridge), &self.clock);
        self.install(bridge, draft.and_then(|mut log| log.write_image(image).map(|()| log)))
    }

    /// Puts a draft that is on the disk in the journal's place, or removes one that has failed.
    fn install(&mut self, bridge: &str, draft: io::Result<Log>) -> io::Result<()> {
        let (from, to) = (self.draft_of(bridge), path_of(&self.path, bridge));
        let log = draft.and_then(|log| fs::rename(&from, to).map(|()| log));
        let log = log.inspect_err(|_| _ = fs::remove_file(&from))?;
        self.syncer.request(&self.handle, drop);
        self.edit_status(bridge, |it| (it.len, it.compaction_failure) = (log.len(), None));
        self.logs.insert(bridge.to_owned(), log);
        Ok(())
    }

    fn begin_compaction(&mut self, bridge: &str, image: Vec<Entry>) {
        let Some(old) = self.logs.get(bridge).filter(|_| !self.compactions.contains_key(bridge))
        else {
            return;
        };
        let draft = Log::create(&self.draft_of(bridge), &self.clock);
        match draft.and_then(|draft| Compaction::begin(old, draft, image, self.waker())) {
            Ok(compaction) => _ = self.compactions.insert(bridge.to_owned(), compaction),
            Err(error) => self.end_compaction(bridge, Err(error)),
        }
    }

    fn finish_compactions(&mut self) {
        let finished = self.compactions.iter().filter_map(|(bridge, compaction)| {
            Some((bridge.clone(), compaction.finish(self.logs.get(bridge)?)?))
        });
        for (bridge, draft) in Vec::from_iter(finished) {
            self.compactions.remove(&bridge);
            self.end_compaction(&bridge, draft);
        }
    }

    fn end_compaction(&mut self, bridge: &str, draft: io::Result<Log>) {
        if let Err(error) = self.install(bridge, draft) {
            let why = Some(error.to_string());
            if self.edit_status(bridge, |it| mem::replace(&mut it.compaction_failure, why.clone()))
                != why
            {
                tracing::warn!(target: "journal", "{bridge}: cannot compact the journal: {error}; changes go on into the old file");
            }
        }
    }

    fn cancel_compaction(&mut self, bridge: &str) {
        if let Some(compaction) = self.compactions.remove(bridge) {
            _ = fs::remove_file(self.draft_of(bridge));
            compaction.cancel();
        }
    }

    fn note_syncs(&mut self) {
        let failed = self.logs.iter_mut().filter_map(|(bridge, log)| {
            log.note_syncs().err().map(|error| (bridge.clone(), error))
        });
        for (bridge, error) in Vec::from_iter(failed) {
            self.start(&bridge, Start::Close);
            self.report(&bridge, Err(error));
        }
    }

    fn edit_status<T>(&self, bridge: &str, edit: impl FnOnce(&mut Status) -> T) -> T {
        edit(self.shared.state.lock().status.entry(bridge.to_owned()).or_default())
    }

    fn report(&self, bridge: &str, result: io::Result<()>) {
        let failure = result.err().map(|error| error.to_string());
        let earlier = self.edit_status(bridge, |status| {
            status.len = self.logs.get(bridge).map_or(0, Log::len);
            mem::replace(&mut status.failure, failure.clone())
        });
        match failure {
            _ if failure == earlier => {}
            Some(why) => {
                let folder = self.path.display();
                tracing::error!(target: "journal", "{bridge}: cannot write to {folder}: {why}; forwarding goes on, but a restart would bring back outdated tables");
            }
            None => tracing::info!(target: "journal", "{bridge}: the tables are on disk again"),
        }
    }
}
