//! Finds a packet's tuple, and checks its lengths and checksums.

use packet::layers::{Fragment, IPV4_LEN, IPV6_LEN, Ip, Link};
use packet::layout::{eth_type, protocol, read16};
use packet::{Packet, checksum};

use crate::tuple::{Address, Tuple, UDP_LITE};

pub(crate) const ICMP_HEADER: usize = 8;
/// The ICMP and ICMPv6 types that quote the packet which they complain about.
const ERRORS: [u8; 5] = [3, 4, 5, 11, 12];
const ERRORS_V6: [u8; 4] = [1, 2, 3, 4];

/// A packet that can be tracked. The offsets count from the start of the frame.
#[derive(Clone, Copy)]
pub(crate) struct Headers {
    /// For an ICMP error, that of an answer to the quoted packet.
    pub tuple: Tuple,
    pub network: usize,
    pub transport: usize,
    /// Where any padding starts.
    pub end: usize,
    pub is_error: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum Untrackable {
    Invalid,
    Fragment,
}

/// The IP header of a frame, with its offset and whether it is IPv6.
#[inline(always)]
pub(crate) fn network(frame: &[u8]) -> Option<(usize, Ip, bool)> {
    let link = Link::parse(frame, usize::MAX)?;
    let packet = &frame[link.end..];
    match link.eth_type? {
        eth_type::IPV4 => {
            let ip = Ip::parse_v4(packet)?;
            let sum = match ip.payload.start {
                IPV4_LEN => checksum::sum(&packet[..IPV4_LEN]),
                len => checksum::sum(&packet[..len]),
            };
            (sum == 0xffff).then_some((link.end, ip, false))
        }
        eth_type::IPV6 => Some((link.end, Ip::parse_v6(packet)?, true)),
        _ => None,
    }
}

/// Where the source and the destination lie in an IP header.
#[inline(always)]
pub(crate) fn address_range(ipv6: bool) -> std::ops::Range<usize> {
    if ipv6 { 8..IPV6_LEN } else { 12..IPV4_LEN }
}

/// The tuple of an IP header, without ports.
#[inline(always)]
pub(crate) fn endpoints(header: &[u8], protocol: u8, ipv6: bool, zone: u16) -> Option<Tuple> {
    let address = |at: usize| -> Option<Address> {
        let bytes = header.get(at..)?;
        Some(if ipv6 {
            u128::from_be_bytes(*bytes.first_chunk()?).into()
        } else {
            u128::from(u32::from_be_bytes(*bytes.first_chunk()?)).into()
        })
    };
    let (source, destination) =
        if ipv6 { (address(8)?, address(24)?) } else { (address(12)?, address(16)?) };
    Some(Tuple { source, destination, protocol, ipv6, zone, source_port: 0, destination_port: 0 })
}

/// Adds the ports. Of ICMP, only queries and their answers have a tuple.
#[inline(always)]
fn with_ports(tuple: Tuple, segment: &[u8]) -> Option<Tuple> {
    if tuple.has_ports() {
        let (source_port, destination_port) = (read16(segment, 0)?, read16(segment, 2)?);
        Some(Tuple { source_port, destination_port, ..tuple })
    } else if tuple.is_icmp() {
        let (source_port, destination_port) = (read16(segment, 4)?, read16(segment, 0)?);
        Some(Tuple { source_port, destination_port, ..tuple })
            .filter(|tuple| tuple.icmp_counterpart().is_some())
    } else {
        Some(tuple)
    }
}

impl Headers {
    #[inline(always)]
    pub fn parse(packet: &Packet, zone: u16) -> Result<Self, Untrackable> {
        let (network, ip, ipv6) = network(packet.data()).ok_or(Untrackable::Invalid)?;
        if ip.fragment != Fragment::No {
            return Err(Untrackable::Fragment);
        }
        Self::parse_whole(packet, network, &ip, ipv6, zone).ok_or(Untrackable::Invalid)
    }

    #[inline(always)]
    fn parse_whole(
        packet: &Packet,
        network: usize,
        ip: &Ip,
        ipv6: bool,
        zone: u16,
    ) -> Option<Self> {
        let datagram = &packet.data()[network..];
        let outer = endpoints(datagram, ip.proto, ipv6, zone)?;
        let segment = &datagram[ip.payload.clone()];
        if ip.proto == UDP_LITE {
            // Its checksum may cover only a part, and is left to the receiver.
            (segment.len() >= 8).then_some(())?;
        } else if outer.has_ports() || outer.is_icmp() {
            // A checksum that the sender left to the device is not there to be checked, and one
            // under a routing header covers another destination.
            let trusted = packet.offload().is_some() || ip.source_routed;
            let addresses = &datagram[address_range(ipv6)];
            let is_sound = ip.has_transport(datagram)
                && (ip.proto != protocol::UDP
                    || (8..=segment.len()).contains(&read16(segment, 4)?.into()))
                && (trusted || checksum_holds(ip.proto, addresses, segment));
            is_sound.then_some(())?;
        }
        let errors: &[u8] = if ipv6 { &ERRORS_V6 } else { &ERRORS };
        let is_error = outer.is_icmp() && errors.contains(&segment[0]);
        let tuple = if is_error {
            let (quoted, _) = quoted(&segment[ICMP_HEADER..], ipv6, zone)?;
            (quoted.source == outer.destination).then(|| quoted.reversed())?
        } else {
            with_ports(outer, segment)?
        };
        let (transport, end) = (network + ip.payload.start, network + ip.payload.end);
        Some(Self { tuple, network, transport, end, is_error })
    }

    #[inline(always)]
    pub fn segment<'a>(&self, packet: &'a Packet) -> &'a [u8] {
        &packet.data()[self.transport..self.end]
    }
}

#[inline(always)]
fn checksum_holds(protocol: u8, addresses: &[u8], segment: &[u8]) -> bool {
    match protocol {
        protocol::SCTP => checksum::sctp(segment) == segment[8..12],
        protocol::ICMP => checksum::sum(segment) == 0xffff,
        protocol::UDP if segment[6..8] == [0, 0] => true,
        _ => {
            let pseudo = checksum::pseudo_header(addresses, protocol, segment.len());
            checksum::add(pseudo, checksum::sum(segment)) == 0xffff
        }
    }
}

/// The tuple of the packet that an ICMP error quotes, and where its transport header starts. The
/// quotation is mostly cut short, so the lengths that it states mean nothing.
#[cold]
pub(crate) fn quoted(quote: &[u8], ipv6: bool, zone: u16) -> Option<(Tuple, usize)> {
    let mut whole = quote.to_vec();
    let ip = if ipv6 {
        let len = u16::try_from(quote.len().checked_sub(IPV6_LEN)?).ok()?;
        whole[4..6].copy_from_slice(&len.to_be_bytes());
        Ip::parse_v6(&whole)?
    } else {
        whole.get_mut(2..4)?.copy_from_slice(&u16::try_from(quote.len()).ok()?.to_be_bytes());
        Ip::parse_v4(&whole)?
    };
    let segment = quote.get(ip.payload.start..).filter(|_| ip.fragment != Fragment::Later)?;
    Some((with_ports(endpoints(quote, ip.proto, ipv6, zone)?, segment)?, ip.payload.start))
}
