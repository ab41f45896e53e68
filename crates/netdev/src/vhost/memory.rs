//! A guest's memory, behind types that check every address.
//!
//! The guest may change any byte at any time. So buffers are only ever copied, and ring entries
//! are atomics, of which each load is one read.

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering};

use runtime::mapping::Mapping;

const LOG_PAGE: u64 = 4096;

#[derive(Clone)]
pub struct Region {
    /// The guest's physical address, which descriptors use.
    pub guest: u64,
    /// The address in the front end's process, which it gives for rings.
    pub user: u64,
    pub mapping: Arc<Mapping>,
}

impl Region {
    #[inline]
    fn span(&self, address: u64, len: u32) -> Option<Span<'_>> {
        let Self { guest, mapping, .. } = self;
        let offset =
            usize::try_from(address.checked_sub(*guest)?).ok().filter(|it| *it < mapping.len())?;
        // SAFETY: the offset is within the mapping.
        let start = unsafe { mapping.data().add(offset) };
        Some(Span { start, len: (len as usize).min(mapping.len() - offset), memory: PhantomData })
    }
}

pub struct Memory {
    /// Most buffers are in this one, so it is tried first.
    largest: Region,
    /// The first `present` in the order of their guest addresses, and then the removed ones.
    regions: Vec<Region>,
    present: usize,
    /// A value of [`Mapping::shrinks`] at which none of the regions had shrunk.
    sound_at: AtomicU64,
}

impl Memory {
    /// The `removed` regions serve only addresses that no other has. `None` if there are no regions.
    pub fn new(mut regions: Vec<Region>, removed: impl Iterator<Item = Region>) -> Option<Self> {
        regions.sort_by_key(|region| region.guest);
        let present = regions.len();
        regions.extend(removed);
        let largest = regions[..present].iter().max_by_key(|region| region.mapping.len());
        let largest = largest.or(regions.first())?.clone();
        Some(Self { largest, regions, present, sound_at: u64::MAX.into() })
    }

    /// The first of `len` bytes at guest address `address`: all, unless a region ends among them.
    #[inline]
    pub fn span(&self, address: u64, len: u32) -> Option<Span<'_>> {
        self.largest.span(address, len).or_else(|| self.search(address, len))
    }

    #[inline(never)]
    fn search(&self, address: u64, len: u32) -> Option<Span<'_>> {
        let below = self.regions[..self.present].partition_point(|it| it.guest <= address);
        let nearest = self.regions[..below].last().and_then(|region| region.span(address, len));
        nearest.or_else(|| self.regions.iter().find_map(|region| region.span(address, len)))
    }

    pub fn guest_address(&self, span: Span) -> Option<u64> {
        self.regions.iter().find_map(|Region { guest, mapping, .. }| {
            let offset = span.start.addr().get().wrapping_sub(mapping.data().addr().get());
            (offset < mapping.len()).then(|| guest.wrapping_add(offset as u64))
        })
    }

    /// `count` values at the front end's address `user`, if they are aligned and in one region.
    pub fn array<T: Plain>(&self, user: u64, count: usize) -> Option<Array<T>> {
        self.regions.iter().find_map(|region| {
            Array::new(&region.mapping, user.checked_sub(region.user)?.try_into().ok()?, count)
        })
    }

    /// This is asked at every poll, so it visits the regions only after some mapping has shrunk.
    #[inline]
    pub fn has_shrunk(&self) -> bool {
        let shrinks = Mapping::shrinks();
        if shrinks == self.sound_at.load(Ordering::Relaxed) {
            return false;
        }
        let has_shrunk = self.regions.iter().any(|region| region.mapping.has_shrunk());
        if !has_shrunk {
            self.sound_at.store(shrinks, Ordering::Relaxed);
        }
        has_shrunk
    }
}

/// Some bytes of a [`Memory`].
#[derive(Clone, Copy)]
pub struct Span<'a> {
    start: NonNull<u8>,
    len: usize,
    memory: PhantomData<&'a Memory>,
}

impl Span<'_> {
    #[inline]
    pub fn len(self) -> usize {
        self.len
    }

    /// What is left after up to `count` bytes.
    #[inline]
    pub fn skip(self, count: usize) -> Self {
        let count = count.min(self.len);
        // SAFETY: the result is within the span.
        Self { start: unsafe { self.start.add(count) }, len: self.len - count, ..self }
    }

    /// Copies as much as both sides have, and says how much.
    #[inline(always)]
    pub fn read(self, to: &mut [u8]) -> usize {
        let count = self.len.min(to.len());
        // SAFETY: both sides have `count` bytes, and no reference points into a mapping's bytes.
        unsafe { copy(self.start.as_ptr(), to.as_mut_ptr(), count) };
        count
    }

    /// Copies as much as both sides have, and says how much.
    #[inline(always)]
    pub fn write(self, from: &[u8]) -> usize {
        let count = self.len.min(from.len());
        // SAFETY: as for reading.
        unsafe { copy(from.as_ptr(), self.start.as_ptr(), count) };
        count
    }

    #[inline]
    pub fn prefetch(self) {
        packet::prefetch_address(self.start.as_ptr());
    }

    /// Starts taking the first cache line away from the guest's processor.
    #[inline]
    pub fn prefetch_to_write(self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch has no effect that a program can see, and is a no-op where unknown.
        unsafe {
            std::arch::asm!("prefetchw [{}]", in(reg) self.start.as_ptr(), options(nostack, readonly, preserves_flags));
        }
        #[cfg(target_arch = "aarch64")]
        // SAFETY: a prefetch has no effect that a program can see.
        unsafe {
            std::arch::asm!("prfm pstl1keep, [{}]", in(reg) self.start.as_ptr(), options(nostack, readonly, preserves_flags));
        }
    }
}

/// # Safety
/// As for [`ptr::copy_nonoverlapping`].
#[inline(always)]
unsafe fn copy(from: *const u8, to: *mut u8, count: usize) {
    // SAFETY: every copy stays within `count` bytes of both sides.
    unsafe {
        if (32..=64).contains(&count) {
            // For the smallest frames a call to memcpy would cost more than the copy.
            ptr::copy_nonoverlapping(from, to, 32);
            ptr::copy_nonoverlapping(from.add(count - 32), to.add(count - 32), 32);
        } else {
            ptr::copy_nonoverlapping(from, to, count);
        }
    }
}

/// # Safety
/// The type must consist of atomic integers alone.
pub unsafe trait Plain: Sync {}

/// A descriptor of either ring layout. They differ in the meaning of the last two words.
#[repr(C)]
pub struct RawDescriptor {
    pub address: AtomicU64,
    pub len: AtomicU32,
    pub words: [AtomicU16; 2],
}

// SAFETY: it is an atomic integer.
unsafe impl Plain for AtomicU8 {}
// SAFETY: it is an atomic integer.
unsafe impl Plain for AtomicU16 {}
// SAFETY: both are atomic integers.
unsafe impl Plain for [AtomicU32; 2] {}
// SAFETY: all its fields are atomic integers, without padding.
unsafe impl Plain for RawDescriptor {}

/// Values in shared memory, which stays mapped while they live.
pub struct Array<T> {
    start: NonNull<T>,
    count: usize,
    mapping: Arc<Mapping>,
}

// SAFETY: an array is a shared reference to atomics.
unsafe impl<T: Plain> Send for Array<T> {}
// SAFETY: as above.
unsafe impl<T: Plain> Sync for Array<T> {}

impl<T: Plain> Array<T> {
    fn new(mapping: &Arc<Mapping>, offset: usize, count: usize) -> Option<Self> {
        let fits = offset.checked_add(count.checked_mul(size_of::<T>())?)? <= mapping.len();
        // SAFETY: the offset is within the mapping.
        let start = fits.then(|| unsafe { mapping.data().add(offset) }.cast::<T>())?;
        start.is_aligned().then(|| Self { start, count, mapping: Arc::clone(mapping) })
    }

    pub fn span(&self) -> Span<'_> {
        Span { start: self.start.cast(), len: size_of_val(&**self), memory: PhantomData }
    }
}

impl<T: Plain> Deref for Array<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the values are aligned, mapped, and valid whatever their bytes.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.count) }
    }
}

/// One bit for each page of the guest, which says that a migration must copy it again.
pub struct DirtyLog(Array<AtomicU8>);

impl DirtyLog {
    pub fn new(mapping: Mapping) -> Option<Self> {
        let len = mapping.len();
        Array::new(&Arc::new(mapping), 0, len).map(Self)
    }

    /// To be called after the write. Fails if the log does not reach that far.
    pub fn mark(&self, address: u64, len: usize) -> Option<()> {
        for page in address / LOG_PAGE..address.checked_add(len as u64)?.div_ceil(LOG_PAGE) {
            self.0
                .get(usize::try_from(page / 8).ok()?)?
                .fetch_or(1 << (page % 8), Ordering::Release);
        }
        (!self.0.mapping.has_shrunk()).then_some(())
    }
}
