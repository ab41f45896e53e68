//! A receive queue, and how it passes from thread to thread.
//!
//! Only the thread that holds the receiver can read the queue, and it lets go only between
//! batches, with all its output sent. So a move loses and reorders nothing.
#![allow(unexpected_cfgs, reason = "models/ compiles this file for loom")]

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use megaflow::{Counter, Port};
use netdev::Receiver;
#[cfg(not(loom))]
use parking_lot::Mutex;

#[cfg(loom)]
use crate::sync::Mutex;

/// A poll-mode thread, as a queue sees it.
pub(crate) trait QueueOwner: Send + Sync {
    /// Asks the thread to take the queue if it is now its owner, and to give it back if not.
    fn reconsider(&self, queue: Arc<RxQueue>);
}

pub(crate) struct RxQueue {
    pub port: Port,
    /// The cycles spent on its packets.
    pub cycles: CachePadded<Counter>,
    state: Mutex<State>,
}

struct State {
    /// The thread that should poll the queue.
    owner: Option<Arc<dyn QueueOwner>>,
    /// The receiver, while no thread holds it.
    receiver: Option<Box<dyn Receiver>>,
}

impl RxQueue {
    pub fn new(port: Port, receiver: Box<dyn Receiver>) -> Arc<Self> {
        let state = Mutex::new(State { owner: None, receiver: Some(receiver) });
        Arc::new(Self { port, cycles: CachePadded::default(), state })
    }

    pub fn assign(self: &Arc<Self>, owner: Option<Arc<dyn QueueOwner>>) {
        let before = std::mem::replace(&mut self.state.lock().owner, owner.clone());
        for thread in before.iter().chain(&owner) {
            thread.reconsider(Arc::clone(self));
        }
    }

    pub fn belongs_to(&self, thread: &dyn QueueOwner) -> bool {
        let state = self.state.lock();
        state.owner.as_deref().is_some_and(|owner| std::ptr::addr_eq(owner, thread))
    }

    /// Nothing if another thread still holds the receiver. That one will say when it lets go.
    pub fn take(&self) -> Option<Box<dyn Receiver>> {
        self.state.lock().receiver.take()
    }

    pub fn give_back(self: &Arc<Self>, receiver: Box<dyn Receiver>) {
        let mut state = self.state.lock();
        state.receiver = Some(receiver);
        if let Some(owner) = &state.owner {
            owner.reconsider(Arc::clone(self));
        }
    }
}
