//! One journal file that is open for writing.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use flow::Narrow;
use megaflow::Clock;
use nix::fcntl::{FallocateFlags, fallocate};
use runtime::disk::Syncer;

use crate::encode::{Encoder, Entry};
use crate::records::{Record, wall_time};
use crate::{file, replay};

/// The room that is kept allocated behind the end, so that a full disk still takes some changes.
const RESERVE: u64 = 64 << 10;

/// What other threads have to tell a log.
#[derive(Default)]
pub(crate) struct Signals {
    /// How much of it is on the disk.
    synced: AtomicU64,
    has_sync_failed: AtomicBool,
    /// Writing fails from now on.
    pub is_cancelled: AtomicBool,
}

pub(crate) struct Log {
    file: Arc<File>,
    len: u64,
    /// Where the allocated room ends.
    reserved: u64,
    /// How much of the file its own records say is on the disk.
    marked: u64,
    /// Whether the rest of a failed write may follow `len`.
    is_torn: bool,
    clock: Clock,
    pub signals: Arc<Signals>,
}

impl Log {
    fn new(file: File, len: u64, clock: &Clock) -> Self {
        let (file, clock, signals) = (file.into(), clock.clone(), Arc::default());
        Self { file, len, reserved: 0, marked: 0, is_torn: false, clock, signals }
    }

    /// An empty file in the place of any other.
    pub fn create(path: &Path, clock: &Clock) -> io::Result<Self> {
        _ = fs::remove_file(path);
        let file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(path)?;
        Ok(Self::new(file, 0, clock))
    }

    /// Goes on behind the last whole change, which ends at `len` if that is known.
    pub fn resume(path: &Path, len: Option<u64>, clock: &Clock) -> io::Result<Self> {
        let measure =
            || Ok(replay::replay(&file::read(path)?, None).map_err(io::Error::other)?.len);
        let len = len.map_or_else(measure, io::Result::Ok)?;
        let mut options = File::options();
        let file = options.read(true).write(true).custom_flags(nix::libc::O_NOFOLLOW).open(path)?;
        if len == 0 {
            return Err(io::Error::other("it has no whole change"));
        }
        if file.metadata()?.len() > len {
            // Otherwise a power cut could bring the dropped records back, behind the new ones.
            file.set_len(len)?;
            file.sync_data()?;
        }
        Ok(Self::new(file, len, clock))
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// Fills an empty file, and waits for the disk.
    pub fn write_image(&mut self, image: &[Entry]) -> io::Result<()> {
        let clock = self.clock_record();
        self.write_whole(|log| {
            let mut encoder = Encoder::beginning(&mut *log)?;
            encoder.entries(image)?;
            encoder.record(&clock)?;
            encoder.finish()?;
            log.file.sync_data()
        })
    }

    /// Adds what `old` has from `start` on, and waits for the disk.
    pub fn catch_up(&mut self, old: &Self, start: u64) -> io::Result<()> {
        let mut buffer = vec![0; 256 << 10];
        for offset in (start..old.len).step_by(buffer.len()) {
            let len = buffer.len().min((old.len - offset).saturate());
            old.file.read_exact_at(&mut buffer[..len], offset)?;
            self.write_all(&buffer[..len])?;
        }
        if start < old.len { self.file.sync_data() } else { Ok(()) }
    }

    pub fn append(&mut self, changes: &[Entry]) -> io::Result<()> {
        let clock = self.clock_record();
        self.write_whole(|log| {
            let mut encoder = Encoder::continuing(log);
            encoder.entries(changes)?;
            encoder.record(&clock)?;
            encoder.finish()
        })
    }

    fn clock_record(&self) -> Record<'static> {
        Record::Clock { now: self.clock.now(), wall: wall_time(SystemTime::now()) }
    }

    /// If `write` fails, the file is as it was.
    fn write_whole(&mut self, write: impl FnOnce(&mut Self) -> io::Result<()>) -> io::Result<()> {
        let before = self.len;
        if self.is_torn {
            self.file.set_len(before)?;
        }
        let result = write(self);
        self.is_torn = result.is_err() && self.file.set_len(before).is_err();
        if result.is_err() {
            (self.len, self.reserved) = (before, 0);
        }
        if self.len > 0 && self.len + RESERVE / 2 > self.reserved {
            let (keep_size, start) = (FallocateFlags::FALLOC_FL_KEEP_SIZE, self.len.cast_signed());
            // Without the room, or on a file system that cannot keep any, writes just fail sooner.
            _ = fallocate(&self.file, keep_size, start, RESERVE.cast_signed());
            self.reserved = self.len + RESERVE;
        }
        result
    }

    /// Calls `then` once [`Self::note_syncs`] has something to do.
    pub fn sync_soon(&self, syncer: &Syncer, then: impl FnOnce() + Send + 'static) {
        let (signals, len) = (Arc::clone(&self.signals), self.len);
        syncer.request(&self.file, move |result| {
            match result {
                Ok(()) => signals.synced.store(len, Relaxed),
                Err(_) => signals.has_sync_failed.store(true, Relaxed),
            }
            then();
        });
    }

    /// Writes down how much is on the disk, so that later damage there is not taken for a power cut.
    /// Fails if a sync has, after which nobody knows what the file holds.
    pub fn note_syncs(&mut self) -> io::Result<()> {
        if self.signals.has_sync_failed.load(Relaxed) {
            return Err(io::Error::other("the disk has failed to sync it"));
        }
        let synced = self.signals.synced.load(Relaxed);
        if std::mem::replace(&mut self.marked, synced) < synced {
            let mark = Record::Synced { unsynced: self.len - synced };
            // No change depends on it.
            _ = self.write_whole(|log| {
                let mut encoder = Encoder::continuing(log);
                encoder.record(&mark).and_then(|()| encoder.finish())
            });
        }
        Ok(())
    }
}

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.signals.is_cancelled.load(Relaxed) {
            return Err(io::Error::other("it was cancelled"));
        }
        self.file.write_at(bytes, self.len).inspect(|written| self.len += *written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
