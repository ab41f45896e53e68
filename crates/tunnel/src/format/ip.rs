//! The outer Ethernet, IP and UDP headers.

use std::net::IpAddr;
use std::ops::Range;

use flow::Narrow;
use packet::checksum;
use packet::layers::{Fragment, IPV4_LEN, IPV6_LEN, Ip, Link};
use packet::layout::{ETH_HEADER, eth_type, write16};

use crate::Mac;
use crate::metadata::{Metadata, flags};

const DONT_FRAGMENT: u8 = 0x40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpHeader {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub tos: u8,
    pub ttl: u8,
    pub dont_fragment: bool,
}

impl IpHeader {
    /// Appends an Ethernet and an IP header, for a payload of `len` bytes.
    pub fn write(&self, out: &mut Vec<u8>, [to, from]: [Mac; 2], len: u16) {
        let Self { protocol, tos, ttl, .. } = *self;
        let (start, ipv6) = (out.len(), self.destination.is_ipv6());
        out.extend(to.into_iter().chain(from));
        if ipv6 {
            out.extend(eth_type::IPV6.to_be_bytes());
            out.extend([0x60 | tos >> 4, tos << 4, 0, 0, 0, 0, protocol, ttl]);
        } else {
            let bits = if self.dont_fragment { DONT_FRAGMENT } else { 0 };
            out.extend(eth_type::IPV4.to_be_bytes());
            out.extend([0x45, tos, 0, 0, 0, 0, bits, 0, ttl, protocol, 0, 0]);
        }
        for address in [self.source, self.destination] {
            match address {
                IpAddr::V4(address) if !ipv6 => out.extend(address.octets()),
                IpAddr::V6(address) if ipv6 => out.extend(address.octets()),
                _ => out.resize(out.len() + if ipv6 { 16 } else { 4 }, 0),
            }
        }
        set_length(&mut out[start + ETH_HEADER..], len, 0);
    }

    /// The header of a frame that holds a whole, sound IP packet, with the places of its two
    /// addresses and of its payload.
    #[inline]
    pub fn read(frame: &[u8]) -> Option<(Self, Range<usize>, Range<usize>)> {
        let link = Link::parse(frame, usize::MAX)?;
        let packet = &frame[link.end..];
        let (ip, addresses, header) = match link.eth_type? {
            eth_type::IPV4 => {
                let ip = Ip::parse_v4(packet)?;
                let address =
                    |at| packet[at..].first_chunk::<4>().map(|bytes| IpAddr::from(*bytes));
                let header = Self {
                    source: address(12)?,
                    destination: address(16)?,
                    protocol: ip.proto,
                    tos: packet[1],
                    ttl: packet[8],
                    dont_fragment: packet[6] & DONT_FRAGMENT != 0,
                };
                let is_sound = checksum::sum(&packet[..ip.payload.start]) == 0xffff;
                is_sound.then_some((ip, 12..IPV4_LEN, header))?
            }
            eth_type::IPV6 => {
                let ip = Ip::parse_v6(packet)?;
                let address =
                    |at| packet[at..].first_chunk::<16>().map(|bytes| IpAddr::from(*bytes));
                let header = Self {
                    source: address(8)?,
                    destination: address(24)?,
                    protocol: ip.proto,
                    tos: packet[0] << 4 | packet[1] >> 4,
                    ttl: packet[7],
                    dont_fragment: false,
                };
                (ip, 8..IPV6_LEN, header)
            }
            _ => return None,
        };
        let in_frame = |range: Range<usize>| link.end + range.start..link.end + range.end;
        (ip.fragment == Fragment::No).then(|| (header, in_frame(addresses), in_frame(ip.payload)))
    }
}

/// Completes an IP header without options. Only IPv4 has a place for `id`.
#[inline]
pub(crate) fn set_length(header: &mut [u8], payload: u16, id: u16) {
    if header[0] >> 4 == 6 {
        return write16(header, 4, payload);
    }
    let header = &mut header[..IPV4_LEN];
    write16(header, 2, payload.wrapping_add(IPV4_LEN.narrow::<u16>()));
    write16(header, 4, id);
    write16(header, 10, 0);
    write16(header, 10, checksum::of(header));
}

/// Labels an IPv6 packet with the hash of its inner flow (RFC 6438). Zero would mean no label.
#[inline]
pub(crate) fn set_flow_label(header: &mut [u8], flow_hash: u32) {
    let [_, high, middle, low] = (flow_hash >> 12).max(1).to_be_bytes();
    (header[1], header[2], header[3]) = (header[1] & 0xf0 | high, middle, low);
}

/// Gives an IPv6 header without a label that of the `inner` packet, if that is IPv6 too.
#[inline]
pub(crate) fn copy_flow_label(header: &mut [u8], inner: &[u8]) {
    if let Some(&[0x60..0x70, high, middle, low]) = inner.first_chunk() {
        (header[1], header[2], header[3]) = (header[1] | high & 0xf, middle, low);
    }
}

/// Appends a UDP header without a checksum. `len` includes the header.
pub fn write_udp(out: &mut Vec<u8>, source: u16, destination: u16, len: u16) {
    out.extend([source, destination, len, 0].into_iter().flat_map(u16::to_be_bytes));
}

impl Metadata {
    pub(crate) fn ip_header(&self, protocol: u8) -> IpHeader {
        let Self { source, destination, tos, ttl, .. } = *self;
        IpHeader {
            source,
            destination,
            protocol,
            tos,
            ttl,
            dont_fragment: self.has(flags::DONT_FRAGMENT),
        }
    }
}
