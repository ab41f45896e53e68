//! Tunnel ports, and what the host's own stack does for them.

pub mod host;
mod sockets;

use std::any::Any;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType};
use packet::layout::protocol;
use parking_lot::Mutex;
use takeover::{SavedState, Stage};
use tunnel::{Config, Kind, Sequence, SharedCounters};

pub use sockets::{Senders, TunnelSockets};

use crate::error::Error;
use crate::linux::{sockopt, sys};
use crate::null::Null;
use crate::options::Options;
use crate::types::PortType;
use crate::upgrade::section;
use crate::{Link, Netdev, Receiver, Setting, Transmitter, random_mac};

/// No packet goes through this device: the tables put its headers on and take them off.
pub struct Tunnel {
    name: String,
    config: Mutex<Config>,
    pub sequence: Arc<Sequence>,
    /// What came out of it, and what went in.
    pub shared_counters: [Arc<SharedCounters>; 2],
    link: Mutex<Link>,
}

pub(crate) fn open(kind: Kind, name: &str, options: &Options) -> Result<Arc<dyn Netdev>, Error> {
    let config = Config::parse(kind, &options.0).map_err(Error::new)?;
    Ok(Arc::new(Tunnel {
        name: name.to_owned(),
        config: config.into(),
        sequence: Arc::default(),
        shared_counters: Default::default(),
        link: Mutex::new(Link::in_memory(random_mac())),
    }))
}

/// A non-blocking socket for one address family: a UDP one, or a raw one for another protocol.
fn open_socket(ipv6: bool, protocol: u8) -> io::Result<OwnedFd> {
    let family = if ipv6 { AddressFamily::Inet6 } else { AddressFamily::Inet };
    if protocol != protocol::UDP {
        return sys::raw_socket(family as i32, protocol.into());
    }
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let fd = socket::socket(family, SockType::Datagram, flags, None)?;
    if ipv6 {
        sockopt::IPV6_V6ONLY.set(&fd, 1)?;
    }
    Ok(fd)
}

fn unspecified(ipv6: bool) -> IpAddr {
    if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}

impl Tunnel {
    pub fn of(device: &dyn Netdev) -> Option<&Self> {
        (device as &dyn Any).downcast_ref()
    }

    pub fn config(&self) -> Config {
        self.config.lock().clone()
    }
}

impl Netdev for Tunnel {
    fn name(&self) -> &str {
        &self.name
    }

    fn kind(&self) -> PortType {
        PortType::Tunnel(self.config.lock().kind)
    }

    fn reconfigure(&self, options: &Options) -> Result<bool, Error> {
        let mut config = self.config.lock();
        *config = Config::parse(config.kind, &options.0).map_err(Error::new)?;
        Ok(true)
    }

    /// A far end that checks sequence numbers drops those that go back.
    fn save_state(&self, stage: Stage, state: &mut SavedState) -> io::Result<()> {
        match (stage, self.sequence.get()) {
            (Stage::Pause, next @ 1..) => state.put(section("tunnel", &self.name), &next),
            _ => Ok(()),
        }
    }

    fn restore_state(&self, _: Stage, state: &mut SavedState) -> io::Result<()> {
        if let Some(next) = state.take(&section("tunnel", &self.name))? {
            self.sequence.set(next);
        }
        Ok(())
    }

    fn shared_counters(&self) -> Option<[&SharedCounters; 2]> {
        Some([&self.shared_counters[0], &self.shared_counters[1]])
    }

    fn link(&self) -> Link {
        *self.link.lock()
    }

    fn set(&self, setting: Setting) -> Result<(), Error> {
        let mut link = self.link.lock();
        match setting {
            Setting::Mac(mac) => link.mac = mac,
            Setting::AdminUp(up) => (link.admin_up, link.carrier) = (up, up),
            Setting::Mtu(mtu) if mtu == link.mtu => {}
            Setting::Mtu(_) => return Err(Error::new("a tunnel takes what its underlay takes")),
        }
        Ok(())
    }

    fn rx_queues(&self) -> usize {
        0
    }

    fn receiver(&self, _: usize) -> Box<dyn Receiver> {
        Box::new(Null)
    }

    fn transmitter(&self, _: usize) -> Box<dyn Transmitter> {
        Box::new(Null)
    }
}
