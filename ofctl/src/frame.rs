//! Describing the packets that messages carry.

use flow::text::{MatchText, Names};
use flow::{Key, Match, Prerequisite, slot};
use packet::layout::{Layout, read16};

/// The headers of `frame`, and its transport checksum.
pub fn describe(frame: &[u8]) -> String {
    let mut key = Key::ZERO;
    packet::extract(frame, 0, slot::VLAN.len(), &mut key);
    let mut headers = Match::of_packet(&key);
    headers.mask.set(slot::IN_PORT, 0u16);
    format!("{}{}", MatchText(&headers, Names::NONE), checksum(frame, &key).unwrap_or_default())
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
