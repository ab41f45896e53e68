//! Pidfiles. One counts only while its owner holds a POSIX write lock on it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, fcntl};
use parking_lot::Mutex;
use transport::describe;

/// This process's pidfile, which is removed when dropped.
#[derive(Debug)]
pub struct Pidfile {
    path: PathBuf,
    /// A hard link to it.
    alias: Option<PathBuf>,
    file: File,
}

fn whole_file_lock() -> libc::flock {
    libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    }
}

/// The device and inode of this process's pidfile.
static OWN: Mutex<Option<(u64, u64)>> = Mutex::new(None);

fn identity(file: &fs::Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

/// The process that holds the pidfile at `path`.
pub fn owner(path: &Path) -> io::Result<i32> {
    // Closing any descriptor of its own file would cost this process its lock.
    if *OWN.lock() == Some(identity(&fs::metadata(path)?)) {
        return Ok(std::process::id().cast_signed());
    }
    let (file, mut lock) = (File::open(path)?, whole_file_lock());
    fcntl(&file, FcntlArg::F_GETLK(&mut lock))?;
    if i32::from(lock.l_type) != libc::F_UNLCK {
        Ok(lock.l_pid)
    } else if identity(&file.metadata()?) != identity(&fs::metadata(path)?) {
        // A successor has replaced the file since it was opened.
        owner(path)
    } else {
        Err(io::Error::from_raw_os_error(libc::ESRCH))
    }
}

impl Pidfile {
    /// Replaces a stale file, and a live one only if `overwrite` is set.
    pub fn create(path: &Path, overwrite: bool) -> Result<Self, String> {
        let mut pidfile = Self::draft(path)?;
        if !overwrite && let Ok(pid) = owner(path) {
            return Err(format!("{}: already running as pid {pid}, aborting", path.display()));
        }
        pidfile.publish(path).map(|()| pidfile)
    }

    /// Writes the file under another name. Its lock settles a race between two starting daemons.
    pub(crate) fn draft(path: &Path) -> Result<Self, String> {
        let write = || {
            crate::dirs::create_for(path)?;
            let path = path.with_added_extension("tmp");
            let file = File::options().create(true).append(true).open(&path)?;
            fcntl(&file, FcntlArg::F_SETLK(&whole_file_lock()))?;
            let mut draft = Self { path, alias: None, file };
            draft.file.set_len(0)?;
            writeln!(draft.file, "{}", std::process::id())?;
            *OWN.lock() = Some(identity(&draft.file.metadata()?));
            Ok(draft)
        };
        write().map_err(|error| failure(path, &error))
    }

    pub(crate) fn publish(&mut self, path: &Path) -> Result<(), String> {
        fs::rename(&self.path, path).map_err(|error| failure(path, &error))?;
        self.path = path.to_owned();
        Ok(())
    }

    /// Gives the file a second name, unless a running process holds that. The lock is the file's, so it shows
    /// under both.
    pub(crate) fn link(&mut self, alias: &Path) -> Result<(), String> {
        if let Ok(pid) = owner(alias) {
            return Err(format!("{}: already in use by pid {pid}", alias.display()));
        }
        let draft = alias.with_added_extension("tmp");
        _ = fs::remove_file(&draft);
        let linked = fs::hard_link(&self.path, &draft).and_then(|()| fs::rename(&draft, alias));
        linked.map(|()| self.alias = Some(alias.to_owned())).map_err(|error| failure(alias, &error))
    }
}

fn failure(path: &Path, error: &io::Error) -> String {
    format!("{}: create failed ({})", path.display(), describe(error))
}

impl Drop for Pidfile {
    fn drop(&mut self) {
        *OWN.lock() = None;
        // A successor may have overwritten the file.
        for path in self.alias.iter().chain([&self.path]) {
            if let (Ok(ours), Ok(found)) = (self.file.metadata(), fs::metadata(path))
                && ours.ino() == found.ino()
            {
                let _ = fs::remove_file(path);
            }
        }
    }
}
