//! Giving a device an IPv4 address, and the host a gateway through it.

use std::io;
use std::net::Ipv4Addr;

use super::netlink::exchange;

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
