//! Takes tunnelled packets from the host's stack, a batch with each system call.
//!
//! The sockets do without `UDP_GRO`. With it Linux reports a train of outer datagrams, and one outer
//! datagram that holds an oversized UDP frame from a local tunnel device, in the same way. To take
//! the second for the first would let an inner payload pose as a tunnel header.

use std::cell::RefCell;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use arrayvec::ArrayVec;
use flow::Narrow;
use packet::{BATCH, Batch, DropReason, Drops, Packet};
use tunnel::{IpHeader, Listener, Protocol, SegmentRun};

use super::UDP_HEADER;
use crate::Receiver;
use crate::linux::datagrams::{Inbox, Received};

thread_local! {
    /// One serves all sockets of a thread, since nothing stays in it between two calls.
    static INBOX: RefCell<Inbox> = RefCell::default();
}

pub(super) struct Reader {
    socket: Arc<OwnedFd>,
    ipv6: bool,
    listener: Listener,
    headers: Vec<u8>,
    /// How many datagrams the kernel has dropped for want of room. At first, that is unknown of
    /// a socket that has been read before.
    overruns: Option<u32>,
}

/// What the kernel says of the outer headers that it took off.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Origin {
    ip: IpHeader,
    source_port: u16,
}

impl Reader {
    pub fn new(socket: Arc<OwnedFd>, ipv6: bool, listener: Listener, was_read: bool) -> Self {
        Self { socket, ipv6, listener, headers: Vec::new(), overruns: (!was_read).then_some(0) }
    }

    /// A datagram's origin, and its bytes from the tunnel header on.
    fn parse<'a>(
        &mut self,
        datagram: &Received<'a>,
        drops: &mut Drops,
    ) -> Option<(Origin, &'a [u8])> {
        let from = datagram.sender()?;
        let (source, protocol) = (from.ip(), self.listener.ip_protocol());
        let mut ip = IpHeader {
            source,
            destination: source,
            protocol,
            tos: 0,
            ttl: 0,
            dont_fragment: false,
        };
        for (level, kind, value) in datagram.controls() {
            let number = || value.first_chunk().copied().map(u32::from_ne_bytes);
            match (level, kind) {
                // An `in_pktinfo` ends with the destination, and an `in6_pktinfo` starts with it.
                (libc::SOL_IP, libc::IP_PKTINFO) => {
                    ip.destination = (*value.last_chunk::<4>()?).into()
                }
                (libc::SOL_IPV6, libc::IPV6_PKTINFO) => {
                    ip.destination = (*value.first_chunk::<16>()?).into();
                }
                (libc::SOL_IP, libc::IP_TOS) => ip.tos = *value.first()?,
                (libc::SOL_IPV6, libc::IPV6_TCLASS) => ip.tos = number()?.low::<u8>(),
                (libc::SOL_IP, libc::IP_TTL) | (libc::SOL_IPV6, libc::IPV6_HOPLIMIT) => {
                    ip.ttl = number()?.low::<u8>();
                }
                (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => {
                    let total = number()?;
                    let known = self.overruns.replace(total).unwrap_or(total);
                    drops.add(DropReason::RxQueueFull, total.wrapping_sub(known));
                }
                _ => {}
            }
        }
        self.overruns.get_or_insert(0);
        // Only a raw IPv4 socket leaves the IP header on.
        let has_ip_header = self.listener.protocol == Protocol::Gre && !self.ipv6;
        let start = if has_ip_header { 4 * usize::from(datagram.data.first()? & 0xf) } else { 0 };
        Some((Origin { ip, source_port: from.port() }, datagram.data.get(start..)?))
    }

    /// Makes up the outer headers for a message of `len` bytes.
    fn outer_headers(&mut self, origin: Origin, len: usize) -> &[u8] {
        let is_udp = self.listener.port != 0;
        let len = (len + if is_udp { UDP_HEADER } else { 0 }).narrow::<u16>();
        self.headers.clear();
        origin.ip.write(&mut self.headers, [[0; 6]; 2], len);
        if is_udp {
            tunnel::write_udp(&mut self.headers, origin.source_port, self.listener.port, len);
        }
        &self.headers
    }

    /// Makes a packet of the first message, and of those that it can be merged with. Says how many.
    fn take_packet(
        &mut self,
        origin: Origin,
        messages: &[&[u8]],
    ) -> (Result<Packet, DropReason>, usize) {
        if let Some(run) = SegmentRun::find(self.listener.protocol, messages) {
            return (run.merge(self.outer_headers(origin, run.merged_len())), run.segments());
        }
        let (outer, message) = (self.outer_headers(origin, messages[0].len()), messages[0]);
        let packet = Packet::with_len(outer.len() + message.len()).map(|mut packet| {
            packet.data_mut()[..outer.len()].copy_from_slice(outer);
            packet.data_mut()[outer.len()..].copy_from_slice(message);
            packet
        });
        (packet, 1)
    }

    fn read(&mut self, inbox: &mut Inbox, batch: &mut Batch) -> Drops {
        let (mut drops, socket) = (Drops::default(), Arc::clone(&self.socket));
        let (mut origins, mut messages) =
            (ArrayVec::<_, BATCH>::new(), ArrayVec::<_, BATCH>::new());
        for datagram in inbox.receive(&socket, batch.room()) {
            match self.parse(&datagram, &mut drops) {
                Some((origin, message)) => {
                    origins.push(origin);
                    messages.push(message);
                }
                None => drops.add(DropReason::DeviceError, 1),
            }
        }
        let mut next = 0;
        for alike in origins.chunk_by(Origin::eq) {
            let end = next + alike.len();
            while next < end {
                let (packet, count) = self.take_packet(alike[0], &messages[next..end]);
                match packet {
                    Ok(packet) => batch.push(packet),
                    Err(reason) => drops.add(reason, count.narrow::<u32>()),
                }
                next += count;
            }
        }
        drops
    }
}

impl Receiver for Reader {
    fn receive(&mut self, batch: &mut Batch) -> Drops {
        INBOX.with_borrow_mut(|inbox| self.read(inbox, batch))
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }

    fn polls_by_syscall(&self) -> bool {
        true
    }
}
