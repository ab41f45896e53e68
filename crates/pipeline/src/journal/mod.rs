//! Keeps what controllers have set on disk, so that it outlives the process.
//!
//! The control thread only queues references to what changed. A thread of the journal's own turns
//! them into records and writes them. `docs/journal.md` describes the files.

mod actions;
mod compaction;
mod encode;
mod file;
mod folder;
mod log;
mod records;
mod replay;
mod saved;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use encode::Encoder;
pub(crate) use encode::Entry;
use handover::estate::{self, Asset};
pub(crate) use records::{
    MeterRecord, Record, Restorable, RuleRecord, SettingsRecord, TableRecord,
};
pub(crate) use saved::Saved;
pub(crate) use writer::Writer;

use crate::{BridgeMut, SharedSwitch, Switch};

const EXTENSION: &str = "journal";
const LOCK: &str = "lock/journal";
/// How long a disk that hangs may hold up acknowledgements, all together.
const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Journals {
    pub writer: Writer,
    /// What the last process left, until a bridge claims it.
    pub saved: BTreeMap<String, Saved>,
    pub is_on: bool,
    _lock: Asset,
}

fn path_of(folder: &Path, bridge: &str) -> PathBuf {
    folder.join(format!("{bridge}.{EXTENSION}"))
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

fn wall_time(time: SystemTime) -> records::WallTime {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

/// The bytes of a journal that has just these entries.
pub(crate) fn encode(entries: Vec<Entry>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut encoder = Encoder::beginning(&mut bytes)?;
    encoder.entries(&entries)?;
    encoder.finish().map(|()| bytes)
}

/// Reads what it can of one journal. If that is not all, the file is kept under another name.
fn load(path: &Path) -> Option<Saved> {
    let (name, aside) = (path.display(), path.with_added_extension("damaged"));
    let fate = |kept: io::Result<()>| match kept {
        Ok(()) => format!("the file is kept as {}", aside.display()),
        Err(error) => format!("the file cannot be kept ({error})"),
    };
    let bytes = file::read(path).map_err(|error| error.to_string());
    let mut saved = match bytes.and_then(|bytes| Saved::parse(&bytes)) {
        Ok(saved) => saved,
        Err(problem) => {
            let fate = fate(fs::rename(path, &aside));
            tracing::warn!(target: "journal", "{name}: {problem}; {fate}, and the bridge starts in its fail mode");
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
        let fate = fate(copied.map(drop));
        tracing::warn!(target: "journal", "{name}: it is damaged in {damage} bytes, and the other records are restored; {fate}");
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

impl Switch {
    pub fn has_journals(&self) -> bool {
        self.common.journals.is_some()
    }

    /// Takes `folder` for this switch alone, and reads what is there. No bridge may exist yet,
    /// since the clock jumps to where the last process left it. With the lock of a predecessor, the
    /// bridges are here already, and go on with their files instead.
    pub fn open_journals(&mut self, folder: &Path) -> io::Result<()> {
        let inherited = estate::claim_asset(LOCK);
        let is_inherited = inherited.is_some();
        let lock = inherited.map_or_else(|| lock(folder).map(Into::into), Ok)?;
        let saved = if is_inherited { BTreeMap::new() } else { load_all(folder)? };
        saved.values().for_each(|saved| self.clock().skip_to(saved.now + saved.downtime()));
        let (writer, _lock) =
            (Writer::start(folder, self.clock())?, Asset::shared(LOCK, lock.into()));
        self.common.journals = Some(Journals { writer, saved, is_on: true, _lock });
        for bridge in self.bridges.values_mut().filter(|_| is_inherited) {
            BridgeMut::new(bridge, &mut self.common).resume_journal(None);
        }
        Ok(())
    }

    /// Turning it off deletes the files.
    pub fn set_journalling(&mut self, is_on: bool) {
        let Some(journals) = &mut self.common.journals else { return };
        if std::mem::replace(&mut journals.is_on, is_on) == is_on {
            return;
        }
        self.forget_unclaimed_journals(|_| false);
        for bridge in self.bridges.values_mut() {
            let mut bridge = BridgeMut::new(bridge, &mut self.common);
            if is_on { bridge.rewrite_journal() } else { bridge.forget_journal() }
        }
    }

    /// Deletes the journals of the bridges that do not run, unless they are still `awaited`.
    pub fn forget_unclaimed_journals(&mut self, awaited: impl Fn(&str) -> bool) {
        if let Some(Journals { writer, saved, .. }) = &mut self.common.journals {
            let is_gone = |name: &String| self.bridges.values().all(|it| it.name() != name);
            let unclaimed = saved.extract_if(.., |name, _| !awaited(name)).map(|(name, _)| name);
            unclaimed.filter(is_gone).for_each(|name| writer.forget(&name));
        }
    }

    pub(crate) fn tend_journals(&mut self) {
        for bridge in self.bridges.values_mut() {
            BridgeMut::new(bridge, &mut self.common).tend_journal();
        }
        self.common.journals.iter().for_each(|journals| journals.writer.wake());
    }

    /// The answer to `journal/show`.
    pub fn describe_journals(&self) -> String {
        let Some(journals) = self.common.journals.as_ref().filter(|it| it.is_on) else {
            return "the journal is off\n".to_owned();
        };
        let line = |name| format!("{name}: {}\n", journals.writer.describe(name));
        self.bridges().map(|bridge| line(bridge.name())).collect()
    }
}

/// Ends once every change so far would survive the process, or the disk has refused it.
pub async fn journalled(switch: &SharedSwitch) {
    let written = switch.borrow().common.journals.as_ref().and_then(|it| it.writer.written());
    if let Some((since, written)) = written
        && tokio::time::timeout_at((since + PATIENCE).into(), written).await.is_err()
    {
        tracing::warn!(target: "journal", "the disk has not answered for {PATIENCE:?}; a crash would lose the latest changes");
    }
}

/// Notes the time, writes and syncs what is left, and lets another process have the folder.
pub async fn close_journals(switch: &SharedSwitch) {
    {
        let switch = &mut *switch.borrow_mut();
        for bridge in switch.bridges.values_mut() {
            BridgeMut::new(bridge, &mut switch.common).pulse();
        }
        switch.common.journals.iter().for_each(|journals| journals.writer.close());
    }
    journalled(switch).await;
    switch.borrow_mut().common.journals = None;
}
