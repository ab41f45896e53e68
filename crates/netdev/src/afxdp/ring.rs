//! The single-producer, single-consumer rings that a socket shares with the kernel.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU32, Ordering};

use memmap2::{MmapOptions, MmapRaw};
use zerocopy::FromBytes;

use crate::linux::sockopt;

/// The entries of the receive and fill rings.
pub const RX_FRAMES: u32 = 2048;
/// The entries of the transmit and completion rings.
pub const TX_FRAMES: u32 = 1024;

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
    pub rx: Consumer<Descriptor, RX_FRAMES>,
    pub fill: Producer<u64, RX_FRAMES>,
    pub tx: Producer<Descriptor, TX_FRAMES>,
    pub completion: Consumer<u64, TX_FRAMES>,
}

impl Rings {
    /// Has the kernel allocate the rings of a new socket.
    pub fn create(socket: BorrowedFd) -> io::Result<()> {
        sockopt::XDP_RX_RING.set(socket, RX_FRAMES)?;
        sockopt::XDP_UMEM_FILL_RING.set(socket, RX_FRAMES)?;
        sockopt::XDP_TX_RING.set(socket, TX_FRAMES)?;
        sockopt::XDP_UMEM_COMPLETION_RING.set(socket, TX_FRAMES)
    }

    /// Fails unless `socket` is an AF_XDP socket with rings of at least these sizes: no other has
    /// offsets to report, and the kernel refuses a mapping that is longer than its ring.
    pub fn map(socket: BorrowedFd) -> io::Result<Self> {
        let [rx, tx, fill, completion] = sockopt::XDP_MMAP_OFFSETS.get(socket)?;
        Ok(Self {
            rx: Consumer(Ring::map(socket, libc::XDP_PGOFF_RX_RING.cast_unsigned(), rx)?),
            fill: Producer(Ring::map(socket, libc::XDP_UMEM_PGOFF_FILL_RING, fill)?),
            tx: Producer(Ring::map(socket, libc::XDP_PGOFF_TX_RING.cast_unsigned(), tx)?),
            completion: Consumer(Ring::map(
                socket,
                libc::XDP_UMEM_PGOFF_COMPLETION_RING,
                completion,
            )?),
        })
    }
}

/// A mapped ring of `SIZE` entries, a power of two.
// Invariant: each offset is of an aligned word, or of `SIZE` aligned entries, inside the mapping.
struct Ring<T, const SIZE: u32> {
    mapping: MmapRaw,
    producer: usize,
    consumer: usize,
    flags: usize,
    entries: usize,
    /// Our own index, ahead of the shared one until it is published.
    next: u32,
    entry: PhantomData<T>,
}

impl<T: FromBytes + Copy, const SIZE: u32> Ring<T, SIZE> {
    /// `offsets` is the kernel's `xdp_ring_offset`.
    fn map(socket: BorrowedFd, page: u64, offsets: [u64; 4]) -> io::Result<Self> {
        // The header is a few cache lines. The bound keeps the sums below from overflowing.
        let [Ok(producer), Ok(consumer), Ok(entries), Ok(flags)] =
            offsets.map(|offset| u16::try_from(offset).map(usize::from))
        else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        let is_word = |offset: usize| offset.is_multiple_of(4) && offset + 4 <= entries;
        if ![producer, consumer, flags].into_iter().all(is_word)
            || !entries.is_multiple_of(align_of::<T>())
        {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let len = entries + SIZE as usize * size_of::<T>();
        let mapping =
            MmapOptions::new().offset(page).len(len).populate().map_raw(socket.as_raw_fd())?;
        Ok(Self { mapping, producer, consumer, flags, entries, next: 0, entry: PhantomData })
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
            self.mapping.as_mut_ptr().add(self.entries).cast::<T>().add((position % SIZE) as usize)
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
pub struct Producer<T, const SIZE: u32>(Ring<T, SIZE>);

impl<T: FromBytes + Copy, const SIZE: u32> Producer<T, SIZE> {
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

    /// The entries that the kernel has taken and we have not overwritten, latest first.
    pub fn taken(&self) -> impl Iterator<Item = T> {
        (self.backlog() + 1..=SIZE).map(|back| self.0.read(self.0.next.wrapping_sub(back)))
    }

    #[inline]
    pub fn room(&self) -> u32 {
        SIZE - self.backlog()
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
pub struct Consumer<T, const SIZE: u32>(Ring<T, SIZE>);

impl<T: FromBytes + Copy, const SIZE: u32> Consumer<T, SIZE> {
    /// Carries on where another process has stopped, which released all that it popped.
    pub fn resume(&mut self) {
        self.0.next = self.0.consumer().load(Ordering::Acquire);
    }

    #[inline]
    pub fn available(&self) -> u32 {
        self.0.producer().load(Ordering::Acquire).wrapping_sub(self.0.next)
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
