//! Keeps the threads off the ports while those pass from one daemon to another.

use packet::DropReason;

use super::Datapath;
use crate::mailbox::Request;
use crate::{Counts, Port, Stage, Translate};

impl<T: Translate> Datapath<T> {
    /// Once this has ended, no thread receives or sends until the datapath is [released](Self::release).
    /// Packets wait in their devices. Threads still take news and answer questions.
    pub fn hold(&mut self) -> impl Future<Output = ()> + use<T> {
        self.is_held = true;
        self.order(|worker| worker.is_held = true)
    }

    pub fn release(&mut self) {
        self.is_held = false;
        for thread in &self.threads {
            thread.mailbox.request(Request::Call(Box::new(|worker| worker.is_held = false)));
        }
    }

    /// Adds what a port has received and sent under another daemon.
    pub fn credit(&mut self, number: Port, rx: Counts, tx: Counts) {
        let total = &mut self.accounts.entry(number).or_default().closed;
        total.rx += rx;
        total.tx += tx;
    }

    pub fn credit_drops(&mut self, number: Port, stage: Stage, reason: DropReason, packets: u64) {
        self.accounts.entry(number).or_default().open().count_drops(stage, reason, packets);
    }
}
