//! The database file, in OVS's standalone format: a schema, then a record for each transaction.

mod log;
mod records;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use handover::estate::{self, Asset};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use transport::describe;

use self::log::Log;
pub use self::records::{Loaded, load};
use crate::error::refuse;
use crate::schema::Schema;
use crate::transaction::{Prepared, convert};
use crate::{Change, Database, Error, ErrorKind, Result};

/// The file is compacted when it has grown this many times over, and past the minimum.
const COMPACTION_GROWTH: u64 = 4;
const COMPACTION_MINIMUM: u64 = 1 << 20;

pub struct Storage {
    path: PathBuf,
    log: Log,
    /// The size of the file when it was last compacted, or failed to be.
    base_size: u64,
    _lock: Asset,
}

fn io_error(path: &Path, action: &str) -> impl Fn(io::Error) -> Error + use<> {
    let context = format!("{}: {action} failed", path.display());
    move |error| ErrorKind::Io.because(format!("{context} ({})", describe(&error)))
}

impl Storage {
    /// Opens or creates a file. One of an older schema is backed up and converted to `schema`; one
    /// of a newer schema keeps its own, so that nothing in it is lost.
    pub fn open(path: &Path, schema: &Arc<Schema>) -> Result<(Self, Database)> {
        let path = follow_links(path).map_err(io_error(path, "open"))?;
        let lock = lock(&path)?;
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
            return Ok((
                Self { base_size: log.size(), path, log, _lock: lock },
                Database::new(schema),
            ));
        }
        let in_file = |error: Error| error.within(path.display());
        let loaded = load(&bytes).map_err(in_file)?;
        let (mut database, size) = (loaded.database, loaded.size);
        if database.schema().name != schema.name {
            return refuse!(
                Syntax,
                "{}: holds database {}, not {}",
                path.display(),
                database.schema().name,
                schema.name
            );
        }
        if size < bytes.len() as u64 {
            tracing::warn!(
                "{}: dropping the incomplete last record, at offset {size}",
                path.display()
            );
        }
        let log = Log::open(&path, size).map_err(io_error(&path, "open"))?;
        let mut storage =
            Self { path: path.clone(), log, base_size: loaded.base_size, _lock: lock };
        if database.schema().version_numbers() < schema.version_numbers() {
            database = storage.convert(&database, schema).map_err(in_file)?;
        }
        Ok((storage, database))
    }

    /// Whether [`Self::open`] will work once the server that has the file is gone. Changes nothing.
    pub fn check(path: &Path, schema: &Arc<Schema>) -> Result<()> {
        File::options().write(true).open(path).map_err(io_error(path, "open"))?;
        let database = records::load(&fs::read(path).map_err(io_error(path, "read"))?)?.database;
        if database.schema().version_numbers() < schema.version_numbers() {
            convert(database.all_rows().map(Arc::as_ref), schema)?;
        }
        Ok(())
    }

    /// Returns once the transaction would survive the process, or if durable, the machine.
    pub fn append(&mut self, prepared: &Prepared) -> Result<()> {
        let record = records::encode(prepared.changes.iter(), &prepared.comment);
        self.log
            .append(record.as_ref(), prepared.durable)
            .map_err(|error| io_error(&self.path, "write")(error))
    }

    pub fn compact_if_due(&mut self, database: &Database) {
        if self.log.size() > COMPACTION_MINIMUM.max(COMPACTION_GROWTH * self.base_size)
            && let Err(error) = self.compact(database)
        {
            tracing::warn!("{error}");
            self.base_size = self.log.size();
        }
    }

    /// Atomically replaces the file by one with just the present contents.
    pub fn compact(&mut self, database: &Database) -> Result<()> {
        let rows: Vec<_> = database.all_rows().map(Change::insertion).collect();
        let mut records = vec![database.schema().to_json()];
        records.extend(records::encode(rows.iter(), "compacting database online"));
        self.log =
            Log::replace(&self.path, &records).map_err(io_error(&self.path, "compaction"))?;
        self.base_size = self.log.size();
        Ok(())
    }

    /// Backs the file up and rewrites it in another schema.
    pub fn convert(&mut self, database: &Database, schema: &Arc<Schema>) -> Result<Database> {
        let converted = convert(database.all_rows().map(Arc::as_ref), schema)?;
        let backup = self.back_up(database.schema()).map_err(io_error(&self.path, "backup"))?;
        self.compact(&converted)?;
        tracing::info!(
            "converted {} to another schema; the original is in {}",
            self.path.display(),
            backup.display()
        );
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
fn lock(path: &Path) -> Result<Asset> {
    const ASSET: &str = "lock/database";
    // The lock belongs to the open file, so it never lapses between two daemons.
    if let Some(inherited) = estate::claim_asset(ASSET) {
        return Ok(Asset::shared(ASSET, inherited.into()));
    }
    let lock_path =
        path.with_file_name(format!(".{}.~lock~", path.file_name().unwrap_or_default().display()));
    let file = File::options()
        .create(true)
        .append(true)
        .mode(0o600)
        .open(&lock_path)
        .map_err(io_error(&lock_path, "open"))?;
    let whole =
        libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    match fcntl(&file, FcntlArg::F_OFD_SETLK(&whole)) {
        Ok(_) => Ok(Asset::shared(ASSET, Arc::new(file.into()))),
        Err(nix::Error::EAGAIN | nix::Error::EACCES) => {
            refuse!(Io, "{}: in use by another switch or ovsdb-server", path.display())
        }
        Err(error) => Err(io_error(&lock_path, "lock")(error.into())),
    }
}
