//! The way to an exporter's collectors.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;

/// Sending never waits, and the sockets are not connected, so a collector may come and go.
pub(super) struct Collectors {
    bridge: Arc<str>,
    targets: Vec<Target>,
    pub sent: u64,
    pub failed: u64,
}

struct Target {
    address: SocketAddr,
    socket: Option<UdpSocket>,
    has_failed: bool,
}

impl Collectors {
    pub fn new(bridge: &Arc<str>, addresses: &[SocketAddr]) -> Self {
        let target = |&address| Target { address, socket: None, has_failed: false };
        Self {
            bridge: bridge.clone(),
            targets: addresses.iter().map(target).collect(),
            sent: 0,
            failed: 0,
        }
    }

    pub fn send(&mut self, datagram: &[u8]) {
        for target in &mut self.targets {
            self.sent += 1;
            let Err(error) = target.send(datagram) else { continue };
            self.failed += 1;
            if !std::mem::replace(&mut target.has_failed, true) {
                let (bridge, address) = (&self.bridge, target.address);
                tracing::warn!(target: "collectors", "{bridge}: {address}: sending to collector failed ({error})");
            }
        }
    }
}

impl Target {
    fn send(&mut self, datagram: &[u8]) -> io::Result<()> {
        let socket = match &mut self.socket {
            Some(socket) => socket,
            none => {
                let socket = match self.address {
                    SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
                    SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
                }?;
                socket.set_nonblocking(true)?;
                none.insert(socket)
            }
        };
        socket.send_to(datagram, self.address).map(drop)
    }
}
