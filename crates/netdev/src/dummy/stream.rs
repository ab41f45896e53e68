//! Joins dummy ports by sockets. Each frame follows its length, in two big-endian bytes.
//!
//! All streams are served together, by one thread and after every send. So a frame between two
//! ports of one switch has arrived when its send returns, however fast a test moves the clock.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::{io, thread};

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, SockaddrStorage};
use packet::DropReason;
use parking_lot::Mutex;
use takeover::Descriptors;

use crate::error::Error;
use crate::options::Options;
use crate::unix;

const MAX_PEERS: usize = 16;
const MAX_UNSENT_BYTES: usize = 1 << 20;
/// How often connections are tried again, and bytes that found no room.
const RETRY_MILLIS: u16 = 50;

static REACTOR: Mutex<Reactor> =
    Mutex::new(Reactor { wires: BTreeMap::new(), last_id: 0, epoll: None });

#[derive(Clone, PartialEq)]
pub struct Target {
    listens: bool,
    address: Address,
}

#[derive(Clone, PartialEq)]
enum Address {
    Unix(PathBuf),
    Tcp(SocketAddr),
}

impl Target {
    pub fn read(options: &Options) -> Result<Option<Self>, Error> {
        let (key, text, expected) = match (options.text("stream"), options.text("pstream")) {
            (None, None) => return Ok(None),
            (Some(text), None) => ("stream", text, "unix:PATH or tcp:IP:PORT"),
            (None, Some(text)) => ("pstream", text, "punix:PATH or ptcp:PORT[:IP]"),
            _ => return Err(Error::new("stream and pstream are both set").remedy("remove one")),
        };
        let listens = key == "pstream";
        let address = match (listens, text.split_once(':')) {
            (false, Some(("unix", path))) | (true, Some(("punix", path))) => {
                let path = runtime::dirs::run().join(path);
                socket::UnixAddr::new(&path).is_ok().then_some(Address::Unix(path))
            }
            (false, Some(("tcp", address))) => address.parse().ok().map(Address::Tcp),
            (true, Some(("ptcp", rest))) => passive_address(rest).map(Address::Tcp),
            _ => None,
        };
        Ok(Some(Self { listens, address: address.ok_or_else(|| options.invalid(key, expected))? }))
    }
}

fn passive_address(text: &str) -> Option<SocketAddr> {
    let (port, ip): (_, IpAddr) = match text.split_once(':') {
        Some((port, ip)) => (port, ip.trim_matches(['[', ']']).parse().ok()?),
        None => (text, Ipv4Addr::UNSPECIFIED.into()),
    };
    Some(SocketAddr::new(ip, port.parse().ok()?))
}

/// A port's sockets, which close with it.
pub struct Stream {
    id: u64,
    pub target: Target,
}

impl Stream {
    pub fn open(
        target: Target,
        descriptors: &Descriptors,
        deliver: impl Fn(&[u8]) + Send + 'static,
    ) -> Result<Self, Error> {
        let reactor = &mut *REACTOR.lock();
        let source = Source::open(&target, descriptors, &*reactor.start()?)
            .map_err(|error| Error::from(error).during("cannot listen for options:pstream"))?;
        reactor.last_id += 1;
        let wire = Wire { source, peers: Vec::new(), deliver: Box::new(deliver) };
        reactor.wires.insert(reactor.last_id, wire);
        reactor.serve(true);
        Ok(Self { id: reactor.last_id, target })
    }

    /// Nothing for an end that listens.
    pub fn is_connected(&self) -> Option<bool> {
        let has_peer = |wire: &Wire| wire.peers.iter().any(Peer::is_connected);
        (!self.target.listens).then(|| REACTOR.lock().wires.get(&self.id).is_some_and(has_peer))
    }

    /// Like a cable that nobody has plugged in, a stream without a peer loses frames in silence.
    pub fn send(&self, frame: &[u8]) -> Result<(), DropReason> {
        let len = u16::try_from(frame.len()).map_err(|_| DropReason::TooLong)?;
        let (reactor, mut result) = (&mut *REACTOR.lock(), Ok(()));
        reactor.serve(false);
        for peer in reactor.wires.get_mut(&self.id).into_iter().flat_map(|wire| &mut wire.peers) {
            if peer.unsent.len() < MAX_UNSENT_BYTES {
                peer.unsent.extend(len.to_be_bytes().iter().chain(frame));
                peer.write();
            } else {
                result = Err(DropReason::TxQueueFull);
            }
        }
        reactor.serve(false);
        result
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        REACTOR.lock().wires.remove(&self.id);
    }
}

struct Reactor {
    wires: BTreeMap<u64, Wire>,
    last_id: u64,
    /// `Some` while the thread runs.
    epoll: Option<Arc<Epoll>>,
}

impl Reactor {
    fn start(&mut self) -> io::Result<Arc<Epoll>> {
        if let Some(epoll) = &self.epoll {
            return Ok(epoll.clone());
        }
        let epoll = Arc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?);
        let own = epoll.clone();
        thread::Builder::new().name("dummy".into()).spawn(move || run(&own))?;
        Ok(self.epoll.insert(epoll).clone())
    }

    fn serve(&mut self, dials: bool) {
        let Some(epoll) = &self.epoll else { return };
        for Wire { source, peers, deliver } in self.wires.values_mut() {
            if let Some(socket) = source.next(dials && peers.is_empty())
                && peers.len() < MAX_PEERS
                && watch(epoll, &socket).is_ok()
            {
                peers.push(Peer { socket, unsent: Vec::new(), received: Vec::new() });
            }
            peers.retain_mut(|peer| peer.write() && peer.read(deliver));
        }
    }
}

/// The thread's loop, which ends when the last stream closes.
fn run(epoll: &Epoll) {
    let mut dialled = std::time::Instant::now();
    loop {
        _ = epoll.wait(&mut [EpollEvent::empty()], RETRY_MILLIS);
        let reactor = &mut *REACTOR.lock();
        if reactor.wires.is_empty() {
            return reactor.epoll = None;
        }
        let dials = dialled.elapsed().as_millis() >= RETRY_MILLIS.into();
        if dials {
            dialled = std::time::Instant::now();
        }
        reactor.serve(dials);
    }
}

fn watch(epoll: &Epoll, socket: impl AsFd) -> nix::Result<()> {
    epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))
}

/// Edge-triggered, since a peer that cannot be accepted for want of descriptors keeps it readable.
fn watch_listener(epoll: &Epoll, socket: impl AsFd) -> nix::Result<()> {
    epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))
}

type Deliver = dyn Fn(&[u8]) + Send;

struct Wire {
    source: Source,
    peers: Vec<Peer>,
    deliver: Box<Deliver>,
}

/// Where peers come from.
enum Source {
    Dialled(Address),
    Unix(unix::Listener),
    Tcp(TcpListener),
}

impl Source {
    fn open(target: &Target, descriptors: &Descriptors, epoll: &Epoll) -> io::Result<Self> {
        Ok(match &target.address {
            address if !target.listens => Self::Dialled(address.clone()),
            Address::Unix(path) => {
                let listener = unix::Listener::bind(path, descriptors)?;
                watch_listener(epoll, &listener.socket)?;
                Self::Unix(listener)
            }
            Address::Tcp(address) => {
                let listener = TcpListener::bind(address)?;
                listener.set_nonblocking(true)?;
                watch_listener(epoll, &listener)?;
                Self::Tcp(listener)
            }
        })
    }

    fn next(&self, dials: bool) -> Option<OwnedFd> {
        match self {
            Self::Unix(listener) => Some(listener.socket.accept().ok()?.0.into()),
            Self::Tcp(listener) => Some(listener.accept().ok()?.0.into()),
            Self::Dialled(_) if !dials => None,
            Self::Dialled(Address::Unix(path)) => Some(unix::connect(path).ok()?.into()),
            Self::Dialled(Address::Tcp(address)) => start_connecting(*address),
        }
    }
}

fn start_connecting(address: SocketAddr) -> Option<OwnedFd> {
    let family = if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let stream = socket::socket(family, SockType::Stream, flags, None).ok()?;
    let result = socket::connect(stream.as_raw_fd(), &SockaddrStorage::from(address));
    matches!(result, Ok(()) | Err(Errno::EINPROGRESS)).then_some(stream)
}

struct Peer {
    socket: OwnedFd,
    unsent: Vec<u8>,
    /// The start of a frame.
    received: Vec<u8>,
}

impl Peer {
    fn is_connected(&self) -> bool {
        socket::getpeername::<SockaddrStorage>(self.socket.as_raw_fd()).is_ok()
    }

    /// Returns whether the connection lasts.
    fn write(&mut self) -> bool {
        if self.unsent.is_empty() {
            return true;
        }
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        let sent = socket::send(self.socket.as_raw_fd(), &self.unsent, flags);
        self.unsent.drain(..sent.unwrap_or(0));
        matches!(sent, Ok(_) | Err(Errno::EAGAIN))
    }

    /// Returns whether the connection lasts.
    fn read(&mut self, deliver: &Deliver) -> bool {
        let mut buffer = [0; 2 + u16::MAX as usize];
        match socket::recv(self.socket.as_raw_fd(), &mut buffer, MsgFlags::MSG_DONTWAIT) {
            Ok(count @ 1..) => self.received.extend_from_slice(&buffer[..count]),
            other => return other == Err(Errno::EAGAIN),
        }
        let mut rest = &self.received[..];
        while let Some((len, tail)) = rest.split_first_chunk()
            && let Some((frame, tail)) = tail.split_at_checked(u16::from_be_bytes(*len).into())
        {
            deliver(frame);
            rest = tail;
        }
        self.received = rest.to_vec();
        true
    }
}
