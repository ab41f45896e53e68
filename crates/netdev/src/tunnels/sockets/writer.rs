//! Hands tunnelled packets to the host's stack.

use std::io::IoSlice;
use std::sync::Arc;

use arrayvec::ArrayVec;
use flow::Narrow;
use packet::layout::{ETH_HEADER, protocol, read16};
use packet::{BATCH, Batch, DropReason};
use tunnel::{IpHeader, SRV6, SendOptions};

use super::UDP_HEADER;
use super::sender::Envelope;
use super::senders::Senders;
use crate::tunnels::unspecified;
use crate::{Sent, Transmitter};

pub(super) struct Writer {
    pub senders: Arc<Senders>,
    pub queue: usize,
}

impl Writer {
    /// Takes an outer packet apart. The number chooses its socket.
    fn parse<'a>(&self, frame: &'a [u8]) -> Option<(usize, Envelope, &'a [u8])> {
        let (mut ip, addresses, mut body) = IpHeader::read(frame)?;
        if self.senders.protocol == SRV6 {
            // The socket sends the routing header as the start of its payload.
            (ip.protocol, body.start) = (SRV6, addresses.end);
        }
        let (body, ipv6) = (&frame[body], ip.destination.is_ipv6());
        let SendOptions { mark, has_source } = SendOptions::decode(*frame.first_chunk()?);
        if !has_source {
            ip.source = unspecified(ipv6);
        }
        let first_word = u32::from_be_bytes(*frame[ETH_HEADER..].first_chunk()?);
        let flow_label = if ipv6 { first_word & 0xf_ffff } else { 0 };
        let mut envelope = Envelope { ip, flow_label, port: 0, mark, omits_checksum: false };
        if ip.protocol != protocol::UDP {
            return Some((self.queue, envelope, body));
        }
        (envelope.port, envelope.omits_checksum) = (read16(body, 2)?, read16(body, 6)? == 0);
        // The source port is a hash of the inner flow.
        Some((read16(body, 0)?.into(), envelope, body.get(UDP_HEADER..)?))
    }

    /// Neighbours in the batch that differ only in their payloads go together.
    fn write(&self, batch: &Batch) -> Sent {
        let (mut sent, mut ways) = (Sent::default(), ArrayVec::<_, BATCH>::new());
        let (mut payloads, mut lens) = (ArrayVec::<_, BATCH>::new(), ArrayVec::<_, BATCH>::new());
        for packet in batch.iter() {
            let Some((choice, envelope, payload)) = self.parse(packet.data()) else {
                sent.drops.add(DropReason::BadTunnel, 1);
                continue;
            };
            ways.push((choice, envelope));
            payloads.push(IoSlice::new(payload));
            lens.push(packet.len());
        }
        let mut first = 0;
        for alike in ways.chunk_by(PartialEq::eq) {
            let ((choice, envelope), all) = (&alike[0], first..first + alike.len());
            let (payloads, lens) = (&payloads[all.clone()], &lens[all]);
            self.senders.send(*choice, envelope, payloads, &mut |some, outcome| match outcome {
                Ok(()) => lens[some].iter().for_each(|len| sent.count(*len)),
                Err(reason) => sent.drops.add(reason, some.len().narrow::<u32>()),
            });
            first += alike.len();
        }
        sent
    }
}

impl Transmitter for Writer {
    fn send(&mut self, batch: &mut Batch) -> Sent {
        let sent = self.write(batch);
        batch.clear();
        sent
    }
}
