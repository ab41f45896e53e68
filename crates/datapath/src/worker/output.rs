//! The steps that take packets out of the datapath: to wires, to controllers and to protocols.

use std::sync::Arc;

use packet::{Batch, DropReason, GsoKind, Offload, Packet};

use super::forward::{Forwarder, Pass};
use crate::program::Egress;
use crate::{Port, Sink, Translate, Upcall};

/// Each of these leaves `batch` empty.
impl<T: Translate> Forwarder<T> {
    #[inline(always)]
    pub(super) fn send_to_port(&mut self, port: Port, batch: &mut Batch, pass: Pass) {
        self.on_wire(batch, pass, |this, batch| this.ports.push_all(port, batch));
    }

    #[inline]
    pub(super) fn output(&mut self, to: &Egress, batch: &mut Batch, pass: Pass) {
        self.on_wire(batch, pass, |this, batch| match *to {
            Egress::Port { port, queue } => this.ports.enqueue(port, queue, batch),
            Egress::Truncated { port, queue, len } => this.truncate(port, queue, len, batch, pass),
            Egress::Bond { ref balancer, queue, len } => {
                this.balance(balancer, queue, len, batch, pass);
            }
            Egress::Hosted(ref hosted) => this.send_hosted(hosted, batch, pass),
        });
    }

    /// Passes `send` the packets, or the fragments if it is a datagram that was reassembled.
    #[inline(always)]
    pub(super) fn on_wire(
        &mut self,
        batch: &mut Batch,
        pass: Pass,
        send: impl Fn(&mut Self, &mut Batch),
    ) {
        match pass.datagram {
            None => send(self, batch),
            Some(_) => self.send_fragments(batch, pass, &send),
        }
    }

    #[cold]
    fn send_fragments(
        &mut self,
        batch: &mut Batch,
        pass: Pass,
        send: &dyn Fn(&mut Self, &mut Batch),
    ) {
        let Some((whole, datagram)) = batch.pop().zip(pass.datagram) else { return };
        let cut = whole.refragment(datagram, |fragment| {
            if batch.is_full() {
                self.ports.make_room_for(batch);
                send(self, batch);
            }
            batch.push(fragment);
        });
        cut.unwrap_or_else(|reason| self.lose(pass, reason, &whole));
        if !batch.is_empty() {
            self.ports.make_room_for(batch);
            send(self, batch);
        }
    }

    /// Controllers get frames segmented, and with whole checksums. A reassembled datagram stays whole.
    pub(super) fn upcall(&self, cookie: &Arc<[u8]>, batch: &mut Batch, pass: Pass) {
        for packet in batch.drain() {
            let finished = packet.finish(|packet| match self.upcalls.try_reserve() {
                Ok(permit) => {
                    let (frame, cookie) = (packet.data().to_vec(), cookie.clone());
                    permit.send(Upcall { frame, cookie, port: pass.in_port })
                }
                Err(_) => self.lose(pass, DropReason::ControllerBusy, &packet),
            });
            finished.unwrap_or_else(|reason| self.count_drops(pass, reason, 1));
        }
    }

    pub(super) fn deliver(&self, sink: &Sink, batch: &mut Batch, pass: Pass) {
        for packet in batch.drain() {
            sink.0.consume(packet.data()).unwrap_or_else(|why| self.lose(pass, why, &packet));
        }
    }

    /// What is cut off could no longer be summed or segmented, so that comes first.
    pub(super) fn truncate(
        &mut self,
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
                    self.ports.enqueue(port, queue, &mut cut);
                }
                packet.truncate(len as usize);
                cut.push(packet);
            });
            finished.unwrap_or_else(|reason| self.count_drops(pass, reason, 1));
        }
        if !cut.is_empty() {
            self.ports.enqueue(port, queue, &mut cut);
        }
    }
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
