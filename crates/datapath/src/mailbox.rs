//! Sends a poll-mode thread updates and requests, without waiting for it.
#![allow(unexpected_cfgs, reason = "models/ compiles this file for loom")]

#[cfg(not(loom))]
use std::os::fd::{AsFd, BorrowedFd};
#[cfg(not(loom))]
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use crossbeam_utils::CachePadded;
#[cfg(not(loom))]
use nix::sys::eventfd::{EfdFlags, EventFd};
#[cfg(not(loom))]
use parking_lot::Mutex;

#[cfg(loom)]
use crate::sync::{AtomicBool, BorrowedFd, EfdFlags, EventFd, Mutex};

/// Carries two kinds of mail. Updates are merged into one `U`, which the thread applies before it
/// forwards another packet. Requests are queued, and the thread serves each `R` between batches.
///
/// Either side holds a lock only to add to its contents or to take them. A busy thread reads only
/// the flags.
pub(crate) struct Mailbox<U, R> {
    flags: CachePadded<Flags>,
    update: Mutex<U>,
    requests: Mutex<Vec<R>>,
    /// Ends the thread's sleep.
    waker: EventFd,
}

#[derive(Default)]
struct Flags {
    update: AtomicBool,
    requests: AtomicBool,
    asleep: AtomicBool,
}

impl<U: Default, R> Mailbox<U, R> {
    pub fn new() -> nix::Result<Self> {
        Ok(Self {
            flags: CachePadded::default(),
            update: Mutex::default(),
            requests: Mutex::default(),
            waker: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
        })
    }

    /// Once this returns, the thread applies the update before it forwards any newly received packet.
    pub fn post(&self, add: impl FnOnce(&mut U)) {
        add(&mut self.update.lock());
        self.raise(&self.flags.update);
    }

    pub fn request(&self, request: R) {
        self.requests.lock().push(request);
        self.raise(&self.flags.requests);
    }

    /// Sets a flag and then looks whether the thread sleeps, while [`Self::sleep`] says that it
    /// sleeps and then looks at the flags. So at least one of the two sees the other.
    fn raise(&self, flag: &AtomicBool) {
        flag.store(true, SeqCst);
        if self.flags.asleep.swap(false, SeqCst) {
            // This fails only if the count is at its limit, and then the thread is awake anyway.
            let _ = self.waker.write(1);
        }
    }

    #[inline]
    pub fn has_update(&self) -> bool {
        self.flags.update.load(SeqCst)
    }

    #[inline]
    pub fn has_requests(&self) -> bool {
        self.flags.requests.load(SeqCst)
    }

    pub fn is_asleep(&self) -> bool {
        self.flags.asleep.load(SeqCst)
    }

    pub fn take_update(&self) -> U {
        self.flags.update.store(false, SeqCst);
        std::mem::take(&mut self.update.lock())
    }

    pub fn take_requests(&self) -> Vec<R> {
        self.flags.requests.store(false, SeqCst);
        std::mem::take(&mut self.requests.lock())
    }

    /// For an edge-triggered epoll, so that nobody has to read it.
    pub fn waker_fd(&self) -> BorrowedFd<'_> {
        self.waker.as_fd()
    }

    /// Runs `sleep`, which [`Self::waker_fd`] must be able to end, unless there is mail.
    pub fn sleep(&self, sleep: impl FnOnce()) {
        self.flags.asleep.store(true, SeqCst);
        if !self.has_update() && !self.has_requests() {
            sleep();
        }
        self.flags.asleep.store(false, SeqCst);
    }
}
