use etherparse::{IpHeaders, PacketBuilder, PacketBuilderStep};
use packet::layout::read16;
use packet::{DropReason, Gso, GsoKind, Layout, Offload, Packet, checksum};

use crate::random_bytes;

fn ip(ipv6: bool, id: u16) -> PacketBuilderStep<IpHeaders> {
    let link = PacketBuilder::ethernet2([2; 6], [4; 6]).single_vlan(9.try_into().unwrap());
    if ipv6 {
        return link.ipv6([1; 16], [2; 16], 64);
    }
    let header = etherparse::Ipv4Header {
        identification: id,
        source: [10, 0, 0, 1],
        destination: [10, 0, 0, 2],
        ..Default::default()
    };
    link.ip(IpHeaders::Ipv4(header, Default::default()))
}

/// The frame for `payload`, as the part of a whole that starts at byte `from`.
fn frame(kind: GsoKind, index: u16, from: usize, is_last: bool, payload: &[u8]) -> Vec<u8> {
    let (ip, mut frame) = (ip(kind == GsoKind::TcpV6, index), Vec::new());
    if kind == GsoKind::Udp {
        ip.udp(1, 2).write(&mut frame, payload).unwrap();
        return frame;
    }
    let tcp = ip.tcp(1, 2, 0xffff_f000_u32.wrapping_add(from as u32), 99).ack(5);
    let tcp = if index == 0 { tcp.cwr() } else { tcp };
    if is_last { tcp.fin().psh() } else { tcp }.write(&mut frame, payload).unwrap();
    frame
}

/// The frame as a sender with checksum offload would leave it.
fn partial(frame: &[u8], gso: Option<Gso>) -> Packet {
    let (layout, mut packet) = (Layout::of(frame).unwrap(), Packet::from_slice(frame).unwrap());
    let (start, offset) = (layout.transport, layout.checksum_offset().unwrap());
    let sum =
        checksum::pseudo_header(&frame[layout.addresses()], layout.protocol, layout.end - start);
    packet.data_mut()[start + offset..][..2].copy_from_slice(&sum.to_be_bytes());
    packet.set_offload(Some(Offload { start: start as u16, offset: offset as u16, gso }));
    packet
}

fn finished(packet: Packet) -> Result<Vec<Vec<u8>>, DropReason> {
    let mut frames = Vec::new();
    packet.finish(|frame| frames.push(frame.data().to_vec())).map(|()| frames)
}

#[test]
fn wide_sum_matches_the_definition() {
    let rng = &mut fastrand::Rng::with_seed(3);
    for data in (0..200).map(|len| random_bytes(rng, len)).chain([vec![0xff; 65535]]) {
        let words = data.chunks(2).map(|pair| [pair[0], pair.get(1).copied().unwrap_or(0)]);
        assert_eq!(checksum::sum(&data), words.map(u16::from_be_bytes).fold(0, checksum::add));
    }
}

#[test]
fn segments_equal_frames_built_one_by_one() {
    let rng = &mut fastrand::Rng::with_seed(4);
    for kind in [GsoKind::TcpV4, GsoKind::TcpV6, GsoKind::Udp].repeat(10) {
        let (len, size) = (rng.usize(1..65000), rng.usize(100..9000));
        let payload = random_bytes(rng, len);
        let gso = Gso { kind, size: size as u16, ecn: true };
        let packet = partial(&frame(kind, 0, 0, true, &payload), Some(gso));
        let expected: Vec<_> = (payload.chunks(size).enumerate())
            .map(|(n, part)| frame(kind, n as u16, n * size, (n + 1) * size >= len, part))
            .collect();
        assert_eq!(packet.wire_len(), expected[0].len());
        assert!(finished(packet).unwrap() == expected, "{kind:?}: {len} bytes by {size}");
    }
}

#[test]
fn a_frame_is_cut_into_so_many_segments() {
    for kind in [GsoKind::TcpV4, GsoKind::TcpV6, GsoKind::Udp] {
        let segments = |len: usize| {
            let gso = Gso { kind, size: 8, ecn: false };
            let packet = partial(&frame(kind, 0, 0, true, &vec![0; len]), Some(gso));
            finished(packet).map(|frames| frames.len())
        };
        assert_eq!([8 * 2048, 8 * 2048 + 1].map(segments), [Ok(2048), Err(DropReason::BadOffload)]);
    }
}

#[test]
fn tags_move_the_checksum_along() {
    let whole = frame(GsoKind::Udp, 0, 0, true, b"payload");
    let mut packet = partial(&whole, None);
    packet.remove(12, 4).unwrap();
    packet.insert(12, 400).unwrap();
    packet.remove(12, 396).unwrap();
    packet.data_mut()[12..16].copy_from_slice(&whole[12..16]);
    assert_eq!(finished(packet.duplicate().unwrap()).unwrap(), [whole]);
    assert_eq!(packet.remove(36, 4), Err(DropReason::BadOffload));
}

#[test]
fn offloads_are_inferred_only_from_a_partial_checksum() {
    let whole = frame(GsoKind::TcpV4, 0, 0, true, &[1; 3000]);
    let mut complete = Packet::from_slice(&whole).unwrap();
    complete.infer_offload(1500);
    assert_eq!(complete.offload(), None);

    let gso = Gso { kind: GsoKind::TcpV4, size: 1460, ecn: true };
    for (mtu, gso) in [(9000, None), (1500, Some(gso))] {
        let expected = partial(&whole, gso);
        let mut bare = Packet::from_slice(expected.data()).unwrap();
        bare.infer_offload(mtu);
        assert_eq!(bare.offload(), expected.offload());
    }
}

#[test]
fn damaged_frames_and_requests_are_refused_without_a_panic() {
    let rng = &mut fastrand::Rng::with_seed(5);
    let mut refused = 0;
    for kind in [GsoKind::TcpV4, GsoKind::TcpV6, GsoKind::Udp].repeat(5000) {
        let gso = Gso { kind, size: rng.u16(..40), ecn: false };
        let mut packet = partial(&frame(kind, 0, 0, true, &[0; 30]), Some(gso));
        let at = rng.usize(12..packet.len());
        packet.data_mut()[at] = rng.u8(..);
        packet.truncate(rng.usize(..300));
        Packet::from_slice(packet.data()).unwrap().infer_offload(rng.usize(..100));
        refused += usize::from(finished(packet).is_err());
    }
    assert!((1000..14000).contains(&refused), "{refused}");
}

#[test]
fn only_sound_tcp_is_cut_to_fit() {
    let payload = random_bytes(&mut fastrand::Rng::with_seed(6), 3000);
    for kind in [GsoKind::TcpV4, GsoKind::TcpV6] {
        let whole = frame(kind, 0, 0, true, &payload);
        let longest = whole.len() - 2000;
        let expected: Vec<_> = (payload.chunks(1000).enumerate())
            .map(|(n, part)| frame(kind, n as u16, n * 1000, n == 2, part))
            .collect();
        let requested = partial(&whole, Some(Gso { kind, size: 2000, ecn: true }));
        for mut packet in [Packet::from_slice(&whole).unwrap(), partial(&whole, None), requested] {
            assert!(packet.segment_to_fit(longest));
            assert_eq!(packet.wire_totals(), (3, 3 * longest));
            assert!(finished(packet).unwrap() == expected);
        }
        let mut damaged = Packet::from_slice(&whole).unwrap();
        damaged.data_mut()[100] ^= 1;
        assert!(!damaged.segment_to_fit(longest));
        assert!(!Packet::from_slice(&whole).unwrap().segment_to_fit(whole.len() - 3000));
    }
    let datagrams = Gso { kind: GsoKind::Udp, size: 2000, ecn: false };
    assert!(
        !partial(&frame(GsoKind::Udp, 0, 0, true, &payload), Some(datagrams)).segment_to_fit(1514)
    );
}

#[test]
fn a_checksum_that_would_rewrite_a_header_does_so_before_any_rule_looks() {
    let whole = frame(GsoKind::TcpV4, 0, 0, true, &[1; 100]);
    let honest = partial(&whole, None).offload().unwrap();
    for (start, offset) in
        [(honest.start, 16), (0, 6), (30, 0), (honest.start, 2), (honest.start, 12)]
    {
        let (mut packet, offload) =
            (Packet::from_slice(&whole).unwrap(), Offload { start, offset, gso: None });
        packet.accept_offload(offload).unwrap();
        assert_eq!(
            (packet.offload().is_some(), packet.data() == whole),
            (offload == honest, offload == honest)
        );
        let gso = Some(Gso { kind: GsoKind::TcpV4, size: 10, ecn: false });
        assert_eq!(packet.accept_offload(Offload { gso, ..offload }).is_ok(), offload == honest);
    }
}

/// `inner` as the `index`th packet of a tunnel. `header` is GRE's, or empty for IP in IP.
fn tunnelled(inner: &[u8], outer_is_ipv6: bool, header: &[u8], index: u16) -> Vec<u8> {
    let layout = Layout::of(inner).unwrap();
    let (protocol, inner) = match header {
        [] => (if layout.ipv6 { 41 } else { 4 }, &inner[layout.network..]),
        _ => (47, inner),
    };
    let (mut body, mut frame) = ([header, inner].concat(), Vec::new());
    if header.first().is_some_and(|bits| bits & 0x80 != 0) {
        let sum = checksum::of(&body);
        body[4..6].copy_from_slice(&sum.to_be_bytes());
    }
    ip(outer_is_ipv6, index).write(&mut frame, protocol.into(), &body).unwrap();
    frame
}

#[test]
fn tcp_inside_gre_or_ip_is_segmented_with_its_outer_headers() {
    let payload = random_bytes(&mut fastrand::Rng::with_seed(7), 3500);
    let summed = [0xa0, 0, 0x65, 0x58, 0, 0, 0, 0, 0, 0, 0, 7];
    for header in [&[][..], &[0, 0, 0x65, 0x58], &summed] {
        for (kind, ipv6) in
            [GsoKind::TcpV4, GsoKind::TcpV6].map(|it| [(it, false), (it, true)]).concat()
        {
            let inner = partial(&frame(kind, 0, 0, true, &payload), None);
            let mut merged = Packet::from_slice(&tunnelled(inner.data(), ipv6, header, 0)).unwrap();
            let start = inner.offload().unwrap().start + (merged.len() - inner.len()) as u16;
            let gso = Some(Gso { kind, size: 1000, ecn: true });
            merged.accept_offload(Offload { start, offset: 16, gso }).unwrap();
            let expected: Vec<_> = (payload.chunks(1000).zip(0..))
                .map(|(part, n)| (frame(kind, n, usize::from(n) * 1000, n == 3, part), n))
                .map(|(segment, n)| tunnelled(&segment, ipv6, header, n))
                .collect();
            assert!(finished(merged).unwrap() == expected, "{kind:?} behind {header:?}");
        }
    }
}

fn fragments(frame: &[u8], longest: usize) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    let packet = Packet::from_slice(frame).unwrap();
    packet.fragment(longest, 9, |fragment| frames.push(fragment.data().to_vec())).unwrap();
    assert!(frames.iter().all(|frame| frame.len() <= longest));
    frames
}

#[test]
fn fragments_make_up_the_packet_again() {
    let rng = &mut fastrand::Rng::with_seed(8);
    for kind in [GsoKind::Udp, GsoKind::TcpV6].repeat(50) {
        let len = rng.usize(3000..9000);
        let whole = frame(kind, 5, 0, true, &random_bytes(rng, len));
        let mut frames = fragments(&whole, rng.usize(600..3000));
        if kind == GsoKind::Udp {
            frames = frames.iter().flat_map(|frame| fragments(frame, 500)).collect();
        }
        let mut joined = Vec::<u8>::new();
        for (index, frame) in frames.iter().enumerate() {
            let word = |at: usize| usize::from(read16(&frame[18..], at).unwrap());
            let (start, has_more, payload) = if kind == GsoKind::Udp {
                assert_eq!(
                    (checksum::of(&frame[18..38]), word(2), word(4)),
                    (0, frame.len() - 18, 5)
                );
                (8 * (word(6) & 0x1fff), word(6) >> 13, &frame[38..])
            } else {
                assert_eq!((word(4), frame[24], frame[58], word(46)), (frame.len() - 58, 44, 6, 9));
                (word(42) & !7, word(42) & 7, &frame[66..])
            };
            assert_eq!((start, has_more), (joined.len(), usize::from(index + 1 < frames.len())));
            joined.extend(payload);
        }
        assert!(joined == whole[Layout::of(&whole).unwrap().transport..]);
    }
}

#[test]
fn later_fragments_repeat_only_the_options_that_ask_for_it() {
    let (mut whole, options) =
        (frame(GsoKind::Udp, 0, 0, true, &[0; 100]), [7, 3, 4, 1, 0x94, 4, 0, 0]);
    whole.splice(38..38, options);
    (whole[18], whole[21]) = (0x47, whole[21] + 8);
    let frames = fragments(&whole, 110);
    assert_eq!([&frames[0][38..46], &frames[1][38..46]], [options, [1, 1, 1, 1, 0x94, 4, 0, 0]]);
}
