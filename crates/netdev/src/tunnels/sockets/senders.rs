//! The sockets through which tunnels send.
//!
//! A UDP tunnel needs real UDP sockets. Linux looks up the route and the IPsec policy of a raw
//! socket's packet without its ports, so a rule or a policy that names one would be passed by. A
//! socket has only one source port, so flows are spread over many sockets.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsRawFd, OwnedFd};

use flow::Narrow;
use nix::sys::socket::{self, ControlMessage, MsgFlags, SockaddrStorage};
use packet::layout::protocol;
use parking_lot::{Mutex, RwLock};
use tunnel::{IpHeader, SourcePorts};

use super::BUFFER_SIZE;
use crate::linux::sockopt;
use crate::tunnels::{open_socket, unspecified};

/// For each address family. GRE has no ports, and needs several only for the sake of threads.
const UDP_SOCKETS: u16 = 64;
const GRE_SOCKETS: u16 = 4;

/// All threads share them, so that a flow keeps its source port when its queue moves.
pub struct Senders {
    protocol: u8,
    /// For IPv4, and for IPv6.
    pools: [RwLock<Pool>; 2],
}

#[derive(Default)]
struct Pool {
    sockets: Vec<Mutex<Socket>>,
    /// What the sockets were opened for. None if some are missing.
    range: Option<SourcePorts>,
}

struct Socket {
    fd: OwnedFd,
    port: u16,
    /// As they were last set.
    options: Options,
}

/// What Linux takes only as options of a socket, and not with each packet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Options {
    pub mark: u32,
    pub dont_fragment: bool,
    pub omits_checksum: bool,
}

/// An outer packet, taken apart.
pub(super) struct Datagram<'a> {
    /// An unspecified source lets the route choose.
    pub ip: IpHeader,
    pub flow_label: u32,
    pub port: u16,
    pub options: Options,
    pub payload: &'a [u8],
}

impl Senders {
    /// It has no sockets until it is [opened](Self::open).
    pub fn new(protocol: u8) -> Self {
        Self { protocol, pools: Default::default() }
    }

    /// Opens the sockets, unless they are open for this range of source ports. After a failure
    /// the earlier ones stay.
    pub fn open(&self, range: SourcePorts) -> io::Result<()> {
        for (pool, ipv6) in self.pools.iter().zip([false, true]) {
            if pool.read().range == Some(range) {
                continue;
            }
            let sockets = match self.open_pool(ipv6, range) {
                Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => Vec::new(),
                result => result?,
            };
            let _old = std::mem::replace(&mut *pool.write(), Pool { sockets, range: Some(range) });
        }
        Ok(())
    }

    fn open_pool(&self, ipv6: bool, range: SourcePorts) -> io::Result<Vec<Mutex<Socket>>> {
        let span = u32::from(range.max - range.min) + 1;
        let count = if self.protocol == protocol::UDP {
            span.min(UDP_SOCKETS.into())
        } else {
            GRE_SOCKETS.into()
        };
        // By default the kernel chooses, since it knows which ports are reserved.
        let is_default = range == SourcePorts::default();
        let port = |index: u32| {
            if is_default { 0 } else { range.min + (index * span / count).narrow::<u16>() }
        };
        (0..count)
            .map(|index| Socket::open(ipv6, self.protocol, port(index)).map(Mutex::new))
            .collect()
    }

    /// Closes any socket that has this UDP port, so that a tunnel can listen there.
    pub(super) fn vacate(&self, port: u16) {
        for pool in &self.pools {
            if pool.read().sockets.iter().any(|socket| socket.lock().port == port) {
                let mut pool = pool.write();
                pool.sockets.retain(|socket| socket.lock().port != port);
                pool.range = None;
            }
        }
    }

    /// The same `choice` leads to the same socket.
    pub(super) fn send(&self, choice: usize, datagram: &Datagram) -> io::Result<()> {
        let pool = self.pools[usize::from(datagram.ip.destination.is_ipv6())].read();
        let index = choice.checked_rem(pool.sockets.len());
        let index = index.ok_or_else(|| io::Error::from_raw_os_error(libc::ENETDOWN))?;
        pool.sockets[index].lock().send(datagram)
    }
}

impl Socket {
    /// Takes any UDP port if `wanted` is zero or in use.
    fn open(ipv6: bool, protocol: u8, wanted: u16) -> io::Result<Self> {
        let fd = open_socket(ipv6, protocol)?;
        // Nothing is ever read from it.
        sockopt::RCVBUF.set(&fd, 0)?;
        sockopt::grow_send_buffer(&fd, BUFFER_SIZE)?;
        match ipv6 {
            true => sockopt::IPV6_FLOWINFO_SEND.set(&fd, 1)?,
            false => sockopt::IP_MTU_DISCOVER.set(&fd, libc::IP_PMTUDISC_DONT)?,
        }
        let mut port = 0;
        if protocol == protocol::UDP {
            let bind = |port| {
                socket::bind(
                    fd.as_raw_fd(),
                    &SockaddrStorage::from(SocketAddr::new(unspecified(ipv6), port)),
                )
            };
            // The daemon that this one takes over from has the same ports.
            socket::setsockopt(&fd, socket::sockopt::ReuseAddr, &(wanted != 0))?;
            bind(wanted).or_else(|_| bind(0))?;
            let bound = socket::getsockname::<SockaddrStorage>(fd.as_raw_fd())?;
            port = super::socket_address(&bound).map_or(0, |bound| bound.port());
        }
        let options = Options { mark: 0, dont_fragment: false, omits_checksum: false };
        Ok(Self { fd, port, options })
    }

    fn set(&mut self, wanted: Options) -> io::Result<()> {
        let Self { fd, options, .. } = self;
        if options.mark != wanted.mark {
            sockopt::MARK.set(&*fd, wanted.mark)?;
            options.mark = wanted.mark;
        }
        if options.dont_fragment != wanted.dont_fragment {
            // In this mode a packet that is too long all the same is fragmented, and not lost.
            let mode =
                if wanted.dont_fragment { libc::IP_PMTUDISC_WANT } else { libc::IP_PMTUDISC_DONT };
            sockopt::IP_MTU_DISCOVER.set(&*fd, mode)?;
            options.dont_fragment = wanted.dont_fragment;
        }
        if options.omits_checksum != wanted.omits_checksum {
            sockopt::NO_CHECK.set(&*fd, i32::from(wanted.omits_checksum))?;
            options.omits_checksum = wanted.omits_checksum;
        }
        Ok(())
    }

    fn send(&mut self, datagram: &Datagram) -> io::Result<()> {
        self.set(datagram.options)?;
        let Datagram { ip, flow_label, port, payload, .. } = *datagram;
        let send = |to: SocketAddr, facts: &[ControlMessage]| {
            let (to, parts) = (SockaddrStorage::from(to), [IoSlice::new(payload)]);
            socket::sendmsg(self.fd.as_raw_fd(), &parts, facts, MsgFlags::empty(), Some(&to))
        };
        let (class, ttl) = (ip.tos.into(), ip.ttl.into());
        match (ip.source, ip.destination) {
            (IpAddr::V4(source), to @ IpAddr::V4(_)) => {
                let [ipi_spec_dst, ipi_addr] =
                    [source.to_bits().to_be(), 0].map(|s_addr| libc::in_addr { s_addr });
                let info = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr };
                let facts = [
                    ControlMessage::Ipv4PacketInfo(&info),
                    ControlMessage::Ipv4Tos(&ip.tos),
                    ControlMessage::Ipv4Ttl(&ttl),
                ];
                send(SocketAddr::new(to, port), &facts)?
            }
            (IpAddr::V6(source), IpAddr::V6(to)) => {
                let ipi6_addr = libc::in6_addr { s6_addr: source.octets() };
                let info = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: 0 };
                let facts = [
                    ControlMessage::Ipv6PacketInfo(&info),
                    ControlMessage::Ipv6TClass(&class),
                    ControlMessage::Ipv6HopLimit(&ttl),
                ];
                let labelled =
                    |label: u32| send(SocketAddrV6::new(to, port, label.to_be(), 0).into(), &facts);
                // While any program leases a label, Linux allows no others. It then chooses its own.
                match labelled(flow_label) {
                    Err(nix::Error::EINVAL) => labelled(0)?,
                    result => result?,
                }
            }
            _ => return Err(io::ErrorKind::InvalidData.into()),
        };
        Ok(())
    }
}
