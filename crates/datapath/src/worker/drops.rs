//! The end of packets that go nowhere: each is counted, and shown to the witness if that wants it.

use packet::{Batch, DropReason, Drops, Packet};

use super::forward::{Forwarder, Pass};
use crate::{Fate, Port, Stage, Translate};

impl<T: Translate> Forwarder<T> {
    #[cold]
    pub fn count_losses(&self, port: Port, drops: &Drops) {
        for (reason, count) in drops.iter() {
            self.ports.counters(port).count_drops(Stage::Receive, reason, count.into());
        }
        self.ports.witness.dropped_those(port, Stage::Receive, drops);
    }

    /// Shows the packets whose megaflows drop them, while it is still known which has which.
    #[cold]
    pub(super) fn foretell_drops(&self, batch: &Batch, port: Port) {
        for (packet, &id) in batch.iter().zip(&self.lookups.found) {
            if let Some((reason, decider)) = self.flows.doom(id) {
                let fate = Fate::Dropped { stage: Stage::Forward, reason, decider };
                self.ports.witness.dropped(port, fate, packet.data());
            }
        }
    }

    pub(super) fn drop_all(&self, batch: &mut Batch, pass: Pass, reason: DropReason) {
        self.count_drops(pass, reason, batch.len());
        if self.ports.witness.wants_drops(pass.in_port) {
            batch.iter().for_each(|packet| self.show_drop(pass, reason, packet));
        }
        batch.clear();
    }

    /// For a packet that the caller is about to free.
    pub(super) fn lose(&self, pass: Pass, reason: DropReason, packet: &Packet) {
        self.count_drops(pass, reason, 1);
        self.show_drop(pass, reason, packet);
    }

    #[inline]
    pub(super) fn show_drop(&self, pass: Pass, reason: DropReason, packet: &Packet) {
        let fate = Fate::dropped(Stage::Forward, reason);
        self.ports.witness.dropped(pass.in_port, fate, packet.data());
    }

    /// Only counts. That is all there is to do for a packet that is gone, or a copy that was never made.
    pub(super) fn count_drops(&self, pass: Pass, reason: DropReason, packets: usize) {
        self.ports.counters(pass.in_port).count_drops(Stage::Forward, reason, packets as u64);
    }
}
