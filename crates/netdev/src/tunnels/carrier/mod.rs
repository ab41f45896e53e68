//! Carries tunnelled packets over the host's own stack.
//!
//! To the datapath it is a port whose frames have their outer headers. The Ethernet header is a
//! stand-in, and on the way out its first four bytes are the packet's mark.

mod reader;
mod writer;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use handover::estate::{self, Asset};
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, SockaddrStorage};
use tunnel::{GRE, Listener, Protocol};

use crate::linux::sys;
use crate::{Error, Link, Netdev, Receiver, Setting, Transmitter};
use reader::Reader;
use writer::Writer;

const BUFFER_SIZE: i32 = 4 << 20;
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
        Box::new(Reader::new(socket, ipv6, self.listener, self.is_inherited))
    }

    fn transmitter(&self, _: usize) -> Box<dyn Transmitter> {
        Box::new(Writer::default())
    }
}
