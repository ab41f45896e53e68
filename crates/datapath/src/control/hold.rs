//! Keeps the threads off the ports while those pass from one daemon to another.

use megaflow::{Counts, Port, Translate};
use packet::DropReason;

use super::handle::Datapath;
use crate::counters::Stage;

impl<T: Translate> Datapath<T> {
    /// Once this has ended, no thread receives or sends until the datapath is [released](Self::release).
    /// Packets wait in their devices. Threads still apply updates and answer questions.
    pub fn hold(&mut self) -> impl Future<Output = ()> + use<T> {
        self.is_held = true;
        self.configure_offload();
        self.offload.sync_counters();
        self.threads.broadcast(|worker| worker.is_held = true)
    }

    pub fn release(&mut self) {
        self.is_held = false;
        self.configure_offload();
        self.threads.call(None, |worker| worker.is_held = false);
    }

    /// Adds what a port has received and sent under another daemon.
    pub fn add_port_counts(&mut self, number: Port, rx: Counts, tx: Counts) {
        let total = &mut self.port_counters.entry(number).or_default().closed;
        total.rx += rx;
        total.tx += tx;
    }

    pub fn add_port_drops(&mut self, number: Port, stage: Stage, reason: DropReason, packets: u64) {
        self.port_counters.entry(number).or_default().open().count_drops(stage, reason, packets);
    }
}
