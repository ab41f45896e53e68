//! Keeps the tracked connections in a file, from which the next daemon restores them.
//!
//! Poll-mode threads write the records, through a mapping. This module opens the file, keeps its
//! size in step with the table, and deletes it once it is no longer true.
//!
//! Records lie where their slots do, and no two processes agree on those. So each process fills a
//! draft, from the earlier file or from a takeover, and then renames it. Until then the earlier file
//! stays whole, for a crash or for a predecessor that carries on.

mod file;
mod format;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io, mem};

use conntrack::{BLOCK_SLOTS, Conntrack, Restored};
use megaflow::Clock;
use tokio::time::Interval;

use crate::reclaim::free_in_background;
use crate::switch::SharedSwitch;
use crate::tasks::off_thread;
use file::{ConnectionFile, is_cramped, is_oversized, room_for};
use format::{Boot, EarlierFile};

const TARGET: &str = "conntrack";
/// How long after a failure a new file is tried.
const RETRY: Duration = Duration::from_secs(5);

#[derive(Default)]
enum State {
    /// The file is not this process's, or not yet.
    #[default]
    Closed,
    Off,
    Open(Open),
    /// The file is wanted, and is tried again at this time.
    Failed(Instant),
}

struct Open {
    file: Arc<ConnectionFile>,
    /// How many blocks have records of all their connections.
    complete: u32,
    /// The most that the table has used since the file last gave memory back.
    peak: u32,
}

/// The owner of the file.
pub struct ConnectionKeeper {
    conntrack: Arc<Conntrack>,
    clock: Clock,
    path: PathBuf,
    state: State,
    /// Only the first failure is logged.
    has_warned: bool,
}

impl ConnectionKeeper {
    pub(crate) fn new(conntrack: Arc<Conntrack>, clock: Clock) -> Self {
        Self { conntrack, clock, path: PathBuf::new(), state: State::Closed, has_warned: false }
    }

    fn draft_path(&self) -> PathBuf {
        self.path.with_added_extension("new")
    }

    /// Keeps the connections at `path` from now on. The first call restores those that are there,
    /// with the timeouts that are in force, unless a takeover brings them.
    pub fn keep(&mut self, path: PathBuf, is_takeover_pending: bool) {
        self.path = path;
        let result = match &self.state {
            State::Closed | State::Off if is_takeover_pending => self.start_draft(),
            State::Closed => self.open(true),
            State::Off => self.open(false),
            State::Open(open) if !is_takeover_pending && !open.file.is_at(&self.path) => {
                self.publish()
            }
            State::Open(_) | State::Failed(_) => Ok(()),
        };
        if let Err(error) = result {
            self.fail(&error);
        }
        // The predecessor's file would go out of date.
        if matches!(self.state, State::Failed(_)) && !is_takeover_pending {
            self.remove_earlier();
        }
    }

    /// Deletes the file at `path`, and keeps nothing from now on.
    pub fn discard(&mut self, path: PathBuf) {
        self.path = path;
        if !matches!(self.state, State::Off) {
            self.detach(State::Off, true);
            self.remove_earlier();
        }
    }

    /// Leaves the file to the next daemon, if there is anything in it.
    pub fn close(&mut self) {
        let is_useless = self.conntrack.limits.count() == 0;
        self.detach(State::Closed, is_useless);
    }

    /// For a daemon that exits. While there are connections, the threads write to their last packet.
    pub fn finish(&mut self) {
        if self.conntrack.limits.count() == 0 {
            self.close();
        }
    }

    /// Deletes what a successor has left that did not take over.
    pub fn remove_draft(&self) {
        if !matches!(self.state, State::Closed) {
            _ = fs::remove_file(self.draft_path());
        }
    }

    /// What a flush calls before it answers: a file that has missed it must be gone by then.
    pub(crate) fn flush_guard(&self) -> impl FnOnce() + Send + use<> {
        let file = self.file().cloned();
        move || file.iter().filter(|file| file.has_failed()).for_each(|file| file.remove())
    }

    fn file(&self) -> Option<&Arc<ConnectionFile>> {
        if let State::Open(open) = &self.state { Some(&open.file) } else { None }
    }

    fn used_blocks(&self) -> u32 {
        self.conntrack.slots().div_ceil(BLOCK_SLOTS)
    }

    fn remove_earlier(&self) {
        let earlier = EarlierFile::open(&self.path).ok().flatten();
        if !earlier.as_ref().is_some_and(EarlierFile::is_in_use) {
            _ = fs::remove_file(&self.path);
        }
    }

    fn open(&mut self, restores: bool) -> io::Result<()> {
        let (boot, name) = (Boot::read()?, self.path.display());
        let earlier = EarlierFile::open(&self.path).unwrap_or_else(|error| {
            if restores {
                tracing::warn!(target: TARGET, "no connections are restored from {name}: {error}");
            }
            None
        });
        if earlier.as_ref().is_some_and(EarlierFile::is_in_use) {
            return Err(io::Error::other("another switch uses it; give each its own OVS_RUNDIR"));
        }
        let drafted = self.start_draft();
        // A file that can be neither replaced nor deleted may have missed a flush.
        if let Some(earlier) = earlier.filter(|_| restores)
            && (drafted.is_ok() || fs::remove_file(&self.path).is_ok())
        {
            self.report(earlier.restore(&self.conntrack, boot, self.clock.now()));
        }
        drafted.and_then(|()| self.publish())
    }

    fn report(&self, restored: Option<Restored>) {
        let name = self.path.display();
        let Some(Restored { connections, damaged }) = restored else {
            return tracing::info!(target: TARGET, "{name} is from another boot or release");
        };
        if damaged > 0 {
            tracing::warn!(target: TARGET, "{name}: {damaged} damaged records are left out");
        }
        if connections > 0 {
            tracing::info!(target: TARGET, "restored {connections} connections");
        }
    }

    /// The draft is as large as the file that it is to replace.
    fn start_draft(&mut self) -> io::Result<()> {
        let earlier = EarlierFile::open(&self.path).ok().flatten().map_or(0, |it| it.blocks());
        let file = Arc::new(ConnectionFile::create(&self.draft_path(), Boot::read()?)?);
        file.grow(room_for(self.used_blocks()).max(earlier)).inspect_err(|_| file.remove())?;
        self.conntrack.set_backup(Some(file.backup.clone()));
        let complete = if self.used_blocks() == 0 { file.backup.blocks() } else { 0 };
        self.state = State::Open(Open { file, complete, peak: 0 });
        Ok(())
    }

    fn publish(&self) -> io::Result<()> {
        // Whoever has the earlier file open last frees its memory.
        let earlier = EarlierFile::open(&self.path).ok().flatten();
        self.file().map_or(Ok(()), |file| file.rename(&self.path))?;
        earlier.into_iter().for_each(free_in_background);
        Ok(())
    }

    fn detach(&mut self, next: State, removes: bool) {
        let State::Open(Open { file, .. }) = mem::replace(&mut self.state, next) else { return };
        if removes || file.has_failed() || !file.is_at(&self.path) {
            file.remove();
        }
        self.conntrack.set_backup(None);
        file.unlock();
        free_in_background(file);
    }

    fn fail(&mut self, error: &io::Error) {
        self.detach(State::Failed(Instant::now() + RETRY), true);
        self.warn(&error.to_string());
    }

    fn warn(&mut self, why: &str) {
        if !mem::replace(&mut self.has_warned, true) {
            let name = self.path.display();
            tracing::warn!(target: TARGET, "connections may not survive a restart: {name}: {why}");
        }
    }

    /// Does what is quick, and returns the rest.
    fn tick(&mut self) -> Option<Resize> {
        let has_connections = self.conntrack.limits.count() > 0;
        if matches!(self.state, State::Failed(due) if has_connections && due <= Instant::now()) {
            self.open(false).unwrap_or_else(|error| self.fail(&error));
        }
        if self.file()?.has_failed() {
            self.fail(&io::Error::other("its folder is full, or it has been cut short"));
        }
        let (used, blocks) = (self.used_blocks(), self.file()?.backup.blocks());
        let State::Open(Open { file, complete, peak }) = &mut self.state else { return None };
        file.note_time(has_connections);
        *peak = used.max(*peak);
        let truncates = is_oversized(*peak, used) && file.confine(&self.conntrack);
        if truncates {
            (*peak, *complete) = (used, file.backup.blocks().min(*complete));
        }
        let grows = *complete < blocks || has_connections && is_cramped(blocks, used);
        (truncates || grows).then(|| Resize { file: file.clone(), truncates, complete: *complete })
    }

    fn finish_resize(&mut self, file: &Arc<ConnectionFile>, result: io::Result<u32>) {
        let State::Open(open) = &mut self.state else { return };
        match result {
            _ if !Arc::ptr_eq(file, &open.file) => {}
            Err(error) => self.fail(&error),
            Ok(used) => {
                let blocks = file.backup.blocks();
                open.complete = blocks;
                if blocks < used {
                    self.warn(&format!("its folder has room for {}", blocks * BLOCK_SLOTS));
                }
            }
        }
    }
}

/// A takeover that fails leaves no draft.
impl Drop for ConnectionKeeper {
    fn drop(&mut self) {
        self.file().iter().filter(|file| !file.is_at(&self.path)).for_each(|file| file.remove());
    }
}

/// The work on the file that takes as long as the table is large.
struct Resize {
    file: Arc<ConnectionFile>,
    truncates: bool,
    complete: u32,
}

impl Resize {
    /// Returns how many blocks the table needed. The file has fewer if its folder lacks room.
    fn run(self, conntrack: &Conntrack) -> io::Result<u32> {
        if self.truncates {
            self.file.truncate()?;
        }
        let used = conntrack.slots().div_ceil(BLOCK_SLOTS);
        self.file.grow(room_for(used))?;
        let blocks = self.file.backup.blocks();
        conntrack.back_up(self.complete * BLOCK_SLOTS..blocks * BLOCK_SLOTS);
        Ok(used)
    }
}

/// Keeps the file's size in step with the table. Never ends.
pub(crate) async fn run(switch: &SharedSwitch, mut ticks: Interval) {
    loop {
        ticks.tick().await;
        let Some(resize) = switch.borrow_mut().connection_keeper.tick() else { continue };
        let (file, conntrack) =
            (resize.file.clone(), switch.borrow().datapath().conntrack().clone());
        let result = off_thread(move || resize.run(&conntrack)).await;
        switch.borrow_mut().connection_keeper.finish_resize(&file, result);
    }
}
