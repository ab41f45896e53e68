//! Frees large structures away from the control thread.
//!
//! Freeing a million rules takes longer than BFD waits.

use std::ops::{Deref, DerefMut};
use std::{mem, thread};

use pipeline::tables::MANY;

/// If no thread can be started, it is freed here after all.
pub fn free_in_background(garbage: impl Send + 'static) {
    _ = thread::Builder::new().name("reclaim".into()).spawn(move || drop(garbage));
}

/// A list that is freed in the background if it is long.
#[derive(Debug)]
pub struct Large<T: Send + 'static>(pub Vec<T>);

impl<T: Send> Default for Large<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Send> Large<T> {
    /// Takes the items from the last to the first.
    pub fn into_popped(mut self) -> impl Iterator<Item = T> + Send {
        std::iter::from_fn(move || self.pop())
    }
}

impl<T: Send> Deref for Large<T> {
    type Target = Vec<T>;

    fn deref(&self) -> &Vec<T> {
        &self.0
    }
}

impl<T: Send> DerefMut for Large<T> {
    fn deref_mut(&mut self) -> &mut Vec<T> {
        &mut self.0
    }
}

impl<T: Send> Drop for Large<T> {
    #[inline]
    fn drop(&mut self) {
        if self.0.capacity() >= MANY {
            free_in_background(mem::take(&mut self.0));
        }
    }
}
