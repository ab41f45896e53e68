//! One stream type and one listener type over unix, TCP and TLS.

use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{io, mem};

use handover::estate::{self, Asset};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};

use crate::admission::{Visit, admit};
use crate::target::resolve;
use crate::{Endpoint, Target, Tls, describe, unix};

pub(crate) const BACKLOG: u32 = 1024;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

enum State {
    Unix(UnixStream),
    /// A Unix socket that the runtime does not watch for now.
    Suspended(std::os::unix::net::UnixStream),
    Other(Box<dyn Io>),
    /// Suspending or resuming has failed, and closed the socket.
    Lost,
}

/// An established connection. TLS buffers its output, so flush after writing.
pub struct Stream {
    state: State,
    name: String,
    _visit: Option<Visit>,
}

impl Stream {
    /// Wraps any byte stream; `name` is for logs.
    pub fn new(
        io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        name: impl Into<String>,
    ) -> Self {
        Self { state: State::Other(Box::new(io)), name: name.into(), _visit: None }
    }

    fn unix(socket: UnixStream, name: impl Into<String>) -> Self {
        Self { state: State::Unix(socket), name: name.into(), _visit: None }
    }

    /// Keeps what arrives from waking the thread, until the stream is next read or written. No read
    /// or write may be pending. Says whether it could: only Unix sockets can.
    pub fn suspend(&mut self) -> bool {
        self.state = match mem::replace(&mut self.state, State::Lost) {
            State::Unix(socket) => socket.into_std().map_or(State::Lost, State::Suspended),
            other => other,
        };
        matches!(self.state, State::Suspended(_))
    }

    fn io(&mut self) -> io::Result<Pin<&mut dyn Io>> {
        if matches!(self.state, State::Suspended(_))
            && let State::Suspended(socket) = mem::replace(&mut self.state, State::Lost)
        {
            self.state = State::Unix(UnixStream::from_std(socket)?);
        }
        match &mut self.state {
            State::Unix(socket) => Ok(Pin::new(socket)),
            State::Other(io) => Ok(Pin::new(&mut **io)),
            _ => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    /// Two streams joined in memory, which may be used on different threads.
    pub fn pair() -> (Self, Self) {
        let (near, far) = tokio::io::duplex(256 << 10);
        (Self::new(near, "memory"), Self::new(far, "memory"))
    }

    /// Connects to an active target, resolving its host name anew.
    pub async fn connect(target: &Target, tls: &Tls) -> io::Result<Self> {
        if target.passive {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "cannot connect to a passive target",
            ));
        }
        match &target.endpoint {
            Endpoint::Unix(path) => {
                Ok(Self::unix(unix::connect(path).await?, format!("unix:{}", path.display())))
            }
            Endpoint::Inet { host, port, tls: secure, dscp } => {
                let tcp = connect(resolve(host, *port).await?, *dscp).await?;
                tcp.set_nodelay(true)?;
                let peer = tcp.peer_addr()?;
                if *secure {
                    Ok(Self::new(tls.connect(tcp, host).await?, format!("ssl:{peer}")))
                } else {
                    Ok(Self::new(tcp, format!("tcp:{peer}")))
                }
            }
        }
    }

    /// The peer, such as `tcp:10.0.0.1:6653`.
    pub fn name(&self) -> &str {
        &self.name
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.io()?.poll_read(cx, buf)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.io()?.poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.io()?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.io()?.poll_shutdown(cx)
    }
}

/// A listening socket. A unix listener removes its file when dropped.
pub struct Listener(Socket);

enum Socket {
    Unix { _file: crate::SocketFile, listener: UnixListener },
    Inet { listener: TcpListener, tls: Option<Tls>, _asset: Asset },
}

impl Listener {
    /// Listens on a passive target. A stale socket file is replaced and a live one refused.
    pub async fn bind(target: &Target, tls: &Tls) -> io::Result<Self> {
        Self::bind_for("", target, tls).await
    }

    /// Several can ask for port 0. By `owner`, a successor tells whose socket is whose.
    pub async fn bind_for(owner: &str, target: &Target, tls: &Tls) -> io::Result<Self> {
        if !target.passive {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "cannot listen on an active target",
            ));
        }
        Ok(Self(match &target.endpoint {
            Endpoint::Unix(path) => {
                let (_file, listener) = unix::bind(path).await?;
                Socket::Unix { listener, _file }
            }
            Endpoint::Inet { host, port, tls: secure, dscp } => {
                let addresses = resolve(host, *port).await?;
                let address = addresses.first().ok_or(io::ErrorKind::AddrNotAvailable)?;
                let name = format!("listener/tcp:{address}/{owner}");
                let listener = match estate::claim_asset(&name) {
                    Some(inherited) => TcpListener::from_std(inherited.into())?,
                    None => listen(*address, *dscp)?,
                };
                let _asset = Asset::new(name, &listener)?;
                Socket::Inet { listener, tls: secure.then(|| tls.clone()), _asset }
            }
        }))
    }

    /// The TCP port in use, which the kernel chose if the target said 0.
    pub fn port(&self) -> Option<u16> {
        match &self.0 {
            Socket::Unix { .. } => None,
            Socket::Inet { listener, .. } => {
                listener.local_addr().ok().map(|address| address.port())
            }
        }
    }

    /// Waits for a peer. Failures, such as running out of descriptors, are logged and retried.
    /// Cancel-safe.
    pub async fn accept(&self) -> Incoming {
        loop {
            match self.try_accept().await {
                Ok(incoming) => return incoming,
                Err(error) => {
                    tracing::warn!(target: "stream", "accept failed: {}", describe(&error))
                }
            }
            tokio::time::sleep(ACCEPT_PAUSE).await;
        }
    }

    async fn try_accept(&self) -> io::Result<Incoming> {
        Ok(match &self.0 {
            Socket::Unix { listener, .. } => {
                let ((stream, _), visit) = admit(|context| listener.poll_accept(context)).await?;
                Incoming(Handshake::Done(Stream::unix(stream, "unix")), visit)
            }
            Socket::Inet { listener, tls, .. } => {
                let ((tcp, peer), visit) = admit(|context| listener.poll_accept(context)).await?;
                tcp.set_nodelay(true)?;
                let handshake = match tls {
                    Some(tls) => Handshake::Due(tcp, peer, tls.clone()),
                    None => Handshake::Done(Stream::new(tcp, format!("tcp:{peer}"))),
                };
                Incoming(handshake, visit)
            }
        })
    }
}

fn socket_for(address: SocketAddr, dscp: u8) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    let class = u32::from(dscp) << 2;
    if address.is_ipv4() { socket.set_tos_v4(class) } else { socket.set_tclass_v6(class) }?;
    Ok(socket)
}

/// To the first of `addresses` that answers.
async fn connect(addresses: Vec<SocketAddr>, dscp: u8) -> io::Result<TcpStream> {
    let mut result = Err(io::ErrorKind::AddrNotAvailable.into());
    for address in addresses {
        result = async { socket_for(address, dscp)?.connect(address).await }.await;
        if result.is_ok() {
            break;
        }
    }
    result
}

fn listen(address: SocketAddr, dscp: u8) -> io::Result<TcpListener> {
    let socket = socket_for(address, dscp)?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// An accepted peer. Establish it in its own task, so that a slow handshake delays no other.
pub struct Incoming(Handshake, Visit);

enum Handshake {
    Done(Stream),
    Due(TcpStream, SocketAddr, Tls),
}

impl Incoming {
    pub async fn establish(self) -> io::Result<Stream> {
        let stream = match self.0 {
            Handshake::Done(stream) => stream,
            Handshake::Due(tcp, peer, tls) => {
                let stream = tokio::time::timeout(HANDSHAKE_LIMIT, tls.accept(tcp)).await??;
                Stream::new(stream, format!("ssl:{peer}"))
            }
        };
        Ok(Stream { _visit: Some(self.1), ..stream })
    }
}
