//! The action that outputs to a bond.

use std::sync::Arc;

use arrayvec::ArrayVec;
use packet::{BATCH, Batch, DropReason};

use super::forward::{Forwarder, Pass};
use crate::{Balancer, Translate};
use megaflow::frame_bucket;

impl<T: Translate> Forwarder<T> {
    /// Leaves `batch` empty.
    #[inline(never)]
    pub(super) fn balance(
        &mut self,
        to: &Arc<Balancer>,
        queue: u32,
        len: Option<u32>,
        batch: &mut Batch,
        pass: Pass,
    ) {
        let (tally, basis) = (self.tallies.of(to), to.basis());
        let (mut queued, mut lost) = (ArrayVec::<_, BATCH>::new(), Batch::new());
        for packet in batch.drain() {
            let bucket = frame_bucket(packet.data(), basis);
            tally.0[usize::from(bucket)].add(packet.len() as u64);
            match to.port(bucket) {
                Some(port) if queue == 0 && len.is_none() => self.ports.push(port, packet),
                Some(port) => queued.push((port, packet)),
                None => lost.push(packet),
            }
        }
        // A queue is locked once for all of a member's packets.
        while let Some(&(member, _)) = queued.first() {
            for (port, packet) in queued.take() {
                if port == member { batch.push(packet) } else { queued.push((port, packet)) }
            }
            match len {
                Some(len) => self.truncate(member, queue, len, batch, pass),
                None => self.ports.enqueue(member, queue, batch),
            }
        }
        if !lost.is_empty() {
            self.drop_all(&mut lost, pass, DropReason::BondDown);
        }
    }
}
