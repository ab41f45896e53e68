//! What a service tells systemd, as sd_notify(3) describes it.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, process};

use serde::{Deserialize, Serialize};

/// The service manager, if there is one; otherwise notifications are dropped. A successor is given
/// its predecessor's, since systemd tells only the process that it starts of the watchdog.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Supervisor {
    socket: Option<String>,
    watchdog_micros: Option<u64>,
}

impl Supervisor {
    pub fn from_environment() -> Self {
        let number = |name| env::var(name).ok()?.parse::<u64>().ok();
        let is_meant = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(process::id()));
        Self {
            socket: env::var("NOTIFY_SOCKET").ok().filter(|name| !name.is_empty()),
            watchdog_micros: number("WATCHDOG_USEC").filter(|micros| is_meant && *micros > 0),
        }
    }

    /// How often to say that the daemon is [alive](Self::alive).
    pub fn heartbeat(&self) -> Option<Duration> {
        self.socket.as_ref().and(self.watchdog_micros).map(|it| Duration::from_micros(it) / 4)
    }

    pub fn alive(&self) {
        self.notify("WATCHDOG=1");
    }

    pub fn ready(&self) {
        self.notify("READY=1");
    }

    pub fn stopping(&self) {
        self.notify("STOPPING=1");
    }

    /// Makes another process the service's main one, so that this one may exit.
    pub fn succeeded_by(&self, pid: i32) {
        self.notify(&format!("MAINPID={pid}"));
    }

    fn notify(&self, message: &str) {
        let Some(name) = &self.socket else { return };
        let send = || {
            let address = match name.strip_prefix('@') {
                Some(name) => SocketAddr::from_abstract_name(name)?,
                None => SocketAddr::from_pathname(name)?,
            };
            let socket = UnixDatagram::unbound()?;
            socket.set_write_timeout(Some(Duration::from_millis(100)))?;
            socket.send_to_addr(message.as_bytes(), &address)
        };
        if let Err(error) = send() {
            tracing::warn!(target: "daemon", "cannot tell systemd {message} at {name} ({error})");
        }
    }
}
