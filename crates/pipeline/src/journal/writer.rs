//! The thread that writes the journals.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::mem;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flow::PackedMatch;
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use super::records::{GroupRecord, Record, RuleRecord};
use super::{file, path_of};
use crate::group::Group;
use crate::rule::Rule;
use crate::snapshot::BridgeView;

/// One or more records to be.
pub(crate) enum Entry {
    Rule(Arc<Rule>),
    RuleGone(u64),
    RuleUsed(Arc<Rule>),
    Group(Arc<Group>),
    /// All its rules and groups.
    Tables(Arc<BridgeView>),
    Other(Box<Record<'static>>),
}

impl From<Record<'static>> for Entry {
    fn from(record: Record<'static>) -> Self {
        Self::Other(Box::new(record))
    }
}

/// What is to happen to one bridge's file.
enum Work {
    Append(Vec<Entry>),
    Replace(Vec<Entry>),
    Delete,
}

/// What a file lacks if some work fails. One that lacks changes must go: to restore old rules
/// would be worse than to restore none.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum News {
    /// At most the passing of time.
    None,
    Changes,
}

#[derive(Default)]
struct State {
    work: BTreeMap<String, (Work, News)>,
    /// How many times work has been added.
    queued: u64,
    /// The bridges that have no file because writing it failed, each with the reason.
    failures: BTreeMap<String, String>,
    is_closed: bool,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    bell: Condvar,
}

/// Work waits until somebody [wakes](Self::wake) the thread, so a burst of changes is one write.
pub(crate) struct Writer {
    folder: PathBuf,
    shared: Arc<Shared>,
    done: watch::Receiver<u64>,
}

impl Writer {
    pub fn start(folder: &Path) -> io::Result<Self> {
        let (shared, (finished, done)) = (Arc::<Shared>::default(), watch::channel(0));
        let files = Files { folder: folder.into(), open: BTreeMap::new(), spared: BTreeSet::new() };
        let its_own = Arc::clone(&shared);
        let thread = std::thread::Builder::new().name("journal".into());
        thread.spawn(move || files.serve(&its_own, &finished))?;
        Ok(Self { folder: folder.into(), shared, done })
    }

    pub fn append(&self, bridge: &str, mut entries: Vec<Entry>, news: News) {
        let state = &mut *self.shared.state.lock();
        state.queued += 1;
        match state.work.get_mut(bridge) {
            Some((Work::Append(waiting) | Work::Replace(waiting), earlier)) => {
                waiting.append(&mut entries);
                *earlier = news.max(*earlier);
            }
            Some((Work::Delete, _)) => {}
            None => _ = state.work.insert(bridge.to_owned(), (Work::Append(entries), news)),
        }
    }

    /// `entries` must say everything. They take the place of those that still wait.
    pub fn replace(&self, bridge: &str, entries: Vec<Entry>, news: News) {
        self.set(bridge, Work::Replace(entries), news);
    }

    pub fn forget(&self, bridge: &str) {
        self.set(bridge, Work::Delete, News::Changes);
        self.wake();
    }

    fn set(&self, bridge: &str, work: Work, news: News) {
        let state = &mut *self.shared.state.lock();
        state.queued += 1;
        let news = state.work.get(bridge).map_or(news, |(_, earlier)| news.max(*earlier));
        state.work.insert(bridge.to_owned(), (work, news));
    }

    pub fn wake(&self) {
        if !self.shared.state.lock().work.is_empty() {
            self.shared.bell.notify_one();
        }
    }

    /// What ends when the work so far is done, unless it is done already.
    pub fn written(&self) -> Option<impl Future<Output = ()> + use<>> {
        let queued = self.shared.state.lock().queued;
        (*self.done.borrow() < queued).then(|| {
            self.wake();
            let mut done = self.done.clone();
            async move { _ = done.wait_for(|done| *done >= queued).await }
        })
    }

    pub fn has_failed(&self, bridge: &str) -> bool {
        self.shared.state.lock().failures.contains_key(bridge)
    }

    pub fn describe(&self, bridge: &str) -> String {
        let path = path_of(&self.folder, bridge);
        let failure = self.shared.state.lock().failures.get(bridge).cloned();
        match failure.map_or_else(|| path.metadata().map_err(|it| it.to_string()), Err) {
            Ok(file) => format!("{} bytes in {}", file.len(), path.display()),
            Err(why) => format!("cannot write {}: {why}", path.display()),
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.shared.state.lock().is_closed = true;
        self.shared.bell.notify_one();
    }
}

struct Files {
    folder: PathBuf,
    open: BTreeMap<String, File>,
    /// The bridges whose files take no more, but lack no change yet.
    spared: BTreeSet<String>,
}

impl Files {
    fn serve(mut self, shared: &Shared, finished: &watch::Sender<u64>) {
        loop {
            let mut state = shared.state.lock();
            shared.bell.wait_while(&mut state, |it| it.work.is_empty() && !it.is_closed);
            // The folder may be another process's by now.
            if state.is_closed {
                return;
            }
            let (work, queued) = (mem::take(&mut state.work), state.queued);
            drop(state);
            for (bridge, (work, news)) in work {
                self.carry_out(shared, &bridge, work, news);
            }
            finished.send_replace(queued);
        }
    }

    fn carry_out(&mut self, shared: &Shared, bridge: &str, work: Work, news: News) {
        let path = path_of(&self.folder, bridge);
        let result = match (work, self.open.get_mut(bridge)) {
            (Work::Append(entries), Some(file)) => write(file, entries),
            (Work::Append(_), None) => {
                if news == News::Changes && self.spared.contains(bridge) {
                    self.delete(bridge);
                }
                return;
            }
            (Work::Replace(entries), _) => {
                replace(&path, entries).map(|file| _ = self.open.insert(bridge.to_owned(), file))
            }
            (Work::Delete, _) => {
                self.delete(bridge);
                Ok(())
            }
        };
        match (&result, news) {
            (Ok(()), _) => _ = self.spared.remove(bridge),
            (Err(_), News::Changes) => self.delete(bridge),
            (Err(_), News::None) => {
                self.open.remove(bridge);
                self.spared.insert(bridge.to_owned());
            }
        }
        self.report(shared, bridge.to_owned(), result);
    }

    fn delete(&mut self, bridge: &str) {
        self.open.remove(bridge);
        self.spared.remove(bridge);
        let path = path_of(&self.folder, bridge);
        _ = fs::remove_file(draft_of(&path));
        if let Err(error) = fs::remove_file(&path)
            && path.exists()
        {
            tracing::error!(target: "journal", "{bridge}: cannot delete {}: {error}; a restart would bring back outdated tables", path.display());
        }
    }

    fn report(&self, shared: &Shared, bridge: String, result: io::Result<()>) {
        let failure = result.err().map(|error| error.to_string());
        let earlier = match &failure {
            Some(why) => shared.state.lock().failures.insert(bridge.clone(), why.clone()),
            None => shared.state.lock().failures.remove(&bridge),
        };
        match failure {
            Some(why) if earlier.as_ref() != Some(&why) => {
                let folder = self.folder.display();
                tracing::error!(target: "journal", "{bridge}: cannot write to {folder}: {why}; forwarding goes on, but the tables may not survive a restart");
            }
            None if earlier.is_some() && self.open.contains_key(&bridge) => {
                tracing::info!(target: "journal", "{bridge}: the tables are on disk again");
            }
            _ => {}
        }
    }
}

fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}

fn replace(path: &Path, entries: Vec<Entry>) -> io::Result<File> {
    let draft = draft_of(path);
    let file = create(&draft, entries).and_then(|file| fs::rename(&draft, path).map(|()| file));
    file.inspect_err(|_| _ = fs::remove_file(&draft))
}

fn create(path: &Path, entries: Vec<Entry>) -> io::Result<File> {
    _ = fs::remove_file(path);
    let mut file = File::options().append(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(&file::header())?;
    write(&mut file, entries).map(|()| file)
}

/// A bundle's rules have long left the processor's cache, and each is in four places.
fn prefetch(coming: &[Entry]) {
    if let Some(Entry::Rule(rule)) = coming.get(3) {
        packet::prefetch(&rule.matching);
        packet::prefetch(&rule.table);
        packet::prefetch(&rule.counters);
    }
    if let Some(Entry::Rule(rule)) = coming.get(1) {
        rule.matching.stored_terms().iter().step_by(3).for_each(packet::prefetch);
        rule.actions.iter().take(2).for_each(packet::prefetch);
        packet::prefetch(&*rule.counters);
    }
}

pub(super) fn write(out: &mut impl Write, entries: Vec<Entry>) -> io::Result<()> {
    let mut frame = Vec::new();
    let mut put = |record: &Record| {
        postcard::to_io(record, &mut frame).map_err(io::Error::other)?;
        if frame.len() >= file::FRAME_SIZE {
            file::write_frame(out, &frame)?;
            frame.clear();
        }
        io::Result::Ok(())
    };
    let mut entries = entries.into_iter();
    while let Some(entry) = entries.next() {
        prefetch(entries.as_slice());
        match entry {
            Entry::Rule(rule) => put(&Record::Rule(RuleRecord::of(&rule))),
            Entry::RuleGone(serial) => put(&Record::RuleGone { serial }),
            Entry::RuleUsed(rule) => {
                let (used, modified) = (rule.counters.last_use(), rule.modified.get());
                put(&Record::RuleUsed { serial: rule.serial(), used, modified })
            }
            Entry::Group(group) => put(&Record::Group(GroupRecord::of(&group))),
            Entry::Tables(view) => {
                let (mut rules, all) = (Vec::new(), PackedMatch::default());
                for table in &view.tables {
                    table.rules.for_each_overlapping(&all, |rule| rules.push(&rule.0));
                }
                let groups = view.groups.values().map(|it| Record::Group(GroupRecord::of(it)));
                let rules = rules.into_iter().map(|it| Record::Rule(RuleRecord::of(it)));
                groups.chain(rules).try_for_each(|record| put(&record))
            }
            Entry::Other(record) => put(&record),
        }?;
    }
    if frame.is_empty() { Ok(()) } else { file::write_frame(out, &frame) }
}
