//! The file's header, and the reading of a file that an earlier process has left.
//!
//! A page of header is followed by the tracker's blocks. Records are checked against the version
//! and the boot that the reader knows, so a damaged header costs none of them.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use conntrack::{BLOCK_WORDS, Conntrack, MAX_BLOCKS, Restored, Seed};
use megaflow::Millis;
use nix::fcntl::OFlag;
use nix::time::{ClockId, clock_gettime};
use nix::unistd::{Whence, lseek};

const MAGIC: &[u8; 8] = b"TURNOUTC";
pub const HEADER_BYTES: u64 = 4096;
pub const BLOCK_BYTES: u64 = 8 * BLOCK_WORDS as u64;
/// The header's word that says when the process last ran. Those before it never change.
pub const ALIVE: usize = 4;

/// The length of a file with that many blocks.
pub fn length(blocks: u32) -> u64 {
    HEADER_BYTES + BLOCK_BYTES * u64::from(blocks)
}

/// Identifies this run of the machine.
#[derive(Clone, Copy)]
pub struct Boot(u128);

impl Boot {
    pub fn read() -> io::Result<Self> {
        const PATH: &str = "/proc/sys/kernel/random/boot_id";
        let text = fs::read_to_string(PATH).unwrap_or_default().trim().replace('-', "");
        let unreadable = |_| io::Error::other(format!("{PATH} cannot be read"));
        u128::from_str_radix(&text, 16).map(Self).map_err(unreadable)
    }

    pub fn seed(self) -> Seed {
        Seed::new(self.0)
    }

    pub fn header(self) -> Vec<u8> {
        let mut bytes = [&MAGIC[..], &Seed::VERSION.to_le_bytes(), &self.0.to_be_bytes()].concat();
        bytes.resize(HEADER_BYTES as usize, 0);
        bytes
    }
}

fn uptime() -> u32 {
    clock_gettime(ClockId::CLOCK_BOOTTIME).map_or(0, |time| time.tv_sec() as u32)
}

/// A second of uptime by which this will have been written again, and its complement as a check.
pub fn alive_word() -> u64 {
    let until = uptime() + 2;
    u64::from(!until) << 32 | u64::from(until)
}

/// The seconds since [`alive_word`] was due again, or none if that is not known.
fn downtime(word: u64) -> u32 {
    let (check, until) = ((word >> 32) as u32, word as u32);
    if check == !until { uptime().saturating_sub(until) } else { 0 }
}

pub struct EarlierFile(File);

impl EarlierFile {
    /// None if there is none.
    pub fn open(path: &Path) -> io::Result<Option<Self>> {
        let flags = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK;
        match File::options().read(true).custom_flags(flags.bits()).open(path) {
            Ok(file) if file.metadata()?.is_file() => Ok(Some(Self(file))),
            Ok(_) => Err(io::Error::other("it is not a file")),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Whether a running process writes to it.
    pub fn is_in_use(&self) -> bool {
        matches!(self.0.try_lock(), Err(TryLockError::WouldBlock))
    }

    pub fn blocks(&self) -> u32 {
        let bytes = self.0.metadata().map_or(0, |it| it.len()).saturating_sub(HEADER_BYTES);
        bytes.div_ceil(BLOCK_BYTES).min(MAX_BLOCKS.into()) as u32
    }

    /// What is missing or unreadable is zero.
    fn read(&self, bytes: &mut [u8], offset: u64) {
        bytes.fill(0);
        _ = self.0.read_exact_at(bytes, offset);
    }

    /// The first block from `block` on that is not a hole.
    fn next_block(&self, block: u32) -> Option<u32> {
        let offset = lseek(&self.0, length(block) as i64, Whence::SeekData).ok()? as u64;
        let block = offset.checked_sub(HEADER_BYTES)? / BLOCK_BYTES;
        block.try_into().ok().filter(|block| *block < MAX_BLOCKS)
    }

    /// None if it is from another boot or version, so that its records are void and not damaged.
    pub fn restore(&self, conntrack: &Conntrack, boot: Boot, now: Millis) -> Option<Restored> {
        let mut header = [[0; 8]; ALIVE + 1];
        self.read(header.as_flattened_mut(), 0);
        let times = (now, downtime(u64::from_ne_bytes(header[ALIVE])));
        let (mut bytes, mut count) = (vec![[0; 8]; BLOCK_WORDS], Restored::default());
        let mut words = vec![0; BLOCK_WORDS];
        for block in std::iter::successors(self.next_block(0), |block| self.next_block(block + 1)) {
            self.read(bytes.as_flattened_mut(), length(block));
            words.iter_mut().zip(&bytes).for_each(|(word, it)| *word = u64::from_ne_bytes(*it));
            conntrack.restore(words.first_chunk()?, boot.seed(), times, &mut count);
        }
        let is_foreign =
            header[0] == *MAGIC && !boot.header().starts_with(header[..ALIVE].as_flattened());
        (count.connections > 0 || !is_foreign).then_some(count)
    }
}
