//! Edits that add, remove or look behind the headers between Ethernet and IP.

use crate::buffer::Packet;
use crate::checksum;
use crate::drops::DropReason;
use crate::layers::{ETH_TYPE_AT, Ip, Link, Nsh, PBB_TAG_LEN};
use crate::layout::{ETH_HEADER, eth_type, protocol, read16, write16};

pub fn replace(packet: &mut Packet, removed: usize, front: &[u8]) -> Result<(), DropReason> {
    packet.remove(0, removed)?;
    packet.insert(0, front.len())?;
    packet.data_mut()[..front.len()].copy_from_slice(front);
    Ok(())
}

pub fn push_pbb(packet: &mut Packet, tag: u32) -> Result<(), DropReason> {
    const ADDED: usize = ETH_HEADER + PBB_TAG_LEN;
    packet.insert(0, ADDED)?;
    let frame = packet.data_mut();
    frame.copy_within(ADDED..ADDED + ETH_TYPE_AT, 0);
    write16(frame, ETH_TYPE_AT, eth_type::PBB);
    frame[ETH_HEADER..ADDED].copy_from_slice(&tag.to_be_bytes());
    Ok(())
}

/// With an `inner` type, the Ethernet header stays and gets that type.
pub fn pop_nsh(packet: &mut Packet, link: Link, inner: Option<u16>) -> Result<(), DropReason> {
    let len = Nsh::parse(&packet.data()[link.end..]).ok_or(DropReason::Runt)?.len;
    let Some(inner) = inner else { return packet.remove(0, link.end + len) };
    packet.remove(link.end, len)?;
    write16(packet.data_mut(), link.end - 2, inner);
    Ok(())
}

/// A header with a time to live, and where it starts.
#[derive(Clone, Copy)]
enum Hop {
    Label(usize),
    Ipv4(usize),
    Ipv6(usize),
}

impl Hop {
    fn ip(frame: &[u8], at: usize) -> Option<Self> {
        match frame.get(at)? >> 4 {
            4 => Ip::parse_v4(&frame[at..]).map(|_| Self::Ipv4(at)),
            6 => Ip::parse_v6(&frame[at..]).map(|_| Self::Ipv6(at)),
            _ => None,
        }
    }

    fn label(frame: &[u8], at: usize) -> Option<Self> {
        (frame.len() >= at + 4).then_some(Self::Label(at))
    }

    fn next(self, frame: &[u8]) -> Option<Self> {
        let (at, ip) = match self {
            Self::Label(at) if frame[at + 2] & 1 == 0 => return Self::label(frame, at + 4),
            Self::Label(at) => return Self::ip(frame, at + 4),
            Self::Ipv4(at) => (at, Ip::parse_v4(&frame[at..])?),
            Self::Ipv6(at) => (at, Ip::parse_v6(&frame[at..])?),
        };
        let is_tunnel = matches!(ip.proto, protocol::IPV4 | protocol::IPV6);
        (is_tunnel && ip.fragment == crate::layers::Fragment::No).then_some(())?;
        Self::ip(frame, at + ip.payload.start)
    }

    fn ttl_at(self) -> usize {
        match self {
            Self::Label(at) => at + 3,
            Self::Ipv4(at) => at + 8,
            Self::Ipv6(at) => at + 7,
        }
    }
}

/// Copies between the outermost header that has a time to live and the next.
pub fn copy_ttl(frame: &mut [u8], link: Link, inwards: bool) -> Option<()> {
    let outer = match link.eth_type? {
        eth_type::MPLS | eth_type::MPLS_MULTICAST => Hop::label(frame, link.end)?,
        eth_type::IPV4 | eth_type::IPV6 => Hop::ip(frame, link.end)?,
        _ => return None,
    };
    let inner = outer.next(frame)?;
    let (from, to) = if inwards { (outer, inner) } else { (inner, outer) };
    let ttl = frame[from.ttl_at()];
    match to {
        Hop::Ipv4(at) => set_ipv4_byte(&mut frame[at..], 8, ttl)?,
        _ => frame[to.ttl_at()] = ttl,
    }
    Some(())
}

/// Changes the time to live or the protocol, and the header's checksum with it.
fn set_ipv4_byte(header: &mut [u8], at: usize, value: u8) -> Option<()> {
    let (old, sum) = (read16(header, 8)?, read16(header, 10)?);
    header[at] = value;
    write16(header, 10, !checksum::add(checksum::add(!sum, !old), read16(header, 8)?));
    Some(())
}

/// In IPv6 this is the last header's "next header". No transport checksum follows it.
pub fn set_ip_proto(frame: &mut [u8], link: Link, proto: u8) -> Option<()> {
    let packet = &mut frame[link.end..];
    match link.eth_type? {
        eth_type::IPV4 => Ip::parse_v4(packet).and_then(|_| set_ipv4_byte(packet, 9, proto)),
        eth_type::IPV6 => Ip::parse_v6(packet).map(|ip| packet[ip.proto_at] = proto),
        _ => None,
    }
}
