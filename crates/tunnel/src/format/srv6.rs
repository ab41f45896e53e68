//! The segment routing header (RFC 8754), with an IP packet after it.

use std::net::{IpAddr, Ipv6Addr};

use packet::layout::{eth_type, protocol};

use super::{Payload, ip_version};

const FIXED_LEN: usize = 8;
const SEGMENT_ROUTING: u8 = 4;

/// None unless the packet is IP, and is sent to the first segment.
pub(crate) fn write(out: &mut Vec<u8>, path: &[Ipv6Addr], to: IpAddr, payload: u16) -> Option<()> {
    let IpAddr::V6(to) = to else { return None };
    let path = if path.is_empty() { std::slice::from_ref(&to) } else { path };
    let next = match payload {
        eth_type::IPV4 => protocol::IPV4,
        eth_type::IPV6 => protocol::IPV6,
        _ => return None,
    };
    let count = u8::try_from(path.len()).ok().filter(|_| path[0] == to)?;
    let (left, last_entry) = (count - 1, count - 1);
    out.extend([next, 2 * count, SEGMENT_ROUTING, left, last_entry, 0, 0, 0]);
    out.extend(path.iter().rev().flat_map(Ipv6Addr::octets));
    Some(())
}

/// Takes the IPv6 header with its extensions, of which a segment routing header must be the first,
/// and the packet after them. Only the last segment may take that out.
pub(crate) fn read(headers: &[u8], next: u8, packet: &[u8]) -> Option<Payload> {
    let [_, _, kind, left] = *headers.get(packet::layers::IPV6_LEN..)?.first_chunk()?;
    let is_ours = headers[0] >> 4 == 6 && headers[6] == protocol::ROUTING;
    let is_last = is_ours && (kind, left) == (SEGMENT_ROUTING, 0);
    match (next, ip_version(packet).filter(|_| is_last)?) {
        (protocol::IPV4, kind @ eth_type::IPV4) | (protocol::IPV6, kind @ eth_type::IPV6) => {
            Some(Payload::new(0, kind))
        }
        _ => None,
    }
}

/// The path in a header that this switch has written, first segment first.
pub fn segments(header: &[u8]) -> impl ExactSizeIterator<Item = Ipv6Addr> {
    let list = header.get(FIXED_LEN..).unwrap_or_default();
    list.as_chunks::<16>().0.iter().rev().copied().map(Ipv6Addr::from)
}
