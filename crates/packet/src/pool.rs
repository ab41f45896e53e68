//! Buffer memory: mappings of equal buffers, each with a depot and a cache in every thread.
//!
//! A pool's address space is reserved at once but touched only on use, and buffers are reused last
//! in, first out, so a quiet switch stays small and a busy one works in its processor's cache. The
//! mapping goes when the pool has no user and all its buffers are back in the depot.

use std::cell::RefCell;
use std::io;
use std::ptr::NonNull;

use memmap2::{MmapOptions, MmapRaw};
use parking_lot::{Mutex, MutexGuard};

use crate::numa;

/// The size of a small buffer, and the least size of a frame in a region.
pub const FRAME_SIZE: usize = 2048;
const LARGE_SIZE: usize = 65536 + 1024;
/// An extra line between buffers spreads packet headers over all cache sets.
const CACHE_LINE: usize = 64;
pub(crate) const HUGE_PAGE: usize = 2 << 20;
const POOLS: usize = 256;
/// Each [home](crate::Packet::home) is below this.
pub const HOMES: usize = 64;
/// A thread keeps at most this many free buffers of a pool.
pub(crate) const CACHE_LIMIT: usize = 4 * BATCH;

/// The start of a buffer that nobody uses.
#[derive(Clone, Copy)]
pub(crate) struct Free(pub NonNull<u8>);

// SAFETY: a free buffer is plain memory that no thread refers to.
unsafe impl Send for Free {}

/// Pools come in pairs: an even number has small buffers, and the next one large ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Pool(u8);

impl Pool {
    pub const SHARED: Self = Self(0);

    pub fn all() -> impl Iterator<Item = Self> {
        (0..=u8::MAX).map(Self)
    }

    /// Gives the first vacant pair to `open`, which must fill in at least its small pool.
    pub fn open_pair<T>(open: impl FnOnce(Self) -> T) -> Option<T> {
        static OPENING: Mutex<()> = Mutex::new(());
        let _alone = OPENING.lock();
        let is_vacant = |pool: Self| pool.depot().is_vacant();
        Self::all()
            .step_by(2)
            .skip(1)
            .find(|pool| is_vacant(*pool) && is_vacant(pool.large()))
            .map(open)
    }

    #[inline]
    pub const fn large(self) -> Self {
        Self(self.0 | 1)
    }

    #[inline]
    pub const fn buffer_size(self) -> usize {
        if self.0 & 1 == 1 { LARGE_SIZE } else { FRAME_SIZE }
    }

    /// Zero for the shared pair. Others have the same one only if they are far apart.
    #[inline]
    pub const fn home(self) -> u8 {
        const LAST: u8 = 63;
        if self.0 < 2 { 0 } else { self.0 / 2 % LAST + 1 }
    }

    pub fn depot(self) -> MutexGuard<'static, Depot> {
        DEPOTS[usize::from(self.0)].lock()
    }

    #[inline]
    pub fn take(self) -> Option<Free> {
        self.with_cache(1, Vec::pop).flatten()
    }

    /// Runs `take` on this thread's free buffers, at least `wanted` unless the pool has run out.
    #[inline]
    pub fn with_cache<T>(self, wanted: usize, take: impl FnOnce(&mut Vec<Free>) -> T) -> Option<T> {
        let refilled = |caches: &Caches| {
            let mut cache = caches.0[usize::from(self.0)].borrow_mut();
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
            let mut cache = caches.0[usize::from(self.0)].borrow_mut();
            cache.extend(buffers.clone());
            if cache.len() > CACHE_LIMIT {
                self.spill(&mut cache, CACHE_LIMIT / 2);
            }
        });
        if cached.is_err() {
            self.spill(&mut buffers.collect(), 0);
        }
    }

    #[cold]
    fn refill(self, cache: &mut Vec<Free>) {
        let mut depot = self.depot();
        let kept = depot.free.len().saturating_sub(BATCH);
        let missing = BATCH - (depot.free.len() - kept);
        let fresh = depot.issued..depot.limit().min(depot.issued + missing);
        if !fresh.is_empty()
            && let Ok(Free(start)) = depot.map()
        {
            let stride = depot.stride;
            depot.issued = fresh.end;
            // SAFETY: the mapping holds `capacity` buffers, and the limit is no higher.
            cache.extend(fresh.rev().map(|index| Free(unsafe { start.add(index * stride) })));
        }
        cache.extend(depot.free.drain(kept..));
    }

    /// Hands the coldest buffers to the depot.
    #[cold]
    fn spill(self, cache: &mut Vec<Free>, keep: usize) {
        let mut depot = self.depot();
        depot.free.extend(cache.drain(..cache.len() - keep));
        depot.unmap_if_unused();
    }

    /// Undoes [`Depot::join`].
    pub fn leave(self, buffers: usize) {
        let mut depot = self.depot();
        depot.users -= 1;
        depot.wanted -= buffers;
        depot.unmap_if_unused();
    }
}

pub(crate) struct Depot {
    pub name: String,
    pub users: usize,
    /// The NUMA node that its memory is to be on.
    pub node: Option<u32>,
    /// Whether it is open to all ports, and so keeps its number while it has none.
    pub is_shared: bool,
    /// How many buffers the users have asked for.
    wanted: usize,
    /// How many buffers the mapping has room for, and the distance between them.
    capacity: usize,
    pub stride: usize,
    mapping: Option<Mapping>,
    /// How many buffers have ever left the mapping.
    pub issued: usize,
    pub free: Vec<Free>,
}

impl Depot {
    const fn new(buffer_size: usize, capacity: usize, wanted: usize) -> Self {
        let stride = buffer_size + CACHE_LINE;
        Self {
            name: String::new(),
            users: 0,
            node: None,
            is_shared: false,
            wanted,
            capacity,
            stride,
            mapping: None,
            issued: 0,
            free: Vec::new(),
        }
    }

    /// An empty one for all ports. Even without those it has room for copies, segments and the
    /// control plane's packets.
    const fn shared(pool: Pool) -> Self {
        let mut depot = match pool.buffer_size() {
            FRAME_SIZE => Self::new(FRAME_SIZE, 131_072, 16_384),
            size => Self::new(size, 4096, 2048),
        };
        depot.is_shared = true;
        depot
    }

    /// Makes a vacant pool the one that the ports of a NUMA node share.
    pub fn open_for_node(&mut self, pool: Pool, node: u32) {
        *self = Self { node: Some(node), ..Self::shared(pool) };
    }

    /// Makes a vacant pool one of `capacity` buffers, with one user.
    pub fn open(&mut self, name: &str, stride: usize, capacity: usize, node: Option<u32>) {
        (self.name, self.stride, self.capacity) = (name.to_owned(), stride, capacity);
        self.node = node;
        self.join(capacity);
    }

    pub fn join(&mut self, buffers: usize) {
        self.users += 1;
        self.wanted += buffers;
    }

    pub fn limit(&self) -> usize {
        self.wanted.min(self.capacity)
    }

    pub fn is_vacant(&self) -> bool {
        self.is_unused() && !self.is_shared
    }

    pub fn is_unused(&self) -> bool {
        self.users == 0 && self.mapping.is_none()
    }

    /// The address of the first buffer.
    pub fn map(&mut self) -> io::Result<Free> {
        let mapping = match self.mapping.take() {
            Some(mapping) => mapping,
            None => Mapping::new(self.stride * self.capacity, self.node)?,
        };
        Ok(self.mapping.insert(mapping).aligned)
    }

    fn unmap_if_unused(&mut self) {
        if self.users == 0 && self.free.len() == self.issued {
            (self.mapping, self.issued, self.free) = (None, 0, Vec::new());
        }
    }
}

/// The distance between a pool's buffers, unless a device wants them aligned.
pub(crate) const fn stride(pool: Pool) -> usize {
    pool.buffer_size() + CACHE_LINE
}

static DEPOTS: [Mutex<Depot>; POOLS] = {
    let mut depots = [const { Mutex::new(Depot::new(0, 0, 0)) }; POOLS];
    let small = Mutex::new(Depot::shared(Pool::SHARED));
    let large = Mutex::new(Depot::shared(Pool::SHARED.large()));
    std::mem::forget(std::mem::replace(&mut depots[0], small));
    std::mem::forget(std::mem::replace(&mut depots[1], large));
    depots
};

struct Caches([RefCell<Vec<Free>>; POOLS]);

impl Caches {
    fn empty(&self) {
        for (pool, cache) in Pool::all().zip(&self.0).filter(|(_, it)| !it.borrow().is_empty()) {
            pool.spill(&mut cache.borrow_mut(), 0);
        }
    }
}

impl Drop for Caches {
    fn drop(&mut self) {
        self.empty();
    }
}

thread_local! {
    static CACHES: Caches = const { Caches([const { RefCell::new(Vec::new()) }; POOLS]) };
}

/// Returns this thread's free buffers, so that other threads can have them or their pools can go.
pub fn return_spare_buffers() {
    CACHES.try_with(Caches::empty).ok();
}

/// Zeroed memory with room to align it for huge pages.
struct Mapping {
    _pages: MmapRaw,
    /// The first huge-page boundary in it.
    aligned: Free,
}

impl Mapping {
    fn new(len: usize, node: Option<u32>) -> io::Result<Self> {
        let pages =
            MmapRaw::from(MmapOptions::new().len(len + HUGE_PAGE).no_reserve_swap().map_anon()?);
        node.inspect(|node| numa::prefer(*node, pages.as_mut_ptr(), pages.len()));
        let aligned = pages.as_mut_ptr().map_addr(|start| start.next_multiple_of(HUGE_PAGE));
        let aligned = Free(NonNull::new(aligned).ok_or(io::ErrorKind::OutOfMemory)?);
        Ok(Self { _pages: pages, aligned })
    }
}

pub const BATCH: usize = 64;

/// A source of buffers of every size. The default is the shared one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Buffers(pub(crate) Pool);

impl Buffers {
    pub const SHARED: Self = Self(Pool::SHARED);
}
