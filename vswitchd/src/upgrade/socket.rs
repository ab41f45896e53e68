//! The upgrade socket, at which a new daemon asks to take over.

use std::io;
use std::time::Duration;

use nix::unistd::{Pid, geteuid};
use takeover::Channel;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinSet, spawn_blocking};
use transport::{Listeners, SocketFile, describe};

use super::protocol::{STEP_TIMEOUT, deadline, socket_path};

/// A process that has the right to take over, and reads this release's format. The daemon's other
/// clients wait until this is dropped.
pub struct Caller {
    pub(super) channel: Channel,
    /// Unknown if it is in another namespace.
    pub(super) pid: Option<Pid>,
    _done: oneshot::Sender<()>,
}

pub struct UpgradeSocket {
    listeners: Listeners,
    /// Has a task while the socket is open.
    acceptor: JoinSet<()>,
    callers: (mpsc::Sender<Caller>, mpsc::Receiver<Caller>),
}

impl UpgradeSocket {
    pub fn new(listeners: Listeners) -> Self {
        Self { listeners, acceptor: JoinSet::new(), callers: mpsc::channel(1) }
    }

    /// It is to be open while this daemon is the switch, and not while it stands by.
    pub async fn set_open(&mut self, is_open: bool) {
        if !is_open {
            self.acceptor.shutdown().await;
        } else if self.acceptor.is_empty() {
            let path = socket_path();
            match self.listeners.bind_unix(&path).await {
                Ok(socket) => {
                    let (listeners, callers) = (self.listeners.clone(), self.callers.0.clone());
                    self.acceptor.spawn_local(accept(socket, listeners, callers));
                }
                Err(error) => {
                    let (path, why) = (path.display(), describe(&error));
                    tracing::info!(target: "takeover", "cannot listen for a successor on {path} ({why})");
                }
            }
        }
    }

    /// Cancel-safe.
    pub async fn next_caller(&mut self) -> Option<Caller> {
        self.callers.1.recv().await
    }
}

/// One caller at a time. The others wait, for this daemon or the next.
async fn accept(
    socket: (SocketFile, UnixListener),
    listeners: Listeners,
    callers: mpsc::Sender<Caller>,
) {
    loop {
        match async { greet(socket.1.accept().await?.0).await }.await {
            Ok((channel, pid)) => {
                let (pause, (_done, done)) = (listeners.pause(), oneshot::channel());
                pause.drain().await;
                _ = callers.send(Caller { channel, pid, _done }).await;
                _ = done.await;
            }
            // That was a daemon which looked whether the socket is in use.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
            Err(error) => {
                tracing::warn!(target: "takeover", "refused a takeover: {}", describe(&error));
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn greet(stream: UnixStream) -> io::Result<(Channel, Option<Pid>)> {
    let (peer, stream) = (stream.peer_cred()?, stream.into_std()?);
    let channel = spawn_blocking(|| Channel::answer(stream, &mut deadline(STEP_TIMEOUT))).await??;
    let (theirs, ours) = (peer.uid(), geteuid().as_raw());
    if theirs != 0 && theirs != ours {
        let reason = format!("user {theirs} may not take over a daemon of user {ours}");
        channel.refuse(&reason);
        return Err(io::Error::other(reason));
    }
    if theirs != ours {
        tracing::warn!(target: "takeover", "the new daemon runs as root; give it --user to keep user {ours}");
    }
    Ok((channel, peer.pid().filter(|pid| *pid > 0).map(Pid::from_raw)))
}
