//! The single-producer, single-consumer rings that a socket shares with the kernel.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU32, Ordering};

use memmap2::{MmapOptions, MmapRaw};
use zerocopy::FromBytes;

use super::layout::TX_FRAMES;
use crate::linux::sockopt;

/// Linux's `xdp_desc`.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Descriptor {
    pub offset: u64,
    pub len: u32,
    pub options: u32,
}

/// The four rings of a socket. Only [`Rings::map`] makes a ring, so that each has the entry type,
/// the direction and the offsets that the kernel has for it.
pub struct Rings {
    pub rx: Consumer<Descriptor>,
    pub fill: Producer<u64>,
    pub tx: Producer<Descriptor>,
    pub completion: Consumer<u64>,
}

impl Rings {
    /// Has the kernel allocate the rings of a new socket, with `rx_size` entries for receiving.
    pub fn create(socket: BorrowedFd, rx_size: u32) -> io::Result<()> {
        sockopt::XDP_RX_RING.set(socket, rx_size)?;
        sockopt::XDP_UMEM_FILL_RING.set(socket, rx_size)?;
        sockopt::XDP_TX_RING.set(socket, TX_FRAMES)?;
        sockopt::XDP_UMEM_COMPLETION_RING.set(socket, TX_FRAMES)
    }

    /// Fails unless `socket` is an AF_XDP socket with rings of at least these sizes: no other has
    /// offsets to report, and the kernel refuses a mapping that is longer than its ring.
    pub fn map(socket: BorrowedFd, rx_size: u32) -> io::Result<Self> {
        let [rx, tx, fill, completion] = sockopt::XDP_MMAP_OFFSETS.get(socket)?;
        Ok(Self {
            rx: Consumer(Ring::map(socket, libc::XDP_PGOFF_RX_RING.cast_unsigned(), rx, rx_size)?),
            fill: Producer(Ring::map(socket, libc::XDP_UMEM_PGOFF_FILL_RING, fill, rx_size)?),
            tx: Producer(Ring::map(
                socket,
                libc::XDP_PGOFF_TX_RING.cast_unsigned(),
                tx,
                TX_FRAMES,
            )?),
            completion: Consumer(Ring::map(
                socket,
                libc::XDP_UMEM_PGOFF_COMPLETION_RING,
                completion,
                TX_FRAMES,
            )?),
        })
    }
}

/// A mapped ring of `size` entries, a power of two.
// Invariant: each offset is of an aligned word, or of `size` aligned entries, inside the mapping.
struct Ring<T> {
    mapping: MmapRaw,
    producer: usize,
    consumer: usize,
    flags: usize,
    entries: usize,
    size: u32,
    /// Our own index, ahead of the shared one until it is published.
    next: u32,
    entry: PhantomData<T>,
}

impl<T: FromBytes + Copy> Ring<T> {
    /// `offsets` is the kernel's `xdp_ring_offset`.
    fn map(socket: BorrowedFd, page: u64, offsets: [u64; 4], size: u32) -> io::Result<Self> {
        // The header is a few cache lines. The bound keeps the sums below from overflowing.
        let [Ok(producer), Ok(consumer), Ok(entries), Ok(flags)] =
            offsets.map(|offset| u16::try_from(offset).map(usize::from))
        else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        let is_word = |offset: usize| offset.is_multiple_of(4) && offset + 4 <= entries;
        if ![producer, consumer, flags].into_iter().all(is_word)
            || !entries.is_multiple_of(align_of::<T>())
            || !size.is_power_of_two()
        {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let len = entries + size as usize * size_of::<T>();
        let mapping =
            MmapOptions::new().offset(page).len(len).populate().map_raw(socket.as_raw_fd())?;
        Ok(Self { mapping, producer, consumer, flags, entries, size, next: 0, entry: PhantomData })
    }

    #[inline]
    fn words(&self) -> [&AtomicU32; 3] {
        // SAFETY: by the invariant. The kernel too accesses these words atomically.
        let word =
            |offset| unsafe { AtomicU32::from_ptr(self.mapping.as_mut_ptr().add(offset).cast()) };
        [word(self.producer), word(self.consumer), word(self.flags)]
    }

    #[inline]
    fn producer(&self) -> &AtomicU32 {
        self.words()[0]
    }

    #[inline]
    fn consumer(&self) -> &AtomicU32 {
        self.words()[1]
    }

    #[inline]
    fn flags(&self) -> &AtomicU32 {
        self.words()[2]
    }

    #[inline]
    fn slot(&self, position: u32) -> *mut T {
        // SAFETY: by the invariant.
        unsafe {
            self.mapping
                .as_mut_ptr()
                .add(self.entries)
                .cast::<T>()
                .add((position & (self.size - 1)) as usize)
        }
    }

    #[inline]
    fn read(&self, position: u32) -> T {
        // SAFETY: the slot is in the mapping, and any bytes are a valid `T`.
        unsafe { self.slot(position).read() }
    }

    /// Returns the position that it has passed.
    #[inline]
    fn advance(&mut self) -> u32 {
        let position = self.next;
        self.next = position.wrapping_add(1);
        position
    }
}

/// A ring that we fill and the kernel drains.
pub struct Producer<T>(Ring<T>);

impl<T: FromBytes + Copy> Producer<T> {
    /// Carries on where another process has stopped, which published all that it pushed.
    pub fn resume(&mut self) {
        self.0.next = self.0.producer().load(Ordering::Acquire);
    }

    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.0.flags().load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// How many entries we have pushed that the kernel has not taken.
    #[inline]
    pub fn backlog(&self) -> u32 {
        self.0.next.wrapping_sub(self.0.consumer().load(Ordering::Acquire))
    }

    /// The entries that we have pushed and not overwritten, latest first.
    pub fn pushed(&self) -> impl Iterator<Item = T> {
        (1..=self.0.size).map(|back| self.0.read(self.0.next.wrapping_sub(back)))
    }

    #[inline]
    pub fn room(&self) -> u32 {
        self.0.size - self.backlog()
    }

    /// Without [`Self::room`] this overwrites the oldest entry.
    #[inline]
    pub fn push(&mut self, entry: T) {
        let position = self.0.advance();
        // SAFETY: the slot is in the mapping, which holds only plain data.
        unsafe { self.0.slot(position).write(entry) }
    }

    #[inline]
    pub fn publish(&mut self) {
        self.0.producer().store(self.0.next, Ordering::Release);
    }
}

/// A ring that the kernel fills and we drain.
pub struct Consumer<T>(Ring<T>);

impl<T: FromBytes + Copy> Consumer<T> {
    /// Carries on where another process has stopped, which released all that it popped.
    pub fn resume(&mut self) {
        self.0.next = self.0.consumer().load(Ordering::Acquire);
    }

    #[inline]
    pub fn available(&self) -> u32 {
        self.0.producer().load(Ordering::Acquire).wrapping_sub(self.0.next)
    }

    /// The entry that the kernel has added last, unless we have popped it.
    pub fn latest(&self) -> Option<T> {
        let ahead = self.available().checked_sub(1)?;
        Some(self.0.read(self.0.next.wrapping_add(ahead)))
    }

    /// Unless an entry is [`Self::available`] this returns a stale one.
    #[inline]
    pub fn pop(&mut self) -> T {
        let position = self.0.advance();
        self.0.read(position)
    }

    #[inline]
    pub fn release(&mut self) {
        self.0.consumer().store(self.0.next, Ordering::Release);
    }
}
