//! Decides when a shaped port's frames leave, and holds them until then.
//!
//! It is a hierarchical token bucket of two levels. Queues within their minimum rate go
//! first, then those of the best priority, which share in proportion to their minimum rates.
//! A frame whose time has come goes back to the thread that brought it, so a flow stays on one transmit queue.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::time::Duration;

use megaflow::Counts;
use packet::{Batch, DropReason, Drops, Offload, Packet};
use token_bucket::{Demand, SECOND, TokenBucket};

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
/// How long a loan lasts. All loans together are for what the rate earns in that time.
const LOAN_TIME: u64 = 1_000_000;
/// A thread that has not come for this long may have ended. It no longer counts as a borrower, and
/// others send its frames.
const ABSENCE: u64 = 20_000_000;
/// One call schedules at most this many frames, which bounds the time under the lock.
const MAX_RELEASED: usize = 256;

/// A copy of a packet. It holds no buffer, so a queue that is stuck starves nobody.
struct Waiting {
    frame: Box<[u8]>,
    offload: Option<Offload>,
    mark: u32,
    on_wire: Counts,
    thread: usize,
}

impl Waiting {
    fn size(&self) -> usize {
        self.frame.len() + FRAME_OVERHEAD
    }
}

/// Tokens of a queue and its port, which one thread spends without asking.
pub struct Loan {
    queue: u32,
    bits: u64,
    pub until: u64,
    tx: Counts,
}

impl Loan {
    /// Pays for a whole batch, or for none of it.
    #[inline]
    pub fn pay(&mut self, Demand { packets, bytes }: Demand, now: u64) -> bool {
        let is_covered = now < self.until && 8 * bytes <= self.bits;
        if is_covered {
            self.bits -= 8 * bytes;
            self.tx += Counts { packets, bytes };
        }
        is_covered
    }
}

/// A thread that sends to the port.
#[derive(Default)]
struct Sender {
    /// Its frames that have been paid for, and their size.
    released: VecDeque<Waiting>,
    bytes: usize,
    /// When it will count as absent.
    present_until: u64,
}

fn on_wire(packet: &Packet) -> Counts {
    let (frames, bytes) = packet.wire_totals();
    Counts { packets: frames as u64, bytes: bytes as u64 }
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
pub struct Scheduler {
    kind: &'static str,
    port: Limiter,
    /// In order of their numbers, from 0.
    queues: Vec<Queue>,
    /// The places of the queues in which frames wait.
    backlogged: Vec<usize>,
    bytes: usize,
    /// By their threads' numbers.
    senders: Vec<Sender>,
}

impl Scheduler {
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
        let released = self.senders.drain(..).map(|sender| sender.released.len());
        self.queues.iter_mut().map(empty).chain(released).sum()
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

    /// Where the queue with this number is, or else queue 0.
    fn place(&self, id: u32) -> usize {
        self.queues.binary_search_by_key(&id, |queue| queue.id).unwrap_or(0)
    }

    fn refill(&mut self, now: u64) {
        self.port.refill(now);
        self.backlogged.iter().for_each(|at| self.queues[*at].limiter.refill(now));
    }

    /// Whether a frame for this queue would overtake neither its thread's earlier ones nor any that waits
    /// for the port's tokens.
    fn is_clear(&self, thread: usize, at: usize) -> bool {
        let is_in_the_way =
            |other: &usize| *other == at || self.queues[*other].limiter.upper.is_solvent();
        self.senders[thread].released.is_empty() && !self.backlogged.iter().any(is_in_the_way)
    }

    /// Leaves in `batch` the packets that may go at once. The others are dropped, or wait for
    /// [`Self::release`], which must follow.
    pub fn offer(
        &mut self,
        thread: usize,
        id: u32,
        batch: &mut Batch,
        now: u64,
        drops: &mut Drops,
    ) {
        if self.senders.len() <= thread {
            self.senders.resize_with(thread + 1, Sender::default);
        }
        self.senders[thread].present_until = now + ABSENCE;
        let at = self.place(id);
        self.refill(now);
        self.queues[at].limiter.refill(now);
        let longest = earned(self.queues[at].limiter.max_rate(), MAX_FRAME_TIME) as usize / 8;
        let mut is_clear = self.is_clear(thread, at);
        for packet in mem::take(batch).drain() {
            let must_cut = packet.gso().is_some() && packet.len() > longest;
            is_clear &= !must_cut
                && self.port.upper.is_solvent()
                && self.queues[at].limiter.upper.is_solvent();
            if is_clear {
                self.charge(at, on_wire(&packet));
                batch.push(packet);
            } else if must_cut {
                let finished = packet.finish(|segment| self.hold(thread, at, &segment, drops));
                finished.unwrap_or_else(|reason| drops.add(reason, 1));
            } else {
                self.hold(thread, at, &packet, drops);
            }
        }
    }

    /// Lends to a thread that has just offered a batch, if others send too and there are tokens to spare for
    /// another like it.
    pub fn lend(&mut self, thread: usize, id: u32, batch: Demand, now: u64) -> Option<Loan> {
        let borrowers = self.senders.iter().filter(|sender| now < sender.present_until).count();
        let at = self.place(id);
        if borrowers < 2 || !self.is_clear(thread, at) {
            return None;
        }
        let Queue { id: queue, limiter, .. } = &mut self.queues[at];
        let bits = earned(limiter.max_rate(), LOAN_TIME) / borrowers as u64;
        let spare = limiter.upper.available().min(self.port.upper.available());
        (8 * batch.bytes..=spare).contains(&bits).then(|| {
            limiter.upper.spend(bits);
            self.port.upper.spend(bits);
            Loan { queue: *queue, bits, until: now + LOAN_TIME, tx: Counts::default() }
        })
    }

    /// Counts what the loan has paid for, and puts the rest back.
    pub fn take_back(&mut self, loan: &Loan) {
        self.port.upper.refund(loan.bits);
        if let Ok(at) = self.queues.binary_search_by_key(&loan.queue, |queue| queue.id) {
            let Queue { limiter: Limiter { lower, upper, .. }, tx, .. } = &mut self.queues[at];
            upper.refund(loan.bits);
            lower.spend(lower.available().min(8 * loan.tx.bytes));
            *tx += loan.tx;
        }
    }

    fn hold(&mut self, thread: usize, at: usize, packet: &Packet, drops: &mut Drops) {
        let (queue, size) = (&self.queues[at], packet.len() + FRAME_OVERHEAD);
        let wanted = earned(queue.limiter.max_rate(), QUEUE_TIME) as usize / 8;
        let most = if self.bytes < PORT_BYTES { QUEUE_BYTES.1 } else { QUEUE_BYTES.0 };
        if queue.bytes + self.senders[thread].bytes + size > wanted.clamp(QUEUE_BYTES.0, most) {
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
            on_wire: on_wire(packet),
            thread,
        });
        queue.bytes += size;
        self.bytes += size;
    }

    fn charge(&mut self, at: usize, sent: Counts) {
        let queue = &mut self.queues[at];
        let (limiter, bits) = (&mut queue.limiter, 8 * sent.bytes);
        if limiter.lower.is_solvent() {
            limiter.lower.spend(bits);
        }
        limiter.upper.spend(bits);
        self.port.upper.spend(bits);
        queue.served += bits as f64 / limiter.shape.min_rate.max(MIN_WEIGHT) as f64;
        queue.tx += sent;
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

    /// Appends the thread's frames whose time has come, as far as they fit. Says when to call again.
    pub fn release(
        &mut self,
        thread: usize,
        batch: &mut Batch,
        now: u64,
        drops: &mut Drops,
    ) -> Option<u64> {
        self.schedule();
        for (number, sender) in self.senders.iter_mut().enumerate() {
            while (number == thread || sender.present_until <= now)
                && !batch.is_full()
                && let Some(waiting) = sender.released.pop_front()
            {
                sender.bytes -= waiting.size();
                match Packet::from_slice(&waiting.frame) {
                    Ok(mut packet) => {
                        packet.set_offload(waiting.offload);
                        packet.set_mark(waiting.mark);
                        batch.push(packet);
                    }
                    Err(reason) => drops.add(reason, 1),
                }
            }
        }
        let ready = self.backlogged.iter().map(|at| self.queues[*at].limiter.upper.ready_at(0));
        let scheduled = ready.min().map(|first| first.max(self.port.upper.ready_at(0)));
        let unsent = self.senders.iter().enumerate().filter(|(_, it)| !it.released.is_empty());
        let unsent =
            unsent.map(|(number, it)| if number == thread { now } else { it.present_until });
        unsent.chain(scheduled).min()
    }

    /// Pays for waiting frames in their turn, and hands each to its thread.
    fn schedule(&mut self) {
        for _ in 0..MAX_RELEASED {
            let Some(at) = self.port.upper.is_solvent().then(|| self.choose()).flatten() else {
                return;
            };
            let queue = &mut self.queues[at];
            let Some(waiting) = queue.waiting.pop_front() else { return };
            queue.bytes -= waiting.size();
            self.bytes -= waiting.size();
            if queue.waiting.is_empty() {
                self.backlogged.retain(|other| *other != at);
            }
            self.charge(at, waiting.on_wire);
            let sender = &mut self.senders[waiting.thread];
            sender.bytes += waiting.size();
            sender.released.push_back(waiting);
        }
    }
}
