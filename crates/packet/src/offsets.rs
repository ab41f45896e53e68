//! Finds the IP and transport headers of a frame, for checksums and segmentation.

use std::ops::Range;

use flow::field::eth_type;

use crate::layers::{Fragment, IPV6_LEN, Ip, Nsh, PBB_TAG_LEN, skip_vlans};
use crate::layout::{ETH_HEADER, GRE_HAS_CHECKSUM, protocol};

/// Offsets into a frame that holds a whole IP packet. All are within the frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub ipv6: bool,
    pub protocol: u8,
    pub network: usize,
    pub transport: usize,
    /// Where the IP packet ends and any padding starts.
    pub end: usize,
}

impl Layout {
    /// `None` unless the frame holds IP; also for an IPv4 fragment.
    #[inline]
    pub fn of(frame: &[u8]) -> Option<Self> {
        let mut at = ETH_HEADER;
        loop {
            let kind;
            (kind, at) = skip_vlans(frame, at, usize::MAX)?;
            match kind {
                eth_type::IPV4 | eth_type::IPV6 => break,
                eth_type::PBB => at += PBB_TAG_LEN + ETH_HEADER,
                eth_type::NSH => {
                    let header = Nsh::parse(frame.get(at..)?)?;
                    at += header.len;
                    if header.next != Nsh::ETHERNET {
                        break;
                    }
                    at += ETH_HEADER;
                }
                eth_type::MPLS | eth_type::MPLS_MULTICAST => {
                    while frame.get(at + 2)? & 1 == 0 {
                        at += 4;
                    }
                    at += 4;
                    break;
                }
                _ => return None,
            }
        }
        Self::at(frame, at)
    }

    /// The IP packet that starts at `network`.
    #[inline]
    fn at(frame: &[u8], network: usize) -> Option<Self> {
        let packet = frame.get(network..)?;
        let (ipv6, (protocol, payload)) = match packet.first()? >> 4 {
            4 => {
                let ip = Ip::parse_v4(packet).filter(|ip| ip.fragment == Fragment::No)?;
                (false, (ip.proto, ip.payload))
            }
            6 => (true, ipv6_payload(packet)?),
            _ => return None,
        };
        let (transport, end) = (network + payload.start, network + payload.end);
        Some(Self { ipv6, protocol, network, transport, end })
    }

    /// The tunnelled IP packet whose transport header is at `transport`. It is found from behind,
    /// so what a UDP or GRE tunnel puts in between does not matter.
    pub fn inner(&self, frame: &[u8], transport: usize) -> Option<Self> {
        let tunnel_header = match self.protocol {
            protocol::IPV4 | protocol::IPV6 => 0,
            protocol::GRE if *frame.get(self.transport)? & GRE_HAS_CHECKSUM == 0 => 4,
            protocol::GRE | protocol::UDP => 8,
            _ => return None,
        };
        let starts = (20..=60).step_by(4).filter_map(|len| transport.checked_sub(len));
        let mut candidates = starts
            .filter(|network| *network >= self.transport + tunnel_header)
            .filter_map(|network| Self::at(frame, network));
        candidates.find(|inner| (inner.transport, inner.end) == (transport, self.end))
    }

    /// Where the source and destination addresses are.
    #[inline]
    pub fn addresses(&self) -> Range<usize> {
        let (start, end) = if self.ipv6 { (8, 40) } else { (12, 20) };
        self.network + start..self.network + end
    }

    /// Where the checksum is within the transport header.
    #[inline]
    pub fn checksum_offset(&self) -> Option<usize> {
        match self.protocol {
            protocol::TCP => Some(16),
            protocol::UDP => Some(6),
            protocol::SCTP => Some(8),
            _ => None,
        }
    }
}

/// Unlike [`Ip::parse_v6`] this stops at a fragment or authentication header, since no sender leaves
/// a checksum behind one to the device.
fn ipv6_payload(packet: &[u8]) -> Option<(u8, Range<usize>)> {
    use protocol::{DESTINATION_OPTIONS, HOP_BY_HOP, ROUTING};
    let packet = Ip::trim_v6(packet)?;
    let (mut protocol, mut start) = (packet[6], IPV6_LEN);
    while matches!(protocol, HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS) {
        let [next, len] = *packet.get(start..)?.first_chunk()?;
        protocol = next;
        start += 8 * (usize::from(len) + 1);
    }
    (start <= packet.len()).then_some((protocol, start..packet.len()))
}
