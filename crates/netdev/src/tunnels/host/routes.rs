//! The host's routes. They are asked for one destination at a time, so a large table costs nothing.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::sys::socket::{self, SockaddrStorage};
use tunnel::{GRE, Prefix, Route, RoutingRule};

use super::{address, addresses, is_shortage, number, octets};
use crate::linux::netlink::{self, attribute};
use crate::linux::sys;
use crate::tunnels::{open_socket, unspecified};

const ROUTE_HEADER: usize = 12;
/// Where the header has the length of the destination's prefix, and the route's type.
const PREFIX_LEN_AT: usize = 1;
const TYPE_AT: usize = 7;
const NEXT_HOP_HEADER: usize = 8;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTA_IP_PROTO: u16 = 27;
const RTA_DPORT: u16 = 29;
const RTAX_MTU: u16 = 2;

/// What Linux's tunnel devices route a packet by, but for the hash of its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RouteQuery {
    /// First, so that the queries for one endpoint sort together.
    pub remote: IpAddr,
    /// None lets the route choose.
    pub local: Option<IpAddr>,
    pub protocol: u8,
    /// The UDP destination port.
    pub port: u16,
    pub mark: u32,
    /// Without the ECN bits.
    pub tos: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routing {
    Via(HostRoute),
    Unreachable,
    /// A rule or a route says `blackhole` or `prohibit`.
    Forbidden,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostRoute {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    pub source: IpAddr,
    /// None if it is the device's.
    pub mtu: Option<u16>,
    /// It does nothing but send to a next hop of the packet's own address family.
    pub is_plain: bool,
}

impl RouteQuery {
    /// The first of all queries for `remote`.
    pub fn to(remote: IpAddr) -> Self {
        Self { remote, local: None, protocol: 0, port: 0, mark: 0, tos: 0 }
    }

    /// Fails only for a passing reason.
    pub fn ask(&self) -> io::Result<Routing> {
        let (to, from) = (octets(self.remote), self.local.map(octets).unwrap_or_default());
        let family = if self.remote.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
        let mut header = [0; ROUTE_HEADER];
        header[..4].copy_from_slice(&[
            family as u8,
            8 * to.len() as u8,
            8 * from.len() as u8,
            self.tos,
        ]);
        let protocol = match self.protocol {
            GRE => [RoutingRule::stand_in_for_gre(self.remote.is_ipv6())],
            other => [other],
        };
        let (mark, port) = (self.mark.to_ne_bytes(), self.port.to_be_bytes());
        let mut question = vec![(libc::RTA_DST, &to[..]), (libc::RTA_MARK, &mark[..])];
        question.extend(self.local.map(|_| (libc::RTA_SRC, &from[..])));
        question.extend((self.protocol != 0).then_some((RTA_IP_PROTO, &protocol[..])));
        question.extend((self.port != 0).then_some((RTA_DPORT, &port[..])));
        match netlink::exchange(libc::NETLINK_ROUTE, libc::RTM_GETROUTE, 0, &header, &question) {
            Ok(answers) => {
                let route = answers.last().and_then(|answer| self.read_answer(answer));
                Ok(route.map_or(Routing::Unreachable, Routing::Via))
            }
            Err(error) if is_shortage(&error) => Err(error),
            Err(error) => Ok(match error.raw_os_error() {
                Some(libc::EINVAL | libc::EACCES) => Routing::Forbidden,
                _ => Routing::Unreachable,
            }),
        }
    }

    fn read_answer(&self, answer: &[u8]) -> Option<HostRoute> {
        let (header, rest) = answer.split_first_chunk::<ROUTE_HEADER>()?;
        let find = |wanted| attribute(rest, wanted);
        let mtu = find(libc::RTA_METRICS).and_then(|all| number(attribute(all, RTAX_MTU)?));
        matches!(header[TYPE_AT], libc::RTN_UNICAST | libc::RTN_LOCAL).then_some(HostRoute {
            ifindex: number(find(libc::RTA_OIF)?)?,
            gateway: find(libc::RTA_GATEWAY).and_then(address),
            source: self.local.or_else(|| address(find(libc::RTA_PREFSRC)?))?,
            mtu: mtu.and_then(|mtu| mtu.try_into().ok()),
            is_plain: header[TYPE_AT] == libc::RTN_UNICAST
                && find(RTA_VIA).or(find(RTA_ENCAP)).is_none(),
        })
    }

    /// The longest packet that the host sends whole. Unlike a route's MTU, this allows for what
    /// IPsec adds. It sends nothing, but starts the negotiation of keys as a packet would.
    pub fn path_mtu(&self) -> io::Result<Option<u16>> {
        let ipv6 = self.remote.is_ipv6();
        let (level, class, mtu) = match ipv6 {
            true => (libc::SOL_IPV6, libc::IPV6_TCLASS, libc::IPV6_MTU),
            false => (libc::SOL_IP, libc::IP_TOS, libc::IP_MTU),
        };
        let probe = || {
            let fd = open_socket(ipv6, self.protocol)?;
            sys::set_option(&fd, level, class, &i32::from(self.tos))?;
            if self.mark != 0 {
                sys::set_option(&fd, libc::SOL_SOCKET, libc::SO_MARK, &self.mark)?;
            }
            let place = |ip, port| SockaddrStorage::from(SocketAddr::new(ip, port));
            socket::bind(fd.as_raw_fd(), &place(self.local.unwrap_or(unspecified(ipv6)), 0))?;
            socket::connect(fd.as_raw_fd(), &place(self.remote, self.port))?;
            sys::get_option::<u32>(&fd, level, mtu)
        };
        match probe() {
            Err(error) if is_shortage(&error) => Err(error),
            result => Ok(result.ok().and_then(|mtu| mtu.try_into().ok())),
        }
    }
}

/// How the host would send a packet, if it can. The kernel answers this without taking a lock.
pub fn host_route(remote: IpAddr, local: Option<IpAddr>, mark: u32) -> Option<HostRoute> {
    match (RouteQuery { local, mark, ..RouteQuery::to(remote) }).ask() {
        Ok(Routing::Via(route)) => Some(route),
        _ => None,
    }
}

pub fn device_name(ifindex: u32) -> Option<String> {
    let name = nix::net::if_::if_indextoname(ifindex).ok()?.into_string().ok();
    name.filter(|name| !name.is_empty())
}

/// The routes of the local and the main table, each with whether it leads to the host itself.
pub fn list_routes() -> io::Result<Vec<(Route, bool)>> {
    let (devices, addresses) = (nix::net::if_::if_nameindex()?, addresses()?);
    let names: BTreeMap<_, _> =
        devices.iter().map(|it| (it.index(), it.name().to_string_lossy())).collect();
    let read = |answer: &[u8]| {
        let (header, rest) = answer.split_first_chunk::<ROUTE_HEADER>()?;
        let ipv6 = match header[0].into() {
            libc::AF_INET => false,
            libc::AF_INET6 => true,
            _ => return None,
        };
        let find = |wanted| attribute(rest, wanted);
        // Of several next hops, the first is shown.
        let (ifindex, next_hop) = match find(libc::RTA_MULTIPATH) {
            Some(hops) => {
                let len = u16::from_ne_bytes(*hops.first_chunk()?);
                (number(hops.get(4..)?)?, hops.get(NEXT_HOP_HEADER..len.into())?)
            }
            None => (number(find(libc::RTA_OIF)?)?, rest),
        };
        let network = find(libc::RTA_DST).and_then(address).unwrap_or(unspecified(ipv6));
        let prefix = Prefix { address: network, len: header[PREFIX_LEN_AT].into() };
        let (device, gateway) =
            (names.get(&ifindex)?, attribute(next_hop, libc::RTA_GATEWAY).and_then(address));
        let own = addresses.get(&**device).into_iter().flatten();
        let nearest = own
            .filter(|it| it.address.is_ipv6() == ipv6)
            .min_by_key(|it| (it.address != network, !it.contains(gateway.unwrap_or(network))));
        let source = find(libc::RTA_PREFSRC).and_then(address).or(nearest.map(|it| it.address))?;
        let route = Route { prefix, mark: 0, device: (**device).into(), gateway, source };
        let kind = header[TYPE_AT];
        matches!(kind, libc::RTN_UNICAST | libc::RTN_LOCAL)
            .then_some((route, kind == libc::RTN_LOCAL))
    };
    let mut routes = Vec::new();
    for table in [libc::RT_TABLE_LOCAL, libc::RT_TABLE_MAIN] {
        let header = [[0; 4], [table, 0, 0, 0], [0; 4]];
        let answers = netlink::dump_matching(libc::RTM_GETROUTE, header.as_flattened())?;
        routes.extend(answers.into_iter().filter_map(|answer| read(&answer)));
    }
    Ok(routes)
}
