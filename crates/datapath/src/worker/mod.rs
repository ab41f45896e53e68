//! A poll-mode thread: poll the queues, forward their batches, read the mail, do upkeep, sleep.

mod fairness;
mod footprint;
mod poller;
mod slice;
mod timing;
mod update;

use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, Weak};
use std::task::Wake;
use std::time::Duration;

use megaflow::{Change, Clock, Sweeps, Translate};
use nix::sys::epoll::Epoll;
use packet::Batch;

pub(crate) use poller::new_epoll;
pub(crate) use slice::shorten_slice;
pub(crate) use update::Update;

use crate::change_log::Follower;
use crate::counters::{FinalCounts, ThreadStats};
use crate::cycles::cycles;
use crate::drop_monitor::DropReport;
use crate::forward::Forwarder;
use crate::mailbox::Mailbox;
use crate::queue::{QueueOwner, RxQueue};
use crate::stream::Stream;
use fairness::{Expense, Fairness};
use footprint::Footprint;
use poller::Poller;
use timing::Timing;

/// The most batches that `Worker::drain` takes from one queue.
const SETTLE_BATCHES: usize = 128;

pub(crate) type WorkerMailbox<T> = Mailbox<Update, Request<T>>;
type Log<T> = Follower<<T as Translate>::Snapshot, Change>;
/// A frame from the control plane, and what to do with it.
pub(crate) type Injected<T> = (Vec<u8>, <T as Translate>::Job);

/// What a thread does between batches, in order.
pub(crate) enum Request<T: Translate> {
    /// See [`QueueOwner::reconsider`].
    Reconsider(Arc<RxQueue>),
    /// The queue in this slot has frames.
    Wake(usize),
    /// Forwards one packet of the stream.
    Execute(Arc<Stream<Injected<T>>>),
    Call(Call<T>),
    Stop,
}

type Call<T> = Box<dyn FnOnce(&mut Worker<T>) + Send>;

/// Work that is too long to do between two batches. Each call does a slice, and the last returns true.
pub(crate) type SlicedJob<T> = Box<dyn FnMut(&mut Worker<T>) -> bool>;

impl<T: Translate> QueueOwner for WorkerMailbox<T> {
    fn reconsider(&self, queue: Arc<RxQueue>) {
        self.request(Request::Reconsider(queue));
    }
}

/// Tells a thread that the queue in a slot has frames.
struct QueueWaker<T: Translate>(Weak<WorkerMailbox<T>>, usize);

impl<T: Translate> Wake for QueueWaker<T> {
    fn wake(self: Arc<Self>) {
        if let Some(mailbox) = self.0.upgrade() {
            mailbox.request(Request::Wake(self.1));
        }
    }
}

/// What makes a thread read the change log.
pub(crate) fn reminder<T: Translate>(mailbox: &Arc<WorkerMailbox<T>>) -> impl Fn() + use<T> {
    let mailbox = Arc::downgrade(mailbox);
    move || mailbox.upgrade().iter().for_each(|mailbox| mailbox.post(|_| ()))
}

pub(crate) struct Worker<T: Translate> {
    pub forwarder: Forwarder<T>,
    pub sweeps: Sweeps,
    /// Set during a takeover: the thread neither receives nor sends, since the ports may be another
    /// daemon's.
    pub is_held: bool,
    core: usize,
    poller: Poller,
    fairness: Fairness,
    timing: Timing,
    footprint: Footprint,
    /// Each tick runs a slice of the next one. Whoever starts a job waits for its end, which bounds
    /// their number.
    jobs: VecDeque<SlicedJob<T>>,
    batch: Batch,
    mailbox: Arc<WorkerMailbox<T>>,
    log: Log<T>,
    clock: Clock,
    /// When the statistics were last cleared, in cycles.
    stats_since: u64,
}

impl<T: Translate> Worker<T> {
    pub fn new(
        core: usize,
        forwarder: Forwarder<T>,
        mailbox: Arc<WorkerMailbox<T>>,
        log: Log<T>,
        epoll: Epoll,
        clock: Clock,
    ) -> Self {
        Self {
            forwarder,
            sweeps: Sweeps::default(),
            is_held: false,
            core,
            poller: Poller::new(epoll),
            fairness: Fairness::default(),
            timing: Timing::new(),
            footprint: Footprint::default(),
            jobs: VecDeque::new(),
            batch: Batch::new(),
            mailbox,
            log,
            clock,
            stats_since: cycles(),
        }
    }

    /// The thread's main loop. It polls the hot queues, which are those that had packets lately. The
    /// others are parked until epoll or a waker reports frames, and the thread sleeps when all are.
    pub fn run(mut self) -> FinalCounts {
        loop {
            if self.mailbox.has_requests() && !self.serve_requests() {
                return self.stop();
            }
            if self.timing.is_tick_due() {
                self.tick();
            }
            if self.poll_round() {
                continue;
            }
            if self.poller.hot.is_empty() {
                self.sleep()
            } else {
                self.poller.check()
            }
            self.check_for_update();
            self.timing.now = cycles();
        }
    }

    /// Polls each hot queue whose turn it is, and returns whether there was traffic. A queue that
    /// turns out empty is parked: at once if it uses a waker, and otherwise after the spin time.
    #[inline]
    fn poll_round(&mut self) -> bool {
        self.forwarder.flows.stats.iterations += 1;
        let mut position = 0;
        while let Some(&slot) = self.poller.hot.get(position) {
            let Timing { now, spin, .. } = self.timing;
            let waits =
                self.poller.get(slot).is_some_and(|queue| self.fairness.must_wait(&queue.share));
            let parked = !waits
                && !self.poll(slot)
                && self.poller.get(slot).is_some_and(|queue| {
                    let busy_at =
                        if queue.is_sent_on { self.timing.busy_at } else { queue.busy_at };
                    queue.uses_waker || now > busy_at + spin.max(queue.linger)
                })
                && self.poller.park(position);
            position += usize::from(!parked);
        }
        self.fairness.end_round()
    }

    /// Forwards one batch from a queue, if it has one.
    #[inline]
    fn poll(&mut self, slot: usize) -> bool {
        let Some(queue) = self.poller.get(slot) else { return false };
        let port = queue.shared.port;
        let drops = self.forwarder.ports.receive(port, &mut *queue.receiver, &mut self.batch);
        self.forwarder.offers.offload.note_poll(port, self.batch.is_empty());
        if !drops.is_empty() {
            self.forwarder.ports.count_rx_drops(port, &drops);
        }
        if self.batch.is_empty() {
            // More may wait behind the frames that were lost.
            return !drops.is_empty();
        }
        // This comes after receiving, so that a packet that arrived after a change never meets the
        // rules from before it. That is what makes a barrier mean done.
        self.check_for_update();
        let Some(queue) = self.poller.get(slot) else { return false };
        let missed_before = self.forwarder.flows.stats.miss_cycles;
        self.forwarder.forward(&mut self.batch, port, &mut queue.policy);
        Self::finish_batch(&mut self.forwarder, &self.log);

        let (spent, flows) = (self.timing.end_batch(), &mut self.forwarder.flows);
        queue.shared.cycles.add(spent);
        flows.stats.busy_cycles += spent;
        let miss_cycles = flows.stats.miss_cycles - missed_before;
        let masks = flows.table.backend.cache().map_or(0, |cache| cache.masks_of(port));
        self.fairness.charge(&mut queue.share, Expense { cycles: spent, miss_cycles, masks });
        self.poller.note_batch(slot, self.timing.now, self.timing.max_spin());
        true
    }

    /// Passes the batch's invalidations to the other threads, transmits what it has queued on each
    /// port, and frees the flows that were deleted while its packets could still use them.
    #[inline]
    fn finish_batch(forwarder: &mut Forwarder<T>, log: &Log<T>) {
        // Invalidations go out before the packets do. Otherwise a reply to one of those could reach
        // another thread first, and meet a flow from before the MAC address was learned.
        let invalidations = &mut forwarder.flows.slow_path.invalidations;
        if !invalidations.is_empty() {
            forwarder.offers.offload.invalidate(None, invalidations);
            log.append(invalidations);
            invalidations.clear();
        }
        forwarder.ports.flush();
        forwarder.flows.table.free_deleted(forwarder.now);
    }

    /// Does a bounded slice of upkeep.
    fn tick(&mut self) {
        self.forwarder.now = self.clock.now();
        self.sweeps.run(&mut self.forwarder.flows.table, self.forwarder.now);
        self.forwarder.flows.connections.expire(self.forwarder.now);
        self.footprint.adjust(&mut self.forwarder, &mut self.sweeps);
        self.advance_job();
        self.forwarder.ports.release();
        if !self.poller.hot.is_empty() {
            self.poller.check();
        }
        if self.timing.count_tick() {
            self.poller.review(|port| self.forwarder.ports.counters(port).tx_packets.get());
        }
        self.timing.schedule_tick();
        self.forwarder.ports.monitor.set_time(self.timing.now);
    }

    /// Does the first slice of `job` now, and one more at each tick.
    pub fn start(&mut self, job: SlicedJob<T>) {
        self.jobs.push_front(job);
        self.advance_job();
    }

    fn advance_job(&mut self) {
        if let Some(mut job) = self.jobs.pop_front()
            && !job(self)
        {
            self.jobs.push_back(job);
        }
    }

    /// Runs the jobs to their ends, which only a thread without packets can afford.
    fn finish_jobs(&mut self) {
        while !self.jobs.is_empty() {
            self.advance_job();
        }
    }

    /// Sleeps until there are frames or mail, or until upkeep or a shaper is due.
    fn sleep(&mut self) {
        let Forwarder { flows, ports, now, .. } = &mut self.forwarder;
        let upkeep = self.sweeps.prepare_to_sleep(&mut flows.table, *now);
        let upkeep = upkeep.into_iter().chain(flows.connections.expiry_due());
        let upkeep = upkeep.chain(self.footprint.due(flows.table.is_empty())).min();
        let upkeep = upkeep.map(|due| Duration::from_millis(due.saturating_sub(*now)));
        let upkeep = if self.jobs.is_empty() { upkeep } else { Some(Duration::ZERO) };
        let limits = [upkeep, ports.until_release(), flows.settings().max_sleep.on_core(self.core)];
        let limit = limits.into_iter().flatten().min();
        let start = cycles();
        self.mailbox.sleep(|| self.poller.wait(limit));
        let slept = cycles().saturating_sub(start);
        ports.monitor.set_time(start + slept);
        if limit != Some(Duration::ZERO) {
            flows.stats.sleeps += 1;
            flows.stats.sleep_cycles += slept;
        }
        *now = self.clock.now();
        self.timing.end_sleep(slept, !self.poller.hot.is_empty());
    }

    #[inline]
    fn check_for_update(&mut self) {
        if self.mailbox.has_update() || self.log.is_behind() {
            self.apply_update();
        }
        let flows = &mut self.forwarder.flows;
        if let Some(change) = flows.slow_path.translator.poll_change() {
            flows.table.invalidate(&change);
        }
    }

    /// Applies what has been posted and logged: settings, ports, invalidations and the snapshot. No
    /// packet is in the middle of a pass, so none sees a part of the update.
    #[cold]
    fn apply_update(&mut self) {
        let (start, now) = (cycles(), self.clock.now());
        let take_mail = || self.mailbox.has_update().then(|| self.mailbox.take_update());
        let (unread, update) = self.log.read(take_mail);
        let (has_mail, update) = (update.is_some(), update.unwrap_or_default());
        self.forwarder.now = now;
        let Forwarder { flows, ports, .. } = &mut self.forwarder;
        if let Some(settings) = update.settings {
            self.sweeps.expiry.max_idle = settings.max_idle;
            flows.configure(settings, now);
        }
        let gone =
            BTreeSet::from_iter(update.ports.iter().filter(|it| it.1.is_none()).map(|it| it.0));
        if has_mail {
            ports.update(update.ports);
        }
        let lost = unread.is_overrun.then_some(&[Change::Everything][..]);
        for changes in unread.changes.iter().map(|changes| &changes[..]).chain(lost) {
            changes.iter().for_each(|change| flows.table.invalidate(change));
            flows.slow_path.translator.invalidate(changes);
        }
        flows.table.free_deleted(now);
        if !gone.is_empty() {
            // After freeing, which counts the last drops of the ports' flows.
            flows.table.rule_drops.forget(&gone);
        }
        if let Some(snapshot) = unread.snapshot {
            flows.slow_path.translator.update(snapshot);
        }
        // This time must not be charged to the queue whose batch is waiting.
        self.timing.now += cycles().saturating_sub(start);
    }

    /// Returns false when asked to stop. A thread that is held stays here until it is released.
    #[cold]
    fn serve_requests(&mut self) -> bool {
        while self.serve_waiting_requests() {
            if !self.is_held {
                return true;
            }
            self.finish_jobs();
            self.mailbox.sleep(|| self.poller.wait(None));
        }
        false
    }

    fn serve_waiting_requests(&mut self) -> bool {
        let requests = self.mailbox.take_requests();
        self.check_for_update();
        self.forwarder.now = self.clock.now();
        for request in requests {
            match request {
                Request::Reconsider(queue) => {
                    let mailbox = Arc::downgrade(&self.mailbox);
                    let waker = |slot| Arc::new(QueueWaker(mailbox, slot)).into();
                    self.poller.reconsider(queue, &*self.mailbox, waker);
                }
                Request::Wake(slot) => self.poller.unpark(slot),
                Request::Execute(stream) => stream.forward_oldest(|packet| self.execute(packet)),
                Request::Call(call) => call(self),
                Request::Stop => return false,
            }
        }
        self.timing.now = cycles();
        true
    }

    fn execute(&mut self, (frame, job): Injected<T>) {
        // The packet may be newer than the request, and must meet the rules from before it.
        self.check_for_update();
        // Only link protocols send while the thread is held, and they repeat their frames.
        if !self.is_held {
            self.forwarder.execute(&frame, &job);
            Self::finish_batch(&mut self.forwarder, &self.log);
        }
    }

    fn stop(mut self) -> FinalCounts {
        self.finish_jobs();
        self.forwarder.flows.table.flush();
        self.forwarder.flows.table.free_deleted(self.forwarder.now);
        // Any mail makes a thread look at every shaper, where this one may have left frames.
        self.log.wake_all();
        // Requests may refer back to the mailbox, and would keep it and their devices alive.
        drop(self.mailbox.take_requests());
        drop(self.mailbox.take_update());
        FinalCounts { lookups: self.forwarder.flows.stats.lookups(), drops: self.drop_report() }
    }

    /// Forwards the frames that wait in queues with wakers, which is where injected frames are.
    pub fn drain(&mut self) {
        for slot in self.poller.hot.clone() {
            if !self.is_held && self.poller.get(slot).is_some_and(|queue| queue.uses_waker) {
                self.timing.now = cycles();
                (0..SETTLE_BATCHES).all(|_| self.poll(slot));
            }
        }
    }

    pub fn stats(&self) -> ThreadStats {
        let totals = &self.forwarder.ports.totals;
        let total_cycles = cycles().saturating_sub(self.stats_since);
        ThreadStats {
            sent: totals.packets,
            tx_batches: totals.batches,
            total_cycles,
            ..self.forwarder.flows.stats.clone()
        }
    }

    pub fn drop_report(&self) -> DropReport {
        let Forwarder { flows, ports, .. } = &self.forwarder;
        let rule_drops = flows.table.rule_drops.list().into_iter().collect();
        DropReport { rule_drops, recent: ports.monitor.recent() }
    }

    pub fn clear_stats(&mut self) {
        self.forwarder.flows.stats = ThreadStats::default();
        self.forwarder.ports.totals = Default::default();
        self.stats_since = cycles();
    }
}
