//! The actions that take packets out of the datapath: to wires, to controllers and to protocols.
//! Each leaves its batch empty, except for a meter, which takes only some.

use std::sync::Arc;

use megaflow::{AwaitNeighbour, Meter, Millis, Port, PuntCause, PuntHandler, Upcall};
use packet::{Batch, DropReason, GsoKind, Offload, Packet};
use tunnel::{HeldPacket, UnresolvedQueue};

use super::pass::Pass;
use crate::action_list::ListRef;
use crate::ports::Ports;
use crate::upcalls::UpcallSender;

#[inline(always)]
pub(super) fn send_to_port(ports: &mut Ports, port: Port, batch: &mut Batch, pass: Pass) {
    on_wire(ports, batch, pass, |ports, batch| ports.push_all(port, batch));
}

/// For lists that are all lone outputs. A batch of several packets is no reassembled datagram.
#[inline(never)]
pub(super) fn send_each(ports: &mut Ports, lists: &[u32], batch: &mut Batch) {
    for (packet, &list) in batch.drain().zip(lists) {
        if let ListRef::Output(port) = ListRef::decode(list) {
            ports.push(port, packet);
        }
    }
}

/// Passes `send` the packets, or the fragments if it is a datagram that was reassembled.
#[inline(always)]
pub(super) fn on_wire(
    ports: &mut Ports,
    batch: &mut Batch,
    pass: Pass,
    mut send: impl FnMut(&mut Ports, &mut Batch),
) {
    match pass.datagram {
        None => send(ports, batch),
        Some(_) => send_fragments(ports, batch, pass, &mut send),
    }
}

#[cold]
fn send_fragments(
    ports: &mut Ports,
    batch: &mut Batch,
    pass: Pass,
    send: &mut dyn FnMut(&mut Ports, &mut Batch),
) {
    let Some((whole, datagram)) = batch.pop().zip(pass.datagram) else { return };
    let cut = whole.refragment(datagram, |fragment| {
        if batch.is_full() {
            ports.make_room_for(batch);
            send(ports, batch);
        }
        batch.push(fragment);
    });
    cut.unwrap_or_else(|reason| pass.drop_one(ports, reason, &whole));
    if !batch.is_empty() {
        ports.make_room_for(batch);
        send(ports, batch);
    }
}

/// Offloads are finished first, since checksums and segments need the bytes that are cut off.
pub(super) fn truncate(
    ports: &mut Ports,
    port: Port,
    queue: u32,
    len: u32,
    batch: &mut Batch,
    pass: Pass,
) {
    let mut cut = Batch::new();
    for packet in batch.drain() {
        let finished = packet.finish(|mut packet| {
            if cut.is_full() {
                ports.enqueue(port, queue, &mut cut);
            }
            packet.truncate(len as usize);
            cut.push(packet);
        });
        finished.unwrap_or_else(|reason| pass.count_drops(ports, reason, 1));
    }
    if !cut.is_empty() {
        ports.enqueue(port, queue, &mut cut);
    }
}

/// Controllers get frames segmented, and with whole checksums. A reassembled datagram stays whole.
pub(super) fn upcall(
    ports: &Ports,
    upcalls: &UpcallSender,
    cookie: &Arc<[u8]>,
    batch: &mut Batch,
    pass: Pass,
) {
    for packet in batch.drain() {
        let finished = packet.finish(|packet| {
            let port = pass.in_port;
            let upcall = || Upcall { frame: packet.data().to_vec(), cookie: cookie.clone(), port };
            if !upcalls.send(upcall) {
                pass.drop_one(ports, DropReason::ControllerBusy, &packet);
            }
        });
        finished.unwrap_or_else(|reason| pass.count_drops(ports, reason, 1));
    }
}

pub(super) fn punt(
    ports: &Ports,
    handler: &dyn PuntHandler,
    cause: PuntCause,
    batch: &mut Batch,
    pass: Pass,
) {
    for packet in batch.drain() {
        handler.punt(packet.data(), cause).unwrap_or_else(|why| pass.drop_one(ports, why, &packet));
    }
}

/// Queues the packets until their next hop answers, and drops those that find the queue full.
#[cold]
pub(super) fn await_neighbour(
    ports: &Ports,
    queue: &UnresolvedQueue,
    wait: &AwaitNeighbour,
    batch: &mut Batch,
    pass: Pass,
    now: Millis,
) {
    batch.retain(|packet| {
        let waiting =
            HeldPacket { frame: packet.data().to_vec(), port: pass.in_port, mark: wait.mark };
        !queue.hold(&wait.neighbour, wait.source, waiting, now)
    });
    pass.drop_all(ports, DropReason::NoNeighbour, batch);
}

pub(super) fn police(ports: &Ports, meter: &Meter, batch: &mut Batch, pass: Pass, now: Millis) {
    let (before, is_monitored) = (batch.len(), ports.monitor.wants_drops(pass.in_port));
    meter.police(batch, now, |packet| {
        if is_monitored {
            pass.record_drop(ports, DropReason::Meter, packet);
        }
    });
    pass.count_drops(ports, DropReason::Meter, before - batch.len());
}

/// The length of a frame without padding, or of the longest segment or fragment that it will be cut into.
pub(super) fn length_on_wire(packet: &Packet, pass: Pass) -> usize {
    let whole = packet::layers::unpadded_len(packet.data());
    if let Some(datagram) = pass.datagram {
        return datagram.longest_frame(packet.data()).unwrap_or(whole);
    }
    let Some(Offload { start, gso: Some(gso), .. }) = packet.offload() else { return whole };
    let start = usize::from(start);
    let is_udp = !matches!(gso.kind, GsoKind::TcpV4 | GsoKind::TcpV6);
    let header = packet.data().get(start + 12).filter(|_| !is_udp).map_or(8, |byte| byte >> 4 << 2);
    whole.min(start + usize::from(header) + usize::from(gso.size))
}
