//! The mapped file that this process's threads write their connections to.
//!
//! It is sparse, and longer than the table needs, so that threads never wait for it to grow. All of
//! the largest size is mapped from the start.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use conntrack::{BLOCK_SLOTS, Backup, Conntrack, MAX_BLOCKS};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statvfs::fstatvfs;
use parking_lot::Mutex;
use runtime::mapping::Mapping;

use super::format::{ALIVE, BLOCK_BYTES, Boot, HEADER_BYTES, alive_word, length};

/// The least room for further connections, in blocks.
const HEADROOM: u32 = 256;
/// How many free blocks keep their memory when the table has shrunk.
const SLACK: u32 = 16;

pub struct ConnectionFile {
    file: File,
    /// Where it is now.
    path: Mutex<PathBuf>,
    header: Mapping,
    records: Arc<Mapping>,
    pub backup: Arc<Backup>,
}

/// The blocks that a file should have for a table that uses `used`.
pub fn room_for(used: u32) -> u32 {
    used.saturating_add(used.max(HEADROOM)).min(MAX_BLOCKS)
}

/// Whether a file of `blocks` should grow.
pub fn is_cramped(blocks: u32, used: u32) -> bool {
    blocks < MAX_BLOCKS && blocks < used + used.max(HEADROOM) * 3 / 4
}

/// Whether a file has much memory to give back, when its table has used `peak` blocks.
pub fn is_oversized(peak: u32, used: u32) -> bool {
    peak > 2 * (used + SLACK)
}

impl ConnectionFile {
    /// Replaces what is at `path`. The file has no room for records yet.
    pub fn create(path: &Path, boot: Boot) -> io::Result<Self> {
        _ = fs::remove_file(path);
        let file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(path)?;
        Self::map(file, path, boot).inspect_err(|_| _ = fs::remove_file(path))
    }

    fn map(file: File, path: &Path, boot: Boot) -> io::Result<Self> {
        file.try_lock()?;
        if getrlimit(Resource::RLIMIT_FSIZE)?.0 < HEADER_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        file.write_all_at(&boot.header(), 0)?;
        let header = Mapping::sparse(&file, 0, HEADER_BYTES)?;
        let records = Arc::new(Mapping::sparse(&file, HEADER_BYTES, length(MAX_BLOCKS))?);
        let backup = Arc::new(Backup::new(records.clone(), boot.seed()));
        Ok(Self { file, path: path.to_owned().into(), header, records, backup })
    }

    pub fn rename(&self, to: &Path) -> io::Result<()> {
        let mut path = self.path.lock();
        fs::rename(&*path, to)?;
        *path = to.to_owned();
        Ok(())
    }

    pub fn is_at(&self, path: &Path) -> bool {
        *self.path.lock() == path
    }

    /// Deletes it, unless another file has taken its name.
    pub fn remove(&self) {
        let (path, identity) = (self.path.lock(), |facts: fs::Metadata| (facts.dev(), facts.ino()));
        if fs::symlink_metadata(&*path).map(identity).ok()
            == self.file.metadata().map(identity).ok()
        {
            _ = fs::remove_file(&*path);
        }
    }

    /// Lets another process have it, however long this one takes to unmap it.
    pub fn unlock(&self) {
        _ = self.file.unlock();
    }

    /// Whether a write has failed. None has reached the file since.
    pub fn has_failed(&self) -> bool {
        self.records.has_shrunk() || self.header.has_shrunk()
    }

    /// Notes that the process still runs. That matters only while there are connections.
    pub fn note_time(&self, has_connections: bool) {
        let (word, value) = (&self.header.as_ref()[ALIVE], has_connections.then(alive_word));
        if word.load(Relaxed) != value.unwrap_or(0) {
            word.store(value.unwrap_or(0), Relaxed);
        }
    }

    /// Makes room for `blocks`, or as many as fit into half of the space that others have left.
    pub fn grow(&self, blocks: u32) -> io::Result<()> {
        let folder = fstatvfs(&self.file)?;
        let free = folder.blocks_available().saturating_mul(folder.fragment_size());
        let space = free.saturating_add(512 * self.file.metadata()?.blocks()) / 2;
        let bytes = space.min(getrlimit(Resource::RLIMIT_FSIZE)?.0).saturating_sub(HEADER_BYTES);
        let blocks = blocks.min((bytes / BLOCK_BYTES).try_into().unwrap_or(u32::MAX));
        if blocks > self.backup.blocks() {
            self.file.set_len(length(blocks))?;
            self.backup.extend(blocks);
        }
        Ok(())
    }

    /// Stops the use of the blocks that a shrunken table no longer needs. Returns whether it could.
    pub fn confine(&self, conntrack: &Conntrack) -> bool {
        conntrack.confine_backup(&self.backup, conntrack.slots().div_ceil(BLOCK_SLOTS) + SLACK)
    }

    /// Frees the blocks that are not in use, which takes long if they are many.
    pub fn truncate(&self) -> io::Result<()> {
        self.file.set_len(length(self.backup.blocks()))
    }
}
