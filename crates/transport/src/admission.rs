//! Holds new connections back while one daemon hands over to another.
//!
//! Clients wait in the listening sockets' queues, and are served by whichever daemon remains.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

/// A client that has been connected for longer is taken to be a lasting one, which will reconnect.
const SHORT_CONNECTION: Duration = Duration::from_secs(3);

/// Decides when a group of listeners may accept.
#[derive(Debug, Default)]
pub(crate) struct Admission {
    is_paused: watch::Sender<bool>,
    /// When each open connection was accepted, by a serial number.
    accepted: Mutex<BTreeMap<u64, Instant>>,
}

impl Admission {
    pub fn pause(self: &Arc<Self>) -> AcceptPause {
        self.is_paused.send_replace(true);
        AcceptPause(Arc::clone(self))
    }

    pub fn is_paused(&self) -> bool {
        *self.is_paused.borrow()
    }

    pub async fn unpaused(&self) {
        _ = self.is_paused.subscribe().wait_for(|is_paused| !is_paused).await;
    }

    /// Calls `accept` only while there is no pause.
    pub async fn admit<T>(
        self: &Arc<Self>,
        accept: impl Fn(&mut Context) -> Poll<io::Result<T>>,
    ) -> io::Result<(T, Admitted)> {
        loop {
            self.unpaused().await;
            let attempt = poll_fn(|context| {
                // Locked throughout, so that draining misses no client that another thread accepts.
                let mut accepted = self.accepted.lock();
                if self.is_paused() {
                    return Poll::Ready(Ok(None));
                }
                accept(context).map_ok(|connection| {
                    let number = accepted.last_key_value().map_or(0, |(last, _)| last + 1);
                    accepted.insert(number, Instant::now());
                    Some((connection, Admitted(Arc::clone(self), number)))
                })
            });
            if let Some(admitted) = attempt.await? {
                return Ok(admitted);
            }
        }
    }
}

/// The listeners accept no connection until this is dropped.
pub struct AcceptPause(Arc<Admission>);

impl AcceptPause {
    /// Gives the clients that have just connected, such as a `vsctl` call, the time to finish.
    pub async fn drain(&self) {
        let newest = || self.0.accepted.lock().last_key_value().map(|(_, at)| *at);
        while newest().is_some_and(|at| at.elapsed() < SHORT_CONNECTION) {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

impl Drop for AcceptPause {
    fn drop(&mut self) {
        self.0.is_paused.send_replace(false);
    }
}

/// Counts a connection as open until it is dropped.
pub(crate) struct Admitted(Arc<Admission>, u64);

impl Drop for Admitted {
    fn drop(&mut self) {
        self.0.accepted.lock().remove(&self.1);
    }
}
