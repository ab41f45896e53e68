//! The folder that holds every bridge's journal.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::rc::{Rc, Weak};
use std::time::Duration;

use megaflow::Clock;

use crate::file::{self, EXTENSION};
use crate::recorder::Recorder;
use crate::records::wall_time;
use crate::replay;
use crate::saved::Saved;
use crate::writer::Writer;

/// How long a disk that hangs may hold up acknowledgements, all together.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Journals {
    writer: Rc<Writer>,
    /// What the last process left, until a bridge claims it.
    saved: BTreeMap<String, Saved>,
    /// After a change, every recorder must be [connected](Self::connect) again.
    pub is_on: bool,
    lock: OwnedFd,
}

fn lock(folder: &Path) -> io::Result<File> {
    folder.parent().map_or(Ok(()), fs::create_dir_all)?;
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let lock = File::open(folder)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(fs::TryLockError::Error(error)) => Err(error),
        Err(_) => Err(io::Error::other("another switch uses it; give each its own OVS_DBDIR")),
    }
}

/// Reads what it can of one journal. If that is not all, the file is kept under another name.
fn load(path: &Path) -> Option<Saved> {
    let (name, aside) = (path.display(), path.with_added_extension("damaged"));
    let outcome = |kept: io::Result<()>| match kept {
        Ok(()) => format!("the file is kept as {}", aside.display()),
        Err(error) => format!("the file cannot be kept ({error})"),
    };
    let bytes = file::read(path).map_err(|error| error.to_string());
    let mut saved = match bytes.and_then(|bytes| Saved::parse(&bytes)) {
        Ok(saved) => saved,
        Err(problem) => {
            let outcome = outcome(fs::rename(path, &aside));
            tracing::warn!(target: "journal", "{name}: {problem}; {outcome}, and the bridge starts in its fail mode");
            return None;
        }
    };
    // Version 1 does not have the time of day.
    saved.wall = saved.wall.or_else(|| path.metadata().ok()?.modified().ok().map(wall_time));
    let replay::Outline { len, is_cut_short, damage } = saved.outline;
    if is_cut_short {
        tracing::warn!(target: "journal", "{name}: its last change is cut short, as by a crash or a power cut; what follows byte {len} is left out");
    }
    saved.faults.iter().for_each(|fault| tracing::warn!(target: "journal", "{name}: {fault}"));
    if damage > 0 || !saved.faults.is_empty() {
        let copied = fs::copy(path, &aside).inspect_err(|_| _ = fs::remove_file(&aside));
        let outcome = outcome(copied.map(drop));
        tracing::warn!(target: "journal", "{name}: it is damaged in {damage} bytes, and the other records are restored; {outcome}");
    }
    Some(saved)
}

fn load_all(folder: &Path) -> io::Result<BTreeMap<String, Saved>> {
    let mut saved = BTreeMap::new();
    for entry in fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()? {
        let name = entry.file_name();
        let bridge = name.to_str().and_then(|it| it.strip_suffix(EXTENSION)?.strip_suffix('.'));
        saved.extend(bridge.and_then(|it| Some((it.to_owned(), load(&entry.path())?))));
    }
    Ok(saved)
}

impl Journals {
    /// Takes `folder` for this process alone, and reads what is there. The clock jumps to where
    /// the last process left it, and on by the time since.
    pub fn open(folder: &Path, clock: &Clock) -> io::Result<Self> {
        let lock = lock(folder)?.into();
        let saved = load_all(folder)?;
        saved.values().for_each(|saved| clock.skip_to(saved.now + saved.downtime()));
        Ok(Self { saved, ..Self::inherit(folder, clock, lock)? })
    }

    /// Goes on in a folder whose lock and tables a predecessor has handed over.
    pub fn inherit(folder: &Path, clock: &Clock, lock: OwnedFd) -> io::Result<Self> {
        let writer = Rc::new(Writer::start(folder, clock)?);
        Ok(Self { writer, saved: BTreeMap::new(), is_on: true, lock })
    }

    pub fn lock(&self) -> BorrowedFd<'_> {
        self.lock.as_fd()
    }

    /// Has `recorder` write here while the journal is on, and nowhere otherwise.
    pub fn connect(&self, recorder: &mut Recorder) {
        recorder.writer = if self.is_on { Rc::downgrade(&self.writer) } else { Weak::new() };
    }

    /// What the last process left of a bridge. It can be taken once.
    pub fn take_saved(&mut self, bridge: &str) -> Option<Saved> {
        self.saved.remove(bridge)
    }

    /// Gives up the tables that no bridge has taken and none is `awaited` for, and returns their names.
    pub fn drop_unclaimed(&mut self, awaited: impl Fn(&str) -> bool) -> Vec<String> {
        self.saved.extract_if(.., |name, _| !awaited(name)).map(|(name, _)| name).collect()
    }

    /// Deletes a bridge's file.
    pub fn forget(&self, bridge: &str) {
        self.writer.forget(bridge);
    }

    /// Has what is queued written.
    pub fn flush(&self) {
        self.writer.wake();
    }

    /// Has what is queued written and synced, and the thread end.
    pub fn close(&self) {
        self.writer.close();
    }

    /// The size of a bridge's file, or why it cannot be written.
    pub fn describe(&self, bridge: &str) -> String {
        self.writer.describe(bridge)
    }

    /// Ends once every change so far would survive the process, or the disk has refused it. None if
    /// that is so already.
    pub fn written(&self) -> Option<impl Future<Output = ()> + use<>> {
        let (since, written) = self.writer.written()?;
        Some(async move {
            if tokio::time::timeout_at((since + PATIENCE).into(), written).await.is_err() {
                tracing::warn!(target: "journal", "the disk has not answered for {PATIENCE:?}; a crash would lose the latest changes");
            }
        })
    }
}
