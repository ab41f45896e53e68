//! The database file, in OVS's standalone format: a schema, then a record for each transaction.

mod log;
mod records;

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use runtime::disk::Syncer;
use transport::describe;

use self::log::Log;
pub use self::records::{Loaded, load};
use crate::change::Change;
use crate::database::Database;
use crate::error::{Error, ErrorKind, Result, refuse};
use crate::row::Row;
use crate::schema::{ROOT, Schema};
use crate::transaction::{Prepared, convert};

/// The file is compacted when it has grown this many times over, and past the minimum.
const COMPACTION_GROWTH: u64 = 4;
const COMPACTION_MINIMUM: u64 = 1 << 20;

pub struct Storage {
    path: PathBuf,
    /// None while the file cannot take more records. The next change writes it afresh.
    log: Option<Log>,
    /// The schema of the file, while that has yet to be backed up and converted.
    outdated_schema: Option<Arc<Schema>>,
    /// The size of the file when it was last compacted, or failed to be.
    base_size: u64,
    syncer: Syncer,
    has_sync_failed: Arc<AtomicBool>,
    /// Empty while a read-only disk has no lock file.
    lock: Arc<OnceLock<OwnedFd>>,
}

fn io_error(path: &Path, action: &str) -> impl Fn(io::Error) -> Error + use<> {
    let context = format!("{}: {action} failed", path.display());
    move |error| ErrorKind::Io.because(format!("{context} ({})", describe(&error)))
}

fn unless_read_only<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => Ok(None),
        other => other.map(Some),
    }
}

/// Whether the change can make a bridge forget its rules. The journal is synced on its own, and a
/// power cut must not bring the bridge back without them. The root row is in the first record,
/// which is never taken for a lost write.
fn must_be_durable(change: &Change) -> bool {
    let is_journalled = |row: &Arc<Row>| row.get("other_config").get(&"journal".into()).cloned();
    let table = change.row().table();
    let has_changed = |column| table.column(column).is_some() && change.changed(column);
    match table.name.as_str() {
        "Bridge" => ["fail_mode", "controller", "datapath_type"].into_iter().any(has_changed),
        "Controller" => ["target", "type"].into_iter().any(has_changed),
        ROOT if has_changed("other_config") => {
            change.old.as_ref().map(is_journalled) != change.new.as_ref().map(is_journalled)
        }
        _ => false,
    }
}

impl Storage {
    /// Opens or creates a file. One of an older schema is backed up and converted to `schema`; one
    /// of a newer schema keeps its own, so that nothing in it is lost. A file that cannot be
    /// written is served all the same, and changes fail until it can.
    pub fn open(
        path: &Path,
        schema: &Arc<Schema>,
        lock: Arc<OnceLock<OwnedFd>>,
    ) -> Result<(Self, Database)> {
        let path = follow_links(path).map_err(io_error(path, "open"))?;
        take_lock(&path, &lock)?;
        let mut storage = Self {
            lock,
            log: None,
            outdated_schema: None,
            base_size: 0,
            syncer: Syncer::start("ovsdb-sync").map_err(io_error(&path, "open"))?,
            has_sync_failed: Arc::default(),
            path: path.clone(),
        };
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read.map_err(io_error(&path, "read"))?,
        };
        if bytes.is_empty() {
            if path.exists() {
                tracing::warn!("{}: the file is empty; starting a new database", path.display());
            }
            let log =
                Log::replace(&path, &[schema.to_json()]).map_err(io_error(&path, "create"))?;
            (storage.base_size, storage.log) = (log.size(), Some(log));
            return Ok((storage, Database::new(schema)));
        }
        let in_file = |error: Error| error.within(path.display());
        let Loaded { mut database, size, base_size } = load(&bytes).map_err(in_file)?;
        if database.schema().name != schema.name {
            return refuse!(
                Syntax,
                "{}: holds database {}, not {}",
                path.display(),
                database.schema().name,
                schema.name
            );
        }
        report_tail(&path, &bytes, size);
        storage.base_size = base_size;
        storage.log = unless_read_only(Log::open(&path, size)).map_err(io_error(&path, "open"))?;
        if storage.log.is_none() {
            tracing::warn!("{}: the disk is read-only, so changes will fail", path.display());
        }
        if database.schema().version_numbers() < schema.version_numbers() {
            (storage.log, storage.outdated_schema) = (None, Some(Arc::clone(database.schema())));
            database = convert(database.all_rows().map(Arc::as_ref), schema).map_err(in_file)?;
            storage.compact(&database).unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        // The last server may have ended before it could.
        storage.sync_soon();
        Ok((storage, database))
    }

    /// Whether [`Self::open`] will work once the server that has the file is gone. Changes nothing.
    pub fn check(path: &Path, schema: &Arc<Schema>) -> Result<()> {
        unless_read_only(File::options().write(true).open(path)).map_err(io_error(path, "open"))?;
        let database = records::load(&fs::read(path).map_err(io_error(path, "read"))?)?.database;
        if database.schema().version_numbers() < schema.version_numbers() {
            convert(database.all_rows().map(Arc::as_ref), schema)?;
        }
        Ok(())
    }

    /// Adds a transaction on `database`. Returns once it would survive the process, or if durable,
    /// the machine. Any other is synced within a second.
    pub fn append(&mut self, prepared: &Prepared, database: &Database) -> Result<()> {
        let record = records::encode(prepared.changes.iter(), &prepared.comment);
        if record.is_none() && !prepared.durable {
            return Ok(());
        }
        // After a failed sync nobody knows what the file holds.
        if self.has_sync_failed.swap(false, Relaxed) {
            self.log = None;
        }
        let is_durable = prepared.durable || prepared.changes.iter().any(must_be_durable);
        let mut log = self.log.take().map_or_else(|| self.rewrite(database), Ok)?;
        let written = log.append(record.as_ref(), is_durable);
        self.log = Some(log);
        self.sync_soon();
        written.map_err(io_error(&self.path, "write"))
    }

    pub fn is_writable(&self) -> bool {
        self.log.is_some()
    }

    fn sync_soon(&self) {
        let Some(log) = &self.log else { return };
        let (has_failed, path) = (Arc::clone(&self.has_sync_failed), self.path.clone());
        self.syncer.request(log.file(), move |result| {
            if let Err(error) = result {
                tracing::warn!("{}", io_error(&path, "sync")(error));
                has_failed.store(true, Relaxed);
            }
        });
    }

    pub fn compact_if_due(&mut self, database: &Database) {
        let size = self.log.as_ref().map_or(0, Log::size);
        if size > COMPACTION_MINIMUM.max(COMPACTION_GROWTH * self.base_size)
            && let Err(error) = self.compact(database)
        {
            tracing::warn!("{error}");
            self.base_size = size;
        }
    }

    /// Atomically replaces the file by one with just the present contents.
    pub fn compact(&mut self, database: &Database) -> Result<()> {
        self.rewrite(database).map(|log| self.log = Some(log))
    }

    fn rewrite(&mut self, database: &Database) -> Result<Log> {
        take_lock(&self.path, &self.lock)?;
        let back_up = |schema: &Arc<Schema>| self.back_up(schema);
        let backup = self.outdated_schema.as_ref().map(back_up).transpose();
        let backup = backup.map_err(io_error(&self.path, "backup"))?;
        let rows: Vec<_> = database.all_rows().map(Change::insertion).collect();
        let mut records = vec![database.schema().to_json()];
        records.extend(records::encode(rows.iter(), "compacting database online"));
        let log = Log::replace(&self.path, &records)
            .inspect_err(|_| backup.iter().for_each(|backup| _ = fs::remove_file(backup)))
            .map_err(io_error(&self.path, "compaction"))?;
        (self.base_size, self.outdated_schema) = (log.size(), None);
        if let Some(backup) = backup {
            let (path, backup) = (self.path.display(), backup.display());
            tracing::info!("converted {path} to another schema; the original is in {backup}");
        }
        Ok(log)
    }

    /// Backs the file up and rewrites it in another schema.
    pub fn convert(&mut self, database: &Database, schema: &Arc<Schema>) -> Result<Database> {
        let converted = convert(database.all_rows().map(Arc::as_ref), schema)?;
        let earlier = self.outdated_schema.clone();
        self.outdated_schema.get_or_insert_with(|| Arc::clone(database.schema()));
        self.compact(&converted).inspect_err(|_| self.outdated_schema = earlier)?;
        Ok(converted)
    }

    fn back_up(&self, schema: &Schema) -> io::Result<PathBuf> {
        let version: Vec<_> = schema.version_numbers().iter().map(u64::to_string).collect();
        let name = |serial| {
            self.path.with_added_extension(format!("backup{}-{serial}", version.join(".")))
        };
        let backup = (1..u32::MAX)
            .map(name)
            .find(|path| !path.exists())
            .ok_or(io::ErrorKind::AlreadyExists)?;
        fs::copy(&self.path, &backup)
            .and_then(|_| File::open(&backup)?.sync_all())
            .inspect_err(|_| drop(fs::remove_file(&backup)))?;
        Ok(backup)
    }
}

/// Warns of what follows the first `size` bytes, which the next change cuts off.
fn report_tail(path: &Path, bytes: &[u8], size: u64) {
    let (name, tail) = (path.display(), &bytes[usize::try_from(size).unwrap_or(bytes.len())..]);
    if tail.contains(&0) {
        let copy = path.with_added_extension("damaged");
        let kept =
            fs::copy(path, &copy).map(|_| format!("; the whole file is in {}", copy.display()));
        let kept = kept.unwrap_or_default();
        tracing::warn!(
            "{name}: the disk has lost a write; dropping the records from offset {size} on{kept}"
        );
    } else if !tail.is_empty() {
        tracing::warn!("{name}: dropping the incomplete last record, at offset {size}");
    }
}

/// Where the file really is or will be, with its folder created. Debian's `conf.db` is a link.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    const MAX_LINKS: usize = 10;
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_LINKS {
        let Ok(target) = fs::read_link(&path) else { break };
        path.pop();
        path.push(target);
    }
    path.parent().map(fs::create_dir_all).transpose()?;
    Ok(path)
}

/// Takes the lock that OVS's programs take, so that neither opens a file that the other has.
/// The lock belongs to the open file, which goes into `held` unless that has one already.
fn take_lock(path: &Path, held: &OnceLock<OwnedFd>) -> Result<()> {
    if held.get().is_some() {
        return Ok(());
    }
    let lock_path =
        path.with_file_name(format!(".{}.~lock~", path.file_name().unwrap_or_default().display()));
    let writable = File::options().create(true).append(true).mode(0o600).open(&lock_path);
    let (file, kind) = match unless_read_only(writable).map_err(io_error(&lock_path, "open"))? {
        Some(file) => (file, libc::F_WRLCK),
        // This keeps out those who would write, too.
        None if let Ok(file) = File::open(&lock_path) => (file, libc::F_RDLCK),
        None => return Ok(()),
    };
    let whole = libc::flock {
        l_type: kind.try_into().unwrap_or_default(),
        l_whence: 0,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    };
    match fcntl(&file, FcntlArg::F_OFD_SETLK(&whole)) {
        Ok(_) => {
            held.get_or_init(|| file.into());
            Ok(())
        }
        Err(nix::Error::EAGAIN | nix::Error::EACCES) => {
            refuse!(Io, "{}: in use by another switch or ovsdb-server", path.display())
        }
        Err(error) => Err(io_error(&lock_path, "lock")(error.into())),
    }
}
