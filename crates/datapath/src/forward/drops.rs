//! Drops by actions. Each is counted for the pass's input port, and shown to the drop monitor.

use packet::{Batch, DropReason, Packet};

use super::pass::Pass;
use crate::counters::Stage;
use crate::drop_monitor::TracePoint;
use crate::ports::Ports;

impl Pass {
    pub fn drop_all(self, ports: &Ports, reason: DropReason, batch: &mut Batch) {
        self.count_drops(ports, reason, batch.len());
        if ports.monitor.wants_drops(self.in_port) {
            batch.iter().for_each(|packet| self.record_drop(ports, reason, packet));
        }
        batch.clear();
    }

    /// For a packet that the caller is about to free.
    pub fn drop_one(self, ports: &Ports, reason: DropReason, packet: &Packet) {
        self.count_drops(ports, reason, 1);
        self.record_drop(ports, reason, packet);
    }

    /// Only shows the packet to the drop monitor.
    #[inline]
    pub fn record_drop(self, ports: &Ports, reason: DropReason, packet: &Packet) {
        let point = TracePoint::dropped(Stage::Forward, reason);
        ports.monitor.dropped(self.in_port, point, packet.data());
    }

    /// Only counts. That is all there is to do for a packet that is gone, or a copy that was never made.
    #[inline]
    pub fn count_drops(self, ports: &Ports, reason: DropReason, packets: usize) {
        ports.counters(self.in_port).count_drops(Stage::Forward, reason, packets as u64);
    }
}
