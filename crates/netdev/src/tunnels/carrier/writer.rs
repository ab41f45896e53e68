//! Hands tunnelled packets to the host's stack.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{self, ControlMessage, MsgFlags, SockaddrStorage};
use packet::{Batch, DropReason};
use tunnel::IpHeader;

use super::{BUFFER_SIZE, family};
use crate::linux::{drop_reason, sys};
use crate::{Sent, Transmitter};

/// Raw sockets let each flow have its own UDP source port, and leave fragmenting to the kernel.
#[derive(Default)]
pub(super) struct Writer {
    /// For IPv4 without and with the DF bit, and for IPv6. Each with the mark that it is set to.
    sockets: [Option<(OwnedFd, u32)>; 3],
}

fn open_raw(ip: &IpHeader) -> io::Result<OwnedFd> {
    let fd = sys::raw_socket(family(ip.destination.is_ipv6()) as i32, ip.protocol.into())?;
    // It hears all packets of its protocol, but stops taking copies once this is full.
    sys::set_option(&fd, libc::SOL_SOCKET, libc::SO_RCVBUF, &0)?;
    sys::grow_buffer(&fd, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, BUFFER_SIZE)?;
    if ip.destination.is_ipv4() {
        let discovery =
            if ip.dont_fragment { libc::IP_PMTUDISC_WANT } else { libc::IP_PMTUDISC_DONT };
        sys::set_option(&fd, libc::SOL_IP, libc::IP_MTU_DISCOVER, &discovery)?;
    }
    Ok(fd)
}

impl Writer {
    fn write(&mut self, frame: &[u8]) -> io::Result<()> {
        let (ip, _, payload) = IpHeader::read(frame).ok_or(io::ErrorKind::InvalidData)?;
        let slot =
            &mut self.sockets[if ip.destination.is_ipv6() { 2 } else { ip.dont_fragment.into() }];
        let (fd, marked) = match slot {
            Some(socket) => socket,
            None => slot.insert((open_raw(&ip)?, 0)),
        };
        let mark = frame.first_chunk().map_or(0, |mark| u32::from_be_bytes(*mark));
        if mark != *marked {
            sys::set_option(&*fd, libc::SOL_SOCKET, libc::SO_MARK, &mark)?;
            *marked = mark;
        }
        let (to, parts) = (
            SockaddrStorage::from(SocketAddr::new(ip.destination, 0)),
            [IoSlice::new(&frame[payload])],
        );
        let send = |facts: &[ControlMessage]| {
            socket::sendmsg(fd.as_raw_fd(), &parts, facts, MsgFlags::empty(), Some(&to))
        };
        let (class, ttl) = (ip.tos.into(), ip.ttl.into());
        match ip.source {
            IpAddr::V4(source) => {
                let [ipi_spec_dst, ipi_addr] =
                    [source.to_bits().to_be(), 0].map(|s_addr| libc::in_addr { s_addr });
                let info = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr };
                send(&[
                    ControlMessage::Ipv4PacketInfo(&info),
                    ControlMessage::Ipv4Tos(&ip.tos),
                    ControlMessage::Ipv4Ttl(&ttl),
                ])?
            }
            IpAddr::V6(source) => {
                let info = libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr { s6_addr: source.octets() },
                    ipi6_ifindex: 0,
                };
                send(&[
                    ControlMessage::Ipv6PacketInfo(&info),
                    ControlMessage::Ipv6TClass(&class),
                    ControlMessage::Ipv6HopLimit(&ttl),
                ])?
            }
        };
        Ok(())
    }
}

impl Transmitter for Writer {
    fn send(&mut self, batch: &mut Batch) -> Sent {
        let mut sent = Sent::default();
        for packet in batch.iter() {
            match self.write(packet.data()) {
                Ok(()) => sent.count(packet.len()),
                Err(error) => match error.raw_os_error() {
                    Some(libc::ENETUNREACH | libc::EHOSTUNREACH) => {
                        sent.drops.add(DropReason::NoRoute, 1)
                    }
                    _ => sent.drops.add(drop_reason(&error), 1),
                },
            }
        }
        batch.clear();
        sent
    }
}
