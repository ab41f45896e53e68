//! The unresolved-neighbour queue: outer packets that wait for ARP or neighbour discovery.

use std::net::IpAddr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::Waker;

use dashmap::{DashMap, Entry};

use crate::neighbours::{Neighbour, reserve};
use crate::{Mac, Millis};

/// One broadcast to thousands of tunnels may wait for as many next hops, or all for one router.
const MAX_NEIGHBOURS: usize = 16_384;
const MAX_BYTES_EACH: usize = 4 << 20;
const MAX_BYTES: usize = 16 << 20;
const SOLICIT_INTERVAL: Millis = 1000;
const TIMEOUT: Millis = 3000;

pub struct HeldPacket {
    /// The whole outer frame, but for its destination Ethernet address.
    pub frame: Vec<u8>,
    /// Where the inner packet came in.
    pub port: u16,
    pub mark: u32,
}

struct Queue {
    frames: Vec<HeldPacket>,
    bytes: usize,
    source: IpAddr,
    since: Millis,
    solicit_at: Millis,
}

pub struct UnresolvedQueue {
    queues: DashMap<Neighbour, Queue, ahash::RandomState>,
    /// How many queues there are, and how many bytes they hold together.
    len: AtomicUsize,
    bytes: AtomicUsize,
    waker: OnceLock<Waker>,
    solicit_interval: AtomicU64,
}

impl Default for UnresolvedQueue {
    fn default() -> Self {
        let (queues, len, bytes, waker) = Default::default();
        Self { queues, len, bytes, waker, solicit_interval: SOLICIT_INTERVAL.into() }
    }
}

/// What is due: neighbours to solicit, packets to send now, and packets that have waited too long.
#[derive(Default)]
pub struct DueWork {
    /// The neighbours to solicit, each from this address.
    pub ask: Vec<(Neighbour, IpAddr)>,
    pub send: Vec<(Neighbour, Vec<HeldPacket>)>,
    pub lost: Vec<HeldPacket>,
}

impl UnresolvedQueue {
    /// `waker` is woken when there may be new [`DueWork`].
    pub fn set_waker(&self, waker: Waker) {
        self.waker.get_or_init(|| waker);
    }

    /// The least time between two requests for one neighbour.
    pub fn solicit_interval(&self) -> Millis {
        self.solicit_interval.load(Relaxed)
    }

    pub fn set_solicit_interval(&self, interval: Millis) {
        self.solicit_interval.store(interval, Relaxed);
    }

    pub fn wake(&self) {
        self.waker.get().into_iter().for_each(Waker::wake_by_ref);
    }

    /// Keeps the packet, if there is room.
    pub fn hold(
        &self,
        neighbour: &Neighbour,
        source: IpAddr,
        packet: HeldPacket,
        now: Millis,
    ) -> bool {
        let len = packet.frame.len();
        match self.queues.entry(neighbour.clone()) {
            Entry::Occupied(mut entry) => {
                let queue = entry.get_mut();
                if queue.bytes + len > MAX_BYTES_EACH || !reserve(&self.bytes, len, MAX_BYTES) {
                    return false;
                }
                queue.frames.push(packet);
                queue.bytes += len;
            }
            Entry::Vacant(entry) => {
                if !reserve(&self.bytes, len, MAX_BYTES) {
                    return false;
                }
                if !reserve(&self.len, 1, MAX_NEIGHBOURS) {
                    self.bytes.fetch_sub(len, Relaxed);
                    return false;
                }
                entry.insert(Queue {
                    frames: vec![packet],
                    bytes: len,
                    source,
                    since: now,
                    solicit_at: now,
                });
                self.wake();
            }
        }
        true
    }

    pub fn take_due(&self, now: Millis, resolve: impl Fn(&Neighbour) -> Option<Mac>) -> DueWork {
        let mut due = DueWork::default();
        self.queues.retain(|neighbour, queue| {
            let mac = resolve(neighbour);
            if mac.is_none() && now < queue.since + TIMEOUT {
                if now >= queue.solicit_at {
                    due.ask.push((neighbour.clone(), queue.source));
                    queue.solicit_at = now + self.solicit_interval();
                }
                return true;
            }
            let mut frames = std::mem::take(&mut queue.frames);
            self.bytes.fetch_sub(queue.bytes, Relaxed);
            self.len.fetch_sub(1, Relaxed);
            if let Some(mac) = mac {
                frames.iter_mut().for_each(|it| it.frame[..mac.len()].copy_from_slice(&mac));
                due.send.push((neighbour.clone(), frames));
            } else {
                due.lost.extend(frames);
            }
            false
        });
        due
    }
}
