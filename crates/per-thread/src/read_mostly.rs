//! A reader-writer lock whose readers write no cache line in common.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};

use crate::{THREADS, number};

pub type ReadGuard<'a, T> = MappedRwLockReadGuard<'a, T>;

/// Each thread has a lock around a reference to the value. A writer takes all the locks, and with them
/// all the references.
pub struct ReadMostly<T>(Box<[Reference<T>; THREADS]>);

type Reference<T> = CachePadded<RwLock<Option<Arc<T>>>>;

impl<T: Default> Default for ReadMostly<T> {
    fn default() -> Self {
        let value = Arc::<T>::default();
        Self(Box::new(std::array::from_fn(|_| RwLock::new(Some(Arc::clone(&value))).into())))
    }
}

impl<T> ReadMostly<T> {
    /// A thread must not hold two guards at once, or it could deadlock with a writer.
    #[inline]
    pub fn read(&self) -> ReadGuard<'_, T> {
        RwLockReadGuard::map(self.0[number()].read(), |value| {
            value.as_deref().expect("a writer puts the references back")
        })
    }

    pub fn write<R>(&self, edit: impl FnOnce(&mut T) -> R) -> R {
        let mut guards = Vec::from_iter(self.0.iter().map(|lock| lock.write()));
        let last = guards.iter_mut().fold(None, |_, guard| guard.take());
        let mut value = last.expect("a writer puts the references back");
        let result = edit(Arc::get_mut(&mut value).expect("all other references have been taken"));
        guards.iter_mut().for_each(|guard| **guard = Some(Arc::clone(&value)));
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readers_see_whole_writes() {
        let pair = ReadMostly::<[u32; 2]>::default();
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    for _ in 0..200 {
                        pair.write(|pair| pair.iter_mut().for_each(|half| *half += 1));
                        let [first, second] = *pair.read();
                        assert_eq!(first, second);
                    }
                });
            }
        });
        assert_eq!(*pair.read(), [800; 2]);
    }
}
