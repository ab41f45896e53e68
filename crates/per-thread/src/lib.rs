//! Shared state that is laid out so that each thread mostly writes cache lines of its own.
#![forbid(unsafe_code)]

mod quota;
mod read_mostly;

use std::sync::OnceLock;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

pub use quota::Quotas;
pub use read_mostly::{ReadGuard, ReadMostly};

/// More threads than this share numbers, which costs them only speed.
pub const THREADS: usize = 128;

/// For each number, how many threads have it.
static HOLDERS: Mutex<[u32; THREADS]> = Mutex::new([0; THREADS]);

struct Number(usize);

impl Number {
    fn take() -> Self {
        let mut holders = HOLDERS.lock();
        let number = (0..THREADS).min_by_key(|number| holders[*number]).unwrap_or(0);
        holders[number] += 1;
        Self(number)
    }
}

impl Drop for Number {
    fn drop(&mut self) {
        HOLDERS.lock()[self.0] -= 1;
    }
}

/// The calling thread's number, below [`THREADS`]. It passes to another thread when this one ends.
#[inline]
pub fn number() -> usize {
    thread_local!(static NUMBER: Number = Number::take());
    NUMBER.try_with(|number| number.0 % THREADS).unwrap_or(0)
}

/// A value for each thread [`number`], made on first use. It outlives its thread.
pub struct PerThread<T>(Box<[OnceLock<Box<CachePadded<T>>>; THREADS]>);

impl<T> Default for PerThread<T> {
    fn default() -> Self {
        Self(Box::new(std::array::from_fn(|_| OnceLock::new())))
    }
}

impl<T> PerThread<T> {
    #[inline]
    pub fn get(&self) -> Option<&T> {
        self.0[number()].get().map(|value| &***value)
    }

    #[inline]
    pub fn get_or(&self, make: impl FnOnce() -> T) -> &T {
        self.0[number()].get_or_init(|| Box::new(CachePadded::new(make())))
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().filter_map(OnceLock::get).map(|value| &***value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_that_come_and_go_reuse_numbers_but_never_that_of_a_living_one() {
        let own = number();
        for _ in 0..2 * THREADS {
            assert_ne!(std::thread::spawn(number).join().unwrap(), own);
        }
    }
}
