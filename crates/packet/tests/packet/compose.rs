use flow::{Key, slot};
use packet::{Packet, checksum, compose};

fn key(fields: &[(flow::Slot, u128)]) -> Key {
    let mut key = Key::ZERO;
    fields.iter().for_each(|(slot, value)| key.set(*slot, *value));
    key
}

fn hex(frame: &[u8]) -> String {
    format!("{:?}", Packet::from_slice(frame).unwrap())
}

fn ipv4(protocol: u128) -> Key {
    key(&[
        (slot::ETH_TYPE, 0x800),
        (slot::NW_SRC, 0x0a00_0001),
        (slot::NW_DST, 0x0a00_0002),
        (slot::NW_TOS, 4),
        (slot::NW_TTL, 64),
        (slot::NW_PROTO, protocol),
        (slot::TP_SRC, 8),
        (slot::TP_DST, 9),
        (slot::TCP_FLAGS, 0x10),
    ])
}

/// The expected bytes were captured from Open vSwitch 3.1.
#[test]
fn frames_equal_those_of_open_vswitch() {
    let tcp = compose(&ipv4(6), None);
    assert_eq!(
        hex(&tcp[12..54]),
        "080045040068000000004006668a0a0000010a00000200080009000000000000000050100000b77d0000"
    );
    assert!(tcp[54..].iter().copied().eq(0..64));

    let solicitation = key(&[
        (slot::ETH_TYPE, 0x86dd),
        (slot::IPV6_SRC, 1 << 112 | 1),
        (slot::IPV6_DST, 1 << 112 | 2),
        (slot::IPV6_LABEL, 5),
        (slot::NW_TOS, 8),
        (slot::NW_TTL, 9),
        (slot::NW_PROTO, 58),
        (slot::TP_SRC, 135),
        (slot::ND_TARGET, 1 << 112 | 3),
        (slot::ARP_SHA, 0x05_0607_0809),
    ]);
    let frame = compose(&solicitation, None);
    assert_eq!(hex(&frame[14..22]), "6080000500203a09");
    assert_eq!(
        hex(&frame[54..]),
        "8700698600000000000100000000000000000000000000030101000506070809"
    );

    let mpls = key(&[(slot::VLAN_TCI, 0xf009), (slot::ETH_TYPE, 0x8847), (slot::MPLS[0], 0xb740)]);
    assert_eq!(hex(&compose(&mpls, None)[12..]), "8100e00988470000b740");
}

#[test]
fn a_padded_frame_has_true_lengths_and_checksums() {
    let frame = compose(&ipv4(17), Some(200));
    assert_eq!((frame.len(), frame[17], frame[39]), (200, 186, 166));
    assert_eq!(checksum::of(&frame[14..34]), 0);
    let pseudo = checksum::pseudo_header(&frame[26..34], 17, 166);
    assert_eq!(checksum::add(pseudo, checksum::sum(&frame[34..])), 0xffff);
}
