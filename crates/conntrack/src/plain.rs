//! The checks that the tracker makes of every packet, for those that pass it by on a lease.

use flow::Narrow;
use packet::Packet;
use packet::checksum::Sum;
use packet::layers::IPV4_LEN;
use packet::layout::{ETH_HEADER, protocol, read16};

use crate::headers::Headers;

/// Where the headers are in a packet whose lengths and checksums the tracker accepts.
///
/// Such a packet is plain if it is UDP, or TCP with an ACK and no SYN, FIN or RST. That is for the
/// holder of a lease to check, who has matched the packet's key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PlainPacket {
    pub network: u16,
    pub transport: u16,
    end: u32,
}

impl PlainPacket {
    #[inline(always)]
    pub fn check(packet: &Packet) -> Option<Self> {
        Self::check_common(packet).or_else(|| Self::check_any(packet))
    }

    #[inline(never)]
    fn check_any(packet: &Packet) -> Option<Self> {
        let Headers { network, transport, end, .. } = Headers::parse(packet, 0).ok()?;
        let (network, transport) = (network.try_into().ok()?, transport.try_into().ok()?);
        Some(Self { network, transport, end: end.narrow::<u32>() })
    }

    /// Accepts only sound TCP and UDP over IPv4, without a tag or options.
    #[inline(always)]
    fn check_common(packet: &Packet) -> Option<Self> {
        const TRANSPORT: usize = ETH_HEADER + IPV4_LEN;
        let frame = packet.data();
        let (link, ip) = frame.first_chunk::<TRANSPORT>()?.split_at(ETH_HEADER);
        let end = ETH_HEADER + usize::from(read16(ip, 2)?);
        let segment = frame.get(TRANSPORT..end)?;
        let header: &[u8; 8] = segment.first_chunk()?;
        let (header_len, has_checksum) = match ip[9] {
            protocol::TCP => {
                (Some(usize::from(segment.get(12)? >> 4) * 4).filter(|it| *it >= 20)?, true)
            }
            protocol::UDP => {
                (read16(header, 4).filter(|it| *it >= 8)?.into(), header[6..] != [0; 2])
            }
            _ => return None,
        };
        let pseudo_header = Sum::of(&ip[12..])
            + Sum::of(&[0, ip[9]])
            + Sum::of(&segment.len().narrow::<u16>().to_be_bytes());
        let is_sound = link[12..] == [0x08, 0x00]
            && ip[0] == 0x45
            && read16(ip, 6)? & 0x3fff == 0
            && header_len <= segment.len()
            && Sum::of(ip).is_whole()
            && (!has_checksum
                || packet.offload().is_some()
                || (pseudo_header + Sum::of(segment)).is_whole());
        let (network, transport) = (ETH_HEADER.narrow::<u16>(), TRANSPORT.narrow::<u16>());
        is_sound.then_some(Self { network, transport, end: end.narrow::<u32>() })
    }

    /// The transport header and the payload.
    #[inline(always)]
    pub fn segment<'a>(&self, packet: &'a Packet) -> &'a [u8] {
        &packet.data()[self.transport.into()..self.end as usize]
    }
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;
    use packet::checksum;
    use packet::layout::write16;

    use super::*;

    #[test]
    fn the_short_check_accepts_only_what_the_tracker_does() {
        let (mut rng, mut verdicts) = (fastrand::Rng::with_seed(5), [0; 2]);
        for _ in 0..100_000 {
            let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 2], 9);
            let payload = Vec::from_iter((0..rng.usize(..40)).map(|_| rng.u8(..)));
            let mut frame = Vec::new();
            match rng.bool() {
                true => ip.udp(1, 2).write(&mut frame, &payload).unwrap(),
                false => ip.tcp(1, 2, 3, 4).ack(5).write(&mut frame, &payload).unwrap(),
            }
            let is_damaged = rng.u8(..4) > 0;
            if is_damaged {
                let at = rng.usize(12..frame.len().min(48));
                frame[at] = if rng.bool() { rng.u8(..) } else { frame[at] ^ 1 << rng.u8(..8) };
                if rng.bool() {
                    // Right checksums leave the decision to the other checks.
                    write16(&mut frame, 24, 0);
                    let sum = checksum::of(&frame[14..34]);
                    write16(&mut frame, 24, sum);
                    write16(&mut frame, 40, 0);
                }
            }
            frame.resize(frame.len() + rng.usize(..3), 7);
            let mut packet = Packet::from_slice(&frame).unwrap();
            let partial = packet::Offload { start: 34, offset: 16, gso: None };
            packet.set_offload((rng.u8(..4) == 0).then_some(partial));
            let short = PlainPacket::check_common(&packet);
            assert!(short.is_some() || is_damaged, "{packet:?}");
            assert!(short.is_none() || short == PlainPacket::check_any(&packet), "{packet:?}");
            verdicts[usize::from(short.is_some())] += u32::from(is_damaged);
        }
        assert!(verdicts.iter().all(|count| *count > 10_000), "{verdicts:?}");
    }
}
