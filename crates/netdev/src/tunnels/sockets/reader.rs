//! Takes tunnelled packets from the host's stack.

use std::io::IoSliceMut;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use flow::Narrow;
use nix::sys::socket::{self, ControlMessageOwned, MsgFlags, SockaddrStorage};
use packet::{Batch, DropReason, Drops, Packet};
use tunnel::{IpHeader, Listener, Protocol};

use super::{UDP_HEADER, socket_address};
use crate::Receiver;

pub(super) struct Reader {
    socket: Arc<OwnedFd>,
    ipv6: bool,
    listener: Listener,
    datagram: Vec<u8>,
    control: Vec<u8>,
    headers: Vec<u8>,
    /// How many datagrams the kernel has dropped for want of room. At first, that is unknown of
    /// a socket that has been read before.
    overruns: Option<u32>,
}

impl Reader {
    pub fn new(socket: Arc<OwnedFd>, ipv6: bool, listener: Listener, was_read: bool) -> Self {
        Self {
            socket,
            ipv6,
            listener,
            datagram: vec![0; u16::MAX.into()],
            control: nix::cmsg_space!(libc::in6_pktinfo, i32, i32, u32),
            headers: Vec::new(),
            overruns: (!was_read).then_some(0),
        }
    }

    /// Reads a datagram and makes up the headers that the kernel took off. Returns its place.
    fn read(&mut self, drops: &mut Drops) -> Option<std::ops::Range<usize>> {
        let parts = &mut [IoSliceMut::new(&mut self.datagram)];
        let message = socket::recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            parts,
            Some(&mut self.control),
            MsgFlags::empty(),
        );
        let (message, is_gre) = (message.ok()?, self.listener.protocol == Protocol::Gre);
        let from = socket_address(&message.address?)?;
        let (source, protocol) = (from.ip(), self.listener.ip_protocol());
        let mut ip = IpHeader {
            source,
            destination: source,
            protocol,
            tos: 0,
            ttl: 0,
            dont_fragment: false,
        };
        for fact in message.cmsgs().ok()? {
            match fact {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    ip.destination = info.ipi_addr.s_addr.to_ne_bytes().into()
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    ip.destination = info.ipi6_addr.s6_addr.into()
                }
                ControlMessageOwned::Ipv4Tos(tos) => ip.tos = tos,
                ControlMessageOwned::Ipv6TClass(class) => ip.tos = class.narrow::<u8>(),
                ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl) => {
                    ip.ttl = ttl.narrow::<u8>()
                }
                ControlMessageOwned::RxqOvfl(total) => {
                    let known = self.overruns.replace(total).unwrap_or(total);
                    drops.add(DropReason::RxQueueFull, total.wrapping_sub(known));
                }
                _ => {}
            }
        }
        self.overruns.get_or_insert(0);
        let end = message.bytes;
        // Only a raw IPv4 socket leaves the IP header on.
        let start =
            if is_gre && !self.ipv6 { end.min(4 * usize::from(self.datagram[0] & 0xf)) } else { 0 };
        let len = (end - start + if is_gre { 0 } else { UDP_HEADER }).narrow::<u16>();
        self.headers.clear();
        ip.write(&mut self.headers, [[0; 6]; 2], len);
        if !is_gre {
            tunnel::write_udp(&mut self.headers, from.port(), self.listener.port, len);
        }
        Some(start..end)
    }
}

impl Receiver for Reader {
    fn receive(&mut self, batch: &mut Batch) -> Drops {
        let mut drops = Drops::default();
        for _ in 0..batch.room() {
            let Some(place) = self.read(&mut drops) else { break };
            match Packet::with_len(self.headers.len() + place.len()) {
                Ok(mut packet) => {
                    let (headers, payload) = packet.data_mut().split_at_mut(self.headers.len());
                    headers.copy_from_slice(&self.headers);
                    payload.copy_from_slice(&self.datagram[place]);
                    batch.push(packet);
                }
                Err(reason) => drops.add(reason, 1),
            }
        }
        drops
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }

    fn polls_by_syscall(&self) -> bool {
        true
    }
}
