//! The queue of packets from the poll-mode threads to the control plane.

use std::sync::Arc;
use std::task::{Context, Poll};

use crossbeam_queue::ArrayQueue;
use futures_util::task::AtomicWaker;
use megaflow::Upcall;

/// How many packets may be on their way to the control plane.
const MAX_UPCALLS: usize = 4096;

struct Queue {
    upcalls: ArrayQueue<Upcall>,
    receiver: AtomicWaker,
}

#[derive(Clone)]
pub(crate) struct UpcallSender(Arc<Queue>);

pub struct UpcallReceiver(Arc<Queue>);

pub(crate) fn upcall_queue() -> (UpcallSender, UpcallReceiver) {
    let queue = Queue { upcalls: ArrayQueue::new(MAX_UPCALLS), receiver: AtomicWaker::new() };
    let queue = Arc::new(queue);
    (UpcallSender(Arc::clone(&queue)), UpcallReceiver(queue))
}

impl UpcallSender {
    /// Returns false if the queue is full. `upcall` is then not called, so a flood copies no frames.
    pub fn send(&self, upcall: impl FnOnce() -> Upcall) -> bool {
        let is_sent = !self.0.upcalls.is_full() && self.0.upcalls.push(upcall()).is_ok();
        if is_sent {
            self.0.receiver.wake();
        }
        is_sent
    }
}

impl UpcallReceiver {
    /// Takes the packets that wait now. Later ones stay, so that a flood cannot keep the caller here.
    pub fn take_waiting(&mut self) -> impl Iterator<Item = Upcall> + use<> {
        let queue = Arc::clone(&self.0);
        (0..queue.upcalls.len()).map_while(move |_| queue.upcalls.pop())
    }

    /// It is always ready during a flood, so the caller must give its other tasks their turns.
    pub fn poll_recv(&mut self, context: &mut Context) -> Poll<Upcall> {
        if let Some(upcall) = self.0.upcalls.pop() {
            return Poll::Ready(upcall);
        }
        self.0.receiver.register(context.waker());
        // One may have come before the waker was in place.
        self.0.upcalls.pop().map_or(Poll::Pending, Poll::Ready)
    }
}
