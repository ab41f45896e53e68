//! A file of checksummed JSON records.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use serde_json::Value;

use crate::error::{Result, refuse};

const MAGIC: &str = "OVSDB JSON ";
const MAX_HEADER: usize = 80;

fn checksum(body: &[u8]) -> String {
    digest(&SHA1_FOR_LEGACY_USE_ONLY, body)
        .as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

fn frame(record: &Value) -> Vec<u8> {
    let body = record.to_string() + "\n";
    format!("{MAGIC}{} {}\n{body}", body.len(), checksum(body.as_bytes())).into_bytes()
}

/// The body's length and checksum, and what follows the header.
fn parse_header(bytes: &[u8]) -> Option<(usize, &str, &[u8])> {
    let bytes = bytes.strip_prefix(MAGIC.as_bytes())?;
    let end = bytes.iter().take(MAX_HEADER).position(|&byte| byte == b'\n')?;
    let (length, sum) = str::from_utf8(&bytes[..end]).ok()?.split_once(' ')?;
    Some((length.parse().ok()?, sum, &bytes[end + 1..]))
}

/// The record at `offset` and the offset after it; `None` at the end, at a torn last record, or,
/// if it `may_be_unsynced`, where a power cut has left zeros in its place.
pub fn read(file: &[u8], offset: usize, may_be_unsynced: bool) -> Result<Option<(Value, usize)>> {
    let bytes = &file[offset..];
    if offset == 0 && bytes.starts_with(b"OVSDB CLUSTER ") {
        return refuse!(
            Io,
            "clustered databases are not supported; convert it with `ovsdb-tool cluster-to-standalone`"
        );
    }
    let intact = parse_header(bytes).and_then(|(length, sum, rest)| {
        let (body, after) = rest.split_at_checked(length)?;
        sum.eq_ignore_ascii_case(&checksum(body)).then_some((body, file.len() - after.len()))
    });
    if let Some((body, next)) = intact {
        return match serde_json::from_slice(body) {
            Ok(record) => Ok(Some((record, next))),
            Err(error) => refuse!(Syntax, "the record at offset {offset} is not JSON: {error}"),
        };
    }
    // A write that was cut short leaves at most one header line and one line of JSON.
    let next = (1..bytes.len()).find(|&start| parse_header(&bytes[start..]).is_some());
    let is_last = next.is_none() && bytes.iter().filter(|&&byte| byte == b'\n').count() <= 2;
    // Unsynced pages reach the disk in any order, so intact records may follow a lost one.
    let is_lost = may_be_unsynced && bytes[..next.unwrap_or(bytes.len())].contains(&0);
    if is_last && offset > 0 || is_lost {
        Ok(None)
    } else {
        refuse!(
            Io,
            "the record at offset {offset} is damaged: its header, length or checksum is wrong"
        )
    }
}

pub struct Log {
    file: Arc<File>,
    /// Where the intact records end.
    size: u64,
    /// Whether the rest of a failed write may follow them.
    torn: bool,
}

impl Log {
    /// Whatever follows the first `size` bytes is cut off by the first write.
    pub fn open(path: &Path, size: u64) -> io::Result<Self> {
        Ok(Self { file: File::options().write(true).open(path)?.into(), size, torn: true })
    }

    /// Writes a new file, and moves it over `path` once it is safely on disk.
    pub fn replace(path: &Path, records: &[Value]) -> io::Result<Self> {
        let draft = path.with_added_extension("tmp");
        let write = || {
            let file =
                File::options().write(true).create(true).truncate(true).mode(0o640).open(&draft)?;
            if let Ok(old) = fs::metadata(path) {
                file.set_permissions(old.permissions())?;
                // Only root may give a file away, and only root's files would lock their owner out.
                let _ = std::os::unix::fs::fchown(&file, Some(old.uid()), Some(old.gid()));
            }
            let mut log = Self { file: file.into(), size: 0, torn: false };
            records.iter().try_for_each(|record| log.append(Some(record), false))?;
            log.file.sync_all()?;
            fs::rename(&draft, path)?;
            Ok(log)
        };
        let log = write().inspect_err(|_: &io::Error| drop(fs::remove_file(&draft)))?;
        // After the rename there is no way back, so this must not fail the replacement.
        if let Some(Err(error)) = path.parent().map(|folder| File::open(folder)?.sync_all()) {
            tracing::warn!("{}: could not sync its folder: {error}", path.display());
        }
        Ok(log)
    }

    pub fn file(&self) -> &Arc<File> {
        &self.file
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// On failure the file is as it was.
    pub fn append(&mut self, record: Option<&Value>, sync: bool) -> io::Result<()> {
        let bytes = record.map(frame).unwrap_or_default();
        if self.torn && !bytes.is_empty() {
            if self.file.metadata()?.len() > self.size {
                // Otherwise a power cut could bring the dropped records back, behind the new ones.
                self.file.set_len(self.size)?;
                self.file.sync_data()?;
            }
            self.torn = false;
        }
        let written = self
            .file
            .write_all_at(&bytes, self.size)
            .and_then(|()| if sync { self.file.sync_data() } else { Ok(()) });
        match written {
            Ok(()) => self.size += bytes.len() as u64,
            Err(_) => self.torn = self.file.set_len(self.size).is_err(),
        }
        written
    }
}
