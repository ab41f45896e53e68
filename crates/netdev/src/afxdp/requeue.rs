//! Sending to a veth that has a qdisc, on a kernel that cannot make the sender wait.
//!
//! From Linux 6.16 on, such a veth refuses a frame while its peer's ring is full, and the frame stays in
//! the transmit ring. Older kernels drop it, and do not say which frame of a batch it was. So there the
//! frames wait here, and go to the kernel one at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use flow::Narrow;
use packet::{Batch, DropReason, Packet};
use parking_lot::Mutex;

use crate::linux::{kernel_release, links};
use crate::{Sent, Transmitter};

/// As many as Linux's default qdisc holds.
const MAX_FRAMES: usize = 1000;
/// The frames are dropped once the device has taken none for this long.
const PATIENCE: Duration = Duration::from_millis(500);

/// The frames that a port has had no room for. All its senders share them, which keeps their order.
#[derive(Default)]
pub struct Backlog {
    frames: VecDeque<Box<[u8]>>,
    /// The longest frame that the device has taken. A longer one may be refused for the peer's MTU, and
    /// is not kept, since it would hold up the others in vain.
    longest_taken: usize,
    refused_since: Option<Instant>,
}

impl Backlog {
    /// `None` unless the device needs one.
    pub fn for_device(name: &str) -> Option<Arc<Mutex<Self>>> {
        let is_queued_veth = |link: links::LinkInfo| link.peer.is_some() && link.has_qdisc;
        (kernel_release() < (6, 16) && links::get_link(name).is_ok_and(is_queued_veth))
            .then(Arc::default)
    }

    fn add(&mut self, batch: &mut Batch, sent: &mut Sent) {
        for packet in batch.drain() {
            let finished = packet.finish(|frame| match self.frames.len() < MAX_FRAMES {
                true => self.frames.push_back(frame.data().into()),
                false => sent.drops.add(DropReason::TxQueueFull, 1),
            });
            finished.unwrap_or_else(|reason| sent.drops.add(reason, 1));
        }
    }

    /// Sends frames until the device refuses one.
    fn drain(&mut self, device: &mut dyn Transmitter, now: Instant, sent: &mut Sent) {
        while let Some(frame) = self.frames.pop_front() {
            let mut batch = Batch::new();
            match Packet::from_slice(&frame) {
                Ok(packet) => batch.push(packet),
                Err(reason) => sent.drops.add(reason, 1),
            }
            let result = device.send(&mut batch);
            sent.packets += result.packets;
            sent.bytes += result.bytes;
            sent.is_backlogged = result.is_backlogged;
            let is_refused = result.drops.iter().any(|it| it.0 == DropReason::TxQueueFull);
            if is_refused && frame.len() <= self.longest_taken {
                self.frames.push_front(frame);
                if now - *self.refused_since.get_or_insert(now) >= PATIENCE {
                    sent.drops.add(DropReason::TxQueueFull, self.frames.len().narrow::<u32>());
                    *self = Self::default();
                }
                break;
            }
            result.drops.iter().for_each(|(reason, count)| sent.drops.add(reason, count));
            if result.packets > 0 {
                self.longest_taken = self.longest_taken.max(frame.len());
                self.refused_since = None;
            }
        }
        sent.is_backlogged |= !self.frames.is_empty();
    }
}

pub struct Requeueing {
    pub device: Box<dyn Transmitter>,
    pub backlog: Arc<Mutex<Backlog>>,
}

impl Transmitter for Requeueing {
    fn can_backlog(&self) -> bool {
        true
    }

    fn send(&mut self, batch: &mut Batch) -> Sent {
        let (mut backlog, mut sent) = (self.backlog.lock(), Sent::default());
        backlog.add(batch, &mut sent);
        if backlog.frames.is_empty() {
            let Sent { packets, bytes, is_backlogged, .. } = self.device.send(batch);
            return Sent { packets, bytes, is_backlogged, ..sent };
        }
        backlog.drain(&mut *self.device, Instant::now(), &mut sent);
        sent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes `room` frames of at most 100 bytes, and notes the first byte of each.
    #[derive(Default)]
    struct Veth {
        room: usize,
        taken: Vec<u8>,
    }

    impl Transmitter for Veth {
        fn send(&mut self, batch: &mut Batch) -> Sent {
            let mut sent = Sent::default();
            for packet in batch.drain() {
                if self.room == 0 || packet.len() > 100 {
                    sent.drops.add(DropReason::TxQueueFull, 1);
                } else {
                    self.room -= 1;
                    self.taken.push(packet.data()[0]);
                    sent.count(packet.len());
                }
            }
            sent
        }
    }

    /// Returns the packets sent, those dropped, and whether any wait.
    fn send(
        backlog: &mut Backlog,
        veth: &mut Veth,
        new: &[&[u8]],
        now: Instant,
    ) -> (u64, u32, bool) {
        let mut sent = Sent::default();
        backlog.add(&mut new.iter().map(|it| Packet::from_slice(it).unwrap()).collect(), &mut sent);
        backlog.drain(veth, now, &mut sent);
        (sent.packets, sent.drops.iter().map(|it| it.1).sum(), sent.is_backlogged)
    }

    #[test]
    fn refused_frames_wait_in_order_but_neither_for_ever_nor_behind_one_that_is_too_long() {
        let (backlog, veth, start) =
            (&mut Backlog::default(), &mut Veth::default(), Instant::now());
        veth.room = 1;
        assert_eq!(send(backlog, veth, &[&[1; 60], &[2; 60], &[3; 200]], start), (1, 0, true));
        veth.room = 2;
        assert_eq!(send(backlog, veth, &[&[4; 60], &[5; 60]], start), (2, 1, true));
        assert_eq!(veth.taken, [1, 2, 4]);
        assert_eq!(send(backlog, veth, &[&[6; 60]], start + PATIENCE / 2), (0, 0, true));
        assert_eq!(send(backlog, veth, &[], start + PATIENCE), (0, 2, false));
    }
}
