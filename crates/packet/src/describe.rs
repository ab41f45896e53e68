//! Describing a packet in one line.

use std::borrow::Cow;

use flow::text::{MatchText, Names};
use flow::{Key, Match, PacketType, Prerequisite, slot};

use crate::layout::read16;
use crate::offsets::Layout;

/// `packet`, behind a stand-in Ethernet header if it has none.
pub fn framed(packet: &[u8], kind: PacketType) -> Cow<'_, [u8]> {
    match kind {
        PacketType::ETHERNET => packet.into(),
        _ => [&[0; 12], &kind.eth_type().unwrap_or(0).to_be_bytes()[..], packet].concat().into(),
    }
}

/// The headers of `packet`, and its transport checksum.
pub fn describe(packet: &[u8], kind: PacketType) -> String {
    let frame = framed(packet, kind);
    let mut key = Key::ZERO;
    crate::extract(&frame, 0, slot::VLAN.len(), &mut key);
    key.set(slot::PACKET_TYPE, kind.0);
    let mut headers = Match::of_packet(&key);
    headers.mask.set(slot::IN_PORT, 0u16);
    format!("{}{}", MatchText(&headers, Names::NONE), checksum(&frame, &key).unwrap_or_default())
}

fn checksum(frame: &[u8], key: &Key) -> Option<String> {
    const CHECKSUMS: [(Prerequisite, &str, usize); 5] = [
        (Prerequisite::Tcp, "tcp", 16),
        (Prerequisite::Udp, "udp", 6),
        (Prerequisite::Sctp, "sctp", 8),
        (Prerequisite::Icmpv4, "icmp", 2),
        (Prerequisite::Icmpv6, "icmp6", 2),
    ];
    let (protocol, name, offset) =
        CHECKSUMS.into_iter().find(|(protocol, ..)| protocol.holds(key))?;
    let at = Layout::of(frame)?.transport + offset;
    let mut sum = u32::from(read16(frame, at)?);
    if protocol == Prerequisite::Sctp {
        sum = sum << 16 | u32::from(read16(frame, at + 2)?);
    }
    Some(format!(" {name}_csum:{sum:x}"))
}
