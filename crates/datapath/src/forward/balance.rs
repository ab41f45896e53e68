//! The action that outputs to a bond.

use std::sync::Arc;

use arrayvec::ArrayVec;
use megaflow::{Balancer, BondCounters, frame_bucket};
use packet::{BATCH, Batch, DropReason};

use super::output::truncate;
use super::pass::Pass;
use crate::ports::Ports;

/// Leaves `batch` empty.
#[inline(never)]
pub(super) fn balance(
    ports: &mut Ports,
    counters: &mut BondCounters,
    to: &Arc<Balancer>,
    queue: u32,
    len: Option<u32>,
    batch: &mut Batch,
    pass: Pass,
) {
    let (bytes, basis) = (counters.of(to), to.basis());
    let (mut queued, mut lost) = (ArrayVec::<_, BATCH>::new(), Batch::new());
    for packet in batch.drain() {
        let bucket = frame_bucket(packet.data(), basis);
        bytes.0[usize::from(bucket)].add(packet.len() as u64);
        match to.port(bucket) {
            Some(port) if queue == 0 && len.is_none() => ports.push(port, packet),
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
            Some(len) => truncate(ports, member, queue, len, batch, pass),
            None => ports.enqueue(member, queue, batch),
        }
    }
    if !lost.is_empty() {
        pass.drop_all(ports, DropReason::BondDown, &mut lost);
    }
}
