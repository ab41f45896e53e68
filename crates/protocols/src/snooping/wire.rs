//! What IGMP (RFC 1112, 2236, 3376) and MLD (RFC 2710, 3810) tell a switch.

use std::net::IpAddr;

use packet::checksum;
use packet::layers::{Fragment, Ip, Link};
use packet::layout::{eth_type, protocol, read16};

/// The kinds of group record.
const IS_INCLUDE: u8 = 1;
const IS_EXCLUDE: u8 = 2;
const TO_INCLUDE: u8 = 3;
const TO_EXCLUDE: u8 = 4;
const ALLOW_SOURCES: u8 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Query,
    Report,
    Leave,
    /// A report of IGMPv3 or MLDv2.
    Records,
}

impl Kind {
    pub fn of_igmp(number: u8) -> Option<Self> {
        match number {
            0x11 => Some(Self::Query),
            0x12 | 0x16 => Some(Self::Report),
            0x17 => Some(Self::Leave),
            0x22 => Some(Self::Records),
            _ => None,
        }
    }

    pub fn of_icmpv6(number: u8) -> Option<Self> {
        match number {
            130 => Some(Self::Query),
            131 => Some(Self::Report),
            132 => Some(Self::Leave),
            143 => Some(Self::Records),
            _ => None,
        }
    }
}

/// What a message says of the port that it came in on: a router is there, or a listener has joined
/// or left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Update {
    Router,
    Join(IpAddr),
    Leave(IpAddr),
}

/// None for a frame that is not a sound message.
pub fn parse(frame: &[u8]) -> Option<Vec<Update>> {
    let link = Link::parse(frame, usize::MAX)?;
    let packet = &frame[link.end..];
    let is_whole = |ip: &Ip, proto| ip.proto == proto && ip.fragment == Fragment::No;
    match link.eth_type? {
        eth_type::IPV4 => {
            let ip = Ip::parse_v4(packet).filter(|ip| is_whole(ip, protocol::IGMP))?;
            let message = Some(&packet[ip.payload]).filter(|it| checksum::of(it) == 0)?;
            read::<4>(Kind::of_igmp(*message.first()?)?, &packet[12..16], message, 4)
        }
        eth_type::IPV6 => {
            let ip = Ip::parse_v6(packet).filter(|ip| is_whole(ip, protocol::ICMPV6))?;
            let message = &packet[ip.payload];
            let pseudo = checksum::pseudo_header(&packet[8..40], ip.proto, message.len());
            (checksum::add(pseudo, checksum::sum(message)) == u16::MAX).then_some(())?;
            read::<16>(Kind::of_icmpv6(*message.first()?)?, &packet[8..24], message, 8)
        }
        _ => None,
    }
}

/// The two protocols differ in the length `N` of an address, and in where the group is.
fn read<const N: usize>(kind: Kind, source: &[u8], message: &[u8], at: usize) -> Option<Vec<Update>>
where
    IpAddr: From<[u8; N]>,
{
    let address = |bytes: &[u8], at: usize| Some(IpAddr::from(*bytes.get(at..)?.first_chunk()?));
    let group = |bytes, at| address(bytes, at).filter(IpAddr::is_multicast);
    match kind {
        // A query without a source comes from another switch, not from a router.
        Kind::Query => {
            address(message, at)?;
            Some(Vec::from_iter(source.iter().any(|byte| *byte != 0).then_some(Update::Router)))
        }
        Kind::Report => Some(vec![Update::Join(group(message, at)?)]),
        Kind::Leave => Some(vec![Update::Leave(group(message, at)?)]),
        Kind::Records => {
            let (mut updates, mut rest) = (Vec::new(), message.get(8..)?);
            for _ in 0..read16(message, 6)? {
                let (&[kind, extra_words], sources) = (rest.first_chunk()?, read16(rest, 2)?);
                let group = group(rest, 4)?;
                match (kind, sources) {
                    (IS_INCLUDE | TO_INCLUDE, 0) => updates.push(Update::Leave(group)),
                    (IS_EXCLUDE | TO_EXCLUDE, _)
                    | (IS_INCLUDE | TO_INCLUDE | ALLOW_SOURCES, 1..) => {
                        updates.push(Update::Join(group))
                    }
                    // Blocking some sources says nothing of the others.
                    _ => {}
                }
                rest =
                    rest.get(4 + N * (1 + usize::from(sources)) + 4 * usize::from(extra_words)..)?;
            }
            Some(updates)
        }
    }
}
