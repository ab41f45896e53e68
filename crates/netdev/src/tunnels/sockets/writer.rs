//! Hands tunnelled packets to the host's stack.

use std::io;
use std::sync::Arc;

use packet::layout::{ETH_HEADER, protocol, read16};
use packet::{Batch, DropReason};
use tunnel::IpHeader;
use tunnel::SendOptions;

use super::UDP_HEADER;
use super::senders::{Datagram, Options, Senders};
use crate::linux::drop_reason;
use crate::tunnels::unspecified;
use crate::{Sent, Transmitter};

pub(super) struct Writer {
    pub senders: Arc<Senders>,
    pub queue: usize,
}

impl Writer {
    fn write(&self, frame: &[u8]) -> Option<io::Result<()>> {
        let (mut ip, _, body) = IpHeader::read(frame)?;
        let (body, ipv6) = (&frame[body], ip.destination.is_ipv6());
        let SendOptions { mark, has_source } = SendOptions::decode(*frame.first_chunk()?);
        if !has_source {
            ip.source = unspecified(ipv6);
        }
        let flow_label = u32::from_be_bytes(*frame[ETH_HEADER..].first_chunk()?) & 0xf_ffff;
        let options = Options { mark, dont_fragment: ip.dont_fragment, omits_checksum: false };
        let mut datagram = Datagram { ip, flow_label, port: 0, options, payload: body };
        if ip.protocol != protocol::UDP {
            return Some(self.senders.send(self.queue, &datagram));
        }
        (datagram.port, datagram.payload) = (read16(body, 2)?, body.get(UDP_HEADER..)?);
        datagram.options.omits_checksum = read16(body, 6)? == 0;
        // The source port is a hash of the inner flow.
        Some(self.senders.send(read16(body, 0)?.into(), &datagram))
    }
}

fn reason(error: &io::Error) -> DropReason {
    match error.raw_os_error() {
        // The last two stand for `prohibit` and `blackhole`.
        Some(libc::ENETUNREACH | libc::EHOSTUNREACH | libc::EACCES | libc::EINVAL) => {
            DropReason::NoRoute
        }
        Some(libc::EPERM) => DropReason::HostPolicy,
        _ => drop_reason(error),
    }
}

impl Transmitter for Writer {
    fn send(&mut self, batch: &mut Batch) -> Sent {
        let mut sent = Sent::default();
        for packet in batch.iter() {
            match self.write(packet.data()) {
                Some(Ok(())) => sent.count(packet.len()),
                Some(Err(error)) => sent.drops.add(reason(&error), 1),
                None => sent.drops.add(DropReason::BadTunnel, 1),
            }
        }
        batch.clear();
        sent
    }
}
