//! What a port's control channel and the poll-mode threads share.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::{io, iter, mem};

use crossbeam_utils::CachePadded;
use flow::Narrow;
use nix::sys::epoll::{Epoll, EpollCreateFlags};
use packet::layout::{ETH_HEADER, eth_type};
use packet::{Batch, DropReason, Drops, Packet};
use parking_lot::Mutex;

use super::counters::Counters;
use super::progress::ConnectionStatus;
use super::ring::Fault;
use super::transfer::Transfer;
use crate::mtu::Mtu;
use crate::{Mac, Receiver, Sent, Transmitter};

pub const MAX_PAIRS: usize = u64::BITS as usize;

/// Holds one virtqueue while it runs. A poll-mode thread locks it once for each batch, so the
/// control channel can replace the queue between two batches.
#[derive(Default)]
pub struct VirtqueueSlot {
    pub queue: Option<Box<dyn Transfer>>,
    pub counters: Counters,
    /// The front end has given no kick descriptor, so the queue must be polled.
    pub must_poll: bool,
    /// The address to announce by RARP, for a guest that has migrated here and cannot announce
    /// itself.
    pub rarp_mac: Option<Mac>,
    waker: Option<Waker>,
}

impl VirtqueueSlot {
    /// Has the thread that reads this virtqueue poll it.
    pub fn wake(&self) {
        self.waker.iter().for_each(Waker::wake_by_ref);
    }
}

pub struct Pair {
    /// In the order of the rings' numbers: to the guest, and from it.
    pub virtqueues: [CachePadded<Mutex<VirtqueueSlot>>; 2],
    /// An epoll set with the guest's current kick descriptor. The front end may replace that, while
    /// a thread keeps waiting on this one.
    pub doorbell: Epoll,
}

pub const TO_GUEST: usize = 0;
pub const FROM_GUEST: usize = 1;

pub struct Device {
    pub name: String,
    pub mtu: Mtu,
    pub is_admin_up: AtomicBool,
    pub is_broken: AtomicBool,
    /// Whether the guest gets the partial checksums and oversized frames that it has agreed to.
    ///
    /// A guest may withdraw from them through its control queue, as Linux does for XDP, and then
    /// drops such frames. QEMU tells it that this has worked and tells the back end nothing, not
    /// even that the guest is able to. So only the operator can know that they are safe.
    pub sends_offloads: AtomicBool,
    /// Frames were dropped for want of a buffer.
    pub has_overflowed: AtomicBool,
    /// For each direction, a bit for each pair in which it runs.
    pub running: [AtomicU64; 2],
    pairs: [OnceLock<Arc<Pair>>; MAX_PAIRS],
    progress: Mutex<(ConnectionStatus, Option<Waker>)>,
}

impl Device {
    pub fn new(name: &str, mtu: u32) -> Self {
        Self {
            name: name.to_owned(),
            mtu: Mtu::new(name, mtu),
            is_admin_up: true.into(),
            is_broken: false.into(),
            sends_offloads: false.into(),
            has_overflowed: false.into(),
            running: Default::default(),
            pairs: [const { OnceLock::new() }; _],
            progress: Mutex::default(),
        }
    }

    /// The pairs that a guest has ever used.
    pub fn pairs(&self) -> impl Iterator<Item = &Arc<Pair>> {
        self.pairs.iter().map_while(OnceLock::get)
    }

    /// Makes pair `index`, which must be below [`MAX_PAIRS`], and those before it.
    pub fn open_pair(&self, index: usize) -> io::Result<&Pair> {
        for place in self.pairs[..=index].iter().filter(|place| place.get().is_none()) {
            let doorbell = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
            place.get_or_init(|| Arc::new(Pair { virtqueues: Default::default(), doorbell }));
        }
        Ok(self.pairs[index].wait())
    }

    pub fn progress(&self) -> ConnectionStatus {
        self.progress.lock().0.clone()
    }

    pub fn on_change(&self, waker: Waker) {
        // A front end may have connected before there was a waker to report it.
        self.progress.lock().1.insert(waker).wake_by_ref();
    }

    pub fn report(&self, change: impl FnOnce(&mut ConnectionStatus)) {
        let (progress, waker) = &mut *self.progress.lock();
        let before = progress.clone();
        change(progress);
        waker.iter().filter(|_| *progress != before).for_each(Waker::wake_by_ref);
    }

    /// Stops all queues, until the guest resets its device or the front end reconnects.
    #[cold]
    pub fn fail(&self, ring: usize, fault: Fault) {
        if !self.is_broken.swap(true, Relaxed) {
            let reason = format!("ring {ring}: {fault}");
            tracing::warn!(target: "netdev_vhost", "{}: stopped; {reason}", self.name);
            self.report(|progress| progress.fault = Some(reason));
        }
    }

    #[inline]
    fn may_run(&self) -> bool {
        self.is_admin_up.load(Relaxed) && !self.is_broken.load(Relaxed)
    }
}

pub struct RxQueue {
    pub device: Arc<Device>,
    pub pair: Arc<Pair>,
    pub index: usize,
}

/// The RARP request by which QEMU's guests make switches learn their new place.
fn announcement(mac: Mac) -> Vec<u8> {
    const REVERSE_REQUEST: [u8; 8] = [0, 1, 8, 0, 6, 4, 0, 3];
    let kind = eth_type::RARP.to_be_bytes();
    [&[0xff; 6][..], &mac, &kind, &REVERSE_REQUEST, &mac, &[0; 4], &mac, &[0; 22]].concat()
}

impl Receiver for RxQueue {
    fn receive(&mut self, batch: &mut Batch) -> Drops {
        let (mut drops, virtqueue) =
            (Drops::default(), &mut *self.pair.virtqueues[FROM_GUEST].lock());
        let first = batch.len();
        if let Some(mac) = virtqueue.rarp_mac.take_if(|_| !batch.is_full()) {
            batch.extend_from_frames(iter::once(&announcement(mac)[..]), &mut drops);
        }
        let Some(queue) = virtqueue.queue.as_mut().filter(|_| !self.device.is_broken.load(Relaxed))
        else {
            return drops;
        };
        let result = queue.receive(batch, &mut drops, &mut virtqueue.counters);
        result.unwrap_or_else(|fault| self.device.fail(2 * self.index + FROM_GUEST, fault));
        while !self.device.may_run() && batch.len() > first {
            batch.pop();
            drops.add(DropReason::LinkDown, 1);
        }
        drops
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.pair.doorbell.0.as_fd())
    }

    fn set_waker(&mut self, waker: &Waker) -> bool {
        self.pair.virtqueues[FROM_GUEST].lock().waker = Some(waker.clone());
        false
    }

    fn prepare_to_sleep(&mut self) -> bool {
        let virtqueue = &mut *self.pair.virtqueues[FROM_GUEST].lock();
        let Some(queue) = virtqueue.queue.as_mut().filter(|_| !self.device.is_broken.load(Relaxed))
        else {
            return true;
        };
        if virtqueue.must_poll {
            queue.settle();
            return false;
        }
        let fail = |fault| self.device.fail(2 * self.index + FROM_GUEST, fault);
        queue.prepare_to_sleep().map_err(fail).unwrap_or(true)
    }
}

impl Drop for RxQueue {
    /// This receiver may have disabled the guest's kicks after the one that replaces it went to
    /// sleep waiting for a kick.
    fn drop(&mut self) {
        let waker = self.pair.virtqueues[FROM_GUEST].lock().waker.clone();
        waker.into_iter().for_each(Waker::wake);
    }
}

pub struct TxQueue {
    pub device: Arc<Device>,
    pub number: usize,
}

impl TxQueue {
    /// Spreads the transmit queues over the receive queues that the guest runs.
    #[inline]
    fn choose(&self) -> Option<(usize, &Pair)> {
        let mut running = self.device.running[TO_GUEST].load(Relaxed);
        for _ in 0..self.number.narrow::<u32>().checked_rem(running.count_ones())? {
            running &= running - 1;
        }
        let index = running.trailing_zeros() as usize;
        Some((index, self.device.pairs[index].get()?))
    }

    /// Empties `frames`.
    fn deliver(
        &self,
        index: usize,
        virtqueue: &mut VirtqueueSlot,
        frames: &mut Batch,
        sent: &mut Sent,
    ) {
        let settled = |sent: &Sent| {
            sent.packets.narrow::<u32>() + sent.drops.iter().map(|(_, count)| count).sum::<u32>()
        };
        let expected = settled(sent) + frames.len().narrow::<u32>();
        if let Some(queue) = virtqueue.queue.as_mut().filter(|_| self.device.may_run())
            && let Err(fault) = queue.send(frames, sent, &mut virtqueue.counters)
        {
            self.device.fail(2 * index + TO_GUEST, fault);
        }
        sent.drops.add(DropReason::LinkDown, expected - settled(sent));
        if sent.packets == 0 && !self.device.has_overflowed.load(Relaxed) {
            let is_full = sent.drops.iter().any(|(reason, _)| reason == DropReason::TxQueueFull);
            self.device.has_overflowed.fetch_or(is_full, Relaxed);
        }
        frames.clear();
    }
}

impl Transmitter for TxQueue {
    fn send(&mut self, batch: &mut Batch) -> Sent {
        let mut sent = Sent::default();
        let Some((index, pair)) = self.choose() else {
            sent.drops.add(DropReason::LinkDown, mem::take(batch).len().narrow::<u32>());
            return sent;
        };
        self.device.mtu.enforce(batch, &mut sent.drops);
        let virtqueue = &mut *pair.virtqueues[TO_GUEST].lock();
        let capabilities = virtqueue
            .queue
            .as_ref()
            .filter(|_| self.device.sends_offloads.load(Relaxed))
            .map(|queue| queue.features().capabilities())
            .unwrap_or_default();
        let is_ready = |packet: &Packet| packet.len() >= ETH_HEADER && capabilities.cover(packet);
        if !batch.iter().all(is_ready) {
            let mut frames = Batch::new();
            let unfit = capabilities.adapt(batch, |frame| {
                if frames.is_full() {
                    self.deliver(index, virtqueue, &mut frames, &mut sent);
                }
                frames.push(frame);
                Ok(())
            });
            sent.drops.extend(unfit.iter());
            batch.append(&mut frames);
        }
        self.deliver(index, virtqueue, batch, &mut sent);
        sent
    }
}
