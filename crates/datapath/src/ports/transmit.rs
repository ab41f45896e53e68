//! A batch's last step: through the port's QoS to its transmit queues, and into the counters.

use std::sync::Arc;

use flow::Key;
use megaflow::{Port, flow_hash};
use netdev::Transmitter;
use packet::{Batch, Drops, Packet, extract};

use crate::counters::{PortCounters, Stage};
use crate::drop_monitor::{DropMonitor, TracePoint};
use crate::qos::{Egress, nanoseconds};
use crate::resources::Resources;

/// How soon a device that was too busy for some frames is asked again, in nanoseconds.
const RETRY: u64 = 100_000;

/// The queues of a port that this thread sends on, behind the port's QoS.
pub(super) struct TxQueues {
    pub port: Port,
    pub transmitters: Vec<Box<dyn Transmitter>>,
    pub counters: Arc<PortCounters>,
    pub resources: Resources,
}

/// Packets sent, and the batches that they went in.
#[derive(Default)]
pub(crate) struct Totals {
    pub packets: u64,
    pub batches: u64,
}

impl TxQueues {
    /// Empties `batch`. If frames stay in a shaper or a ring, says when to [resume](Self::resume).
    #[inline]
    pub fn send(
        &mut self,
        queue: u32,
        batch: &mut Batch,
        totals: &mut Totals,
        monitor: &DropMonitor,
    ) -> Option<u64> {
        if self.resources.egress.is_some() {
            return self.send_limited(queue, batch, totals, monitor);
        }
        let stats = TxStats { port: self.port, counters: &self.counters, monitor };
        transmit(&mut self.transmitters, batch, stats, totals).then(retry_time)
    }

    /// Sends what has been waiting, and says when to do so again.
    pub fn resume(&mut self, totals: &mut Totals, monitor: &DropMonitor) -> Option<u64> {
        let due = self.send_limited(0, &mut Batch::new(), totals, monitor);
        let (stats, mut retry) =
            (TxStats { port: self.port, counters: &self.counters, monitor }, None);
        for transmitter in self.transmitters.iter_mut().filter(|it| it.can_backlog()) {
            let sent = transmitter.send(&mut Batch::new());
            stats.counters.tx_packets.add(sent.packets);
            stats.counters.tx_bytes.add(sent.bytes);
            stats.count_drops(&sent.drops);
            totals.packets += sent.packets;
            retry = retry.or(sent.is_backlogged.then(retry_time));
        }
        due.into_iter().chain(retry).min()
    }

    #[inline(never)]
    fn send_limited(
        &mut self,
        queue: u32,
        batch: &mut Batch,
        totals: &mut Totals,
        monitor: &DropMonitor,
    ) -> Option<u64> {
        let (egress, mut drops) = (self.resources.egress.as_ref()?, Drops::default());
        let stats = TxStats { port: self.port, counters: &self.counters, monitor };
        monitor.prepare(self.port, &mut drops);
        let due = match egress {
            Egress::Police(policer) => {
                policer.police(queue, batch, nanoseconds(), &mut drops);
                None
            }
            Egress::Shape(shaper) => shaper.shape(queue, batch, nanoseconds(), &mut drops),
        };
        let is_backlogged =
            !batch.is_empty() && transmit(&mut self.transmitters, batch, stats, totals);
        stats.count_drops(&drops);
        due.into_iter().chain(is_backlogged.then(retry_time)).min()
    }
}

#[cold]
fn retry_time() -> u64 {
    nanoseconds() + RETRY
}

/// Where a port's sent and dropped packets are counted and recorded.
#[derive(Clone, Copy)]
struct TxStats<'a> {
    port: Port,
    counters: &'a PortCounters,
    monitor: &'a DropMonitor,
}

impl TxStats<'_> {
    #[inline]
    fn count_drops(self, drops: &Drops) {
        if !drops.is_empty() {
            for (reason, count) in drops.iter() {
                self.counters.count_drops(Stage::Transmit, reason, count.into());
            }
            self.monitor.dropped_those(self.port, Stage::Transmit, drops);
        }
    }
}

/// Returns whether a queue is left with a backlog.
fn transmit(
    queues: &mut [Box<dyn Transmitter>],
    batch: &mut Batch,
    stats: TxStats,
    totals: &mut Totals,
) -> bool {
    let [queue] = queues else { return steer(queues, batch, stats, totals) };
    stats.monitor.capture(stats.port, TracePoint::Sent, batch);
    let sent = queue.send(batch);
    stats.counters.tx_packets.add(sent.packets);
    stats.counters.tx_bytes.add(sent.bytes);
    stats.count_drops(&sent.drops);
    totals.packets += sent.packets;
    totals.batches += 1;
    sent.is_backlogged
}

/// Sends each packet on the queue that its flow hashes to.
#[inline(never)]
fn steer(
    queues: &mut [Box<dyn Transmitter>],
    batch: &mut Batch,
    stats: TxStats,
    totals: &mut Totals,
) -> bool {
    let (mut key, mut is_backlogged) = (Key::ZERO, false);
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
            is_backlogged |= transmit(&mut queues[queue..=queue], batch, stats, totals);
        }
    }
    is_backlogged
}
