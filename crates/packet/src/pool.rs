//! Buffer memory: a few fixed mappings, each with a depot and a cache in every thread.
//!
//! A pool's address space is reserved at once but touched only on use, and buffers are reused last
//! in, first out, so a quiet switch stays small and a busy one works in its processor's cache.

use std::cell::RefCell;
use std::io;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use crate::BATCH;

/// The size of a small buffer, which is also that of an AF_XDP frame.
pub const FRAME_SIZE: usize = 2048;
const LARGE_SIZE: usize = 65536 + 1024;
const CACHE_LINE: usize = 64;
const HUGE_PAGE: usize = 2 << 20;
const POOLS: usize = 64;
/// A thread keeps at most this many free buffers of a pool.
const CACHE_LIMIT: usize = 4 * BATCH;

/// The start of a buffer that nobody uses.
#[derive(Clone, Copy)]
pub(crate) struct Free(pub NonNull<u8>);

// SAFETY: a free buffer is plain memory that no thread refers to.
unsafe impl Send for Free {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pool(u8);

impl Pool {
    pub const SMALL: Self = Self(0);
    pub const LARGE: Self = Self(1);
    const FIRST_REGION: usize = 2;

    #[inline]
    pub const fn buffer_size(self) -> usize {
        if self.0 == Self::LARGE.0 { LARGE_SIZE } else { FRAME_SIZE }
    }

    /// The distance between buffers and their number. The extra line spreads packet headers over
    /// all cache sets; a region cannot have it, since the kernel wants its frames aligned.
    const fn geometry(self) -> (usize, usize) {
        match self {
            Self::SMALL => (FRAME_SIZE + CACHE_LINE, 131_072),
            Self::LARGE => (LARGE_SIZE + CACHE_LINE, 4096),
            _ => (FRAME_SIZE, Region::FRAMES),
        }
    }

    #[inline]
    const fn index(self) -> usize {
        self.0 as usize % POOLS
    }

    #[inline]
    pub fn take(self) -> Option<Free> {
        self.with_cache(1, Vec::pop).flatten()
    }

    /// Runs `take` on this thread's free buffers, at least `wanted` unless the pool has run out.
    #[inline]
    pub fn with_cache<T>(self, wanted: usize, take: impl FnOnce(&mut Vec<Free>) -> T) -> Option<T> {
        let refilled = |caches: &Caches| {
            let mut cache = caches.0[self.index()].borrow_mut();
            if cache.len() < wanted {
                self.refill(&mut cache);
            }
            take(&mut cache)
        };
        CACHES.try_with(refilled).ok()
    }

    /// # Safety
    /// The buffers must be of this pool, and nothing may refer to them any more.
    #[inline]
    pub unsafe fn give(self, buffers: impl Iterator<Item = Free> + Clone) {
        let cached = CACHES.try_with(|caches| {
            let mut cache = caches.0[self.index()].borrow_mut();
            cache.extend(buffers.clone());
            if cache.len() > CACHE_LIMIT {
                self.spill(&mut cache, CACHE_LIMIT / 2);
            }
        });
        if cached.is_err() {
            DEPOTS[self.index()].lock().free.extend(buffers);
        }
    }

    #[cold]
    fn refill(self, cache: &mut Vec<Free>) {
        let mut depot = DEPOTS[self.index()].lock();
        let kept = depot.free.len().saturating_sub(BATCH);
        let missing = BATCH - (depot.free.len() - kept);
        let (stride, count) = self.geometry();
        if depot.start.is_none() {
            depot.start = reserve(stride * count).ok();
        }
        if let Some(Free(start)) = depot.start {
            let fresh = depot.issued..count.min(depot.issued + missing);
            depot.issued = fresh.end;
            // SAFETY: the mapping holds `count` buffers.
            cache.extend(fresh.rev().map(|index| Free(unsafe { start.add(index * stride) })));
        }
        cache.extend(depot.free.drain(kept..));
    }

    /// Hands the coldest buffers to the depot.
    #[cold]
    fn spill(self, cache: &mut Vec<Free>, keep: usize) {
        DEPOTS[self.index()].lock().free.extend(cache.drain(..cache.len() - keep));
    }
}

struct Depot {
    start: Option<Free>,
    /// How many buffers have ever left the mapping.
    issued: usize,
    free: Vec<Free>,
}

static DEPOTS: [Mutex<Depot>; POOLS] =
    [const { Mutex::new(Depot { start: None, issued: 0, free: Vec::new() }) }; POOLS];

struct Caches([RefCell<Vec<Free>>; POOLS]);

impl Drop for Caches {
    fn drop(&mut self) {
        for (index, cache) in (0..).zip(&mut self.0) {
            Pool(index).spill(cache.get_mut(), 0);
        }
    }
}

thread_local! {
    static CACHES: Caches = const { Caches([const { RefCell::new(Vec::new()) }; POOLS]) };
}

/// Maps zeroed memory for the rest of the process's life, aligned for huge pages.
fn reserve(len: usize) -> io::Result<Free> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: a new anonymous mapping overlaps nothing.
    let start = unsafe { libc::mmap(ptr::null_mut(), len + HUGE_PAGE, access, flags, -1, 0) };
    if start == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    let aligned = start.cast::<u8>().map_addr(|address| address.next_multiple_of(HUGE_PAGE));
    NonNull::new(aligned).map(Free).ok_or_else(|| io::ErrorKind::OutOfMemory.into())
}

/// A pool of aligned frames that can be shared with a device, such as an AF_XDP UMEM.
///
/// Its packets are like any other, and return to it when dropped. It lasts as long as the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region {
    pub(crate) pool: Pool,
    pub(crate) start: NonNull<u8>,
}

// SAFETY: the address never changes, and a region gives no access to the memory by itself.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl Region {
    pub const FRAMES: usize = 32768;
    pub const LEN: usize = Self::FRAMES * FRAME_SIZE;

    pub fn new() -> io::Result<Self> {
        static NEXT: AtomicUsize = AtomicUsize::new(Pool::FIRST_REGION);
        let index = NEXT.fetch_add(1, Ordering::Relaxed);
        if index >= POOLS {
            return Err(io::Error::other("the limit on shared packet memory is reached"));
        }
        let start = reserve(Self::LEN)?;
        // SAFETY: the advice changes no contents, and may be refused.
        unsafe { libc::madvise(start.0.as_ptr().cast(), Self::LEN, libc::MADV_HUGEPAGE) };
        DEPOTS[index].lock().start = Some(start);
        Ok(Self { pool: Pool(index as u8), start: start.0 })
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
}
