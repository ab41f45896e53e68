//! Packets from the control plane that must be forwarded in order, by whichever threads.
#![allow(unexpected_cfgs, reason = "models/ compiles this file for loom")]

use std::collections::VecDeque;

#[cfg(not(loom))]
use parking_lot::Mutex;

#[cfg(loom)]
use crate::sync::Mutex;

/// For each packet that is pushed, some thread is asked to forward one. It takes the oldest, so the order
/// holds even while a stream passes from a thread that is stopping to another.
pub(crate) struct Stream<P> {
    packets: Mutex<VecDeque<P>>,
    /// Held until a packet has been sent. The control thread never waits for it.
    turn: Mutex<()>,
}

impl<P> Default for Stream<P> {
    fn default() -> Self {
        Self { packets: Mutex::default(), turn: Mutex::default() }
    }
}

impl<P> Stream<P> {
    pub fn push(&self, packet: P) {
        self.packets.lock().push_back(packet);
    }

    pub fn forward_oldest(&self, forward: impl FnOnce(P)) {
        let _turn = self.turn.lock();
        let oldest = self.packets.lock().pop_front();
        if let Some(packet) = oldest {
            forward(packet);
        }
    }
}
