//! Large arrays that cost memory only where they are touched.
#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use zerocopy::FromBytes;

const HUGE_PAGE: usize = 2 << 20;

/// A zeroed array, on transparent huge pages where the kernel has some to spare.
pub(crate) struct LazyArray<T> {
    mapping: NonNull<libc::c_void>,
    mapped: usize,
    items: NonNull<[T]>,
}

impl<T: FromBytes + Copy> LazyArray<T> {
    pub fn new(len: usize) -> Self {
        let size = (len * size_of::<T>()).next_multiple_of(HUGE_PAGE);
        let mapped = size + HUGE_PAGE;
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new anonymous mapping touches no existing memory.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), mapped, protection, flags, -1, 0) };
        let Some(mapping) = NonNull::new(start).filter(|_| start != libc::MAP_FAILED) else {
            handle_alloc_error(Layout::array::<T>(len).unwrap_or(Layout::new::<T>()))
        };
        // SAFETY: the mapping has a huge page of slack, so `size` bytes follow the aligned address.
        // The advice changes no contents, and small pages serve if it is refused.
        let first = unsafe {
            let first = mapping.byte_add(start.addr().next_multiple_of(HUGE_PAGE) - start.addr());
            libc::madvise(first.as_ptr(), size, libc::MADV_HUGEPAGE);
            first
        };
        Self { mapping, mapped, items: NonNull::slice_from_raw_parts(first.cast(), len) }
    }

    /// Faults the first `len` items in. Zeroing a huge page would otherwise delay a packet.
    pub fn warm(self, len: usize) -> Self {
        let size = size_of::<T>() * len.min(self.len());
        // SAFETY: the range is inside our mapping, and populating it changes no contents.
        unsafe { libc::madvise(self.items.as_ptr().cast(), size, libc::MADV_POPULATE_WRITE) };
        self
    }
}

impl<T> Deref for LazyArray<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the items lie aligned in our mapping, and zero bytes are a valid `FromBytes` value.
        unsafe { self.items.as_ref() }
    }
}

impl<T> DerefMut for LazyArray<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `&mut self` makes the access exclusive.
        unsafe { self.items.as_mut() }
    }
}

impl<T> Drop for LazyArray<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `new`, and no borrow of it outlives `self`.
        unsafe { libc::munmap(self.mapping.as_ptr(), self.mapped) };
    }
}

/// A [`LazyArray`] whose length the compiler knows, which spares bounds checks.
pub(crate) struct FixedArray<T, const N: usize>(LazyArray<T>);

impl<T: FromBytes + Copy, const N: usize> FixedArray<T, N> {
    pub fn new(warm: usize) -> Self {
        Self(LazyArray::new(N).warm(warm))
    }
}

impl<T, const N: usize> Deref for FixedArray<T, N> {
    type Target = [T; N];

    #[inline(always)]
    fn deref(&self) -> &[T; N] {
        // SAFETY: as for the slice, which has `N` items.
        unsafe { self.0.items.cast().as_ref() }
    }
}

impl<T, const N: usize> DerefMut for FixedArray<T, N> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T; N] {
        // SAFETY: as for the slice, which has `N` items.
        unsafe { self.0.items.cast().as_mut() }
    }
}
