//! The packet handle.

use std::ptr::{self, NonNull};
use std::{fmt, iter, slice};

use flow::Narrow;

use crate::drops::DropReason;
use crate::offload::Offload;
use crate::pool::{Buffers, FRAME_SIZE, Free, Pool};

/// The longest frame: the largest IP packet with room for link headers and tags.
pub const MAX_FRAME: usize = 65536 + 256;
/// Where a new packet starts in its buffer: on a cache line, with room to add headers.
pub(crate) const HEADROOM: usize = 128;
/// The start of each buffer is kept for the offload request, and after that the mark.
const RESERVED: usize = MARK_AT + size_of::<u32>();
const MARK_AT: usize = size_of::<Offload>().next_multiple_of(align_of::<u32>());
/// The bits of [`Packet::stored`].
const OFFLOAD: u8 = 1;
const MARK: u8 = 2;
/// The other bits have the home of a packet that has moved to the shared pools.
const HOME_SHIFT: u32 = 2;
const HEAD: usize = 64;
pub(crate) const SMALL_ROOM: usize = FRAME_SIZE - HEADROOM;

/// An Ethernet frame in a pooled buffer, which dropping the packet frees.
// Invariants: the packet owns its whole buffer, which is initialised past `RESERVED`;
// `RESERVED <= offset`; `offset + HEAD <= pool.buffer_size()`; the data ends inside the buffer, which
// in a region may be longer than that size.
pub struct Packet {
    data: NonNull<u8>,
    len: u32,
    offset: u16,
    pool: Pool,
    /// What has been written to the reserved bytes.
    stored: u8,
}

const _: () = assert!(size_of::<Packet>() <= 16);

// SAFETY: a packet owns its buffer, as a `Box` would.
unsafe impl Send for Packet {}
// SAFETY: shared references only read.
unsafe impl Sync for Packet {}

impl Packet {
    #[inline]
    pub fn from_slice(frame: &[u8]) -> Result<Self, DropReason> {
        Buffers::SHARED.copy(frame)
    }

    /// A packet of `len` stale bytes, for the caller to overwrite.
    #[inline]
    pub fn with_len(len: usize) -> Result<Self, DropReason> {
        Buffers::SHARED.packet(len)
    }

    #[inline(always)]
    pub(crate) fn allocate(pool: Pool, len: usize) -> Result<Self, DropReason> {
        if HEADROOM + len > pool.buffer_size() {
            return Err(DropReason::TooLong);
        }
        let buffer = pool.take().ok_or(DropReason::NoBuffer)?;
        // SAFETY: the buffer is ours, and the length fits.
        Ok(unsafe { Self::new(pool, buffer, HEADROOM, len) })
    }

    /// # Safety
    /// The arguments must meet the invariants of the type.
    #[inline]
    pub(crate) unsafe fn new(pool: Pool, buffer: Free, offset: usize, len: usize) -> Self {
        debug_assert!(offset >= RESERVED && offset + HEAD <= pool.buffer_size());
        // SAFETY: the offset is inside the buffer.
        let data = unsafe { buffer.0.add(offset) };
        Self { data, len: len.narrow::<u32>(), offset: offset.narrow::<u16>(), pool, stored: 0 }
    }

    /// # Safety
    /// `buffer` must be a small buffer of `pool` that the caller owns, and `frame` must fit [`SMALL_ROOM`].
    #[inline]
    pub(crate) unsafe fn copy_small(pool: Pool, buffer: Free, frame: &[u8]) -> Self {
        const HALF: usize = HEAD / 2;
        let (from, len) = (frame.as_ptr(), frame.len());
        // SAFETY: every copy stays within `len` bytes of both sides.
        unsafe {
            let packet = Self::new(pool, buffer, HEADROOM, len);
            let to = packet.data.as_ptr();
            if (HALF..=HEAD).contains(&len) {
                // For the smallest frames a call to memcpy would cost more than the copy.
                ptr::copy_nonoverlapping(from, to, HALF);
                ptr::copy_nonoverlapping(from.add(len - HALF), to.add(len - HALF), HALF);
            } else {
                ptr::copy_nonoverlapping(from, to, len);
            }
            packet
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn data(&self) -> &[u8] {
        // SAFETY: by the invariants.
        unsafe { slice::from_raw_parts(self.data.as_ptr(), self.len()) }
    }

    #[inline]
    pub fn data_mut(&mut self) -> &mut [u8] {
        // SAFETY: by the invariants.
        unsafe { slice::from_raw_parts_mut(self.data.as_ptr(), self.len()) }
    }

    /// The first 64 bytes. Those past the packet's end are stale, not zero.
    #[inline]
    pub fn head(&self) -> &[u8; HEAD] {
        // SAFETY: by the invariants.
        unsafe { self.data.cast().as_ref() }
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch(self.head());
    }

    #[inline]
    pub(crate) fn pool(&self) -> Pool {
        self.pool
    }

    #[inline]
    pub(crate) fn buffer(&self) -> Free {
        // SAFETY: `data` is `offset` bytes into the buffer.
        Free(unsafe { self.data.sub(self.offset.into()) })
    }

    /// The work that the sender left to the device, if any.
    #[inline]
    pub fn offload(&self) -> Option<Offload> {
        // SAFETY: the flag says that `set_offload` has written the buffer's aligned start.
        (self.stored & OFFLOAD != 0).then(|| unsafe { self.buffer().0.cast().read() })
    }

    #[inline]
    pub fn set_offload(&mut self, offload: Option<Offload>) {
        self.stored = self.stored & !OFFLOAD | if offload.is_some() { OFFLOAD } else { 0 };
        if let Some(offload) = offload {
            // SAFETY: the buffer's start is aligned and reserved for this.
            unsafe { self.buffer().0.cast().write(offload) }
        }
    }

    /// The mark that Linux had on the frame, or is to give it. Only kernel devices have one.
    #[inline]
    pub fn mark(&self) -> u32 {
        if self.stored & MARK == 0 {
            return 0;
        }
        // SAFETY: the flag says that `set_mark` has written this aligned place.
        unsafe { self.buffer().0.add(MARK_AT).cast().read() }
    }

    #[inline]
    pub fn set_mark(&mut self, mark: u32) {
        self.stored &= !MARK;
        if mark != 0 {
            self.stored |= MARK;
            // SAFETY: this place is aligned and reserved for it.
            unsafe { self.buffer().0.add(MARK_AT).cast().write(mark) }
        }
    }

    /// A number below [`crate::HOMES`] for the pool that the packet was received into, which its copies
    /// and pieces keep. All packets of a receive queue have the same one.
    #[inline]
    pub fn home(&self) -> usize {
        (self.pool.home() | self.stored >> HOME_SHIFT).into()
    }

    /// For a new packet of the shared pools.
    #[inline]
    pub(crate) fn set_home(&mut self, home: usize) {
        self.stored |= home.low::<u8>() << HOME_SHIFT;
    }

    /// Gives a packet that is made from `other` that one's offload request, mark and home.
    #[inline]
    fn inherit(&mut self, other: &Self) {
        self.set_home(other.home());
        if other.stored & (OFFLOAD | MARK) != 0 {
            self.set_offload(other.offload());
            self.set_mark(other.mark());
        }
    }

    #[inline]
    pub fn duplicate(&self) -> Result<Self, DropReason> {
        let mut copy = Self::from_slice(self.data())?;
        copy.inherit(self);
        Ok(copy)
    }

    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len().min(len).narrow::<u32>();
    }

    /// Appends zeros until the packet is at least `len` bytes long.
    #[inline]
    pub fn pad_to(&mut self, len: usize) -> Result<(), DropReason> {
        let old = self.len();
        if len <= old {
            return Ok(());
        }
        if len > MAX_FRAME.min(self.pool.buffer_size() - usize::from(self.offset)) {
            return self.relocate(old, 0, len - old);
        }
        self.len = len.narrow::<u32>();
        self.data_mut()[old..].fill(0);
        Ok(())
    }

    /// Opens a gap of `count` zeros before byte `at`.
    #[inline]
    pub fn insert(&mut self, at: usize, count: usize) -> Result<(), DropReason> {
        if at > self.len() {
            return Err(DropReason::Runt);
        }
        let offload = self.offload().map(|offload| offload.moved(at, 0, count)).transpose()?;
        if count <= usize::from(self.offset) - RESERVED && self.len() + count <= MAX_FRAME {
            // SAFETY: the headroom has space for `count` more bytes.
            self.data = unsafe { self.data.sub(count) };
            self.offset -= count.narrow::<u16>();
            self.len += count.narrow::<u32>();
            self.data_mut().copy_within(count..count + at, 0);
            self.data_mut()[at..at + count].fill(0);
        } else {
            self.relocate(at, 0, count)?;
        }
        self.set_offload(offload);
        Ok(())
    }

    /// Takes out `count` bytes from byte `at` on.
    #[inline]
    pub fn remove(&mut self, at: usize, count: usize) -> Result<(), DropReason> {
        if at.saturating_add(count) > self.len() {
            return Err(DropReason::Runt);
        }
        let offload = self.offload().map(|offload| offload.moved(at, count, 0)).transpose()?;
        if usize::from(self.offset) + count <= FRAME_SIZE - HEAD {
            self.data_mut().copy_within(..at, count);
            // SAFETY: `count` is within the packet, and a head still fits after it.
            self.data = unsafe { self.data.add(count) };
            self.offset += count.narrow::<u16>();
            self.len -= count.narrow::<u32>();
        } else {
            self.relocate(at, count, 0)?;
        }
        self.set_offload(offload);
        Ok(())
    }

    /// Moves to a new buffer, with `added` zeros in place of the `removed` bytes at `at`.
    #[cold]
    fn relocate(&mut self, at: usize, removed: usize, added: usize) -> Result<(), DropReason> {
        let mut moved = Self::with_len((self.len() - removed).saturating_add(added))?;
        moved.data_mut()[..at].copy_from_slice(&self.data()[..at]);
        moved.data_mut()[at..at + added].fill(0);
        moved.data_mut()[at + added..].copy_from_slice(&self.data()[at + removed..]);
        moved.inherit(self);
        *self = moved;
        Ok(())
    }
}

impl Drop for Packet {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the packet owned the buffer.
        unsafe { self.pool.give(iter::once(self.buffer())) }
    }
}

impl fmt::Debug for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.data().iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl Buffers {
    /// A packet of `len` stale bytes, for the caller to overwrite.
    #[inline(always)]
    pub fn packet(self, len: usize) -> Result<Packet, DropReason> {
        match len {
            0..=SMALL_ROOM => Packet::allocate(self.0, len),
            _ if len <= MAX_FRAME => Packet::allocate(self.0.large(), len),
            _ => Err(DropReason::TooLong),
        }
    }

    #[inline]
    pub fn copy(self, frame: &[u8]) -> Result<Packet, DropReason> {
        let mut packet = self.packet(frame.len())?;
        packet.data_mut().copy_from_slice(frame);
        Ok(packet)
    }
}

/// Starts loading the cache line that holds the start of `value`.
#[inline]
pub fn prefetch<T>(value: &T) {
    prefetch_address(ptr::from_ref(value).cast());
}

#[inline]
#[allow(clippy::not_unsafe_ptr_arg_deref, reason = "a prefetch cannot fault")]
pub fn prefetch_address(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no effect that a program can see, and every x86-64 has it.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch has no effect that a program can see.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}
