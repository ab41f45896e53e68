//! The host's routes. They are asked for one destination at a time, so a large table costs nothing.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use netlink_packet_core::ParseableParametrized;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::GetRoute;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteLwEnCapType, RouteMessage, RouteNextHop,
    RouteType, RouteVia,
};
use nix::sys::socket::{self, SockaddrStorage};
use tunnel::{Egress, GRE, HostRoute, Prefix, Route, RouteQuery, Routing, RoutingRule, SRV6};

use super::addresses::addresses;
use super::errors::is_shortage;
use crate::linux::netlink::{self, Attributes, Message};
use crate::linux::{links, sockopt};
use crate::tunnels::{open_socket, unspecified};

const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTAX_MTU: u16 = 2;

fn request(query: &RouteQuery) -> RouteMessage {
    let ipv6 = query.remote.is_ipv6();
    let (family, bits) = if ipv6 { (AddressFamily::Inet6, 128) } else { (AddressFamily::Inet, 32) };
    let protocol = match query.protocol {
        GRE | SRV6 => RoutingRule::stand_in_for_gre(ipv6),
        other => other,
    };
    let mut request = RouteMessage::default();
    request.header.address_family = family;
    request.header.destination_prefix_length = bits;
    request.header.source_prefix_length = query.local.map_or(0, |_| bits);
    request.header.tos = query.tos;
    let attributes = [
        Some(RouteAttribute::Destination(query.remote.into())),
        Some(RouteAttribute::Mark(query.mark)),
        query.local.map(|local| RouteAttribute::Source(local.into())),
        (query.protocol != 0).then_some(RouteAttribute::IpProto(protocol)),
        (query.port != 0).then_some(RouteAttribute::Dport(query.port)),
    ];
    request.attributes.extend(attributes.into_iter().flatten());
    request
}

/// Asks the kernel, as `ip route get` does. Fails only for want of descriptors or memory.
pub fn ask_route(query: &RouteQuery) -> io::Result<Routing> {
    match netlink::rtnetlink(GetRoute(request(query)), 0) {
        Ok(replies) => {
            let route = replies.last().and_then(|reply| read_reply(query, reply));
            Ok(route.map_or(Routing::Unreachable, Routing::Via))
        }
        Err(error) if is_shortage(&error) => Err(error),
        Err(error) => Ok(match error.raw_os_error() {
            Some(libc::EINVAL | libc::EACCES) => Routing::Forbidden,
            _ => Routing::Unreachable,
        }),
    }
}

/// An IPv4 route can have an IPv6 gateway, which comes after its family's number in `RTA_VIA`.
fn gateway(route: Attributes) -> Option<IpAddr> {
    let via = || <[u8; 16]>::try_from(route.get(RTA_VIA)?.get(2..)?).ok().map(IpAddr::from);
    route.ip(libc::RTA_GATEWAY).or_else(via)
}

fn read_reply(query: &RouteQuery, reply: &Message) -> Option<HostRoute> {
    let (header, route) = reply.split(RouteHeader::parse)?;
    let mtu = route.nested(libc::RTA_METRICS).and_then(|metrics| metrics.u32(RTAX_MTU));
    matches!(header.kind, RouteType::Unicast | RouteType::Local).then_some(HostRoute {
        ifindex: route.u32(libc::RTA_OIF)?,
        gateway: gateway(route),
        source: query.local.or_else(|| route.ip(libc::RTA_PREFSRC))?,
        mtu: mtu.and_then(|mtu| mtu.try_into().ok()),
        is_plain: header.kind == RouteType::Unicast && !route.has(RTA_VIA) && !route.has(RTA_ENCAP),
    })
}

/// The longest packet that the host sends whole. Unlike a route's MTU, this allows for what
/// IPsec adds. It sends nothing, but starts the negotiation of keys as a packet would.
pub fn path_mtu(query: &RouteQuery) -> io::Result<Option<u16>> {
    let ipv6 = query.remote.is_ipv6();
    let (class, mtu) = match ipv6 {
        true => (sockopt::IPV6_TCLASS, sockopt::IPV6_MTU),
        false => (sockopt::IP_TOS, sockopt::IP_MTU),
    };
    let probe = || {
        let fd = open_socket(ipv6, query.protocol)?;
        class.set(&fd, query.tos.into())?;
        if query.mark != 0 {
            sockopt::MARK.set(&fd, query.mark)?;
        }
        let place = |ip, port| SockaddrStorage::from(SocketAddr::new(ip, port));
        socket::bind(fd.as_raw_fd(), &place(query.local.unwrap_or(unspecified(ipv6)), 0))?;
        socket::connect(fd.as_raw_fd(), &place(query.remote, query.port))?;
        mtu.get(&fd)
    };
    match probe() {
        Err(error) if is_shortage(&error) => Err(error),
        result => Ok(result.ok().and_then(|mtu| mtu.try_into().ok())),
    }
}

/// How the host would send a packet, if it can. The kernel answers this without taking a lock.
pub fn host_route(remote: IpAddr, local: Option<IpAddr>, mark: u32) -> Option<HostRoute> {
    match ask_route(&RouteQuery { local, mark, ..RouteQuery::to(remote) }) {
        Ok(Routing::Via(route)) => Some(route),
        _ => None,
    }
}

pub fn device_name(ifindex: u32) -> Option<String> {
    let name = nix::net::if_::if_indextoname(ifindex).ok()?.into_string().ok();
    name.filter(|name| !name.is_empty())
}

/// The name and the carrier of a device, unless it has gone.
pub fn egress(ifindex: u32) -> Option<Egress> {
    let device = links::get_link_at(ifindex).ok()?;
    Some(Egress { has_carrier: device.link_at(None).carrier, device: device.name.into() })
}

/// The device and the gateway of a route's next hop, or of the first of several.
fn first_hop(header: &RouteHeader, route: Attributes) -> Option<(u32, Option<IpAddr>)> {
    let Some(hops) = route.get(libc::RTA_MULTIPATH) else {
        return Some((route.u32(libc::RTA_OIF)?, gateway(route)));
    };
    let context = (header.address_family, header.kind, RouteLwEnCapType::None);
    let hop = RouteNextHop::parse_with_param(hops, context).ok()?;
    let gateway = hop.attributes.iter().find_map(|attribute| match *attribute {
        RouteAttribute::Gateway(RouteAddress::Inet(gateway)) => Some(gateway.into()),
        RouteAttribute::Gateway(RouteAddress::Inet6(gateway)) => Some(gateway.into()),
        RouteAttribute::Via(RouteVia::Inet6(gateway)) => Some(gateway.into()),
        _ => None,
    });
    Some((hop.interface_index, gateway))
}

/// The routes of one table or of all, each with whether it leads to the host itself.
pub fn list_routes(table: Option<u32>) -> io::Result<Vec<(Route, bool)>> {
    let (devices, addresses) = (nix::net::if_::if_nameindex()?, addresses()?);
    let names: BTreeMap<_, _> =
        devices.iter().map(|it| (it.index(), it.name().to_string_lossy())).collect();
    let read = |reply: &Message| {
        let (header, route) = reply.split(RouteHeader::parse)?;
        let ipv6 = match header.address_family {
            AddressFamily::Inet => false,
            AddressFamily::Inet6 => true,
            _ => return None,
        };
        let (ifindex, gateway) = first_hop(&header, route)?;
        let network = route.ip(libc::RTA_DST).unwrap_or(unspecified(ipv6));
        let prefix = Prefix { address: network, len: header.destination_prefix_length.into() };
        let device = names.get(&ifindex)?;
        let own = addresses.get(&**device).into_iter().flatten();
        let nearest = own
            .filter(|it| it.address.is_ipv6() == ipv6)
            .min_by_key(|it| (it.address != network, !it.contains(gateway.unwrap_or(network))));
        let source = route.ip(libc::RTA_PREFSRC).or(nearest.map(|it| it.address))?;
        let table = route.u32(libc::RTA_TABLE).unwrap_or(header.table.into());
        let route = Route { table, prefix, mark: 0, device: (**device).into(), gateway, source };
        matches!(header.kind, RouteType::Unicast | RouteType::Local)
            .then_some((route, header.kind == RouteType::Local))
    };
    let mut request = RouteMessage::default();
    request.attributes.extend(table.map(RouteAttribute::Table));
    let replies = match netlink::dump_matching(GetRoute(request)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        replies => replies?,
    };
    // To Linux, table 0 means all.
    let is_wanted = |(route, _): &(Route, _)| table.is_none_or(|table| table == route.table);
    Ok(replies.iter().filter_map(read).filter(is_wanted).collect())
}
