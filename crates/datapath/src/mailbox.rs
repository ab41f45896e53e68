//! How anybody tells a poll-mode thread something without waiting for it.
#![allow(unexpected_cfgs, reason = "models/ compiles this file for loom")]

#[cfg(not(loom))]
use std::os::fd::{AsFd, BorrowedFd};
#[cfg(not(loom))]
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use crossbeam_utils::CachePadded;
#[cfg(not(loom))]
use nix::sys::eventfd::{EfdFlags, EventFd};
#[cfg(not(loom))]
use parking_lot::Mutex;

use crate::queue::RxQueue;
#[cfg(loom)]
use crate::sync::{AtomicBool, BorrowedFd, EfdFlags, EventFd, Mutex};
use crate::worker::{Outlet, Worker};
use crate::{Change, Port, Settings, Translate};

/// A thread that is told of more changes than this at once empties its cache instead.
const MAX_CHANGES: usize = 1 << 16;

/// What a thread must know before it forwards another packet.
pub(crate) struct News<T: Translate> {
    pub snapshot: Option<T::Snapshot>,
    pub changes: Vec<Change>,
    pub ports: Vec<(Port, Option<Box<Outlet>>)>,
    /// With the thread's own share of the flow limit.
    pub settings: Option<Settings>,
}

impl<T: Translate> Default for News<T> {
    fn default() -> Self {
        Self { snapshot: None, changes: Vec::new(), ports: Vec::new(), settings: None }
    }
}

impl<T: Translate> News<T> {
    pub fn add_changes(&mut self, changes: &[Change]) {
        if matches!(self.changes[..], [Change::Everything]) {
            return;
        }
        if self.changes.len() + changes.len() > MAX_CHANGES {
            self.changes = vec![Change::Everything];
        } else {
            self.changes.extend_from_slice(changes);
        }
    }
}

/// What a thread does between batches, in order.
pub(crate) enum Request<T: Translate> {
    /// Take the queue or let it go, as its owner now is.
    Reconsider(Arc<RxQueue<T>>),
    /// The queue in this slot has frames.
    Wake(usize),
    Execute(Vec<u8>, T::Job),
    Call(Call<T>),
    Stop,
}

type Call<T> = Box<dyn FnOnce(&mut Worker<T>) + Send>;

/// Either side holds a lock only to add to its contents or to take them.
pub(crate) struct Mailbox<T: Translate> {
    flags: CachePadded<Flags>,
    news: Mutex<News<T>>,
    requests: Mutex<Vec<Request<T>>>,
    /// Not news, which could come too late: a thread must know of a new peer within its batch.
    peers: Mutex<Vec<Weak<Self>>>,
    bell: EventFd,
}

#[derive(Default)]
struct Flags {
    news: AtomicBool,
    requests: AtomicBool,
    asleep: AtomicBool,
}

impl<T: Translate> Mailbox<T> {
    pub fn new() -> nix::Result<Self> {
        Ok(Self {
            flags: CachePadded::default(),
            news: Mutex::default(),
            requests: Mutex::default(),
            peers: Mutex::default(),
            bell: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
        })
    }

    /// Once this returns, the thread handles no newly received packet without knowing.
    pub fn tell(&self, add: impl FnOnce(&mut News<T>)) {
        add(&mut self.news.lock());
        self.raise(&self.flags.news);
    }

    pub fn set_peers(&self, peers: Vec<Weak<Self>>) {
        *self.peers.lock() = peers;
    }

    /// Tells the other threads of changes that this one has made.
    pub fn tell_peers(&self, changes: &[Change]) {
        for peer in self.peers.lock().iter().filter_map(Weak::upgrade) {
            peer.tell(|news| news.add_changes(changes));
        }
    }

    pub fn request(&self, request: Request<T>) {
        self.requests.lock().push(request);
        self.raise(&self.flags.requests);
    }

    fn raise(&self, flag: &AtomicBool) {
        flag.store(true, SeqCst);
        if self.flags.asleep.swap(false, SeqCst) {
            // This fails only if the count is at its limit, and then the bell is ringing anyway.
            let _ = self.bell.write(1);
        }
    }

    #[inline]
    pub fn has_news(&self) -> bool {
        self.flags.news.load(SeqCst)
    }

    #[inline]
    pub fn has_requests(&self) -> bool {
        self.flags.requests.load(SeqCst)
    }

    pub fn take_news(&self) -> News<T> {
        self.flags.news.store(false, SeqCst);
        std::mem::take(&mut self.news.lock())
    }

    pub fn take_requests(&self) -> Vec<Request<T>> {
        self.flags.requests.store(false, SeqCst);
        std::mem::take(&mut self.requests.lock())
    }

    /// For an edge-triggered epoll, so that nobody has to read it.
    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    /// Runs `sleep`, which the bell must be able to end, unless there is mail.
    pub fn sleep(&self, sleep: impl FnOnce()) {
        self.flags.asleep.store(true, SeqCst);
        if !self.has_news() && !self.has_requests() {
            sleep();
        }
        self.flags.asleep.store(false, SeqCst);
    }
}
