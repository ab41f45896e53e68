//! One thread's view of every port. It gathers output into batches, and comes back to shapers.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use netdev::{Netdev, Receiver};
use packet::{Batch, Buffers, DropReason, Drops, FRAME_SIZE, Packet};

use super::exit::{Exit, Totals};
use crate::control::Resources;
use crate::counters::PortCounters;
use crate::qos::nanoseconds;
use crate::witness::Witness;
use crate::{Fate, Port, PortSettings, Stage};

/// A thread that has only a shaper to serve sleeps at least this long, and so sends in batches.
const MIN_SHAPER_PAUSE: Duration = Duration::from_micros(500);

/// Waiting output is sent once copies have taken about this many buffers. A flood would otherwise
/// hold a buffer for each packet and each port, and there are few large ones.
const MAX_WAITING_COPIES: usize = 512;

/// A port as one thread sees it.
pub(crate) struct Outlet {
    waiting: Batch,
    exit: Exit,
    emc: Option<bool>,
    buffers: Buffers,
}

impl Outlet {
    pub fn new(
        port: Port,
        device: &dyn Netdev,
        settings: &PortSettings,
        resources: Resources,
        thread: usize,
        counters: Arc<PortCounters>,
    ) -> Self {
        // Any thread may send a frame that has waited, and it must not overtake another.
        let own = if resources.egress.is_some() { 0 } else { thread };
        let queues = if settings.steer_by_hash { 0..device.tx_queues() } else { own..own + 1 };
        let transmitters = queues.map(|queue| device.transmitter(queue)).collect();
        let (emc, buffers) = (settings.emc, resources.buffers());
        Self {
            waiting: Batch::new(),
            exit: Exit { port, transmitters, counters, resources },
            emc,
            buffers,
        }
    }
}

pub(crate) struct Ports {
    outlets: Vec<Option<Box<Outlet>>>,
    /// The ports that have packets waiting.
    loaded: Vec<Port>,
    /// The buffers that copies have taken since those were last sent.
    copies: usize,
    /// Counts for packets of no port, or of one that has gone.
    nowhere: Arc<PortCounters>,
    /// The ports that have QoS.
    limited: BTreeSet<Port>,
    backlog: Backlog,
    pub totals: Totals,
    pub witness: Witness,
}

/// The shapers that this thread must come back to, and the time when the first is due.
#[derive(Default)]
struct Backlog {
    ports: BTreeSet<Port>,
    due: Option<u64>,
}

impl Ports {
    pub fn new(nowhere: Arc<PortCounters>) -> Self {
        Self {
            outlets: Vec::new(),
            loaded: Vec::new(),
            copies: 0,
            nowhere,
            limited: BTreeSet::new(),
            backlog: Backlog::default(),
            totals: Totals::default(),
            witness: Witness::default(),
        }
    }

    pub fn update(&mut self, changes: Vec<(Port, Option<Box<Outlet>>)>) {
        if !changes.is_empty() {
            changes.into_iter().for_each(|(port, outlet)| self.set(port, outlet));
            // A pool goes only when no thread has any of its buffers.
            packet::return_spare_buffers();
        }
        if !self.limited.is_empty() {
            self.backlog = Backlog { ports: self.limited.clone(), due: Some(0) };
        }
    }

    fn set(&mut self, port: Port, outlet: Option<Box<Outlet>>) {
        if outlet.is_none() {
            self.witness.forget(port);
        }
        self.limited.remove(&port);
        self.limited
            .extend(outlet.as_ref().and_then(|it| it.exit.resources.egress.as_ref()).map(|_| port));
        if self.outlets.len() <= usize::from(port) {
            self.outlets.resize_with(usize::from(port) + 1, || None);
        }
        self.outlets[usize::from(port)] = outlet;
    }

    #[inline]
    fn get(&self, port: Port) -> Option<&Outlet> {
        self.outlets.get(usize::from(port))?.as_deref()
    }

    #[inline]
    pub fn counters(&self, port: Port) -> &PortCounters {
        self.get(port).map_or(&self.nowhere, |outlet| &outlet.exit.counters)
    }

    #[inline]
    pub fn emc(&self, port: Port) -> Option<bool> {
        self.get(port)?.emc
    }

    /// Fills the empty `batch` from one of a port's queues, and polices it.
    #[inline]
    pub fn receive(&self, port: Port, receiver: &mut dyn Receiver, batch: &mut Batch) -> Drops {
        let outlet = self.get(port);
        batch.draw_from(outlet.map_or(Buffers::SHARED, |outlet| outlet.buffers));
        let mut drops = receiver.receive(batch);
        if let Some(ingress) = outlet.and_then(|outlet| outlet.exit.resources.ingress.as_ref())
            && let received @ 1.. = batch.len()
        {
            self.witness.prepare(port, &mut drops);
            ingress.lock().police(batch, nanoseconds(), &mut drops);
            drops.add(DropReason::Policer, (received - batch.len()) as u32);
        }
        drops
    }

    /// Queues a packet until [`Self::flush`].
    #[inline(always)]
    pub fn push(&mut self, port: Port, packet: Packet) {
        let Some(Some(outlet)) = self.outlets.get_mut(usize::from(port)) else {
            return self.lose(packet);
        };
        if outlet.waiting.is_empty() {
            self.loaded.push(port);
        } else if outlet.waiting.is_full() {
            self.backlog.note(
                port,
                outlet.exit.send(0, &mut outlet.waiting, &mut self.totals, &self.witness),
            );
        }
        outlet.waiting.push(packet);
    }

    #[cold]
    fn lose(&self, packet: Packet) {
        self.nowhere.count_drops(Stage::Transmit, DropReason::NoSuchPort, 1);
        let fate = Fate::dropped(Stage::Transmit, DropReason::NoSuchPort);
        self.witness.dropped(0, fate, packet.data());
    }

    /// Takes every packet of `batch`.
    #[inline]
    pub fn push_all(&mut self, port: Port, batch: &mut Batch) {
        match self.outlets.get_mut(usize::from(port)) {
            // A big batch gains nothing by waiting for company.
            Some(Some(outlet)) if outlet.waiting.is_empty() && batch.len() > batch.room() => {
                self.backlog
                    .note(port, outlet.exit.send(0, batch, &mut self.totals, &self.witness));
            }
            Some(Some(outlet)) if batch.len() <= outlet.waiting.room() => {
                if outlet.waiting.is_empty() {
                    self.loaded.push(port);
                }
                outlet.waiting.append(batch);
            }
            _ => batch.drain().for_each(|packet| self.push(port, packet)),
        }
    }

    /// Takes every packet of `batch` for one of a port's QoS queues.
    #[inline]
    pub fn enqueue(&mut self, port: Port, queue: u32, batch: &mut Batch) {
        match self.outlets.get_mut(usize::from(port)) {
            Some(Some(outlet)) if queue != 0 && outlet.exit.resources.egress.is_some() => {
                // These came first, and may belong to the same flow.
                if !outlet.waiting.is_empty() {
                    let due =
                        outlet.exit.send(0, &mut outlet.waiting, &mut self.totals, &self.witness);
                    self.backlog.note(port, due);
                }
                self.backlog
                    .note(port, outlet.exit.send(queue, batch, &mut self.totals, &self.witness));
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
        for port in self.loaded.drain(..) {
            if let Some(Some(outlet)) = self.outlets.get_mut(usize::from(port)) {
                self.backlog.note(
                    port,
                    outlet.exit.send(0, &mut outlet.waiting, &mut self.totals, &self.witness),
                );
            }
        }
    }

    /// Sends the frames in shapers whose time has come.
    #[inline]
    pub fn release(&mut self) {
        if self.backlog.due.is_some_and(|due| due <= nanoseconds()) {
            for port in std::mem::take(&mut self.backlog).ports {
                if let Some(Some(outlet)) = self.outlets.get_mut(usize::from(port)) {
                    self.backlog.note(
                        port,
                        outlet.exit.send_limited(
                            0,
                            &mut Batch::new(),
                            &mut self.totals,
                            &self.witness,
                        ),
                    );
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
