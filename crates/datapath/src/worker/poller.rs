//! One thread's receive queues: which are worth polling, and how to wait for the others.
//!
//! A queue is hot while it has traffic and parked otherwise. A parked queue costs nothing until
//! epoll or its waker says that it has frames.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use ahash::AHashMap;
use megaflow::Port;
use netdev::Receiver;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use crate::cache::Policy;
use crate::queue::{QueueOwner, RxQueue};

/// The epoll data of the mailbox's eventfd. That of a queue is its slot.
const WAKER: u64 = u64::MAX;
/// After this many batches in a row a queue leaves epoll, which costs the kernel work per frame.
const LEAVE_EPOLL_AFTER: u32 = 16;
/// So does one whose descriptor each send on its port also wakes, after this many sends between two
/// reviews.
const MANY_SENDS: u64 = 512;

pub(super) struct Polled {
    pub shared: Arc<RxQueue>,
    pub receiver: Box<dyn Receiver>,
    pub policy: Policy,
    /// How much of the thread it has had; see [`super::fairness`].
    pub share: super::fairness::Share,
    /// When it last had packets, in cycles.
    pub busy_at: u64,
    /// How long it is polled after that, even if the thread itself would give up sooner.
    pub linger: u64,
    /// The thread sends much on its port, and so polls it for as long as there is any traffic.
    pub is_sent_on: bool,
    /// Batches since it was last parked.
    streak: u32,
    /// Its device calls a waker when frames come, so it need not be polled in between.
    pub uses_waker: bool,
    in_epoll: bool,
    hot: bool,
}

pub(super) struct Poller {
    queues: Vec<Option<Polled>>,
    vacant: Vec<usize>,
    slots: AHashMap<*const RxQueue, usize>,
    pub hot: Vec<usize>,
    epoll: Epoll,
    /// How many queues are in epoll.
    watched: usize,
    /// The queues that their ports' sends wake, each with the port's count of sends at the last review.
    woken_by_sends: Vec<(usize, u64)>,
}

/// An epoll instance that `waker` can end a wait on.
pub(crate) fn new_epoll(waker: BorrowedFd) -> nix::Result<Epoll> {
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
    epoll.add(waker, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, WAKER))?;
    Ok(epoll)
}

impl Poller {
    pub fn new(epoll: Epoll) -> Self {
        Self {
            queues: Vec::new(),
            vacant: Vec::new(),
            slots: AHashMap::new(),
            hot: Vec::new(),
            epoll,
            watched: 0,
            woken_by_sends: Vec::new(),
        }
    }

    #[inline]
    pub fn get(&mut self, slot: usize) -> Option<&mut Polled> {
        self.queues.get_mut(slot)?.as_mut()
    }

    /// Takes up the queue if it now belongs to this thread, and lets it go if not. `waker`
    /// makes what a device calls to say that the queue in a slot has frames.
    pub fn reconsider(
        &mut self,
        shared: Arc<RxQueue>,
        us: &dyn QueueOwner,
        waker: impl FnOnce(usize) -> Waker,
    ) {
        if !shared.belongs_to(us) {
            if let Some(slot) = self.slots.remove(&Arc::as_ptr(&shared)) {
                self.release(slot);
            }
        } else if let Some(mut receiver) = shared.take() {
            let slot = self.vacant.pop().unwrap_or_else(|| {
                self.queues.push(None);
                self.queues.len() - 1
            });
            self.slots.insert(Arc::as_ptr(&shared), slot);
            let uses_waker = receiver.set_waker(&waker(slot));
            self.woken_by_sends.extend(receiver.is_woken_by_sends().then_some((slot, 0)));
            let (policy, share) = Default::default();
            self.queues[slot] = Some(Polled {
                shared,
                receiver,
                policy,
                share,
                busy_at: 0,
                linger: 0,
                is_sent_on: false,
                streak: 0,
                uses_waker,
                in_epoll: false,
                hot: false,
            });
            self.unpark(slot);
        }
    }

    fn release(&mut self, slot: usize) {
        self.unwatch(slot);
        self.hot.retain(|&hot| hot != slot);
        self.woken_by_sends.retain(|queue| queue.0 != slot);
        if let Some(queue) = self.queues[slot].take() {
            self.vacant.push(slot);
            queue.shared.give_back(queue.receiver);
            // The queue's next thread may need them.
            packet::return_spare_buffers();
        }
    }

    pub fn unpark(&mut self, slot: usize) {
        if let Some(queue) = self.get(slot).filter(|queue| !queue.hot) {
            (queue.hot, queue.streak) = (true, 0);
            self.hot.push(slot);
        }
    }

    /// A queue that was parked for less than `longest` cycles lingers past such a pause next time.
    /// Parking is dear for a guest, which must leave its virtual machine to kick the queue.
    #[inline]
    pub fn note_batch(&mut self, slot: usize, now: u64, longest: u64) {
        let Some(queue) = self.get(slot) else { return };
        let pause = now.saturating_sub(std::mem::replace(&mut queue.busy_at, now));
        if queue.streak == 0 && !queue.receiver.polls_by_syscall() {
            queue.linger = if pause < longest { longest.min(2 * pause) } else { queue.linger / 2 };
        }
        queue.streak = queue.streak.saturating_add(1);
        if queue.streak == LEAVE_EPOLL_AFTER {
            self.unwatch(slot);
        }
    }

    /// Takes queues out of epoll that would make sending dearer there. `sent_on` says how many
    /// frames this thread has sent on a port so far.
    pub fn review(&mut self, sent_on: impl Fn(Port) -> u64) {
        for index in 0..self.woken_by_sends.len() {
            let (slot, before) = self.woken_by_sends[index];
            let Some(queue) = self.get(slot) else { continue };
            let sent = sent_on(queue.shared.port);
            queue.is_sent_on = sent.saturating_sub(before) >= MANY_SENDS;
            if queue.is_sent_on {
                self.unpark(slot);
                self.unwatch(slot);
            }
            self.woken_by_sends[index].1 = sent;
        }
    }

    /// Stops polling the queue at `position` of the hot list, if epoll or a waker can report its frames.
    pub fn park(&mut self, position: usize) -> bool {
        let slot = self.hot[position];
        if self.is_needed_for_sending(slot) {
            return false;
        }
        let Some(queue) = &mut self.queues[slot] else { return false };
        if !queue.receiver.prepare_to_sleep() {
            return false;
        }
        if let Some(fd) = queue.receiver.fd().filter(|_| !queue.in_epoll) {
            // Edge-triggered, so that a broken device cannot keep the thread awake.
            let event = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, slot as u64);
            if let Err(error) = self.epoll.add(fd, event) {
                tracing::warn!(target: "dpif_netdev", "cannot sleep on port {}: {error}", queue.shared.port);
                return false;
            }
            queue.in_epoll = true;
            self.watched += 1;
        }
        (queue.hot, queue.is_sent_on) = (false, false);
        self.hot.swap_remove(position);
        true
    }

    /// Whether the thread sends much on the queue's port, and still expects frames from a queue that
    /// may be their source. Parking in a pause between two bursts would save nothing, as the thread
    /// stays awake, and would make every send call epoll back until the next review.
    fn is_needed_for_sending(&self, slot: usize) -> bool {
        let is_sent_on = |slot: usize| self.queues[slot].as_ref().is_some_and(|it| it.is_sent_on);
        is_sent_on(slot) && !self.hot.iter().all(|&hot| is_sent_on(hot))
    }

    fn unwatch(&mut self, slot: usize) {
        if let Some(queue) = self.queues[slot].as_mut().filter(|queue| queue.in_epoll)
            && queue.receiver.fd().is_some_and(|fd| self.epoll.delete(fd).is_ok())
        {
            queue.in_epoll = false;
            self.watched -= 1;
        }
    }

    /// Unparks the parked queues that have frames.
    pub fn check(&mut self) {
        if self.watched > 0 {
            self.collect(EpollTimeout::ZERO);
        }
    }

    /// Waits for frames, for mail or for `limit` to pass.
    pub fn wait(&mut self, limit: Option<Duration>) {
        match limit {
            None => self.collect(EpollTimeout::NONE),
            Some(limit) if limit.subsec_nanos() % 1_000_000 == 0 => {
                self.collect(EpollTimeout::try_from(limit).unwrap_or(EpollTimeout::MAX));
            }
            // epoll counts in milliseconds.
            Some(limit) => {
                if ppoll(
                    &mut [PollFd::new(self.epoll.0.as_fd(), PollFlags::POLLIN)],
                    Some(limit.into()),
                    None,
                ) == Ok(1)
                {
                    self.collect(EpollTimeout::ZERO);
                }
            }
        }
    }

    fn collect(&mut self, timeout: EpollTimeout) {
        let mut events = [EpollEvent::empty(); 64];
        // The only error that can happen is a signal's interruption.
        let count = self.epoll.wait(&mut events, timeout).unwrap_or(0);
        for event in events[..count].iter().filter(|event| event.data() != WAKER) {
            self.unpark(event.data() as usize);
        }
    }
}
