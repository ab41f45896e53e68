//! What a packet adds to a flow record.

use flow::{Key, slot};
use megaflow::Millis;
use packet::Packet;
use packet::layers::IPV4_LEN;
use packet::layout::{ETH_HEADER, TCP_HEADER, UDP_HEADER, VLAN_HEADER, eth_type, protocol, read16};
use protocols::export::Usage;
use protocols::export::netflow::Flow;
use zerocopy::FromZeros;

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

/// One whole TCP segment or UDP datagram. It is small, as a batch of them is written and read back.
#[derive(Clone, Copy, Debug, FromZeros)]
pub(super) struct Datagram {
    pub flow: Flow,
    pub bytes: u16,
    pub tcp_flags: u8,
}

impl Datagram {
    /// As [`measure_any`], but only for one that has no IP options and at most one VLAN tag.
    #[inline(always)]
    pub fn of(packet: &Packet, interfaces: [u16; 2]) -> Option<Self> {
        let frame = packet.data();
        let start = match read16(frame, ETH_HEADER - 2)? {
            eth_type::IPV4 => ETH_HEADER,
            eth_type::VLAN if read16(frame, ETH_HEADER + 2)? == eth_type::IPV4 => {
                ETH_HEADER + VLAN_HEADER
            }
            _ => return None,
        };
        let datagram = frame.get(start..)?;
        let ip: &[u8; IPV4_LEN + UDP_HEADER] = datagram.first_chunk()?;
        let (bytes, protocol) = (read16(ip, 2)?, ip[9]);
        let (header, tcp_flags) = match protocol {
            protocol::UDP => (UDP_HEADER, 0),
            protocol::TCP => {
                let &[offset, flags] = datagram.get(IPV4_LEN + 12..)?.first_chunk()?;
                (Some(usize::from(offset >> 4) * 4).filter(|len| *len >= TCP_HEADER)?, flags)
            }
            _ => return None,
        };
        let is_whole = ip[0] == 0x45
            && read16(ip, 6)? & 0x3fff == 0
            && (IPV4_LEN + header..=datagram.len()).contains(&bytes.into())
            && packet.gso().is_none();
        let (addresses, ports) = (*ip[12..].first_chunk()?, *ip[IPV4_LEN..].first_chunk()?);
        let flow = Flow::from_headers(addresses, ports, protocol, ip[1], interfaces);
        is_whole.then_some(Self { flow, bytes, tcp_flags })
    }

    #[inline(always)]
    pub fn usage(self, now: Millis) -> Usage {
        let Self { bytes, tcp_flags, .. } = self;
        Usage { packets: 1, bytes: bytes.into(), first: now, last: now, tcp_flags }
    }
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
            if let Some(it) = Datagram::of(&packet, [1, 2]) {
                assert_eq!(
                    Some((it.flow, it.usage(7))),
                    measure_any(&packet, [1, 2], 7),
                    "{packet:?}"
                );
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
