//! The host's routes and addresses. Routes are asked for one destination at a time, so a large
//! routing table costs nothing.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{self, MsgFlags, SockaddrStorage};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tunnel::Prefix;

use crate::linux::{netlink, sys};

const ROUTE_HEADER: usize = 12;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostRoute {
    pub device: String,
    pub gateway: Option<IpAddr>,
    pub source: IpAddr,
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

/// How the host would send a packet, if it can.
pub fn host_route(destination: IpAddr, source: Option<IpAddr>, mark: u32) -> Option<HostRoute> {
    let (to, from, mark) =
        (octets(destination), source.map(octets).unwrap_or_default(), mark.to_ne_bytes());
    let family = if destination.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    let mut header = [0; ROUTE_HEADER];
    header[..3].copy_from_slice(&[family as u8, 8 * to.len() as u8, 8 * from.len() as u8]);
    let mut question = vec![(libc::RTA_DST, &to[..]), (libc::RTA_MARK, &mark[..])];
    question.extend(source.map(|_| (libc::RTA_SRC, &from[..])));
    let answer = netlink::exchange(libc::NETLINK_ROUTE, libc::RTM_GETROUTE, 0, &header, &question)
        .ok()?
        .pop()?;
    let (header, rest) = answer.split_first_chunk::<ROUTE_HEADER>()?;
    let find = |wanted| netlink::attribute(rest, wanted);
    let index = u32::from_ne_bytes(*find(libc::RTA_OIF)?.first_chunk()?);
    matches!(header[7], libc::RTN_UNICAST | libc::RTN_LOCAL).then_some(HostRoute {
        device: nix::net::if_::if_indextoname(index).ok()?.into_string().ok()?,
        gateway: find(libc::RTA_GATEWAY).and_then(address),
        source: source.or_else(|| address(find(libc::RTA_PREFSRC)?))?,
    })
}

/// The addresses of each of the host's devices.
pub fn host_addresses() -> BTreeMap<String, Vec<Prefix>> {
    let ip = |address: SockaddrStorage| {
        let v4 = address.as_sockaddr_in().map(|address| IpAddr::from(address.ip()));
        v4.or(address.as_sockaddr_in6().map(|address| address.ip().into()))
    };
    let mut devices = BTreeMap::<_, Vec<_>>::new();
    for entry in nix::ifaddrs::getifaddrs().into_iter().flatten() {
        if let Some((address, mask)) = entry.address.and_then(ip).zip(entry.netmask.and_then(ip)) {
            let len = octets(mask).iter().map(|byte| byte.count_ones()).sum();
            // An address may have a label of the form DEVICE:TEXT.
            let device = entry.interface_name.split(':').next().unwrap_or_default();
            devices.entry(device.to_owned()).or_default().push(Prefix { address, len });
        }
    }
    devices
}

/// Tells that routes, rules or addresses may have changed. It needs a tokio runtime.
pub struct RouteWatcher(AsyncFd<OwnedFd>);

impl RouteWatcher {
    pub fn new() -> io::Result<Self> {
        const IPV6_RULE: i32 = 1 << (libc::RTNLGRP_IPV6_RULE - 1);
        let groups = libc::RTMGRP_LINK
            | (libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV4_RULE)
            | (libc::RTMGRP_IPV6_IFADDR | libc::RTMGRP_IPV6_ROUTE | IPV6_RULE);
        Ok(Self(sys::register(netlink::subscribe(groups)?)?))
    }

    /// The messages are not read, so it does not matter how many are lost. Cancel-safe.
    pub async fn changed(&self) {
        const BURST: usize = 1024;
        let discard = |fd: &OwnedFd| match socket::recv(fd.as_raw_fd(), &mut [0], MsgFlags::empty())
        {
            Err(Errno::EAGAIN) => Err(io::Error::from(Errno::EAGAIN)),
            _ => Ok(()),
        };
        self.0.async_io(Interest::READABLE | Interest::ERROR, discard).await.ok();
        (0..BURST).try_for_each(|_| discard(self.0.get_ref())).ok();
    }
}
