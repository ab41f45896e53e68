//! loom's primitives, in the shape of those that the switch uses.

use std::sync::atomic::Ordering;

pub use loom::sync::atomic::{AtomicU64, AtomicUsize};
use loom::sync::{Condvar, MutexGuard, RwLockReadGuard, RwLockWriteGuard, atomic};

#[derive(Default)]
pub struct Mutex<T>(loom::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}

pub struct RwLock<T>(loom::sync::RwLock<T>);

impl<T> RwLock<T> {
    pub fn new(value: T) -> Self {
        Self(loom::sync::RwLock::new(value))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        self.0.read().unwrap()
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.0.write().unwrap()
    }
}

#[derive(Default)]
pub struct AtomicBool(atomic::AtomicBool);

impl AtomicBool {
    pub fn load(&self, order: Ordering) -> bool {
        self.0.load(order)
    }

    /// loom takes a `SeqCst` store for a mere release, so it is given the exchange that x86 makes of it.
    pub fn store(&self, value: bool, order: Ordering) {
        match order {
            Ordering::SeqCst => _ = self.swap(value, order),
            _ => self.0.store(value, order),
        }
    }

    pub fn swap(&self, value: bool, order: Ordering) -> bool {
        self.0.swap(value, order)
    }
}

pub struct EfdFlags;

impl EfdFlags {
    pub const EFD_CLOEXEC: u8 = 1;
    pub const EFD_NONBLOCK: u8 = 2;
}

/// An eventfd in an edge-triggered epoll. loom reports a wait that nothing ends as a deadlock.
#[derive(Default)]
pub struct EventFd {
    has_edge: Mutex<bool>,
    rung: Condvar,
}

impl EventFd {
    pub fn from_flags(_: u8) -> nix::Result<Self> {
        Ok(Self::default())
    }

    pub fn write(&self, _: u64) -> nix::Result<()> {
        *self.has_edge.lock() = true;
        self.rung.notify_one();
        Ok(())
    }

    pub fn wait(&self) {
        let mut has_edge = self.has_edge.lock();
        while !std::mem::take(&mut *has_edge) {
            has_edge = self.rung.wait(has_edge).unwrap();
        }
    }

    pub fn as_fd(&self) -> BorrowedFd<'_> {
        self
    }
}

pub type BorrowedFd<'a> = &'a EventFd;
