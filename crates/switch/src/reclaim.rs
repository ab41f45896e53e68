//! Frees large structures away from the control thread, and gives their memory back to the system.
//!
//! Freeing a million rules takes longer than BFD waits.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{mem, thread};

use pipeline::tables::MANY;

/// About how many items have been freed since memory last went back to the system.
static FREED: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn note_freed(items: usize) {
    if items > 0 {
        FREED.fetch_add(items, Relaxed);
    }
}

/// If no thread can be started, it is freed here after all.
pub fn free_in_background(garbage: impl Send + 'static) {
    in_background(move || {
        drop(garbage);
        note_freed(MANY);
    });
}

fn in_background(work: impl FnOnce() + Send + 'static) {
    _ = thread::Builder::new().name("reclaim".into()).spawn(work);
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

/// Gives memory back to the system once much has been freed, and the freeing has died down.
#[derive(Default)]
pub(crate) struct Trimmer {
    freed_at_last_tick: usize,
}

impl Trimmer {
    pub fn tick(&mut self) {
        let freed = FREED.load(Relaxed);
        let lately = freed.saturating_sub(mem::replace(&mut self.freed_at_last_tick, freed));
        if freed >= MANY && lately < MANY {
            FREED.store(0, Relaxed);
            self.freed_at_last_tick = 0;
            in_background(runtime::return_free_memory);
        }
    }
}
