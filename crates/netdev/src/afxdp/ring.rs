//! The single-producer, single-consumer rings that a socket shares with the kernel.

use std::io;
use std::marker::PhantomData;
use std::num::NonZero;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use zerocopy::FromBytes;

/// Where the parts of a ring are in its mapping, as the kernel reports it.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Offsets {
    producer: u64,
    consumer: u64,
    entries: u64,
    flags: u64,
}

/// Our end of a ring of `SIZE` entries, a power of two: either the producer or the consumer.
pub struct Ring<T, const SIZE: u32> {
    mapping: NonNull<u8>,
    offsets: Offsets,
    /// Our own index, ahead of the shared one until it is published.
    next: u32,
    entry: PhantomData<T>,
}

// SAFETY: the ring owns its mapping, and every access that writes takes `&mut self`.
unsafe impl<T, const SIZE: u32> Send for Ring<T, SIZE> {}

impl<T: FromBytes + Copy, const SIZE: u32> Ring<T, SIZE> {
    /// Maps a ring that was created with `SIZE` entries of type `T`; the kernel checks the length.
    pub fn map(socket: BorrowedFd, page: i64, offsets: Offsets) -> io::Result<Self> {
        let len = NonZero::new(Self::len(offsets)).ok_or(io::ErrorKind::InvalidData)?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        let flags = MapFlags::MAP_SHARED | MapFlags::MAP_POPULATE;
        // SAFETY: a new mapping overlaps nothing.
        let mapping = unsafe { mmap(None, len, access, flags, socket, page) }?.cast();
        Ok(Self { mapping, offsets, next: 0, entry: PhantomData })
    }

    /// Carries on where another process has stopped, which published all that it pushed.
    pub fn resume_pushing(&mut self) {
        self.next = self.word(self.offsets.producer).load(Ordering::Acquire);
    }

    /// Likewise for one that released all that it popped.
    pub fn resume_popping(&mut self) {
        self.next = self.word(self.offsets.consumer).load(Ordering::Acquire);
    }

    #[inline]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel's offsets are of aligned words in the mapping.
        unsafe { self.mapping.add(offset as usize).cast().as_ref() }
    }

    #[inline]
    fn slot(&self, position: u32) -> NonNull<T> {
        let index = (position % SIZE) as usize;
        // SAFETY: the mapping holds `SIZE` entries.
        unsafe { self.mapping.add(self.offsets.entries as usize).cast::<T>().add(index) }
    }

    #[inline]
    fn advance(&mut self) -> NonNull<T> {
        let slot = self.slot(self.next);
        self.next = self.next.wrapping_add(1);
        slot
    }

    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.word(self.offsets.flags).load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// How many entries we have pushed that the kernel has not taken.
    #[inline]
    pub fn backlog(&self) -> u32 {
        self.next.wrapping_sub(self.word(self.offsets.consumer).load(Ordering::Acquire))
    }

    /// The entries that the kernel has taken and we have not overwritten, latest first.
    pub fn taken(&self) -> impl Iterator<Item = T> {
        // SAFETY: the slot is in the mapping, and any bytes are a valid `T`.
        let read = |back| unsafe { self.slot(self.next.wrapping_sub(back)).read() };
        (self.backlog() + 1..=SIZE).map(read)
    }

    #[inline]
    pub fn room(&self) -> u32 {
        SIZE - self.backlog()
    }

    /// There must be [`Ring::room`].
    #[inline]
    pub fn push(&mut self, entry: T) {
        // SAFETY: the slot is in the mapping, which holds only plain data.
        unsafe { self.advance().write(entry) }
    }

    #[inline]
    pub fn publish(&mut self) {
        self.word(self.offsets.producer).store(self.next, Ordering::Release);
    }

    #[inline]
    pub fn available(&self) -> u32 {
        self.word(self.offsets.producer).load(Ordering::Acquire).wrapping_sub(self.next)
    }

    /// An entry must be [`Ring::available`].
    #[inline]
    pub fn pop(&mut self) -> T {
        // SAFETY: the slot is in the mapping, and any bytes are a valid `T`.
        unsafe { self.advance().read() }
    }

    #[inline]
    pub fn release(&mut self) {
        self.word(self.offsets.consumer).store(self.next, Ordering::Release);
    }
}

impl<T, const SIZE: u32> Ring<T, SIZE> {
    fn len(offsets: Offsets) -> usize {
        offsets.entries as usize + SIZE as usize * size_of::<T>()
    }
}

impl<T, const SIZE: u32> Drop for Ring<T, SIZE> {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing borrows from it any more.
        unsafe { munmap(self.mapping.cast(), Self::len(self.offsets)) }.ok();
    }
}
