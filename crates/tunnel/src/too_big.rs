//! The ICMP errors that tell a sender of a path's MTU (RFC 1191 and RFC 8201).

use std::net::IpAddr;

use flow::Narrow;
use packet::checksum;
use packet::layers::{ETH_TYPE_AT, Fragment, IPV4_LEN, IPV6_LEN, Ip, Link};
use packet::layout::{ETH_HEADER, VLAN_HEADER, eth_type, protocol, read16, write16};

use crate::config::Config;
use crate::format::ip::IpHeader;

/// The longest packets that every host must take. No error is longer, or asks for less.
const MIN_MTU_V4: u16 = 576;
const MIN_MTU_V6: u16 = 1280;
const ICMP_HEADER: usize = 8;
/// Types and codes.
const FRAGMENTATION_NEEDED: [u8; 2] = [3, 4];
const PACKET_TOO_BIG: [u8; 2] = [2, 0];

/// Whether the frame holds an IPv4 packet that a router may fragment.
pub(crate) fn may_fragment(frame: &[u8]) -> bool {
    let link = Link::parse(frame, usize::MAX).filter(|link| link.eth_type == Some(eth_type::IPV4));
    // The length field of an 802.3 frame would no longer be right.
    let link = link.filter(|link| link.end == ETH_HEADER + VLAN_HEADER * link.tags);
    let packet = link.map(|link| &frame[link.end..]);
    packet.is_some_and(|packet| Ip::parse_v4(packet).is_some() && packet[6] & 0x40 == 0)
}

/// The frame in which the destination of `frame` asks its sender to keep to frames of `longest`
/// bytes. None where ICMP forbids an error, or the sender could not obey it.
pub(crate) fn answer(frame: &[u8], longest: usize) -> Option<Vec<u8>> {
    let link = Link::parse(frame, usize::MAX)?;
    let (packet, mtu) = (&frame[link.end..], u16::try_from(longest.checked_sub(link.end)?).ok()?);
    let ipv6 = link.eth_type? == eth_type::IPV6;
    let (ip, protocol, least, ip_len) = match link.eth_type? {
        eth_type::IPV4 => (Ip::parse_v4(packet)?, protocol::ICMP, MIN_MTU_V4, IPV4_LEN),
        eth_type::IPV6 => (Ip::parse_v6(packet)?, protocol::ICMPV6, MIN_MTU_V6, IPV6_LEN),
        _ => return None,
    };
    let [sender, receiver] = addresses(packet, ipv6)?;
    let is_error = ip.proto == protocol
        && ip.fragment != Fragment::Later
        && packet.get(ip.payload.start).is_none_or(|kind| match ipv6 {
            true => *kind < 128,
            false => matches!(kind, 3..=5 | 11 | 12),
        });
    let is_between_hosts = is_host(sender) && is_host(receiver) && (frame[0] | frame[6]) & 1 == 0;
    let is_later_v4_fragment = !ipv6 && ip.fragment == Fragment::Later;
    // A frame may be too long only for its padding.
    let can_obey = least <= mtu && usize::from(mtu) < ip.payload.end;
    if is_error || !is_between_hosts || is_later_v4_fragment || !can_obey {
        return None;
    }

    let quote = &packet[..usize::from(least) - ip_len - ICMP_HEADER];
    let kind = if ipv6 { PACKET_TOO_BIG } else { FRAGMENTATION_NEEDED };
    let mut message = [&kind[..], &[0; 4], &mtu.to_be_bytes(), quote].concat();
    let header = IpHeader {
        source: receiver,
        destination: sender,
        protocol,
        tos: 0,
        ttl: Config::DEFAULT_TTL,
        dont_fragment: true,
    };
    let mut reply = Vec::new();
    let macs = [*frame[6..].first_chunk()?, *frame.first_chunk()?];
    header.write(&mut reply, macs, message.len().narrow::<u16>());
    let pseudo = || checksum::pseudo_header(&reply[ETH_HEADER + 8..], protocol, message.len());
    let sum = !checksum::add(if ipv6 { pseudo() } else { 0 }, checksum::sum(&message));
    write16(&mut message, 2, sum);
    let tags = &frame[ETH_TYPE_AT..][..VLAN_HEADER * link.tags];
    Some([&reply[..ETH_TYPE_AT], tags, &reply[ETH_TYPE_AT..], &message].concat())
}

/// The destination and the MTU that such an error reports. `message` starts at its ICMP header.
pub fn reported_mtu(message: &[u8], ipv6: bool) -> Option<(IpAddr, u16)> {
    let (header, quote) = message.split_first_chunk::<ICMP_HEADER>()?;
    let is_error = match ipv6 {
        // The kernel has checked this kind, and no link's MTU needs the upper half of the field.
        true => header[0] == PACKET_TOO_BIG[0] && header[4..6] == [0, 0],
        false => header[..2] == FRAGMENTATION_NEEDED && checksum::sum(message) == 0xffff,
    };
    let ([_, destination], mtu) = (addresses(quote, ipv6)?, read16(header, 6)?);
    is_error.then_some((destination, mtu.max(if ipv6 { MIN_MTU_V6 } else { MIN_MTU_V4 })))
}

/// The source and the destination of an IP packet.
fn addresses(packet: &[u8], ipv6: bool) -> Option<[IpAddr; 2]> {
    let v4 = |at| Some(IpAddr::from(*packet.get(at..)?.first_chunk::<4>()?));
    let v6 = |at| Some(IpAddr::from(*packet.get(at..)?.first_chunk::<16>()?));
    Some(if ipv6 { [v6(8)?, v6(24)?] } else { [v4(12)?, v4(16)?] })
}

fn is_host(address: IpAddr) -> bool {
    !address.is_unspecified() && !address.is_multicast() && address != IpAddr::from([255; 4])
}
