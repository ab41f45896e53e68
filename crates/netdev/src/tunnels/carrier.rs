//! Carries tunnelled packets over the host's own stack.
//!
//! To the datapath it is a port whose frames have their outer headers. The Ethernet header is a
//! stand-in, and on the way out its first four bytes are the packet's mark.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use handover::estate::{self, Asset};
use nix::sys::socket::{
    self, AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType,
    SockaddrStorage,
};
use packet::layout::protocol;
use packet::{Batch, DropReason, Drops, Packet};
use tunnel::{GRE, IpHeader, Listener, Protocol};

use crate::linux::{drop_reason, sys};
use crate::{Error, Link, Netdev, Receiver, Sent, Setting, Transmitter};

const BUFFER_SIZE: i32 = 4 << 20;
const UDP_HEADER: usize = 8;
const UDP_NO_CHECK6_RX: i32 = 102;

pub struct Carrier {
    name: String,
    kind: &'static str,
    listener: Listener,
    /// One for each address family that can be heard, with whether that is IPv6.
    sockets: Vec<(Arc<OwnedFd>, bool)>,
    /// Why one cannot.
    pub failure: Option<Error>,
    assets: Vec<Asset>,
    is_inherited: bool,
}

fn family(ipv6: bool) -> AddressFamily {
    if ipv6 { AddressFamily::Inet6 } else { AddressFamily::Inet }
}

fn listen(listener: Listener, ipv6: bool) -> io::Result<OwnedFd> {
    let is_gre = listener.protocol == Protocol::Gre;
    let fd = match is_gre {
        true => sys::raw_socket(family(ipv6) as i32, GRE.into())?,
        false => socket::socket(
            family(ipv6),
            SockType::Datagram,
            SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC,
            None,
        )?,
    };
    let (level, wanted) = match ipv6 {
        true => (
            libc::SOL_IPV6,
            [libc::IPV6_RECVPKTINFO, libc::IPV6_RECVTCLASS, libc::IPV6_RECVHOPLIMIT],
        ),
        false => (libc::SOL_IP, [libc::IP_PKTINFO, libc::IP_RECVTOS, libc::IP_RECVTTL]),
    };
    wanted.into_iter().try_for_each(|option| sys::set_option(&fd, level, option, &1))?;
    sys::set_option(&fd, libc::SOL_SOCKET, libc::SO_RXQ_OVFL, &1)?;
    sys::grow_buffer(&fd, libc::SO_RCVBUFFORCE, libc::SO_RCVBUF, BUFFER_SIZE)?;
    if !is_gre {
        if ipv6 {
            sys::set_option(&fd, libc::SOL_IPV6, libc::IPV6_V6ONLY, &1)?;
            sys::set_option(&fd, libc::SOL_UDP, UDP_NO_CHECK6_RX, &1)?;
        }
        let any: IpAddr =
            if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        socket::bind(fd.as_raw_fd(), &SockaddrStorage::from(SocketAddr::new(any, listener.port)))?;
    }
    Ok(fd)
}

impl Carrier {
    /// Unless it `listens` it opens no socket until it is given something to send.
    pub fn new(name: String, kind: &'static str, listener: Listener, listens: bool) -> Self {
        let (sockets, assets) = Default::default();
        let mut carrier =
            Self { name, kind, listener, sockets, failure: None, assets, is_inherited: false };
        for ipv6 in [false, true].into_iter().filter(|_| listens) {
            let asset = format!("carrier/{}/ipv{}", listener.port, if ipv6 { 6 } else { 4 });
            let inherited = estate::claim_asset(&asset);
            carrier.is_inherited |= inherited.is_some();
            match inherited.map_or_else(|| listen(listener, ipv6), Ok).map(Arc::new) {
                Ok(fd) => {
                    carrier.assets.push(Asset::shared(asset, Arc::clone(&fd)));
                    carrier.sockets.push((fd, ipv6));
                }
                Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => {}
                Err(error) => carrier.failure = Some(error.into()),
            }
        }
        carrier
    }
}

impl Netdev for Carrier {
    fn name(&self) -> &str {
        &self.name
    }

    fn kind(&self) -> &'static str {
        self.kind
    }

    fn link(&self) -> Link {
        Link::in_memory([0; 6])
    }

    fn set(&self, _: Setting) -> Result<(), Error> {
        Err(Error::new("the host's stack has no link"))
    }

    fn rx_queues(&self) -> usize {
        self.sockets.len()
    }

    fn receiver(&self, queue: usize) -> Box<dyn Receiver> {
        let (socket, ipv6) = self.sockets[queue].clone();
        let control = nix::cmsg_space!(libc::in6_pktinfo, i32, i32, u32);
        let (datagram, listener) = (vec![0; u16::MAX.into()], self.listener);
        Box::new(Reader {
            socket,
            ipv6,
            listener,
            datagram,
            control,
            headers: Vec::new(),
            overruns: (!self.is_inherited).then_some(0),
        })
    }

    fn transmitter(&self, _: usize) -> Box<dyn Transmitter> {
        Box::new(Writer::default())
    }
}

struct Reader {
    socket: Arc<OwnedFd>,
    ipv6: bool,
    listener: Listener,
    datagram: Vec<u8>,
    control: Vec<u8>,
    headers: Vec<u8>,
    /// How many datagrams the kernel has dropped for want of room. At first, that is unknown of
    /// an inherited socket.
    overruns: Option<u32>,
}

impl Reader {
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
        let from = message.address?;
        let from = (from.as_sockaddr_in().map(|from| SocketAddr::from(*from)))
            .or(from.as_sockaddr_in6().map(|from| SocketAddr::from(*from)))?;
        let (source, protocol) = (from.ip(), if is_gre { GRE } else { protocol::UDP });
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
                ControlMessageOwned::Ipv6TClass(class) => ip.tos = class as u8,
                ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl) => {
                    ip.ttl = ttl as u8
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
        let len = (end - start + if is_gre { 0 } else { UDP_HEADER }) as u16;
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

/// Raw sockets let each flow have its own UDP source port, and leave fragmenting to the kernel.
#[derive(Default)]
struct Writer {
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
