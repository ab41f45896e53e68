//! Merges tunnelled TCP segments that arrive in a row into one offloaded frame, as GRO does behind
//! Linux's tunnel devices. Segmenting that frame gives the same packets again, byte for byte.

use flow::Narrow;
use packet::layers::{IPV4_LEN, IPV6_LEN};
use packet::layout::{TCP_HEADER, protocol, read16, write16};
use packet::{DropReason, Gso, GsoKind, Layout, Offload, Packet, checksum};

use crate::encapsulate::UDP_HEADER;
use crate::format::{ETHERNET, geneve, gre, read32, vxlan};
use crate::kind::Protocol;
use crate::metadata::{Metadata, flags};

/// The merged frame, with its tunnel header, must still fit an outer packet.
const MAX_LEN: usize = u16::MAX as usize - IPV4_LEN - UDP_HEADER;
const TCP_FLAGS_AT: usize = 13;
const TCP_CHECKSUM_AT: u16 = 16;
const PSH: u8 = 0x08;
const ACK: u8 = 0x10;
const ECE: u8 = 0x40;

/// Two or more segments of one connection, each of which starts where the last one ends.
pub struct SegmentRun<'a> {
    first: Segment<'a>,
    messages: &'a [&'a [u8]],
    /// Of the headers once, and all payloads.
    len: usize,
}

impl<'a> SegmentRun<'a> {
    /// The longest run that `messages` start with. Each is a tunnel header with what follows it, and
    /// all must have come with the same outer headers.
    pub fn find(protocol: Protocol, messages: &'a [&'a [u8]]) -> Option<Self> {
        let (first, rest) = messages.split_first().filter(|(_, rest)| !rest.is_empty())?;
        let first = Segment::parse(first, frame_offset(protocol, first)?)?;
        let (mut last, mut count, mut len) = (first, 1, first.message.len());
        for next in rest.iter().map_while(|message| Segment::parse(message, first.frame_at)) {
            // Only the last segment may be shorter than the first.
            let fits = last.message.len() == first.message.len()
                && next.message.len() <= first.message.len()
                && len + next.payload().len() <= MAX_LEN;
            if !(fits && last.is_continued_by(&next) && next.has_valid_checksums()) {
                break;
            }
            (last, count, len) = (next, count + 1, len + next.payload().len());
        }
        let messages = &messages[..count];
        (count > 1 && first.has_valid_checksums()).then_some(Self { first, messages, len })
    }

    pub fn segments(&self) -> usize {
        self.messages.len()
    }

    /// The length of the merged frame and its tunnel header.
    pub fn merged_len(&self) -> usize {
        self.len
    }

    /// The merged frame behind the `outer` headers, which end before the tunnel's own.
    pub fn merge(&self, outer: &[u8]) -> Result<Packet, DropReason> {
        let Segment { frame_at, payload_at, layout, .. } = self.first;
        let mut packet = Packet::with_len(outer.len() + self.len)?;
        let payloads = self.messages.iter().map(|message| &message[payload_at..]);
        let mut at = 0;
        for part in [outer, &self.first.message[..payload_at]].into_iter().chain(payloads) {
            packet.data_mut()[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }

        let frame = &mut packet.data_mut()[outer.len() + frame_at..];
        let (ip_len, tcp_len) = (frame.len() - layout.network, frame.len() - layout.transport);
        let ip = &mut frame[layout.network..layout.transport];
        if layout.ipv6 {
            write16(ip, 4, tcp_len.narrow::<u16>());
        } else {
            write16(ip, 2, ip_len.narrow::<u16>());
            write16(ip, 10, 0);
            write16(ip, 10, checksum::of(ip));
        }
        let pseudo = checksum::pseudo_header(&frame[layout.addresses()], protocol::TCP, tcp_len);
        let (tcp, last) = (&mut frame[layout.transport..], self.messages[self.segments() - 1]);
        write16(tcp, TCP_CHECKSUM_AT.into(), pseudo);
        tcp[TCP_FLAGS_AT] = last[frame_at + layout.transport + TCP_FLAGS_AT];

        let kind = if layout.ipv6 { GsoKind::TcpV6 } else { GsoKind::TcpV4 };
        packet.set_offload(Some(Offload {
            start: (outer.len() + frame_at + layout.transport).narrow::<u16>(),
            offset: TCP_CHECKSUM_AT,
            gso: Some(Gso { kind, size: self.first.payload().len().narrow::<u16>(), ecn: false }),
        }));
        Ok(packet)
    }
}

/// Where the Ethernet frame starts. None if there is none, or if the tunnel header has a length or
/// a checksum, which would not hold for a merged frame. ERSPAN's frames stay as they were captured.
fn frame_offset(protocol: Protocol, message: &[u8]) -> Option<usize> {
    let metadata = &mut Metadata::default();
    let payload = match protocol {
        Protocol::Vxlan => vxlan::read(message, metadata)?,
        Protocol::Geneve => geneve::read(message, metadata)?,
        Protocol::Gre => gre::read(message, metadata)?,
        Protocol::Gtpu | Protocol::Bare(_) | Protocol::Srv6 => return None,
    };
    let is_plain = !metadata.has(flags::CHECKSUM) && metadata.erspan.version == 0;
    (is_plain && payload.kind == ETHERNET).then_some(payload.at)
}

/// A TCP segment with data, and with no IP options, padding, or flags that call for more than an ACK.
#[derive(Clone, Copy)]
struct Segment<'a> {
    message: &'a [u8],
    frame_at: usize,
    payload_at: usize,
    /// Counted from `frame_at`.
    layout: Layout,
}

impl<'a> Segment<'a> {
    fn parse(message: &'a [u8], frame_at: usize) -> Option<Self> {
        let frame = message.get(frame_at..)?;
        let layout = Layout::of(frame).filter(|layout| layout.protocol == protocol::TCP)?;
        let [words, flags] = read16(frame, layout.transport + 12)?.to_be_bytes();
        let (ip_header, tcp_header) =
            (layout.transport - layout.network, usize::from(words >> 4) * 4);
        let payload_at = frame_at + layout.transport + tcp_header;
        let is_plain = ip_header == if layout.ipv6 { IPV6_LEN } else { IPV4_LEN }
            && layout.end == frame.len()
            && tcp_header >= TCP_HEADER
            && payload_at < message.len()
            && flags & !(PSH | ECE) == ACK;
        is_plain.then_some(Self { message, frame_at, payload_at, layout })
    }

    /// The tunnel and link headers, the IP header and the TCP header.
    fn headers(&self) -> [&'a [u8]; 3] {
        let (rest, tcp) =
            self.message[..self.payload_at].split_at(self.frame_at + self.layout.transport);
        let (link, ip) = rest.split_at(self.frame_at + self.layout.network);
        [link, ip, tcp]
    }

    fn payload(&self) -> &'a [u8] {
        &self.message[self.payload_at..]
    }

    /// Whether `next` differs only in what segmentation works out anew: lengths, checksums, the
    /// IPv4 identification, the sequence number and a final PSH.
    fn is_continued_by(&self, next: &Self) -> bool {
        let ([link, ip, tcp], [next_link, next_ip, next_tcp]) = (self.headers(), next.headers());
        if link != next_link || ip.len() != next_ip.len() || tcp.len() != next_tcp.len() {
            return false;
        }
        let is_same_ip = if self.layout.ipv6 {
            ip[..4] == next_ip[..4] && ip[6..] == next_ip[6..]
        } else {
            [0..2, 6..10, 12..IPV4_LEN].into_iter().all(|at| ip[at.clone()] == next_ip[at])
                && read16(ip, 4).map(|id| id.wrapping_add(1)) == read16(next_ip, 4)
        };
        let end = read32(tcp, 4).map(|start| start.wrapping_add(self.payload().len().low::<u32>()));
        is_same_ip
            && [0..4, 8..13, 14..16, 18..tcp.len()]
                .into_iter()
                .all(|at| tcp[at.clone()] == next_tcp[at])
            && tcp[TCP_FLAGS_AT] == next_tcp[TCP_FLAGS_AT] & !PSH
            && end == read32(next_tcp, 4)
    }

    /// The merged frame gets new checksums, which must not hide damage that the old ones show.
    fn has_valid_checksums(&self) -> bool {
        let (frame, layout) = (&self.message[self.frame_at..], self.layout);
        let tcp = &frame[layout.transport..];
        let pseudo = checksum::pseudo_header(&frame[layout.addresses()], protocol::TCP, tcp.len());
        (layout.ipv6 || checksum::sum(&frame[layout.network..layout.transport]) == 0xffff)
            && checksum::add(pseudo, checksum::sum(tcp)) == 0xffff
    }
}
