//! A poll-mode thread.

mod balance;
mod conntrack;
mod drops;
mod execute;
mod exit;
mod fairness;
mod forward;
mod groups;
mod output;
mod pending;
mod poller;
mod ports;
mod sample;
mod tunnel;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use nix::sys::epoll::Epoll;
use packet::Batch;

pub(crate) use forward::Forwarder;
pub use forward::MAX_RECIRCULATIONS;
pub(crate) use poller::new_epoll;
pub(crate) use ports::{Outlet, Ports};

use crate::cycles::{cycles, cycles_per_microsecond};
use crate::mailbox::{Mailbox, Request};
use crate::{Change, Clock, Settings, ThreadStats, Translate};
use fairness::{Expense, Fairness};
use poller::Poller;

/// How often a busy thread reads the clock, does upkeep and looks at its parked queues.
const TICK_MICROS: u64 = 100;
/// How often it looks at how much it sends on the ports of its queues.
const REVIEW_TICKS: u32 = 128;
/// How long a queue is polled after its last packet. It is the longer time while sleeps keep
/// being cut short, since waking then costs more than spinning would.
const SPIN_MICROS: std::ops::RangeInclusive<u64> = 4..=256;
/// The most batches that settling takes from one queue.
const SETTLE_BATCHES: usize = 128;

/// Work that is too long to do between two batches. Each call does a slice, and the last returns true.
pub(crate) type Job<T> = Box<dyn FnMut(&mut Forwarder<T>) -> bool>;

pub(crate) struct Worker<T: Translate> {
    pub forwarder: Forwarder<T>,
    /// It keeps off the ports, which may be another daemon's.
    pub is_held: bool,
    poller: Poller<T>,
    fairness: Fairness,
    /// They take turns. Whoever asked for one waits for its end, which bounds their number.
    jobs: VecDeque<Job<T>>,
    batch: Batch,
    mailbox: Arc<Mailbox<T>>,
    clock: Clock,
    ticks: u32,
    /// Cycles in a microsecond. The times below are in cycles.
    micro: u64,
    now: u64,
    busy_at: u64,
    next_tick: u64,
    spin: u64,
    stats_since: u64,
}

impl<T: Translate> Worker<T> {
    pub fn new(
        forwarder: Forwarder<T>,
        mailbox: Arc<Mailbox<T>>,
        epoll: Epoll,
        clock: Clock,
    ) -> Self {
        let (micro, now) = (cycles_per_microsecond(), cycles());
        Self {
            forwarder,
            is_held: false,
            poller: Poller::new(epoll),
            fairness: Fairness::default(),
            jobs: VecDeque::new(),
            batch: Batch::new(),
            mailbox,
            clock,
            ticks: 0,
            micro,
            now,
            busy_at: 0,
            next_tick: 0,
            spin: micro * SPIN_MICROS.start(),
            stats_since: now,
        }
    }

    pub fn run(mut self) {
        loop {
            if self.mailbox.has_requests() && !self.serve_requests() {
                return self.stop();
            }
            if self.now >= self.next_tick {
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
            self.read_news();
            self.now = cycles();
        }
    }

    /// Returns whether there was traffic.
    #[inline]
    fn poll_round(&mut self) -> bool {
        self.forwarder.stats.iterations += 1;
        let mut position = 0;
        while let Some(&slot) = self.poller.hot.get(position) {
            let (now, spin) = (self.now, self.spin);
            let waits =
                self.poller.get(slot).is_some_and(|queue| self.fairness.must_wait(&queue.share));
            let parked = !waits
                && !self.poll(slot)
                && self.poller.get(slot).is_some_and(|queue| {
                    let busy_at = if queue.is_sent_on { self.busy_at } else { queue.busy_at };
                    queue.announces || now > busy_at + spin.max(queue.linger)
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
        if !drops.is_empty() {
            self.forwarder.count_losses(port, &drops);
        }
        if self.batch.is_empty() {
            // More may wait behind the frames that were lost.
            return !drops.is_empty();
        }
        // Only now, so that a packet that arrived after a change cannot meet what came before it.
        self.read_news();
        let Some(queue) = self.poller.get(slot) else { return false };
        let missed_before = self.forwarder.stats.miss_cycles;
        self.forwarder.forward(&mut self.batch, port, &mut queue.policy);
        Self::finish_batch(&mut self.forwarder, &self.mailbox);

        let before = std::mem::replace(&mut self.now, cycles());
        let spent = self.now.saturating_sub(before);
        self.busy_at = self.now;
        queue.shared.cycles.add(spent);
        self.forwarder.stats.busy_cycles += spent;
        let miss_cycles = self.forwarder.stats.miss_cycles - missed_before;
        let masks = self.forwarder.flows.cache.store.masks_of(port);
        self.fairness.charge(&mut queue.share, Expense { cycles: spent, miss_cycles, masks });
        self.poller.note_batch(slot, self.now, self.micro * SPIN_MICROS.end());
        true
    }

    #[inline]
    fn finish_batch(forwarder: &mut Forwarder<T>, mailbox: &Mailbox<T>) {
        // Before the output, so that an answer to it cannot overtake the news.
        if !forwarder.flows.outbox.is_empty() {
            mailbox.tell_peers(&forwarder.flows.outbox);
            forwarder.flows.outbox.clear();
        }
        forwarder.ports.flush();
        forwarder.flows.bury();
    }

    fn tick(&mut self) {
        self.forwarder.flows.now = self.clock.now();
        self.forwarder.flows.maintain();
        self.advance_job();
        self.forwarder.ports.release();
        if !self.poller.hot.is_empty() {
            self.poller.check();
        }
        self.ticks = (self.ticks + 1) % REVIEW_TICKS;
        if self.ticks == 0 {
            self.poller.review(|port| self.forwarder.ports.counters(port).tx_packets.get());
        }
        self.now = cycles();
        self.forwarder.ports.witness.tell_time(self.now);
        self.next_tick = self.now + TICK_MICROS * self.micro;
    }

    /// Does the first slice of `job` now, and one more at each tick.
    pub fn start(&mut self, job: Job<T>) {
        self.jobs.push_front(job);
        self.advance_job();
    }

    fn advance_job(&mut self) {
        if let Some(mut job) = self.jobs.pop_front()
            && !job(&mut self.forwarder)
        {
            self.jobs.push_back(job);
        }
    }

    /// For when no packet waits for the thread.
    fn finish_jobs(&mut self) {
        while !self.jobs.is_empty() {
            self.advance_job();
        }
    }

    fn sleep(&mut self) {
        let flows = &mut self.forwarder.flows;
        let upkeep = flows
            .prepare_to_sleep()
            .map(|due| Duration::from_millis(due.saturating_sub(flows.now)));
        let upkeep = if self.jobs.is_empty() { upkeep } else { Some(Duration::ZERO) };
        let limits =
            [upkeep, self.forwarder.ports.until_release(), self.forwarder.settings.max_sleep];
        let limit = limits.into_iter().flatten().min();
        let start = cycles();
        self.mailbox.sleep(|| self.poller.wait(limit));
        let slept = cycles().saturating_sub(start);
        self.forwarder.ports.witness.tell_time(start + slept);
        if limit != Some(Duration::ZERO) {
            self.forwarder.stats.sleeps += 1;
            self.forwarder.stats.sleep_cycles += slept;
        }
        if !self.poller.hot.is_empty() {
            let (least, most) = (self.micro * SPIN_MICROS.start(), self.micro * SPIN_MICROS.end());
            self.spin = if slept < most { 2 * self.spin } else { self.spin / 4 }.clamp(least, most);
        }
        self.forwarder.flows.now = self.clock.now();
        // Packets go before upkeep.
        self.next_tick =
            if self.poller.hot.is_empty() { 0 } else { cycles() + TICK_MICROS * self.micro };
    }

    #[inline]
    fn read_news(&mut self) {
        if self.mailbox.has_news() {
            self.apply_news();
        }
    }

    #[cold]
    fn apply_news(&mut self) {
        let (news, start, forwarder) = (self.mailbox.take_news(), cycles(), &mut self.forwarder);
        forwarder.flows.now = self.clock.now();
        if let Some(settings) = news.settings {
            let shape = |it: &Settings| (it.vlan_limit, it.exact_flows);
            if shape(&settings) != shape(&forwarder.settings) {
                forwarder.flows.invalidate(&Change::Everything);
            }
            forwarder.flows.is_exact = settings.exact_flows;
            forwarder.flows.set_limits(settings.flow_limit, settings.max_idle);
            forwarder.settings = settings;
        }
        let gone =
            BTreeSet::from_iter(news.ports.iter().filter(|it| it.1.is_none()).map(|it| it.0));
        forwarder.ports.update(news.ports);
        news.changes.iter().for_each(|change| forwarder.flows.invalidate(change));
        forwarder.flows.bury();
        if !gone.is_empty() {
            // Only now, when their megaflows have been credited.
            forwarder.flows.verdicts.forget(&gone);
        }
        if let Some(snapshot) = news.snapshot {
            forwarder.flows.translator.update(snapshot);
        }
        // No queue is to blame for this time.
        self.now += cycles().saturating_sub(start);
    }

    /// Returns false when told to stop.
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
        self.read_news();
        self.forwarder.flows.now = self.clock.now();
        for request in requests {
            match request {
                Request::Reconsider(queue) => self.poller.reconsider(queue, &self.mailbox),
                Request::Wake(slot) => self.poller.heat(slot),
                // Only a link protocol sends at such a time, and it will again.
                Request::Execute(..) if self.is_held => {}
                Request::Execute(frame, job) => {
                    self.forwarder.execute(&frame, &job);
                    Self::finish_batch(&mut self.forwarder, &self.mailbox);
                }
                Request::Call(call) => call(self),
                Request::Stop => return false,
            }
        }
        self.now = cycles();
        true
    }

    fn stop(mut self) {
        self.finish_jobs();
        self.forwarder.flows.invalidate(&Change::Everything);
        self.forwarder.flows.bury();
        // News makes the other threads look after the frames that this one leaves in shapers.
        self.mailbox.tell_peers(&[]);
        // Requests may refer back to the mailbox, and would keep it and their devices alive.
        drop(self.mailbox.take_requests());
        drop(self.mailbox.take_news());
    }

    /// Forwards the frames that queues have announced.
    pub fn drain(&mut self) {
        for slot in self.poller.hot.clone() {
            if !self.is_held && self.poller.get(slot).is_some_and(|queue| queue.announces) {
                self.now = cycles();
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
            ..self.forwarder.stats.clone()
        }
    }

    pub fn clear_stats(&mut self) {
        self.forwarder.stats = ThreadStats::default();
        self.forwarder.ports.totals = Default::default();
        self.stats_since = cycles();
    }
}
