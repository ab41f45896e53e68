//! Shaping of what a port sends.
//!
//! The shaper is a hierarchical token bucket of two levels. Queues within their minimum rate go
//! first, then those of the best priority, which share in proportion to their minimum rates.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::time::Duration;

use megaflow::Counts;
use packet::{Batch, DropReason, Drops, Offload, Packet};
use token_bucket::{SECOND, TokenBucket};

use super::{Discipline, Qos, QosReport, QueueReport, Shape};

/// A bucket holds at least this many nanoseconds of its rate, which covers a late wake-up.
const MIN_BURST: u64 = 10_000_000;
/// A frame that would take longer than this at its queue's rate is segmented first.
const MAX_FRAME_TIME: u64 = 2_000_000;
/// A queue holds this much of its maximum rate, within [`QUEUE_BYTES`].
const QUEUE_TIME: u64 = 50_000_000;
const QUEUE_BYTES: (usize, usize) = (256 << 10, 4 << 20);
/// Above this many waiting bytes on a port, no queue grows past the least of [`QUEUE_BYTES`].
const PORT_BYTES: usize = 32 << 20;
/// What a waiting frame takes besides its bytes.
const FRAME_OVERHEAD: usize = 64;
/// A queue with a lower minimum rate shares as if it had this one, and so is never shut out.
const MIN_WEIGHT: u64 = 120_000;

/// A copy of a packet. It holds no buffer, so a queue that is stuck starves nobody.
struct Waiting {
    frame: Box<[u8]>,
    offload: Option<Offload>,
    mark: u32,
}

#[derive(Default)]
struct Limiter {
    /// With all defaults filled in.
    shape: Shape,
    /// The minimum and the maximum rate.
    lower: TokenBucket,
    upper: TokenBucket,
}

fn earned(rate: u64, nanoseconds: u64) -> u64 {
    (u128::from(rate) * u128::from(nanoseconds) / u128::from(SECOND)) as u64
}

impl Limiter {
    /// Keeps the buckets if the shape is as before. No rate is above `ceiling`.
    fn configure(&mut self, shape: Shape, ceiling: u64) {
        let max_rate = shape.max_rate.unwrap_or(ceiling).min(ceiling);
        let min_rate = shape.min_rate.min(max_rate);
        let burst = |rate| earned(rate, MIN_BURST).max(shape.burst.unwrap_or(0));
        let [lower, upper] = [min_rate, max_rate].map(|rate| TokenBucket::full(rate, burst(rate)));
        let shape =
            Shape { min_rate, max_rate: Some(max_rate), burst: Some(burst(max_rate)), ..shape };
        if shape != self.shape {
            *self = Self { shape, lower, upper };
        }
    }

    fn max_rate(&self) -> u64 {
        self.shape.max_rate.unwrap_or(0)
    }

    fn refill(&mut self, now: u64) {
        self.lower.refill(now);
        self.upper.refill(now);
    }
}

#[derive(Default)]
struct Queue {
    id: u32,
    limiter: Limiter,
    waiting: VecDeque<Waiting>,
    bytes: usize,
    /// What it has sent, divided by its weight.
    served: f64,
    tx: Counts,
    dropped: u64,
    created: u64,
}

impl Queue {
    fn priority(&self) -> u32 {
        self.limiter.shape.priority
    }
}

/// One port's queues.
#[derive(Default)]
pub struct Shaper {
    kind: &'static str,
    port: Limiter,
    /// In order of their numbers, from 0.
    queues: Vec<Queue>,
    /// The places of the queues in which frames wait.
    backlogged: Vec<usize>,
    bytes: usize,
}

impl Shaper {
    /// Queues that stay keep their counters and frames. Returns how many frames were lost with others.
    pub fn configure(&mut self, qos: &Qos, link_rate: u64, now: u64) -> usize {
        let shape = |it| if let Discipline::Shape(shape) = it { shape } else { Shape::default() };
        let ceiling = shape(qos.port).max_rate.unwrap_or(link_rate);
        self.port.configure(shape(qos.port), ceiling);
        let before = self.waiting();
        let mut old: BTreeMap<_, _> =
            self.queues.drain(..).map(|queue| (queue.id, queue)).collect();
        if mem::replace(&mut self.kind, qos.kind) != qos.kind {
            old.clear();
        }
        let listed = qos.queues.iter().map(|(id, settings)| (*id, shape(settings.discipline)));
        for (id, shape) in BTreeMap::from_iter([(0, Shape::default())].into_iter().chain(listed)) {
            let mut queue =
                old.remove(&id).unwrap_or(Queue { id, created: now, ..Queue::default() });
            queue.limiter.configure(shape, ceiling);
            self.queues.push(queue);
        }
        self.backlogged =
            (0..self.queues.len()).filter(|at| !self.queues[*at].waiting.is_empty()).collect();
        self.bytes = self.queues.iter().map(|queue| queue.bytes).sum();
        before - self.waiting()
    }

    pub fn waiting(&self) -> usize {
        self.queues.iter().map(|queue| queue.waiting.len()).sum()
    }

    /// Empties the queues, and returns how many frames they held.
    pub fn discard(&mut self) -> usize {
        self.backlogged.clear();
        self.bytes = 0;
        let empty = |queue: &mut Queue| {
            queue.bytes = 0;
            mem::take(&mut queue.waiting).len()
        };
        self.queues.iter_mut().map(empty).sum()
    }

    pub fn report(&self, now: u64) -> QosReport {
        let report = |queue: &Queue| QueueReport {
            id: queue.id,
            discipline: Discipline::Shape(queue.limiter.shape),
            tx: queue.tx,
            dropped: queue.dropped,
            age: Duration::from_nanos(now.saturating_sub(queue.created)),
        };
        QosReport {
            kind: self.kind,
            port: Discipline::Shape(self.port.shape),
            queues: self.queues.iter().map(report).collect(),
        }
    }

    /// Leaves in `batch` the packets that may go at once. The others are dropped, or wait for
    /// [`Self::release`].
    pub fn offer(&mut self, id: u32, batch: &mut Batch, now: u64, drops: &mut Drops) {
        let at = self.queues.binary_search_by_key(&id, |queue| queue.id).unwrap_or(0);
        self.port.refill(now);
        self.queues[at].limiter.refill(now);
        let longest = earned(self.queues[at].limiter.max_rate(), MAX_FRAME_TIME) as usize / 8;
        for packet in mem::take(batch).drain() {
            let must_cut = packet.gso().is_some() && packet.len() > longest;
            if must_cut {
                let finished = packet.finish(|segment| self.hold(at, &segment, drops));
                finished.unwrap_or_else(|reason| drops.add(reason, 1));
            } else if self.backlogged.is_empty()
                && self.port.upper.is_solvent()
                && self.queues[at].limiter.upper.is_solvent()
            {
                self.charge(at, &packet);
                batch.push(packet);
            } else {
                self.hold(at, &packet, drops);
            }
        }
    }

    fn hold(&mut self, at: usize, packet: &Packet, drops: &mut Drops) {
        let (queue, size) = (&self.queues[at], packet.len() + FRAME_OVERHEAD);
        let wanted = earned(queue.limiter.max_rate(), QUEUE_TIME) as usize / 8;
        let most = if self.bytes < PORT_BYTES { QUEUE_BYTES.1 } else { QUEUE_BYTES.0 };
        if queue.bytes + size > wanted.clamp(QUEUE_BYTES.0, most) {
            self.queues[at].dropped += 1;
            drops.keep(DropReason::ShaperFull, packet.data());
            return drops.add(DropReason::ShaperFull, 1);
        }
        if queue.waiting.is_empty() {
            // An idle queue earns no credit with its peers.
            let peers = self
                .backlogged
                .iter()
                .map(|at| &self.queues[*at])
                .filter(|it| it.priority() == queue.priority());
            self.queues[at].served = peers.map(|peer| peer.served).reduce(f64::min).unwrap_or(0.0);
            self.backlogged.push(at);
        }
        let queue = &mut self.queues[at];
        queue.waiting.push_back(Waiting {
            frame: packet.data().into(),
            offload: packet.offload(),
            mark: packet.mark(),
        });
        queue.bytes += size;
        self.bytes += size;
    }

    fn charge(&mut self, at: usize, packet: &Packet) {
        let (queue, (frames, bytes)) = (&mut self.queues[at], packet.wire_totals());
        let (limiter, bits) = (&mut queue.limiter, 8 * bytes as u64);
        if limiter.lower.is_solvent() {
            limiter.lower.spend(bits);
        }
        limiter.upper.spend(bits);
        self.port.upper.spend(bits);
        queue.served += bits as f64 / limiter.shape.min_rate.max(MIN_WEIGHT) as f64;
        queue.tx += Counts { packets: frames as u64, bytes: bytes as u64 };
    }

    /// The backlogged queue whose turn it is.
    fn choose(&mut self) -> Option<usize> {
        let rank = |at: usize| {
            let queue = &self.queues[at];
            (!queue.limiter.lower.is_solvent(), queue.priority(), queue.served.to_bits())
        };
        let ready = self
            .backlogged
            .iter()
            .copied()
            .filter(|at| self.queues[*at].limiter.upper.is_solvent());
        let chosen = ready.min_by_key(|at| rank(*at))?;
        if let (true, priority, served) = rank(chosen) {
            // Nor does a queue earn credit while its own maximum holds it back.
            for &at in &self.backlogged {
                let peer = &mut self.queues[at];
                if peer.priority() == priority {
                    peer.served = peer.served.max(f64::from_bits(served));
                }
            }
        }
        Some(chosen)
    }

    /// Appends the frames whose time has come, as far as they fit. Says when to call again.
    pub fn release(&mut self, batch: &mut Batch, now: u64, drops: &mut Drops) -> Option<u64> {
        self.port.refill(now);
        self.backlogged.iter().for_each(|at| self.queues[*at].limiter.refill(now));
        while !batch.is_full()
            && self.port.upper.is_solvent()
            && let Some(at) = self.choose()
            && let Some(Waiting { frame, offload, mark }) = self.queues[at].waiting.pop_front()
        {
            let queue = &mut self.queues[at];
            queue.bytes -= frame.len() + FRAME_OVERHEAD;
            self.bytes -= frame.len() + FRAME_OVERHEAD;
            if queue.waiting.is_empty() {
                self.backlogged.retain(|other| *other != at);
            }
            match Packet::from_slice(&frame) {
                Ok(mut packet) => {
                    packet.set_offload(offload);
                    packet.set_mark(mark);
                    self.charge(at, &packet);
                    batch.push(packet);
                }
                Err(reason) => drops.add(reason, 1),
            }
        }
        let first =
            self.backlogged.iter().map(|at| self.queues[*at].limiter.upper.ready_at(0)).min()?;
        Some(first.max(self.port.upper.ready_at(0)))
    }
}
