//! The frames that a journal's records are stored in.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

const MAGIC: &[u8; 8] = b"TURNOUTJ";
const VERSION: u32 = 1;
/// The length, its checksum, and the checksum of the contents.
const FRAME_HEADER: usize = 12;
/// A frame is written once it has this many bytes.
pub const FRAME_SIZE: usize = 256 << 10;
const MAX_FILE: u64 = 8 << 30;

pub fn header() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

pub fn write_frame(out: &mut impl Write, contents: &[u8]) -> io::Result<()> {
    let len = contents.len() as u32;
    let header = [len, crc32c::crc32c(&len.to_le_bytes()), crc32c::crc32c(contents)];
    out.write_all(header.map(u32::to_le_bytes).as_flattened())?;
    out.write_all(contents)
}

pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a pipe would never end.
    let facts = path.symlink_metadata()?;
    if !facts.is_file() || facts.len() > MAX_FILE {
        return Err(io::Error::other("it is not a file of at most 8 GiB"));
    }
    let mut bytes = Vec::new();
    File::open(path)?.read_to_end(&mut bytes).map(|_| bytes)
}

/// The contents of each whole frame, and what there is of one that the end of the file cuts short.
pub fn frames(file: &[u8]) -> Result<(Vec<&[u8]>, &[u8]), String> {
    let (version, mut rest) = (file.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk))
        .ok_or("it does not start like a journal")?;
    let version = u32::from_le_bytes(*version);
    if version != VERSION {
        return Err(format!("it has version {version}, and this release knows only {VERSION}"));
    }
    let mut frames = Vec::new();
    while let Some((header, after)) = rest.split_first_chunk::<FRAME_HEADER>() {
        let damaged = || format!("the frame at byte {} is damaged", file.len() - rest.len());
        let [len, len_sum, sum] = [0, 1, 2].map(|at| u32::from_le_bytes(header.as_chunks().0[at]));
        if crc32c::crc32c(&len.to_le_bytes()) != len_sum {
            return Err(damaged());
        }
        let Some((contents, after)) = after.split_at_checked(len as usize) else { break };
        if crc32c::crc32c(contents) != sum {
            return Err(damaged());
        }
        frames.push(contents);
        rest = after;
    }
    Ok((frames, rest))
}
