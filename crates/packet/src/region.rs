//! Buffers that are shared with a device.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::ptr::NonNull;
use std::{io, mem};

use flow::Narrow;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::fstat;

use crate::buffer::{HEADROOM, Packet};
use crate::drops::DropReason;
use crate::numa;
use crate::pool::{self, FRAME_SIZE, Free, Pool};

/// This keeps the size of a region from overflowing.
const MAX_FRAMES: usize = 1 << 24;

/// A pool of aligned frames that can be shared with a device, such as an AF_XDP UMEM.
///
/// Its packets are like any other, and return to it when dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region {
    pool: Pool,
    start: NonNull<u8>,
    frames: usize,
    frame_size: usize,
}

// SAFETY: the address never changes, and a region gives no access to the memory by itself.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl Region {
    /// `frame_size` must be a power of two from [`FRAME_SIZE`] to 32 KiB.
    pub fn new(
        owner: &str,
        frames: usize,
        frame_size: usize,
        node: Option<u32>,
    ) -> io::Result<Self> {
        let is_valid = frame_size.is_power_of_two() && (FRAME_SIZE..=1 << 15).contains(&frame_size);
        if !is_valid || frames > MAX_FRAMES {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let open = |pool: Pool| {
            pool.depot().open(owner, frame_size, frames, node);
            let mapped = pool.depot().map();
            let Free(start) = mapped.inspect_err(|_| pool.leave(frames))?;
            Ok(Self { pool, start, frames, frame_size })
        };
        Pool::open_pair(open)
            .unwrap_or_else(|| Err(io::Error::other("there are too many buffer pools")))
    }

    /// A region in a new memory file, whose descriptor lets the next daemon [inherit](Self::inherit)
    /// it. The file is sealed against shrinking, so no holder can make an access to a frame fault.
    pub fn shareable(
        owner: &str,
        frames: usize,
        frame_size: usize,
        node: Option<u32>,
    ) -> io::Result<(Self, OwnedFd)> {
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let file = File::from(memfd_create("turnout-umem", flags)?);
        file.set_len(frames.saturating_mul(frame_size) as u64)?;
        fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_SEAL))?;
        Ok((Self::in_file(owner, frames, frame_size, node, file.as_fd())?, file.into()))
    }

    /// Maps another process's region, with as many frames as its file holds.
    ///
    /// Every frame starts out as lent. So none is touched before a call of [`Self::release`] or
    /// [`Self::packet`], whose caller vouches that the other process is done with it.
    pub fn inherit(
        owner: &str,
        frame_size: usize,
        node: Option<u32>,
        file: BorrowedFd,
    ) -> io::Result<Self> {
        let len = usize::try_from(fstat(file)?.st_size).map_err(io::Error::other)?;
        let frames = len.checked_div(frame_size).ok_or(io::ErrorKind::InvalidInput)?;
        let region = Self::in_file(owner, frames, frame_size, node, file)?;
        let mut depot = region.pool.depot();
        depot.issued = frames;
        depot.free.reserve(frames);
        Ok(region)
    }

    /// Maps `file`, which holds the frames, over a new region. Only a mapping at a chosen address
    /// is aligned for huge pages, and memmap2 makes none such.
    fn in_file(
        owner: &str,
        frames: usize,
        frame_size: usize,
        node: Option<u32>,
        file: BorrowedFd,
    ) -> io::Result<Self> {
        const MADV_COLLAPSE: i32 = 25;
        let region = Self::new(owner, frames, frame_size, node)?;
        let (start, len) = (region.start.as_ptr().cast::<libc::c_void>(), frames * frame_size);
        let (access, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_FIXED);
        // SAFETY: this replaces memory of the new pool, of which no frame has been used. The advice
        // changes no contents, and may be refused.
        unsafe {
            if libc::mmap(start, len, access, flags, file.as_raw_fd(), 0) == libc::MAP_FAILED {
                let error = io::Error::last_os_error();
                region.close();
                return Err(error);
            }
            node.inspect(|node| numa::prefer(*node, start.cast(), len));
            // Few systems give files huge pages unasked. Collapsing does, wherever one page exists.
            libc::madvise(start, len, libc::MADV_HUGEPAGE);
            for offset in (0..len).step_by(pool::HUGE_PAGE) {
                libc::madvise(start.byte_add(offset), 1, libc::MADV_POPULATE_WRITE);
            }
            libc::madvise(start, len, MADV_COLLAPSE);
            libc::madvise(start, len, libc::MADV_POPULATE_WRITE);
        }
        Ok(region)
    }

    /// Frees the memory, as soon as the last of its packets has been dropped.
    ///
    /// # Safety
    /// Nothing may be lent, and no copy of the region may be used again.
    pub unsafe fn close(self) {
        pool::return_spare_buffers();
        self.pool.leave(self.frames);
    }

    /// The [home](Packet::home) of its packets.
    pub fn home(self) -> usize {
        self.pool.home().into()
    }

    pub fn frames(self) -> usize {
        self.frames
    }

    #[inline]
    pub fn frame_size(self) -> usize {
        self.frame_size
    }

    /// The number of the frame that holds `offset`, and the offset within that.
    #[inline]
    pub fn locate(self, offset: u64) -> (usize, usize) {
        let offset = offset.narrow::<usize>();
        (offset >> self.frame_size.trailing_zeros(), offset & (self.frame_size - 1))
    }

    pub fn address(self) -> usize {
        self.start.as_ptr().expose_provenance()
    }

    /// Takes up to `count` (at most a batch of) free frames and passes `lend` the offset of each.
    /// They come back through [`Region::packet`] or [`Region::release`].
    #[inline]
    pub fn lend_frames(self, count: usize, mut lend: impl FnMut(u64)) -> usize {
        let taken = self.pool.with_cache(count, |cache| {
            let frames = cache.drain(cache.len().saturating_sub(count)..);
            let taken = frames.len();
            frames.for_each(|frame| lend((frame.0.addr().get() - self.start.addr().get()) as u64));
            taken
        });
        taken.unwrap_or(0)
    }

    /// Frees the frames that hold the given offsets.
    ///
    /// # Safety
    /// Each frame must have been lent from this region, and the device must be done with it.
    #[inline]
    pub unsafe fn release(self, offsets: impl Iterator<Item = u64> + Clone) {
        // SAFETY: the caller vouches that the offsets are of unused frames in the mapping.
        unsafe {
            let frame = move |offset: u64| {
                Free(self.start.add(offset.narrow::<usize>() & !(self.frame_size - 1)))
            };
            self.pool.give(offsets.map(frame));
        }
    }

    /// A copy of `frame` in this region.
    #[inline]
    pub fn copy(self, frame: &[u8]) -> Result<Packet, DropReason> {
        if HEADROOM + frame.len() > self.frame_size {
            return Err(DropReason::TooLong);
        }
        let buffer = self.pool.take().ok_or(DropReason::NoBuffer)?;
        // SAFETY: the buffer is ours, and the length fits.
        let mut packet = unsafe { Packet::new(self.pool, buffer, HEADROOM, frame.len()) };
        packet.data_mut().copy_from_slice(frame);
        Ok(packet)
    }

    /// Lends a packet to a device and returns the offset of its data. Only a packet from
    /// elsewhere is copied. The frame comes back through [`Region::release`].
    #[inline]
    pub fn lend(self, packet: Packet) -> Result<u64, DropReason> {
        let packet = if packet.pool() == self.pool { packet } else { self.copy(packet.data())? };
        let offset = packet.data().as_ptr().addr() - self.start.addr().get();
        mem::forget(packet);
        Ok(offset as u64)
    }

    /// The packet that a device has written at `offset`.
    ///
    /// # Safety
    /// The frame must have been lent from this region and the device must be done with it. The
    /// data must lie inside the frame, and start at least 64 bytes from either end of its first
    /// [`FRAME_SIZE`] bytes.
    #[inline]
    pub unsafe fn packet(self, offset: u64, len: usize) -> Packet {
        let (_, within) = self.locate(offset);
        // SAFETY: the caller vouches for the invariants.
        unsafe {
            Packet::new(
                self.pool,
                Free(self.start.add(offset.narrow::<usize>() - within)),
                within,
                len,
            )
        }
    }
}
