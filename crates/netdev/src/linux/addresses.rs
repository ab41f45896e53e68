//! Reading and setting a device's addresses, and giving the host a gateway through it.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use super::netlink::{attribute, dump_matching, exchange};

/// The device and the address in a message about one. IPv6 link-local addresses are left out, since
/// every device gets one unasked.
pub(super) fn parse(body: &[u8]) -> Option<(u32, IpAddr)> {
    let ([_, _, _, _, index @ ..], rest) = body.split_first_chunk::<8>()?;
    let bytes = attribute(rest, libc::IFA_LOCAL).or(attribute(rest, libc::IFA_ADDRESS))?;
    let address = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    let address = address.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()?;
    let is_automatic = matches!(address, IpAddr::V6(it) if it.is_unicast_link_local());
    (!is_automatic).then_some((u32::from_ne_bytes(*index), address))
}

/// The first address that somebody has given the device with this index.
pub fn device_address(index: u32) -> io::Result<Option<IpAddr>> {
    let answers = dump_matching(libc::RTM_GETADDR, [[0; 4], index.to_ne_bytes()].as_flattened())?;
    let mut all = answers.iter().filter_map(|answer| parse(answer));
    Ok(all.find(|(device, _)| *device == index).map(|(_, address)| address))
}

/// Succeeds also if the error is `harmless`, which says that there is nothing to do.
fn order(kind: u16, head: &[u8], attributes: &[(u16, &[u8])], harmless: i32) -> io::Result<()> {
    let creates = if kind == libc::RTM_DELADDR { 0 } else { libc::NLM_F_CREATE | libc::NLM_F_EXCL };
    match exchange(libc::NETLINK_ROUTE, kind, libc::NLM_F_ACK | creates, head, attributes) {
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
    let head = [[libc::AF_INET as u8, len, 0, libc::RT_SCOPE_UNIVERSE], index.to_ne_bytes()];
    let (kind, harmless) = match is_present {
        true => (libc::RTM_NEWADDR, libc::EEXIST),
        false => (libc::RTM_DELADDR, libc::EADDRNOTAVAIL),
    };
    order(kind, head.as_flattened(), &[(libc::IFA_LOCAL, &address.octets())], harmless)
}

/// Adds a default route, unless the host has one.
pub fn add_host_gateway(index: u32, gateway: Ipv4Addr) -> io::Result<()> {
    let route =
        [libc::RT_TABLE_MAIN, libc::RTPROT_BOOT, libc::RT_SCOPE_UNIVERSE, libc::RTN_UNICAST];
    let head = [[libc::AF_INET as u8, 0, 0, 0], route, [0; 4]];
    let (gateway, index) = (gateway.octets(), index.to_ne_bytes());
    let attributes = [(libc::RTA_GATEWAY, &gateway[..]), (libc::RTA_OIF, &index[..])];
    order(libc::RTM_NEWROUTE, head.as_flattened(), &attributes, libc::EEXIST)
}
