//! One fragment, and how fragments become a datagram and back.

use std::ops::Range;

use packet::layers::{IPV6_LEN, Link};
use packet::layout::{protocol, read16, write16};
use packet::{DropReason, Packet, checksum};

use super::Identity;
use crate::{headers, nat};

const FRAGMENT_HEADER: usize = 8;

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
            let [next, _, high, low, id @ ..] =
                *packet.get(at..)?.first_chunk::<FRAGMENT_HEADER>()?;
            let position = u16::from_be_bytes([high, low]);
            (link, at + FRAGMENT_HEADER, next, u32::from_be_bytes(id), position & !7, position & 1)
        } else {
            let (id, position) = (read16(packet, 4)?.into(), read16(packet, 6)?);
            (0, ip.payload.start, ip.proto, id, position << 3, position & 0x2000)
        };
        let range = usize::from(offset)..usize::from(offset) + packet.len() - start;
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

    /// Whether they overlap, or disagree on where the datagram ends.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        let beyond = |a: &Self, b: &Self| a.is_last && (b.is_last || b.range.end > a.range.end);
        self.range.start < other.range.end && other.range.start < self.range.end
            || beyond(self, other)
            || beyond(other, self)
    }

    pub fn is_copy_of(&self, other: &Self) -> bool {
        (&self.range, self.is_last, self.payload())
            == (&other.range, other.is_last, other.payload())
    }
}

/// The datagram that `pieces` cover, and where their payloads start in it.
pub(super) fn join(pieces: &[Piece]) -> Result<(Packet, usize), DropReason> {
    let first =
        pieces.iter().find(|piece| piece.range.start == 0).ok_or(DropReason::BadFragment)?;
    let tuple = first.identity.0;
    let payload_at = first.payload_at - if tuple.ipv6 { FRAGMENT_HEADER } else { 0 };
    let len = payload_at + pieces.iter().map(|piece| piece.range.len()).sum::<usize>();
    let counted_from = first.network + if tuple.ipv6 { IPV6_LEN } else { 0 };
    let stated = u16::try_from(len - counted_from).map_err(|_| DropReason::BadFragment)?;
    let mut whole = Packet::with_len(len)?;
    let (head, payload) = whole.data_mut().split_at_mut(payload_at);
    head.copy_from_slice(&first.frame[..payload_at]);
    pieces.iter().for_each(|piece| payload[piece.range.clone()].copy_from_slice(piece.payload()));
    if tuple.ipv6 {
        head[first.link_at] = tuple.protocol;
        write16(head, first.network + 4, stated);
    } else {
        let header = &mut head[first.network..];
        [(2, stated), (6, 0), (10, 0)]
            .into_iter()
            .for_each(|(at, value)| write16(header, at, value));
        write16(header, 10, checksum::of(header));
    }
    Ok((whole, payload_at))
}

/// The fragments again, with the addresses and the payload that their datagram has now.
pub(super) fn split(
    pieces: &[Piece],
    whole: &[u8],
    payload_at: usize,
) -> Result<Vec<Packet>, DropReason> {
    let network = Link::parse(whole, usize::MAX).ok_or(DropReason::Runt)?.end;
    let restore = |piece: &Piece| {
        let before = piece.identity.0;
        let now = headers::endpoints(&whole[network..], before.protocol, before.ipv6, before.zone);
        let mut packet = Packet::from_slice(&piece.frame)?;
        let (head, payload) = packet.data_mut().split_at_mut(piece.payload_at);
        payload[..piece.range.len()].copy_from_slice(&whole[payload_at..][piece.range.clone()]);
        if let Some(now) = now.filter(|now| *now != before) {
            nat::set_addresses(&mut head[piece.network..], &now);
        }
        Ok(packet)
    };
    pieces.iter().map(restore).collect()
}
