//! What a packet adds to a flow record.

use flow::{Key, slot};
use megaflow::Millis;
use packet::Packet;
use packet::layers::{Fragment, Ip, Link};
use packet::layout::{ETH_HEADER, VLAN_HEADER, eth_type, protocol, read16};
use protocols::export::Usage;
use protocols::export::netflow::Flow;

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

/// For NetFlow. None unless the packet is IPv4.
#[inline(never)]
pub(super) fn measure_any(
    packet: &Packet,
    interfaces: [u16; 2],
    now: Millis,
) -> Option<(Flow, Usage)> {
    let mut key = Key::ZERO;
    let usage = measure(packet, 1, now, &mut key);
    Some((Flow::of(&key, interfaces)?, usage))
}

/// The same without a key, but only for one whole TCP segment or UDP datagram.
#[inline(always)]
pub(super) fn measure_common(
    packet: &Packet,
    interfaces: [u16; 2],
    now: Millis,
) -> Option<(Flow, Usage)> {
    let link = Link::parse(packet.data(), slot::VLAN.len())?;
    let datagram = &packet.data()[link.end..];
    let ip = Ip::parse_v4(datagram)?;
    let is_common = link.eth_type == Some(eth_type::IPV4)
        && link.end == ETH_HEADER + VLAN_HEADER * link.tags
        && ip.fragment == Fragment::No
        && matches!(ip.proto, protocol::TCP | protocol::UDP)
        && ip.has_transport(datagram)
        && packet.gso().is_none();
    let segment = datagram.get(ip.payload.start..).filter(|_| is_common)?;
    let address = |at: usize| Some(u32::from_be_bytes(*datagram.get(at..)?.first_chunk()?));
    let (addresses, ports) =
        ([address(12)?, address(16)?], [read16(segment, 0)?, read16(segment, 2)?]);
    let tcp_flags = if ip.proto == protocol::TCP { *segment.get(13)? } else { 0 };
    let usage =
        Usage { packets: 1, bytes: ip.payload.end as u64, first: now, last: now, tcp_flags };
    Some((Flow::new(addresses, ports, ip.proto, datagram[1], interfaces), usage))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn common_packets_measure_as_their_keys_do() {
        let (mut rng, mut common) = (fastrand::Rng::with_seed(3), 0);
        for _ in 0..50_000 {
            let link = etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]);
            let (ip, mut frame) = (link.ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64), Vec::new());
            match rng.bool() {
                true => ip.udp(1, 2).write(&mut frame, &[0; 9]).unwrap(),
                false => ip.tcp(1, 2, 3, 4).ack(5).write(&mut frame, &[0; 9]).unwrap(),
            }
            (0..rng.u8(..4)).for_each(|_| _ = frame.splice(12..12, [0x81, 0, 0, rng.u8(..2)]));
            let at = rng.usize(12..frame.len());
            frame[at] = rng.u8(..);
            frame.resize(frame.len() + rng.usize(..4) - 1, 0);
            let packet = Packet::from_slice(&frame).unwrap();
            if let short @ Some(_) = measure_common(&packet, [1, 2], 7) {
                assert_eq!(short, measure_any(&packet, [1, 2], 7), "{packet:?}");
                common += 1;
            }
        }
        assert!(common > 10_000, "{common}");
    }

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
