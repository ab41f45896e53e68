//! Compares the vector extractor with the scalar one, and that with an independent parser.

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use fastrand::Rng;
use flow::{Key, slot};
use packet::{Packet, compose, extract};

use super::*;

fn random_key(rng: &mut Rng) -> Key {
    let mut key = Key::ZERO;
    key.set(slot::ETH_DST, rng.u64(..));
    key.set(slot::ETH_SRC, rng.u64(..));
    if rng.bool() {
        key.set(slot::VLAN[0], 0x8100_1000 | rng.u32(..0x1_0000));
    }
    let is_ipv6 = rng.u8(..4) == 0;
    key.set(slot::ETH_TYPE, if is_ipv6 { 0x86dd } else { 0x0800u16 });
    for slot in
        if is_ipv6 { [slot::IPV6_SRC, slot::IPV6_DST] } else { [slot::NW_SRC, slot::NW_DST] }
    {
        key.set(slot, rng.u128(..));
    }
    for slot in [slot::NW_TOS, slot::NW_TTL, slot::TP_SRC, slot::TP_DST] {
        key.set(slot, rng.u16(..));
    }
    key.set(slot::NW_PROTO, if rng.bool() { 6 } else { 17u8 });
    key.set(slot::TCP_FLAGS, if key.get(slot::NW_PROTO) == 6 { rng.u16(..0x1000) } else { 0 });
    key.set(slot::IN_PORT, 7u16);
    key.set(slot::EXTENDED, is_ipv6);
    key
}

#[test]
fn the_scalar_form_reads_what_etherparse_reads() {
    let (rng, mut key) = (&mut Rng::with_seed(1), Key::ZERO);
    for _ in 0..2000 {
        let wanted = random_key(rng);
        let frame = compose(&wanted, None);
        assert!(extract(&frame, 7, 2, &mut key));
        assert_eq!(key, wanted);
        let parsed = SlicedPacket::from_ethernet(&frame).unwrap();
        match parsed.net.unwrap() {
            NetSlice::Ipv4(ip) => assert_eq!(key.bytes(slot::NW_DST), ip.header().destination()),
            NetSlice::Ipv6(ip) => assert_eq!(key.bytes(slot::IPV6_DST), ip.header().destination()),
            NetSlice::Arp(_) => panic!("not IP"),
        }
        let port = match parsed.transport.unwrap() {
            TransportSlice::Tcp(tcp) => tcp.source_port(),
            TransportSlice::Udp(udp) => udp.source_port(),
            _ => panic!("no ports"),
        };
        assert_eq!(key.get(slot::TP_SRC), port.into());
    }
}

#[test]
fn the_forms_agree_on_whole_damaged_and_cut_frames() {
    assert!(
        Implementation::Vector.is_available() || std::env::var_os("CI").is_none(),
        "CI needs AVX2 or NEON"
    );
    if !Implementation::Vector.is_available() {
        return eprintln!("SKIPPED: this processor has neither AVX2 nor NEON");
    }
    let (rng, mut vectored) = (&mut Rng::with_seed(2), 0);
    let mut keys = [[Key::ZERO; LANES]; 2];
    for round in 0..1500 {
        let damaged = |_| {
            let mut frame = compose(&random_key(rng), Some(rng.usize(40..90)));
            for _ in 0..rng.usize(..3) {
                let at = rng.usize(12..frame.len().min(56));
                frame[at] =
                    [0, 0x45, 0x81, 0x88, 0xff, frame[at] ^ 1 << rng.u8(..8)][rng.usize(..6)];
            }
            let mut packet = Packet::from_slice(&frame).unwrap();
            packet.truncate(if rng.u8(..4) == 0 { rng.usize(..frame.len()) } else { frame.len() });
            packet
        };
        let packets: Vec<_> = (0..LANES).map(damaged).collect();
        let run = |implementation, keys| {
            Extractor { implementation, vlan_limit: 1 + round % 2 }.extract(&packets, 7, keys)
        };
        let [scalar_keys, vector_keys] = &mut keys;
        let (scalar, vector) =
            (run(Implementation::Scalar, scalar_keys), run(Implementation::Vector, vector_keys));
        assert_eq!(scalar.valid, vector.valid);
        scalar
            .valid
            .for_each(|lane| assert_eq!(keys[0][lane], keys[1][lane], "{:?}", packets[lane]));
        vectored += vector.vectored;
    }
    assert!(vectored > 20_000, "only {vectored} frames took the vector path");
}
