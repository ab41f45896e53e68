//! Carries tunnelled packets over the host's own stack.
//!
//! To the datapath it is a port whose frames have their outer headers. The Ethernet header is a
//! stand-in, and on the way out its destination holds the [`SendOptions`](tunnel::SendOptions).

mod reader;
mod sender;
mod senders;
mod writer;

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use nix::sys::socket::{self, SockaddrStorage};
use parking_lot::Mutex;
use takeover::{Descriptors, Registration};
use tunnel::{Kind, Listener, Protocol, SourcePorts};

use super::{open_socket, unspecified};
use crate::error::Error;
use crate::linux::sockopt;
use crate::types::PortType;
use crate::{Link, Netdev, Receiver, Setting, Transmitter};
use reader::Reader;
pub use senders::Senders;
use writer::Writer;

const BUFFER_SIZE: i32 = 4 << 20;
const UDP_HEADER: usize = 8;

pub struct TunnelSockets {
    name: String,
    kind: Kind,
    listener: Listener,
    /// One for each address family that the host supports.
    sockets: Mutex<Vec<Listening>>,
    senders: Arc<Senders>,
    descriptors: Descriptors,
}

struct Listening {
    fd: Arc<OwnedFd>,
    ipv6: bool,
    /// Another daemon or an earlier receiver has read from it.
    was_read: bool,
    _registration: Registration,
}

fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|address| SocketAddr::from(*address));
    v4.or(address.as_sockaddr_in6().map(|address| SocketAddr::from(*address)))
}

fn listen(listener: Listener, ipv6: bool) -> io::Result<OwnedFd> {
    let fd = open_socket(ipv6, listener.ip_protocol())?;
    let wanted = match ipv6 {
        true => [sockopt::IPV6_RECVPKTINFO, sockopt::IPV6_RECVTCLASS, sockopt::IPV6_RECVHOPLIMIT],
        false => [sockopt::IP_PKTINFO, sockopt::IP_RECVTOS, sockopt::IP_RECVTTL],
    };
    wanted.into_iter().try_for_each(|option| option.set(&fd, 1))?;
    sockopt::RXQ_OVFL.set(&fd, 1)?;
    sockopt::grow_receive_buffer(&fd, BUFFER_SIZE)?;
    if listener.port != 0 {
        if ipv6 {
            sockopt::UDP_NO_CHECK6_RX.set(&fd, 1)?;
        }
        let place = SocketAddr::new(unspecified(ipv6), listener.port);
        socket::bind(fd.as_raw_fd(), &SockaddrStorage::from(place))?;
    }
    Ok(fd)
}

impl TunnelSockets {
    /// It neither receives nor sends until it is [opened](Self::open).
    pub fn new(
        name: String,
        kind: Kind,
        listener: Listener,
        senders: Arc<Senders>,
        descriptors: Descriptors,
    ) -> Self {
        Self { name, kind, listener, sockets: Mutex::default(), senders, descriptors }
    }

    pub fn senders(&self) -> &Arc<Senders> {
        &self.senders
    }

    /// Opens the sockets that are missing, as far as it can. That may add receive queues.
    pub fn open(&self, source_ports: SourcePorts) -> Result<(), Error> {
        let [v4, v6] = [false, true].map(|ipv6| self.listen(ipv6));
        let senders = self.senders.open(source_ports);
        v4.and(v6).map_err(|error| Error::from(error).during("cannot receive"))?;
        senders.map_err(|error| Error::from(error).during("cannot send"))
    }

    fn listen(&self, ipv6: bool) -> io::Result<()> {
        let (sockets, port) = (&mut *self.sockets.lock(), self.listener.port);
        let is_srv6 = self.listener.protocol == Protocol::Srv6;
        if is_srv6 && !ipv6 || sockets.iter().any(|socket| socket.ipv6 == ipv6) {
            return Ok(());
        }
        if port != 0 {
            self.senders.vacate(port);
        }
        let service = if is_srv6 { "srv6".to_owned() } else { port.to_string() };
        let name = format!("carrier/{service}/ipv{}", if ipv6 { 6 } else { 4 });
        let inherited = self.descriptors.claim(&name);
        let was_read = inherited.is_some();
        let fd = match inherited.map_or_else(|| listen(self.listener, ipv6), Ok) {
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => return Ok(()),
            result => Arc::new(result?),
        };
        sockets.push(Listening {
            _registration: self.descriptors.register(name, Arc::clone(&fd)),
            fd,
            ipv6,
            was_read,
        });
        Ok(())
    }
}

impl Netdev for TunnelSockets {
    fn name(&self) -> &str {
        &self.name
    }

    fn kind(&self) -> PortType {
        PortType::Tunnel(self.kind)
    }

    fn link(&self) -> Link {
        Link::in_memory([0; 6])
    }

    fn set(&self, _: Setting) -> Result<(), Error> {
        Err(Error::new("the host's stack has no link"))
    }

    fn rx_queues(&self) -> usize {
        self.sockets.lock().len()
    }

    fn receiver(&self, queue: usize) -> Box<dyn Receiver> {
        let Listening { fd, ipv6, was_read, .. } = &mut self.sockets.lock()[queue];
        Box::new(Reader::new(
            Arc::clone(fd),
            *ipv6,
            self.listener,
            std::mem::replace(was_read, true),
        ))
    }

    fn transmitter(&self, queue: usize) -> Box<dyn Transmitter> {
        Box::new(Writer { senders: Arc::clone(&self.senders), queue })
    }
}
