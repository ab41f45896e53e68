//! Finds the headers of a frame and checks their lengths, for key extraction and rewriting alike.

use std::ops::Range;

use crate::layout::{ETH_HEADER, VLAN_HEADER, eth_type, protocol, read16};

pub const ETH_TYPE_AT: usize = 12;
/// Smaller values are 802.3 lengths.
const MIN_ETH_TYPE: u16 = 0x0600;
pub const IPV4_LEN: usize = 20;
pub const IPV6_LEN: usize = 40;
pub const ARP_LEN: usize = 28;
/// A neighbour solicitation or advertisement without its options.
pub const ND_LEN: usize = 24;
pub const PBB_TAG_LEN: usize = 4;
pub const NSH_BASE_LEN: usize = 8;
pub const NSH_MAX_LEN: usize = 252;

/// The Ethernet header with its tags.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub tags: usize,
    /// None for an 802.3 frame without a SNAP type.
    pub eth_type: Option<u16>,
    /// Where the next header starts.
    pub end: usize,
}

/// Walks past at most `max_tags` VLAN tags, from the Ethernet type that ends at byte `end`. Returns
/// the type that it stops at, and where that ends. A tag that is cut short is not passed.
#[inline(always)]
pub fn skip_vlans(frame: &[u8], mut end: usize, max_tags: usize) -> Option<(u16, usize)> {
    let (mut kind, mut tags) = (read16(frame, end - 2)?, 0);
    while tags < max_tags
        && matches!(kind, eth_type::VLAN | eth_type::QINQ)
        && let Some(inner) = read16(frame, end + 2)
    {
        (tags, end, kind) = (tags + 1, end + VLAN_HEADER, inner);
    }
    Some((kind, end))
}

/// The type or length that follows all of a frame's VLAN tags, and the payload after it.
#[inline]
pub fn untagged(frame: &[u8]) -> Option<(u16, &[u8])> {
    let (kind, end) = skip_vlans(frame, ETH_HEADER, usize::MAX)?;
    Some((kind, &frame[end..]))
}

impl Link {
    /// Reads past at most `max_tags` VLAN tags. None if the frame is too short for a header.
    #[inline]
    pub fn parse(frame: &[u8], max_tags: usize) -> Option<Self> {
        const SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];
        let (mut kind, mut end) = skip_vlans(frame, ETH_HEADER, max_tags)?;
        let tags = (end - ETH_HEADER) / VLAN_HEADER;
        if kind < MIN_ETH_TYPE
            && frame[end..].starts_with(&SNAP)
            && let Some(inner) = read16(frame, end + SNAP.len())
        {
            (end, kind) = (end + SNAP.len() + 2, inner);
        }
        Some(Self { tags, eth_type: (kind >= MIN_ETH_TYPE).then_some(kind), end })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fragment {
    No,
    First,
    Later,
}

/// An IP header, with any options or extension headers, that fits its packet.
#[derive(Clone, Debug)]
pub struct Ip {
    pub proto: u8,
    /// Where that number is.
    pub proto_at: usize,
    pub fragment: Fragment,
    /// What follows the headers, counted from the start of the IP header, without padding.
    pub payload: Range<usize>,
    /// A routing header names the final destination, which transport checksums then cover.
    pub source_routed: bool,
}

impl Ip {
    #[inline]
    pub fn parse_v4(packet: &[u8]) -> Option<Self> {
        let header: &[u8; IPV4_LEN] = packet.first_chunk()?;
        let payload = usize::from(header[0] & 0xf) * 4..usize::from(read16(header, 2)?);
        let fragment = match read16(header, 6)? & 0x3fff {
            0 => Fragment::No,
            0x2000 => Fragment::First,
            _ => Fragment::Later,
        };
        (IPV4_LEN <= payload.start && payload.start <= payload.end && payload.end <= packet.len())
            .then_some(Self {
                proto: header[9],
                proto_at: 9,
                fragment,
                payload,
                source_routed: false,
            })
    }

    /// The IPv6 packet without padding, if its fixed header and stated length fit.
    #[inline]
    pub fn trim_v6(packet: &[u8]) -> Option<&[u8]> {
        packet.get(..IPV6_LEN + usize::from(read16(packet, 4)?))
    }

    #[inline]
    pub fn parse_v6(packet: &[u8]) -> Option<Self> {
        use protocol::{AUTHENTICATION, DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ROUTING};
        let packet = Self::trim_v6(packet)?;
        let payload = IPV6_LEN..packet.len();
        let mut ip = Self {
            proto: packet[6],
            proto_at: 6,
            fragment: Fragment::No,
            payload,
            source_routed: false,
        };
        while let HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS | AUTHENTICATION | FRAGMENT = ip.proto
        {
            let header: &[u8; 8] = packet[ip.payload.start..].first_chunk()?;
            let start = ip.payload.start;
            ip.payload.start += extension_len(ip.proto, header[1]);
            if ip.payload.start > ip.payload.end {
                return None;
            }
            ip.source_routed |= ip.proto == ROUTING && header[3] > 0;
            if ip.proto == FRAGMENT {
                let position = read16(header, 2)?;
                if position & 0xfff8 != 0 {
                    return Some(Self { fragment: Fragment::Later, ..ip });
                } else if position != 0 {
                    ip.fragment = Fragment::First;
                }
            }
            (ip.proto, ip.proto_at) = (header[0], start);
        }
        Some(ip)
    }

    /// Whether `packet`, which this was parsed from, holds a whole transport header of a known kind.
    #[inline]
    pub fn has_transport(&self, packet: &[u8]) -> bool {
        let payload = &packet[self.payload.clone()];
        let needed = match self.proto {
            _ if self.fragment == Fragment::Later => return false,
            protocol::TCP => match payload.get(12) {
                Some(offset) if offset >> 4 >= 5 => usize::from(offset >> 4) * 4,
                _ => return false,
            },
            protocol::UDP | protocol::ICMP | protocol::IGMP | protocol::ICMPV6 => 8,
            protocol::SCTP => 12,
            _ => return false,
        };
        payload.len() >= needed
    }
}

/// OpenFlow's summary of the extension headers of a packet that [`Ip::parse_v6`] has accepted.
pub fn ipv6_extensions(packet: &[u8], ip: &Ip) -> u16 {
    use protocol::*;
    const UNEXPECTED_REPEAT: u16 = 1 << 7;
    const UNEXPECTED_ORDER: u16 = 1 << 8;
    /// The order of RFC 2460, each with its bit. Destination options may come twice.
    const ORDER: [(u8, u16); 8] = [
        (HOP_BY_HOP, 1 << 6),
        (DESTINATION_OPTIONS, 1 << 3),
        (ROUTING, 1 << 5),
        (FRAGMENT, 1 << 4),
        (AUTHENTICATION, 1 << 2),
        (ENCRYPTED, 1 << 1),
        (DESTINATION_OPTIONS, 1 << 3),
        (NO_NEXT_HEADER, 1),
    ];
    let (mut kind, mut at, mut bits, mut expected, mut options) = (packet[6], IPV6_LEN, 0, 0, 0);
    while let Some(&(_, bit)) = ORDER.iter().find(|header| header.0 == kind) {
        options += usize::from(kind == DESTINATION_OPTIONS);
        let is_repeat = if kind == DESTINATION_OPTIONS { options > 2 } else { bits & bit != 0 };
        match ORDER[expected..].iter().position(|header| header.0 == kind) {
            _ if is_repeat => bits |= UNEXPECTED_REPEAT,
            Some(skipped) => expected += skipped + 1,
            None => bits |= UNEXPECTED_ORDER,
        }
        bits |= bit;
        if at >= ip.payload.start {
            break;
        }
        (kind, at) = (packet[at], at + extension_len(kind, packet[at + 1]));
    }
    bits
}

#[inline]
fn extension_len(kind: u8, stated: u8) -> usize {
    match kind {
        protocol::FRAGMENT => 8,
        protocol::AUTHENTICATION => (usize::from(stated) + 2) * 4,
        _ => (usize::from(stated) + 1) * 8,
    }
}

/// A network service header that fits its packet.
#[derive(Clone, Copy, Debug)]
pub struct Nsh {
    pub len: usize,
    pub md_type: u8,
    pub next: u8,
}

impl Nsh {
    /// The value of `next` for a frame.
    pub const ETHERNET: u8 = 3;
    /// The length with metadata of type 1.
    pub const FIXED_LEN: usize = 24;

    pub fn parse(packet: &[u8]) -> Option<Self> {
        let &[first, second, md_type, next] = packet.first_chunk()?;
        let header = Self { len: 4 * usize::from(second & 0x3f), md_type: md_type & 0xf, next };
        let is_sound = first >> 6 == 0
            && (NSH_BASE_LEN..=packet.len()).contains(&header.len)
            && (header.md_type != 1 || header.len == Self::FIXED_LEN);
        is_sound.then_some(header)
    }
}

/// The length of a frame without the padding after its IP packet.
pub fn unpadded_len(frame: &[u8]) -> usize {
    let end = || {
        let link = Link::parse(frame, usize::MAX)?;
        let packet = &frame[link.end..];
        let len = match link.eth_type? {
            eth_type::IPV4 => Ip::parse_v4(packet)?.payload.end,
            eth_type::IPV6 => Ip::trim_v6(packet)?.len(),
            _ => return None,
        };
        Some(link.end + len)
    };
    end().unwrap_or(frame.len())
}

/// The ARP header, if it is for IPv4 over Ethernet.
#[inline]
pub fn arp(packet: &[u8]) -> Option<&[u8; ARP_LEN]> {
    packet.first_chunk().filter(|header| header.starts_with(&[0, 1, 8, 0, 6, 4]))
}

/// Where the source and the target link-layer address lie in an ICMPv6 neighbour discovery
/// message. None for another message, or one that gives an address twice.
pub fn neighbour_options(message: &[u8]) -> Option<[Option<usize>; 2]> {
    if !matches!(message, [135 | 136, 0, ..]) || message.len() < ND_LEN {
        return None;
    }
    let (mut found, mut at) = ([None; 2], ND_LEN);
    while let Some(&[kind, units, ..]) = message[at..].first_chunk::<8>() {
        let len = usize::from(units) * 8;
        if len == 0 || at + len > message.len() {
            break;
        }
        if matches!(kind, 1 | 2)
            && len == 8
            && found[usize::from(kind) - 1].replace(at + 2).is_some()
        {
            return None;
        }
        at += len;
    }
    Some(found)
}
