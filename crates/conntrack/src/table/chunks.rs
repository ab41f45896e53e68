//! A large array whose items never move, and take memory only once their chunk is used.

use std::sync::OnceLock;

pub(crate) struct Chunks<T, const N: usize>(Box<[OnceLock<Box<[T; N]>>]>);

impl<T: Default, const N: usize> Chunks<T, N> {
    pub fn new(len: usize) -> Self {
        Self((0..len.div_ceil(N)).map(|_| OnceLock::new()).collect())
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<&T> {
        Some(&self.0.get(index / N)?.get()?[index % N])
    }

    /// Takes out the chunk that has `index`.
    pub fn release(&mut self, index: usize) -> Option<Box<[T; N]>> {
        self.0.get_mut(index / N)?.take()
    }

    /// # Panics
    /// If `index` is beyond the array's length.
    #[inline]
    pub fn get_or_make(&self, index: usize) -> &T {
        let make = || {
            let items: Box<[T]> = (0..N).map(|_| T::default()).collect();
            items.try_into().unwrap_or_else(|_| unreachable!("a chunk has N items"))
        };
        &self.0[index / N].get_or_init(make)[index % N]
    }
}
