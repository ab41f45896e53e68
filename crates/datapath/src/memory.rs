//! Large arrays that cost memory only where they are touched.
#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use memmap2::{Advice, MmapMut, MmapOptions};
use zerocopy::FromBytes;

const HUGE_PAGE: usize = 2 << 20;

/// A zeroed array, on transparent huge pages where the kernel has some to spare.
pub(crate) struct LazyArray<T> {
    /// Only `items` reaches its contents.
    _mapping: MmapMut,
    items: NonNull<[T]>,
}

impl<T: FromBytes + Copy> LazyArray<T> {
    /// The first `warm` items are faulted in now. Zeroing a huge page would otherwise delay a packet.
    pub fn new(len: usize, warm: usize) -> Self {
        const { assert!(align_of::<T>() <= HUGE_PAGE) };
        let layout = Layout::array::<T>(len).expect("the caches have limits");
        let size = layout.size().next_multiple_of(HUGE_PAGE);
        // One huge page more, so that the items can start on the boundary of one.
        let mapping = MmapOptions::new().len(size + HUGE_PAGE).no_reserve_swap().map_anon();
        let mut mapping = mapping.unwrap_or_else(|_| handle_alloc_error(layout));
        let start = mapping.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        // Both are only hints. Small pages, faulted in on first use, serve if they are refused.
        let _ = mapping.advise_range(Advice::HugePage, start, size);
        let _ = mapping.advise_range(Advice::PopulateWrite, start, size_of::<T>() * warm.min(len));
        let first = NonNull::from(&mut mapping[start..start + size]).cast();
        Self { _mapping: mapping, items: NonNull::slice_from_raw_parts(first, len) }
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

/// A [`LazyArray`] whose length the compiler knows, which spares bounds checks.
pub(crate) struct FixedArray<T, const N: usize>(LazyArray<T>);

impl<T: FromBytes + Copy, const N: usize> FixedArray<T, N> {
    pub fn new(warm: usize) -> Self {
        Self(LazyArray::new(N, warm))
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
