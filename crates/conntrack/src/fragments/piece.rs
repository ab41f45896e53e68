//! One fragment, and how fragments become a datagram.

use std::collections::BTreeMap;
use std::ops::Range;

use flow::Narrow;
use packet::layers::{Fragment, IPV6_LEN, Ip};
use packet::layout::{protocol, read16, write16};
use packet::{DropReason, Packet, Reassembled, checksum};

use super::Identity;
use crate::headers;

const FRAGMENT_HEADER: usize = 8;
const DONT_FRAGMENT: u16 = 0x4000;
/// The ECN code points of a packet that does not take part, and of one that has met congestion.
const NOT_ECT: u8 = 0;
const CE: u8 = 3;

/// The fragments of a datagram, by where they start. They do not overlap.
pub(super) type Pieces = BTreeMap<usize, Piece>;

pub(super) struct Piece {
    /// A copy, so that waiting ties up no device's buffer.
    pub frame: Box<[u8]>,
    pub port: u16,
    pub identity: Identity,
    /// Which bytes of the datagram's payload it has.
    pub range: Range<usize>,
    pub is_last: bool,
    network: usize,
    payload_at: usize,
    /// For IPv6, the byte that announces the fragment header.
    link_at: usize,
}

/// In an IPv6 packet, the byte that announces the fragment header, and that header's offset.
fn fragment_header(packet: &[u8]) -> Option<(usize, usize)> {
    let (mut link, mut at) = (6, IPV6_LEN);
    while *packet.get(link)? != protocol::FRAGMENT {
        let units = usize::from(*packet.get(at + 1)?);
        let len = if packet[link] == protocol::AUTHENTICATION {
            4 * (units + 2)
        } else {
            8 * (units + 1)
        };
        (link, at) = (at, at + len);
    }
    Some((link, at))
}

impl Piece {
    /// None if it cannot be part of any datagram.
    pub fn parse(frame: &[u8], port: u16, zone: u16) -> Option<Self> {
        let (network, ip, ipv6) = headers::network(frame)?;
        let packet = &frame[network..][..ip.payload.end];
        let (link, start, proto, id, offset, more) = if ipv6 {
            let (link, at) = fragment_header(packet)?;
            let [_, _, high, low, id @ ..] = *packet.get(at..)?.first_chunk::<FRAGMENT_HEADER>()?;
            let position = u16::from_be_bytes([high, low]);
            // Only the first fragment's next header counts (RFC 8200).
            (
                link,
                at + FRAGMENT_HEADER,
                protocol::FRAGMENT,
                u32::from_be_bytes(id),
                position & !7,
                position & 1,
            )
        } else {
            let (id, position) = (read16(packet, 4)?.into(), read16(packet, 6)?);
            (0, ip.payload.start, ip.proto, id, position << 3, position & 0x2000)
        };
        // Bytes that cannot be followed by the next fragment are padding to IPv4.
        let len = (packet.len() - start) & if more != 0 && !ipv6 { !7 } else { !0 };
        let range = usize::from(offset)..usize::from(offset) + len;
        let is_sound = !range.is_empty()
            && range.end <= u16::MAX.into()
            && (more == 0 || range.len() % 8 == 0);
        is_sound.then_some(Self {
            frame: frame.into(),
            port,
            identity: (headers::endpoints(packet, proto, ipv6, zone)?, id),
            range,
            is_last: more == 0,
            network,
            payload_at: network + start,
            link_at: network + link,
        })
    }

    /// With its IP header.
    pub fn size(&self) -> usize {
        self.payload_at - self.network + self.range.len()
    }

    fn payload(&self) -> &[u8] {
        &self.frame[self.payload_at..][..self.range.len()]
    }

    fn is_ipv6(&self) -> bool {
        self.identity.0.ipv6
    }

    fn ecn(&self) -> u8 {
        self.frame[self.network + 1] >> if self.is_ipv6() { 4 } else { 0 } & CE
    }

    /// Whether all of it has come already, and cannot be understood in two ways.
    pub fn repeats(&self, pieces: &Pieces) -> bool {
        let mut next = self.range.start;
        let first = pieces.range(..=next).next_back().map_or(next, |(start, _)| *start);
        for (_, known) in pieces.range(first..self.range.end) {
            let end = known.range.end.min(self.range.end);
            if !known.range.contains(&next) || known.part(next..end) != self.part(next..end) {
                return false;
            }
            next = end;
        }
        next == self.range.end && !self.disputes_end(pieces)
    }

    /// Whether it overlaps any of `pieces`, or disagrees with them on where the datagram ends.
    pub fn conflicts_with(&self, pieces: &Pieces) -> bool {
        let before = pieces.range(..self.range.end).next_back();
        before.is_some_and(|(_, other)| other.range.end > self.range.start)
            || self.disputes_end(pieces)
    }

    fn disputes_end(&self, pieces: &Pieces) -> bool {
        pieces.values().next_back().is_some_and(|furthest| {
            furthest.is_last && self.range.end > furthest.range.end
                || self.is_last && furthest.range.end > self.range.end
        })
    }

    /// These bytes of the datagram's payload, which it must have.
    fn part(&self, range: Range<usize>) -> &[u8] {
        &self.payload()[range.start - self.range.start..range.end - self.range.start]
    }
}

/// The datagram that `pieces` cover without a gap. It has the first fragment's headers.
pub(super) fn join(pieces: &Pieces) -> Result<(Packet, Reassembled), DropReason> {
    let bad = DropReason::BadFragment;
    let (first, last) = pieces.get(&0).zip(pieces.values().next_back()).ok_or(bad)?;
    let longest = pieces.values().max_by_key(|piece| piece.size()).ok_or(bad)?;
    let (ipv6, network) = (first.is_ipv6(), first.network);
    // A mark of congestion must not get lost, nor go to a sender that cannot heed it (RFC 3168).
    if pieces.values().any(|piece| (piece.ecn() == NOT_ECT) != (first.ecn() == NOT_ECT)) {
        return Err(bad);
    }
    let congestion = if pieces.values().any(|piece| piece.ecn() == CE) { CE } else { 0 };
    let payload_at = first.payload_at - if ipv6 { FRAGMENT_HEADER } else { 0 };
    let len = payload_at - network + last.range.end;
    let stated = u16::try_from(len - if ipv6 { IPV6_LEN } else { 0 }).map_err(|_| bad)?;
    let mut whole = Packet::with_len(network + len)?;
    let (head, payload) = whole.data_mut().split_at_mut(payload_at);
    head.copy_from_slice(&first.frame[..payload_at]);
    pieces.values().for_each(|it| payload[it.range.clone()].copy_from_slice(it.payload()));
    if ipv6 {
        head[first.link_at] = first.frame[payload_at];
        head[network + 1] |= congestion << 4;
        write16(head, network + 4, stated);
        // A reassembled datagram that is itself a fragment is refused, or nesting would get it past
        // the tracker.
        let ip = Ip::parse_v6(&whole.data()[network..]);
        ip.filter(|ip| ip.fragment == Fragment::No).ok_or(bad)?;
    } else {
        // A router must not cut up what the sender sized for the path.
        let flags = read16(&longest.frame, longest.network + 6).unwrap_or(0) & DONT_FRAGMENT;
        let header = &mut head[network..];
        header[1] |= congestion;
        for (at, value) in [(2, stated), (6, flags), (10, 0)] {
            write16(header, at, value);
        }
        write16(header, 10, checksum::of(header));
    }
    let longest = longest.size().try_into().unwrap_or(u16::MAX);
    Ok((whole, Reassembled { len: len.narrow::<u32>(), longest, ipv6, id: first.identity.1 }))
}
