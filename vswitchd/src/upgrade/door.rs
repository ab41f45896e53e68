//! The socket at which a successor asks.

use std::io;

use handover::Channel;
use nix::unistd::{Pid, geteuid};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::{JoinSet, spawn_blocking};
use transport::{Listeners, SocketFile, describe};

use super::{PATIENCE, deadline, socket_path};
use crate::appctl::Orders;

/// A process that has the right to take over, and reads this release's format.
pub struct Caller {
    pub(super) channel: Channel,
    /// Unknown if it is in another namespace.
    pub(super) pid: Option<Pid>,
}

/// Open while this daemon is the switch.
#[derive(Default)]
pub struct Door(JoinSet<()>);

impl Door {
    pub async fn keep(&mut self, is_open: bool, orders: &Orders, listeners: &Listeners) {
        if !is_open {
            self.0.shutdown().await;
        } else if self.0.is_empty() {
            let path = socket_path();
            match listeners.bind_unix(&path).await {
                Ok(socket) => {
                    _ = self.0.spawn_local(attend(socket, orders.clone(), listeners.clone()))
                }
                Err(error) => {
                    let (path, why) = (path.display(), describe(&error));
                    tracing::info!(target: "takeover", "cannot listen for a successor on {path} ({why})");
                }
            }
        }
    }
}

/// One caller at a time. The others wait, for this daemon or the next.
async fn attend(socket: (SocketFile, UnixListener), orders: Orders, listeners: Listeners) {
    loop {
        match async { greet(socket.1.accept().await?.0).await }.await {
            Ok(caller) => {
                let hold = listeners.pause();
                hold.drain().await;
                orders.hand_over(caller).await;
            }
            // That was a daemon which looked whether the socket is in use.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
            Err(error) => {
                tracing::warn!(target: "takeover", "refused a takeover: {}", describe(&error));
                tokio::time::sleep(std::time::Duration::from_millis(100)).await;
            }
        }
    }
}

async fn greet(stream: UnixStream) -> io::Result<Caller> {
    let (peer, stream) = (stream.peer_cred()?, stream.into_std()?);
    let channel = spawn_blocking(|| Channel::answer(stream, &mut deadline(PATIENCE))).await??;
    let (theirs, ours) = (peer.uid(), geteuid().as_raw());
    if theirs != 0 && theirs != ours {
        let reason = format!("user {theirs} may not take over a daemon of user {ours}");
        channel.refuse(&reason);
        return Err(io::Error::other(reason));
    }
    if theirs != ours {
        tracing::warn!(target: "takeover", "the new daemon runs as root; give it --user to keep user {ours}");
    }
    Ok(Caller { channel, pid: peer.pid().filter(|pid| *pid > 0).map(Pid::from_raw) })
}
