//! One thread's view of every port. It gathers output into batches, and sends what
//! shapers have delayed.

mod transmit;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use megaflow::Port;
use netdev::{Netdev, Receiver};
use packet::{Batch, Buffers, DropReason, Drops, FRAME_SIZE, Packet};

use crate::counters::{PortCounters, Stage};
use crate::drop_monitor::{DropMonitor, TracePoint};
use crate::qos::nanoseconds;
use crate::resources::Resources;
use crate::settings::PortSettings;
use transmit::{Totals, TxQueues};

/// A thread that has only a shaper to serve sleeps at least this long, and so sends in batches.
const MIN_SHAPER_PAUSE: Duration = Duration::from_micros(500);

/// Waiting output is sent once copies have taken about this many buffers. A flood would otherwise
/// hold a buffer for each packet and each port, and there are few large ones.
const MAX_WAITING_COPIES: usize = 512;

/// A port as one thread sees it.
pub(crate) struct TxPort {
    /// Output that is being gathered into a batch.
    waiting: Batch,
    queues: TxQueues,
    emc: Option<bool>,
    carries_marks: bool,
    buffers: Buffers,
}

impl TxPort {
    pub fn new(
        port: Port,
        device: &dyn Netdev,
        settings: &PortSettings,
        resources: Resources,
        thread: usize,
        counters: Arc<PortCounters>,
    ) -> Self {
        let queues =
            if settings.steer_by_hash { 0..device.tx_queues() } else { thread..thread + 1 };
        let transmitters = queues.map(|queue| device.transmitter(queue)).collect();
        let (emc, buffers) = (settings.emc, resources.buffers());
        Self {
            waiting: Batch::new(),
            queues: TxQueues { port, transmitters, counters, resources },
            emc,
            carries_marks: device.carries_marks(),
            buffers,
        }
    }
}

pub(crate) struct Ports {
    ports: Vec<Option<Box<TxPort>>>,
    /// The ports that have packets waiting.
    unflushed: Vec<Port>,
    /// The buffers that copies have taken since those were last sent.
    copies: usize,
    /// Counts for packets of no port, or of one that has gone.
    portless: Arc<PortCounters>,
    /// The ports that have shapers.
    limited: BTreeSet<Port>,
    backlog: Backlog,
    pub totals: Totals,
    pub monitor: DropMonitor,
}

/// The shapers and busy devices that this thread must come back to, and the time when the first is due.
#[derive(Default)]
struct Backlog {
    ports: BTreeSet<Port>,
    due: Option<u64>,
}

impl Ports {
    pub fn new(portless: Arc<PortCounters>) -> Self {
        Self {
            ports: Vec::new(),
            unflushed: Vec::new(),
            copies: 0,
            portless,
            limited: BTreeSet::new(),
            backlog: Backlog::default(),
            totals: Totals::default(),
            monitor: DropMonitor::default(),
        }
    }

    pub fn update(&mut self, changes: Vec<(Port, Option<Box<TxPort>>)>) {
        if !changes.is_empty() {
            changes.into_iter().for_each(|(port, tx)| self.set(port, tx));
            // A removed port's buffer pool is freed only once no thread caches any of its buffers.
            packet::return_spare_buffers();
        }
        if !self.limited.is_empty() {
            self.backlog.ports.extend(&self.limited);
            self.backlog.due = Some(0);
        }
    }

    fn set(&mut self, port: Port, tx: Option<Box<TxPort>>) {
        if tx.is_none() {
            self.monitor.forget(port);
        }
        self.limited.remove(&port);
        self.limited
            .extend(tx.as_ref().filter(|it| it.queues.resources.has_shaper()).map(|_| port));
        if self.ports.len() <= usize::from(port) {
            self.ports.resize_with(usize::from(port) + 1, || None);
        }
        self.ports[usize::from(port)] = tx;
    }

    #[inline]
    fn get(&self, port: Port) -> Option<&TxPort> {
        self.ports.get(usize::from(port))?.as_deref()
    }

    #[inline]
    pub fn counters(&self, port: Port) -> &PortCounters {
        self.get(port).map_or(&self.portless, |tx| &tx.queues.counters)
    }

    #[inline]
    pub fn emc(&self, port: Port) -> Option<bool> {
        self.get(port)?.emc
    }

    #[inline]
    pub fn may_offload(&self, port: Port) -> bool {
        self.get(port).is_some_and(|tx| tx.queues.resources.may_offload.load(Relaxed))
    }

    #[inline]
    pub fn carries_marks(&self, port: Port) -> bool {
        self.get(port).is_some_and(|tx| tx.carries_marks)
    }

    /// Fills the empty `batch` from one of a port's queues, and polices it.
    #[inline]
    pub fn receive(&self, port: Port, receiver: &mut dyn Receiver, batch: &mut Batch) -> Drops {
        let tx = self.get(port);
        batch.draw_from(tx.map_or(Buffers::SHARED, |tx| tx.buffers));
        let mut drops = receiver.receive(batch);
        if let Some(ingress) = tx.and_then(|tx| tx.queues.resources.ingress.as_ref())
            && let received @ 1.. = batch.len()
        {
            self.monitor.prepare(port, &mut drops);
            ingress.police(batch, nanoseconds(), &mut drops);
            drops.add(DropReason::Policer, (received - batch.len()) as u32);
        }
        drops
    }

    /// Counts what a port's device or policer has dropped on receiving.
    #[cold]
    pub fn count_rx_drops(&self, port: Port, drops: &Drops) {
        for (reason, count) in drops.iter() {
            self.counters(port).count_drops(Stage::Receive, reason, count.into());
        }
        self.monitor.dropped_those(port, Stage::Receive, drops);
    }

    /// Queues a packet until [`Self::flush`].
    #[inline(always)]
    pub fn push(&mut self, port: Port, packet: Packet) {
        let Some(Some(tx)) = self.ports.get_mut(usize::from(port)) else {
            return self.drop_without_port(packet.data());
        };
        if tx.waiting.is_empty() {
            self.unflushed.push(port);
        } else if tx.waiting.is_full() {
            self.backlog
                .note(port, tx.queues.send(0, &mut tx.waiting, &mut self.totals, &self.monitor));
        }
        tx.waiting.push(packet);
    }

    /// Taking the packet itself would keep the caller's in memory, and stall every push.
    #[cold]
    fn drop_without_port(&self, frame: &[u8]) {
        self.portless.count_drops(Stage::Transmit, DropReason::NoSuchPort, 1);
        let point = TracePoint::dropped(Stage::Transmit, DropReason::NoSuchPort);
        self.monitor.dropped(0, point, frame);
    }

    /// Takes every packet of `batch`.
    #[inline]
    pub fn push_all(&mut self, port: Port, batch: &mut Batch) {
        match self.ports.get_mut(usize::from(port)) {
            // A batch that is more than half full gains little by waiting for more packets.
            Some(Some(tx)) if tx.waiting.is_empty() && batch.len() > batch.room() => {
                self.backlog.note(port, tx.queues.send(0, batch, &mut self.totals, &self.monitor));
            }
            Some(Some(tx)) if batch.len() <= tx.waiting.room() => {
                if tx.waiting.is_empty() {
                    self.unflushed.push(port);
                }
                tx.waiting.append(batch);
            }
            _ => batch.drain().for_each(|packet| self.push(port, packet)),
        }
    }

    /// Takes every packet of `batch` for one of a port's QoS queues.
    #[inline]
    pub fn enqueue(&mut self, port: Port, queue: u32, batch: &mut Batch) {
        match self.ports.get_mut(usize::from(port)) {
            Some(Some(tx)) if queue != 0 && tx.queues.resources.egress.is_some() => {
                // The packets gathered for queue 0 came first, and may belong to the same flow.
                if !tx.waiting.is_empty() {
                    let due = tx.queues.send(0, &mut tx.waiting, &mut self.totals, &self.monitor);
                    self.backlog.note(port, due);
                }
                self.backlog
                    .note(port, tx.queues.send(queue, batch, &mut self.totals, &self.monitor));
            }
            _ => self.push_all(port, batch),
        }
    }

    /// To be called before copies of `batch` are queued.
    #[inline]
    pub fn make_room_for(&mut self, batch: &Batch) {
        let buffers = batch.len() + batch.bytes() as usize / FRAME_SIZE;
        if self.copies + buffers > MAX_WAITING_COPIES {
            self.flush();
        }
        self.copies += buffers;
    }

    #[inline]
    pub fn flush(&mut self) {
        self.copies = 0;
        for port in self.unflushed.drain(..) {
            if let Some(Some(tx)) = self.ports.get_mut(usize::from(port)) {
                self.backlog.note(
                    port,
                    tx.queues.send(0, &mut tx.waiting, &mut self.totals, &self.monitor),
                );
            }
        }
    }

    /// Sends the frames in shapers whose time has come, and those that devices were too busy for.
    #[inline]
    pub fn release(&mut self) {
        if self.backlog.due.is_some_and(|due| due <= nanoseconds()) {
            for port in std::mem::take(&mut self.backlog).ports {
                if let Some(Some(tx)) = self.ports.get_mut(usize::from(port)) {
                    self.backlog.note(port, tx.queues.resume(&mut self.totals, &self.monitor));
                }
            }
        }
    }

    /// How long the thread may sleep before it must call [`Self::release`].
    pub fn until_release(&self) -> Option<Duration> {
        let left = self.backlog.due?.saturating_sub(nanoseconds());
        Some(if left == 0 {
            Duration::ZERO
        } else {
            Duration::from_nanos(left).max(MIN_SHAPER_PAUSE)
        })
    }
}

impl Backlog {
    #[inline]
    fn note(&mut self, port: Port, due: Option<u64>) {
        if let Some(due) = due {
            self.ports.insert(port);
            self.due = Some(self.due.map_or(due, |known| known.min(due)));
        }
    }
}
