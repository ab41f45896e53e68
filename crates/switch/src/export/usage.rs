//! What a packet adds to a flow record.

use flow::{Key, slot};
use megaflow::Millis;
use packet::Packet;
use packet::layout::{ETH_HEADER, VLAN_HEADER};
use protocols::export::Usage;

/// Fills `key` from a packet that stands for `weight` packets, and returns what those add up to.
/// One that is yet to be segmented counts as its segments.
#[inline]
pub(super) fn measure(packet: &Packet, weight: u64, now: Millis, key: &mut Key) -> Usage {
    packet::extract(packet.data(), 0, slot::VLAN.len(), key);
    let tags = slot::VLAN.iter().filter(|tag| key.get(**tag) != 0).count();
    let (frames, len) = match packet.gso() {
        Some(_) => packet.wire_totals(),
        None => (1, packet::layers::unpadded_len(packet.data())),
    };
    let bytes = weight * len.saturating_sub(frames * (ETH_HEADER + VLAN_HEADER * tags)) as u64;
    Usage {
        packets: weight * frames as u64,
        bytes,
        first: now,
        last: now,
        tcp_flags: key.get(slot::TCP_FLAGS) as u8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_oversized_frame_counts_as_its_segments() {
        let builder = etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]);
        let mut frame = Vec::new();
        let builder = builder.ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64).tcp(1, 2, 0, 0);
        builder.write(&mut frame, &[0; 4000]).unwrap();
        let mut packet = Packet::from_slice(&frame).unwrap();
        assert!(packet.segment_to_fit(1514));
        let usage = measure(&packet, 10, 0, &mut Key::default());
        assert_eq!((usage.packets, usage.bytes), (30, 10 * (4000 + 3 * 40)));
    }
}
