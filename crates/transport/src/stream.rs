//! One stream type over unix, TCP and TLS.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::{io, mem};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpSocket, TcpStream, UnixStream};

use crate::admission::Admitted;
use crate::target::{Endpoint, Target, resolve};
use crate::tls::Tls;
use crate::unix;

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

enum State {
    Unix(UnixStream),
    /// A Unix socket that the runtime does not watch for now.
    Suspended(std::os::unix::net::UnixStream),
    Tcp(TcpStream),
    Other(Box<dyn Io>),
    /// Suspending or resuming has failed, and closed the socket.
    Lost,
}

/// An established connection. TLS buffers its output, so flush after writing.
pub struct Stream {
    state: State,
    name: String,
    _admitted: Option<Admitted>,
}

impl Stream {
    /// Wraps any byte stream; `name` is for logs.
    pub fn new(
        io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        name: impl Into<String>,
    ) -> Self {
        Self { state: State::Other(Box::new(io)), name: name.into(), _admitted: None }
    }

    pub(crate) fn unix(socket: UnixStream, name: impl Into<String>) -> Self {
        Self { state: State::Unix(socket), name: name.into(), _admitted: None }
    }

    pub(crate) fn tcp(socket: TcpStream, peer: SocketAddr) -> Self {
        Self { state: State::Tcp(socket), name: format!("tcp:{peer}"), _admitted: None }
    }

    /// The socket, if another process could go on with it.
    pub fn socket(&self) -> Option<BorrowedFd<'_>> {
        match &self.state {
            State::Unix(socket) => Some(socket.as_fd()),
            State::Tcp(socket) => Some(socket.as_fd()),
            _ => None,
        }
    }

    /// Goes on with another process's [`Self::socket`] and [`Self::name`].
    pub fn adopt(socket: OwnedFd, name: String) -> io::Result<Self> {
        let state = match name.starts_with("tcp:") {
            true => State::Tcp(TcpStream::from_std(socket.into())?),
            false => State::Unix(UnixStream::from_std(socket.into())?),
        };
        Ok(Self { state, name, _admitted: None })
    }

    pub(crate) fn accepted(self, admitted: Admitted) -> Self {
        Self { _admitted: Some(admitted), ..self }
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
            State::Tcp(socket) => Ok(Pin::new(socket)),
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
                    Ok(Self::tcp(tcp, peer))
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

pub(crate) fn socket_for(address: SocketAddr, dscp: u8) -> io::Result<TcpSocket> {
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
