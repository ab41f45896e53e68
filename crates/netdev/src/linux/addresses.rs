//! Reading and setting a device's addresses, and giving the host a gateway through it.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::address::{AddressAttribute, AddressHeader, AddressMessage};
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteProtocol, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use super::netlink::{Message, dump_matching, rtnetlink};

const CREATE: u16 = NLM_F_CREATE | NLM_F_EXCL;

/// The device and the address in a message about one. IPv6 link-local addresses are left out, since
/// every device gets one unasked.
pub(super) fn parse(message: &Message) -> Option<(u32, IpAddr)> {
    let (header, attributes) = message.split(AddressHeader::parse)?;
    let address = attributes.ip(libc::IFA_LOCAL).or(attributes.ip(libc::IFA_ADDRESS))?;
    let is_automatic = matches!(address, IpAddr::V6(it) if it.is_unicast_link_local());
    (!is_automatic).then_some((header.index, address))
}

/// The first address that somebody has given the device with this index.
pub fn device_address(index: u32) -> io::Result<Option<IpAddr>> {
    let mut request = AddressMessage::default();
    request.header.index = index;
    let replies = dump_matching(RouteNetlinkMessage::GetAddress(request))?;
    let mut all = replies.iter().filter_map(parse);
    Ok(all.find(|(device, _)| *device == index).map(|(_, address)| address))
}

/// Succeeds also if the error is `harmless`, which says that there is nothing to do.
fn change(request: RouteNetlinkMessage, flags: u16, harmless: i32) -> io::Result<()> {
    match rtnetlink(request, NLM_F_ACK | flags) {
        Err(error) if error.raw_os_error() != Some(harmless) => Err(error),
        _ => Ok(()),
    }
}

/// Makes the device with this index have the address, or lack it.
pub fn set_host_address(
    index: u32,
    address: Ipv4Addr,
    len: u8,
    is_present: bool,
) -> io::Result<()> {
    let mut request = AddressMessage::default();
    request.header =
        AddressHeader { family: AddressFamily::Inet, prefix_len: len, index, ..request.header };
    request.attributes.push(AddressAttribute::Local(address.into()));
    match is_present {
        true => change(RouteNetlinkMessage::NewAddress(request), CREATE, libc::EEXIST),
        false => change(RouteNetlinkMessage::DelAddress(request), 0, libc::EADDRNOTAVAIL),
    }
}

/// Adds a default route, unless the host has one.
pub fn add_host_gateway(index: u32, gateway: Ipv4Addr) -> io::Result<()> {
    let mut route = RouteMessage::default();
    route.header.address_family = AddressFamily::Inet;
    route.header.table = libc::RT_TABLE_MAIN;
    route.header.protocol = RouteProtocol::Boot;
    route.header.kind = RouteType::Unicast;
    route.attributes = vec![RouteAttribute::Gateway(gateway.into()), RouteAttribute::Oif(index)];
    change(RouteNetlinkMessage::NewRoute(route), CREATE, libc::EEXIST)
}
