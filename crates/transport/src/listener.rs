//! One listener type over unix, TCP and TLS.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use takeover::{Descriptors, Registration};
use tokio::net::{TcpListener, TcpStream, UnixListener};

use crate::admission::{AcceptPause, Admission, Admitted};
use crate::socket_file::SocketFile;
use crate::stream::{Stream, socket_for};
use crate::target::{Endpoint, Target, resolve};
use crate::tls::Tls;
use crate::{describe, unix};

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Opens a program's listening sockets. Clones open theirs into the same group.
///
/// In a takeover the group passes to the new daemon as a whole: each socket is the inherited one
/// if there is one, is registered for the next daemon, and stops accepting together with the
/// others. A program that takes no part in takeovers uses the default.
#[derive(Clone, Debug, Default)]
pub struct Listeners {
    descriptors: Descriptors,
    admission: Arc<Admission>,
}

impl Listeners {
    pub fn new(descriptors: Descriptors) -> Self {
        Self { descriptors, admission: Arc::default() }
    }

    /// Listens on a passive target. A stale socket file is replaced and a live one refused.
    pub async fn bind(&self, target: &Target, tls: &Tls) -> io::Result<Listener> {
        self.bind_for("", target, tls).await
    }

    /// Several owners can ask for port 0. By `owner`, a successor tells whose socket is whose.
    pub async fn bind_for(&self, owner: &str, target: &Target, tls: &Tls) -> io::Result<Listener> {
        if !target.passive {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "cannot listen on an active target",
            ));
        }
        let socket = match &target.endpoint {
            Endpoint::Unix(path) => {
                let (_file, listener) = self.bind_unix(path).await?;
                Socket::Unix { listener, _file }
            }
            Endpoint::Inet { host, port, tls: secure, dscp } => {
                let addresses = resolve(host, *port).await?;
                let address = addresses.first().ok_or(io::ErrorKind::AddrNotAvailable)?;
                let name = format!("listener/tcp:{address}/{owner}");
                let listener = match self.descriptors.claim(&name) {
                    Some(inherited) => TcpListener::from_std(inherited.into())?,
                    None => listen(*address, *dscp)?,
                };
                let copy = listener.as_fd().try_clone_to_owned()?;
                let _registration = self.descriptors.register(name, copy.into());
                Socket::Inet { listener, tls: secure.then(|| tls.clone()), _registration }
            }
        };
        Ok(Listener { socket, admission: Arc::clone(&self.admission) })
    }

    /// A bare Unix socket, which [`Self::pause`] does not affect.
    pub async fn bind_unix(&self, path: &Path) -> io::Result<(SocketFile, UnixListener)> {
        unix::bind(path, &self.descriptors).await
    }

    /// Has clients wait in the sockets' queues, for as long as the result lives.
    pub fn pause(&self) -> AcceptPause {
        self.admission.pause()
    }

    pub fn is_paused(&self) -> bool {
        self.admission.is_paused()
    }

    /// Waits for the end of the pause, if there is one.
    pub async fn unpaused(&self) {
        self.admission.unpaused().await;
    }
}

/// A listening socket. A unix listener removes its file when dropped.
pub struct Listener {
    socket: Socket,
    admission: Arc<Admission>,
}

enum Socket {
    Unix { _file: SocketFile, listener: UnixListener },
    Inet { listener: TcpListener, tls: Option<Tls>, _registration: Registration },
}

impl Listener {
    /// The TCP port in use, which the kernel chose if the target said 0.
    pub fn port(&self) -> Option<u16> {
        match &self.socket {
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
        Ok(match &self.socket {
            Socket::Unix { listener, .. } => {
                let ((stream, _), admitted) =
                    self.admission.admit(|context| listener.poll_accept(context)).await?;
                Incoming(Handshake::Done(Stream::unix(stream, "unix")), admitted)
            }
            Socket::Inet { listener, tls, .. } => {
                let ((tcp, peer), admitted) =
                    self.admission.admit(|context| listener.poll_accept(context)).await?;
                tcp.set_nodelay(true)?;
                let handshake = match tls {
                    Some(tls) => Handshake::Due(tcp, peer, tls.clone()),
                    None => Handshake::Done(Stream::tcp(tcp, peer)),
                };
                Incoming(handshake, admitted)
            }
        })
    }
}

fn listen(address: SocketAddr, dscp: u8) -> io::Result<TcpListener> {
    let socket = socket_for(address, dscp)?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(unix::BACKLOG)
}

/// An accepted peer. Establish it in its own task, so that a slow handshake delays no other.
pub struct Incoming(Handshake, Admitted);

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
        Ok(stream.accepted(self.1))
    }
}
