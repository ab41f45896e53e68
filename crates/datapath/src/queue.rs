//! A receive queue, and how it passes from thread to thread.
//!
//! Only the thread that holds the receiver can read the queue, and it lets go only between
//! batches, with all its output sent. So a move loses and reorders nothing.
#![allow(unexpected_cfgs, reason = "models/ compiles this file for loom")]

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use netdev::Receiver;
#[cfg(not(loom))]
use parking_lot::Mutex;

use crate::counters::Counter;
use crate::mailbox::{Mailbox, Request};
#[cfg(loom)]
use crate::sync::Mutex;
use crate::{Port, Translate};

pub(crate) struct RxQueue<T: Translate> {
    pub port: Port,
    /// The cycles spent on its packets.
    pub cycles: CachePadded<Counter>,
    custody: Mutex<Custody<T>>,
}

struct Custody<T: Translate> {
    /// The thread that should poll the queue.
    owner: Option<Arc<Mailbox<T>>>,
    /// The receiver, while no thread holds it.
    receiver: Option<Box<dyn Receiver>>,
}

impl<T: Translate> RxQueue<T> {
    pub fn new(port: Port, receiver: Box<dyn Receiver>) -> Arc<Self> {
        let custody = Mutex::new(Custody { owner: None, receiver: Some(receiver) });
        Arc::new(Self { port, cycles: CachePadded::default(), custody })
    }

    pub fn assign(self: &Arc<Self>, owner: Option<&Arc<Mailbox<T>>>) {
        let before = std::mem::replace(&mut self.custody.lock().owner, owner.cloned());
        for mailbox in before.iter().chain(owner) {
            mailbox.request(Request::Reconsider(Arc::clone(self)));
        }
    }

    pub fn belongs_to(&self, thread: &Arc<Mailbox<T>>) -> bool {
        self.custody.lock().owner.as_ref().is_some_and(|owner| Arc::ptr_eq(owner, thread))
    }

    /// Nothing if another thread still holds the receiver. That one will say when it lets go.
    pub fn take(&self) -> Option<Box<dyn Receiver>> {
        self.custody.lock().receiver.take()
    }

    pub fn give_back(self: &Arc<Self>, receiver: Box<dyn Receiver>) {
        let mut custody = self.custody.lock();
        custody.receiver = Some(receiver);
        if let Some(owner) = &custody.owner {
            owner.request(Request::Reconsider(Arc::clone(self)));
        }
    }
}
