//! Notifications that the host's routes, policies or firewall may have changed. All of this needs a tokio runtime.

use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::{future, io};

use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE, NETLINK_XFRM};
use nix::errno::Errno;
use nix::sys::socket::{self, MsgFlags};
use packet::layout::protocol;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::errors::if_supported;
use crate::linux::netlink::Socket;
use crate::linux::{sockopt, sys};
use crate::tunnels::open_socket;

/// The most messages that are read in one go.
const BURST: usize = 64;
pub(super) const XFRMNLGRP_POLICY: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// With devices, addresses and routing rules.
    Routes,
    /// Policies, and the security associations that decide how much ESP adds.
    Ipsec,
    Firewall,
    Neighbours,
}

impl Subject {
    pub const ALL: [Self; 4] = [Self::Routes, Self::Ipsec, Self::Firewall, Self::Neighbours];

    /// The netlink protocol, and its multicast groups.
    fn groups(self) -> (isize, &'static [u32]) {
        use libc::{
            RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_IFADDR,
            RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE, RTNLGRP_LINK, RTNLGRP_NEIGH,
        };
        const XFRMNLGRP_EXPIRE: u32 = 2;
        const XFRMNLGRP_SA: u32 = 3;
        const NEXT_HOPS: u32 = 32;
        match self {
            Self::Routes => (
                NETLINK_ROUTE,
                &[
                    RTNLGRP_LINK,
                    RTNLGRP_IPV4_IFADDR,
                    RTNLGRP_IPV4_ROUTE,
                    RTNLGRP_IPV4_RULE,
                    RTNLGRP_IPV6_IFADDR,
                    RTNLGRP_IPV6_ROUTE,
                    RTNLGRP_IPV6_RULE,
                    NEXT_HOPS,
                ],
            ),
            Self::Ipsec => (NETLINK_XFRM, &[XFRMNLGRP_EXPIRE, XFRMNLGRP_SA, XFRMNLGRP_POLICY]),
            Self::Firewall => (NETLINK_NETFILTER, &[libc::NFNLGRP_NFTABLES as u32]),
            Self::Neighbours => (NETLINK_ROUTE, &[RTNLGRP_NEIGH]),
        }
    }
}

/// The kernel's notifications on one subject. They are not read, so it does not matter how many
/// are lost: the report of an overflow is as good as any.
pub struct Notifications(Option<AsyncFd<OwnedFd>>);

impl Notifications {
    /// This may wait for the kernel to load a module.
    pub fn subscribe(subject: Subject) -> io::Result<Self> {
        let (protocol, groups) = subject.groups();
        let Some(socket) = if_supported(Socket::subscribe(protocol, groups).map(Some))? else {
            return Ok(Self(None));
        };
        // With the smallest buffer, a storm of changes costs next to nothing.
        sockopt::RCVBUF.set(&socket, 0)?;
        Ok(Self(Some(socket.register()?)))
    }

    /// Ends once anything has changed since the last call ended. Cancel-safe.
    pub async fn next(&self) {
        let Some(channel) = &self.0 else { return future::pending().await };
        let discard =
            |fd: &OwnedFd| match socket::recv(fd.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT) {
                Err(Errno::EAGAIN) => Err(io::Error::from(Errno::EAGAIN)),
                _ => Ok(()),
            };
        channel.async_io(Interest::READABLE | Interest::ERROR, discard).await.ok();
        (0..BURST).try_for_each(|_| discard(channel.get_ref())).ok();
    }
}

/// The ICMP errors by which routers report a path's MTU. Linux sends no notification of those, and
/// ignores one about a packet that none of its own sockets has sent.
pub struct IcmpErrors {
    socket: Option<AsyncFd<OwnedFd>>,
    ipv6: bool,
}

impl IcmpErrors {
    pub fn listen(ipv6: bool) -> io::Result<Self> {
        const UNREACHABLE: u32 = 3;
        const PACKET_TOO_BIG: u32 = 2;
        let fd = open_socket(ipv6, if ipv6 { protocol::ICMPV6 } else { protocol::ICMP });
        let Some(fd) = if_supported(fd.map(Some))? else { return Ok(Self { socket: None, ipv6 }) };
        if ipv6 {
            let mut ignored = [u32::MAX; 8];
            ignored[0] = !(1 << PACKET_TOO_BIG);
            sockopt::ICMPV6_FILTER.set(&fd, ignored)?;
        } else {
            sockopt::ICMP_FILTER.set(&fd, !(1 << UNREACHABLE))?;
        }
        Ok(Self { socket: Some(sys::register(fd)?), ipv6 })
    }

    /// Waits for errors, and returns the destinations and MTUs in a burst of them. Cancel-safe.
    pub async fn next(&self) -> Vec<(IpAddr, u16)> {
        let Some(channel) = &self.socket else { return future::pending().await };
        let first = channel.async_io(Interest::READABLE, |fd| self.read(fd)).await;
        let others = (0..BURST).map_while(|_| self.read(channel.get_ref()).ok());
        first.into_iter().chain(others).flatten().collect()
    }

    fn read(&self, fd: &OwnedFd) -> io::Result<Option<(IpAddr, u16)>> {
        let mut packet = [0; 2048];
        let len = socket::recv(fd.as_raw_fd(), &mut packet, MsgFlags::empty())?;
        // Only a raw IPv4 socket leaves the IP header on.
        let start = if self.ipv6 { 0 } else { 4 * usize::from(packet[0] & 0xf) };
        Ok(packet.get(start..len).and_then(|message| tunnel::reported_mtu(message, self.ipv6)))
    }
}
