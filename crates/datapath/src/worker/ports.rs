//! One thread's way out to every port.

use std::sync::Arc;

use flow::Key;
use netdev::{Netdev, Transmitter};
use packet::{Batch, DropReason, Packet};

use crate::counters::PortCounters;
use crate::{Port, PortSettings, Stage, extract, flow_hash};

/// A port as one thread sees it.
pub(crate) struct Outlet {
    waiting: Batch,
    transmitters: Vec<Box<dyn Transmitter>>,
    counters: Arc<PortCounters>,
    emc: Option<bool>,
}

impl Outlet {
    pub fn new(
        device: &dyn Netdev,
        settings: &PortSettings,
        thread: usize,
        counters: Arc<PortCounters>,
    ) -> Self {
        let queues =
            if settings.steer_by_hash { 0..device.tx_queues() } else { thread..thread + 1 };
        let transmitters = queues.map(|queue| device.transmitter(queue)).collect();
        Self { waiting: Batch::new(), transmitters, counters, emc: settings.emc }
    }
}

/// Packets sent, and the batches that they went in.
#[derive(Default)]
pub(crate) struct Totals {
    pub packets: u64,
    pub batches: u64,
}

pub(crate) struct Ports {
    outlets: Vec<Option<Box<Outlet>>>,
    /// The ports that have packets waiting.
    loaded: Vec<Port>,
    /// Counts for packets of no port, or of one that has gone.
    nowhere: Arc<PortCounters>,
    pub totals: Totals,
}

impl Ports {
    pub fn new(nowhere: Arc<PortCounters>) -> Self {
        Self { outlets: Vec::new(), loaded: Vec::new(), nowhere, totals: Totals::default() }
    }

    pub fn set(&mut self, port: Port, outlet: Option<Box<Outlet>>) {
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
        self.get(port).map_or(&self.nowhere, |outlet| &outlet.counters)
    }

    #[inline]
    pub fn emc(&self, port: Port) -> Option<bool> {
        self.get(port)?.emc
    }

    /// Queues a packet until [`Self::flush`].
    #[inline(always)]
    pub fn push(&mut self, port: Port, packet: Packet) {
        let Some(Some(outlet)) = self.outlets.get_mut(usize::from(port)) else {
            return self.nowhere.count_drops(Stage::Transmit, DropReason::NoSuchPort, 1);
        };
        if outlet.waiting.is_empty() {
            self.loaded.push(port);
        } else if outlet.waiting.is_full() {
            transmit(
                &mut outlet.transmitters,
                &mut outlet.waiting,
                &outlet.counters,
                &mut self.totals,
            );
        }
        outlet.waiting.push(packet);
    }

    /// Takes every packet of `batch`.
    #[inline]
    pub fn push_all(&mut self, port: Port, batch: &mut Batch) {
        match self.outlets.get_mut(usize::from(port)) {
            // A big batch gains nothing by waiting for company.
            Some(Some(outlet)) if outlet.waiting.is_empty() && batch.len() > batch.room() => {
                transmit(&mut outlet.transmitters, batch, &outlet.counters, &mut self.totals);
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

    #[inline]
    pub fn flush(&mut self) {
        for port in self.loaded.drain(..) {
            if let Some(Some(outlet)) = self.outlets.get_mut(usize::from(port)) {
                transmit(
                    &mut outlet.transmitters,
                    &mut outlet.waiting,
                    &outlet.counters,
                    &mut self.totals,
                );
            }
        }
    }
}

fn transmit(
    queues: &mut [Box<dyn Transmitter>],
    batch: &mut Batch,
    counters: &PortCounters,
    totals: &mut Totals,
) {
    let [queue] = queues else { return steer(queues, batch, counters, totals) };
    let sent = queue.send(batch);
    counters.tx_packets.add(sent.packets);
    counters.tx_bytes.add(sent.bytes);
    for (reason, count) in sent.drops.iter() {
        counters.count_drops(Stage::Transmit, reason, count.into());
    }
    totals.packets += sent.packets;
    totals.batches += 1;
}

/// Sends each packet on the queue that its flow hashes to.
#[inline(never)]
fn steer(
    queues: &mut [Box<dyn Transmitter>],
    batch: &mut Batch,
    counters: &PortCounters,
    totals: &mut Totals,
) {
    let mut key = Key::ZERO;
    let mut queue_of = |packet: &Packet| {
        extract(packet.data(), 0, usize::MAX, &mut key);
        flow_hash(&key) as usize % queues.len()
    };
    let mut packets: arrayvec::ArrayVec<_, { packet::BATCH }> =
        batch.drain().map(|packet| (queue_of(&packet), packet)).collect();
    packets.sort_by_key(|(queue, _)| *queue);
    let mut packets = packets.into_iter().peekable();
    while let Some((queue, packet)) = packets.next() {
        batch.push(packet);
        if packets.peek().is_none_or(|(next, _)| *next != queue) {
            transmit(&mut queues[queue..=queue], batch, counters, totals);
        }
    }
}
