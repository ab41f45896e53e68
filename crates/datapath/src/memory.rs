//! Large arrays that cost memory only where they are touched.
#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;

use memmap2::{Advice, MmapMut, MmapOptions};
use zerocopy::FromBytes;

const HUGE_PAGE: usize = 2 << 20;
/// `MADV_COLLAPSE`, of Linux 6.1.
const COLLAPSE: libc::c_int = 25;

/// A zeroed array.
pub(crate) struct LazyArray<T> {
    /// Only `items` reaches its contents.
    mapping: MmapMut,
    items: NonNull<[T]>,
    /// The huge pages that `items` lies in, as offsets in the mapping.
    pages: Range<usize>,
    /// How many bytes of those have been [warmed](Self::warm).
    warmed: usize,
}

impl<T: FromBytes + Copy> LazyArray<T> {
    /// On transparent huge pages, where the kernel has some to spare.
    pub fn new(len: usize) -> Self {
        Self::with_advice(len, Advice::HugePage)
    }

    /// On small pages until it is [warmed](Self::warm), so that using a few items takes little memory.
    pub fn sparse(len: usize) -> Self {
        Self::with_advice(len, Advice::NoHugePage)
    }

    fn with_advice(len: usize, advice: Advice) -> Self {
        const { assert!(align_of::<T>() <= HUGE_PAGE) };
        let layout = Layout::array::<T>(len).expect("the caches have limits");
        let size = layout.size().next_multiple_of(HUGE_PAGE);
        // One huge page more, so that the items can start on the boundary of one.
        let mapping = MmapOptions::new().len(size + HUGE_PAGE).no_reserve_swap().map_anon();
        let mut mapping = mapping.unwrap_or_else(|_| handle_alloc_error(layout));
        let start = mapping.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        // All advice is only a hint. Small pages, faulted in on first use, serve if it is refused.
        let _ = mapping.advise_range(advice, start, size);
        let first = NonNull::from(&mut mapping[start..start + size]).cast();
        let items = NonNull::slice_from_raw_parts(first, len);
        Self { mapping, items, pages: start..start + size, warmed: 0 }
    }

    /// Takes a step towards having the first `len` items in memory, and all on huge pages. A step
    /// is one huge page, which takes a fraction of a millisecond. Returns false if none was left.
    ///
    /// Before Linux 6.1, the pages that are in use already are left to khugepaged.
    pub fn warm(&mut self, len: usize) -> bool {
        if self.warmed >= size_of::<T>() * len.min(self.len()) {
            return false;
        }
        if self.warmed == 0 {
            let _ = self.mapping.advise_range(Advice::HugePage, self.pages.start, self.pages.len());
        }
        let page = self.items.as_ptr().cast::<u8>().wrapping_add(self.warmed);
        // SAFETY: the page lies in our mapping, and this advice keeps its contents.
        unsafe { libc::madvise(page.cast(), HUGE_PAGE, COLLAPSE) };
        let offset = self.pages.start + self.warmed;
        let _ = self.mapping.advise_range(Advice::PopulateWrite, offset, HUGE_PAGE);
        self.warmed += HUGE_PAGE;
        true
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
    pub fn new() -> Self {
        Self(LazyArray::new(N))
    }

    pub fn sparse() -> Self {
        Self(LazyArray::sparse(N))
    }

    /// See [`LazyArray::warm`].
    pub fn warm(&mut self, len: usize) -> bool {
        self.0.warm(len)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn warming_takes_a_step_for_each_huge_page_and_keeps_the_contents() {
        let mut array = LazyArray::<u64>::sparse(HUGE_PAGE);
        array[7] = 1;
        assert_eq!(std::iter::from_fn(|| array.warm(HUGE_PAGE / 4).then_some(())).count(), 2);
        assert_eq!(std::iter::from_fn(|| array.warm(usize::MAX).then_some(())).count(), 6);
        assert_eq!((array[7], array.iter().sum::<u64>()), (1, 1));
    }
}
