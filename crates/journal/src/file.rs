//! The frames that a journal's records are stored in.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use flow::Narrow;

pub const EXTENSION: &str = "journal";
const MAGIC: &[u8; 8] = b"TURNOUTJ";
pub const VERSION: u32 = 2;
const HEADER: usize = MAGIC.len() + 4;
/// The length, its checksum, and the checksum of the contents.
pub const FRAME_HEADER: usize = 12;
const MAX_FILE: u64 = 8 << 30;
pub const PAGE: usize = 4096;

pub fn path_of(folder: &Path, bridge: &str) -> PathBuf {
    folder.join(format!("{bridge}.{EXTENSION}"))
}

pub fn header() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

/// None if the file does not start like a journal.
pub fn version(file: &[u8]) -> Option<u32> {
    Some(u32::from_le_bytes(*file.strip_prefix(MAGIC)?.first_chunk()?))
}

/// Fills in the header that `frame` has room for.
pub fn seal(frame: &mut [u8]) {
    let (header, contents) = frame.split_at_mut(FRAME_HEADER);
    let len = contents.len().narrow::<u32>();
    let words = [len, crc32c::crc32c(&len.to_le_bytes()), crc32c::crc32c(contents)];
    header.copy_from_slice(words.map(u32::to_le_bytes).as_flattened());
}

/// A page that the disk cannot read comes back as damage.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a pipe would never end.
    let facts = path.symlink_metadata()?;
    if !facts.is_file() || facts.len() > MAX_FILE {
        return Err(io::Error::other("it is not a file of at most 8 GiB"));
    }
    let (file, mut bytes) = (File::open(path)?, vec![0; facts.len().narrow()]);
    if file.read_exact_at(&mut bytes, 0).is_err() {
        for (offset, page) in (0..).step_by(PAGE).zip(bytes.chunks_mut(PAGE)) {
            file.read_exact_at(page, offset).unwrap_or_else(|_| page.fill(0xff));
        }
    }
    Ok(bytes)
}

/// A stretch of a file.
pub struct Piece<'a> {
    pub place: Range<usize>,
    /// None if it is damaged.
    pub contents: Option<&'a [u8]>,
}

/// Each frame, and the damage between them. A frame that the end of the file cuts short is left out.
#[derive(Clone)]
pub struct Pieces<'a> {
    file: &'a [u8],
    at: usize,
}

impl<'a> Pieces<'a> {
    pub fn of(file: &'a [u8]) -> Self {
        Self { file, at: HEADER }
    }

    /// Where the contents of the frame at `start` are, and their checksum, if its header is sound.
    fn frame_at(&self, start: usize) -> Option<(Range<usize>, u32)> {
        let words = self.file.get(start..)?.first_chunk::<FRAME_HEADER>()?.as_chunks().0;
        let [len, len_sum, sum] = [0, 1, 2].map(|word| u32::from_le_bytes(words[word]));
        let start = start + FRAME_HEADER;
        // A page of ones would pass the checksum.
        let is_sound = len != u32::MAX && crc32c::crc32c(&words[0]) == len_sum;
        is_sound.then_some((start..start + len as usize, sum))
    }

    fn contents(&self, (place, sum): (Range<usize>, u32)) -> Option<&'a [u8]> {
        self.file.get(place).filter(|contents| crc32c::crc32c(contents) == sum)
    }
}

impl<'a> Iterator for Pieces<'a> {
    type Item = Piece<'a>;

    fn next(&mut self) -> Option<Piece<'a>> {
        let (start, len) = (self.at, self.file.len());
        let frame = self.frame_at(start);
        if frame.as_ref().map_or(start + FRAME_HEADER, |(place, _)| place.end) > len {
            return None;
        }
        let contents = frame.and_then(|frame| self.contents(frame));
        let is_intact = |at: &usize| self.frame_at(*at).and_then(|it| self.contents(it)).is_some();
        self.at = match contents {
            Some(contents) => start + FRAME_HEADER + contents.len(),
            None => (start + 1..len).find(is_intact).unwrap_or(len),
        };
        Some(Piece { place: start..self.at, contents })
    }
}
