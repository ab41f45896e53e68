//! Opens and closes the bridges' journals.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::Path;

use journal::Journals;

use super::Switch;

impl Switch {
    pub fn has_journals(&self) -> bool {
        self.shared.journals.is_some()
    }

    /// Takes `folder` for this switch alone, and reads what is there. No bridge may exist yet,
    /// since the clock jumps to where the last process left it. With the `lock` of a predecessor, the
    /// bridges are here already, and go on with their files instead.
    pub fn open_journals(&mut self, folder: &Path, lock: Option<OwnedFd>) -> io::Result<()> {
        let is_inherited = lock.is_some();
        self.shared.journals = Some(match lock {
            Some(lock) => Journals::inherit(folder, self.clock(), lock)?,
            None => Journals::open(folder, self.clock())?,
        });
        self.connect_journals();
        if is_inherited {
            self.for_each_bridge(|mut bridge| bridge.tables_mut().resume_journal(None));
        }
        Ok(())
    }

    /// What keeps other switches out of the folder.
    pub fn journal_lock(&self) -> Option<BorrowedFd<'_>> {
        self.shared.journals.as_ref().map(Journals::lock)
    }

    fn connect_journals(&mut self) {
        let Some(journals) = &self.shared.journals else { return };
        self.bridges.values_mut().for_each(|bridge| journals.connect(&mut bridge.journal));
    }

    /// Turning it off deletes the files.
    pub fn set_journalling(&mut self, is_on: bool) {
        let Some(journals) = &mut self.shared.journals else { return };
        if std::mem::replace(&mut journals.is_on, is_on) == is_on {
            return;
        }
        self.connect_journals();
        self.forget_unclaimed_journals(|_| false);
        self.for_each_bridge(|mut bridge| match is_on {
            true => bridge.tables_mut().rewrite_journal(),
            false => bridge.forget_journal(),
        });
    }

    /// Deletes the journals of the bridges that do not run, unless they are still `awaited`.
    pub fn forget_unclaimed_journals(&mut self, awaited: impl Fn(&str) -> bool) {
        let Some(journals) = &mut self.shared.journals else { return };
        let is_gone = |name: &String| self.bridges.values().all(|it| it.name() != name);
        journals
            .drop_unclaimed(awaited)
            .into_iter()
            .filter(is_gone)
            .for_each(|it| journals.forget(&it));
    }

    /// The answer to `journal/show`.
    pub fn describe_journals(&self) -> String {
        let Some(journals) = self.shared.journals.as_ref().filter(|it| it.is_on) else {
            return "the journal is off\n".to_owned();
        };
        let line = |name| format!("{name}: {}\n", journals.describe(name));
        self.bridges().map(|bridge| line(bridge.name())).collect()
    }
}
