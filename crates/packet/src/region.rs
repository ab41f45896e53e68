//! Buffers that are shared with a device.

use std::ptr::NonNull;
use std::{io, mem};

use crate::pool::{self, Free, Pool};
use crate::{DropReason, FRAME_SIZE, Packet};

/// A pool of aligned frames that can be shared with a device, such as an AF_XDP UMEM.
///
/// Its packets are like any other, and return to it when dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region {
    pool: Pool,
    start: NonNull<u8>,
    frames: usize,
}

// SAFETY: the address never changes, and a region gives no access to the memory by itself.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl Region {
    pub fn new(owner: &str, frames: usize) -> io::Result<Self> {
        let open = |pool: Pool| {
            pool.depot().open(owner, FRAME_SIZE, frames);
            let mapped = pool.depot().map();
            let Free(start) = mapped.inspect_err(|_| pool.leave(frames))?;
            // SAFETY: the advice changes no contents, and may be refused.
            unsafe {
                libc::madvise(start.as_ptr().cast(), frames * FRAME_SIZE, libc::MADV_HUGEPAGE)
            };
            Ok(Self { pool, start, frames })
        };
        Pool::open_pair(open)
            .unwrap_or_else(|| Err(io::Error::other("there are too many buffer pools")))
    }

    /// Frees the memory, as soon as the last of its packets has been dropped.
    ///
    /// # Safety
    /// Nothing may be lent, and no copy of the region may be used again.
    pub unsafe fn close(self) {
        pool::return_spare_buffers();
        self.pool.leave(self.frames);
    }

    pub fn frames(self) -> usize {
        self.frames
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
            let frame = move |offset| Free(self.start.add(offset as usize & !(FRAME_SIZE - 1)));
            self.pool.give(offsets.map(frame));
        }
    }

    /// A copy of `frame` in this region.
    #[inline]
    pub fn copy(self, frame: &[u8]) -> Result<Packet, DropReason> {
        let mut packet = Packet::allocate(self.pool, frame.len())?;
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
    /// data must lie inside the frame, and start at least 64 bytes from either end of it.
    #[inline]
    pub unsafe fn packet(self, offset: u64, len: usize) -> Packet {
        let within = offset as usize % FRAME_SIZE;
        // SAFETY: the caller vouches for the invariants.
        unsafe {
            Packet::new(self.pool, Free(self.start.add(offset as usize - within)), within, len)
        }
    }
}
