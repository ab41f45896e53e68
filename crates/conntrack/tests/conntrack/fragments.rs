use conntrack::{Request, Verdict};
use flow::action::NatSide;
use flow::field::ct_state::*;
use packet::layout::write16;
use packet::{DropReason, Packet, checksum};

use crate::lab::*;

/// The fragment with this part of the payload of a frame's IP packet.
fn fragment(frame: &[u8], id: u16, start: usize, end: usize) -> Vec<u8> {
    let ipv6 = frame[14] >> 4 == 6;
    let (header, payload) = frame.split_at(if ipv6 { 54 } else { 34 });
    let (mut header, more, part) =
        (header.to_vec(), end < payload.len(), &payload[start..end.min(payload.len())]);
    if ipv6 {
        let next = std::mem::replace(&mut header[20], 44);
        write16(&mut header, 18, 8 + part.len() as u16);
        header.extend(
            [u16::from(next) << 8, start as u16 | u16::from(more), 0, id]
                .map(u16::to_be_bytes)
                .concat(),
        );
    } else {
        let position = (start as u16 / 8) | (u16::from(more) << 13);
        for (at, value) in [(16, 20 + part.len() as u16), (18, id), (20, position), (24, 0)] {
            write16(&mut header, at, value);
        }
        let sum = checksum::of(&header[14..]);
        write16(&mut header, 24, sum);
    }
    [&header, part].concat()
}

type Released = Option<(Vec<Vec<u8>>, u8)>;

fn offer(lab: &Lab, frame: &[u8], request: &Request) -> Result<Released, DropReason> {
    assert_eq!(lab.verdict(frame, request), Verdict::Fragment);
    let released =
        lab.conntrack.track_fragment(Packet::from_slice(frame).unwrap(), 3, request, lab.now)?;
    Ok(released.map(|(packets, tracked)| {
        (packets.iter().map(|packet| packet.data().to_vec()).collect(), tracked.state ^ TRACKED)
    }))
}

fn datagram(from: &str, to: &str) -> Vec<u8> {
    udp(from, to, &Vec::from_iter((0..3000).map(|index| index as u8)))
}

#[test]
fn fragments_go_on_as_they_came_but_translated() {
    for (client, server, public) in
        [(CLIENT, SERVER, "192.0.2.1:9"), (CLIENT6, SERVER6, "[2001:db8::1]:9")]
    {
        let (lab, request) = (Lab::default(), translate(NatSide::Source, public, Some((9, 9))));
        let cut = |from| {
            [(1400, 2680), (2680, 4000), (0, 1400)]
                .map(|(a, b)| fragment(&datagram(from, server), 1, a, b))
        };
        let [first, second, third] = cut(client).map(|frame| offer(&lab, &frame, &request));
        assert_eq!([first, second], [Ok(None), Ok(None)]);
        assert!(third == Ok(Some((cut(public).into(), NEW | SOURCE_NAT))));
        assert!(lab.conntrack.fragments.datagrams().is_empty());
    }
}

#[test]
fn an_overlap_ends_the_datagram_but_a_copy_does_not() {
    let (lab, whole) = (Lab::default(), datagram(CLIENT, SERVER));
    let send = |start, end| offer(&lab, &fragment(&whole, 1, start, end), &commit());
    assert_eq!([send(0, 1400), send(0, 1400)], [Ok(None), Err(DropReason::FragmentOverlap)]);
    assert_eq!(lab.conntrack.fragments.expire(0), []);
    assert_eq!([send(1392, 4000), send(1400, 4000)], [Err(DropReason::FragmentOverlap), Ok(None)]);
    assert_eq!(lab.conntrack.fragments.expire(0), [(3, DropReason::FragmentOverlap, 1)]);
    assert_eq!(send(0, 1401), Err(DropReason::BadFragment));
    assert_eq!(send(0, 64).unwrap().unwrap().1, INVALID);
    assert!(lab.connections().is_empty());
}

#[test]
fn waiting_is_bounded_in_number_and_in_time() {
    let (lab, whole) = (Lab::default(), datagram(CLIENT, SERVER));
    lab.conntrack.fragments.configure(|settings| settings.max_fragments = 4);
    (0..10)
        .for_each(|id| assert_eq!(offer(&lab, &fragment(&whole, id, 0, 1400), &look()), Ok(None)));
    assert!(lab.conntrack.fragments.datagrams().iter().map(|datagram| datagram.id).eq(6..10));
    assert_eq!(lab.conntrack.fragments.expire(14_999), [(3, DropReason::FragmentLimit, 6)]);
    assert_eq!(lab.conntrack.fragments.expire(15_000), [(3, DropReason::FragmentTimeout, 4)]);
}

#[test]
fn damaged_packets_never_panic() {
    let (mut rng, lab) = (fastrand::Rng::with_seed(11), Lab::default());
    lab.conntrack.fragments.configure(|settings| settings.min_size = [0; 2]);
    let mut passed = 0;
    for round in 0..30_000 {
        let (from, to) = if rng.bool() { (CLIENT, SERVER) } else { (CLIENT6, SERVER6) };
        let mut frame = match round % 5 {
            0 => tcp(from, to, "SW", [1, 0], b"PORT 10,0,0,1,4,1\r\n"),
            1 => unreachable(to, from, &udp(from, to, b"abcd")),
            2 => sctp(from, to, 0, 1, 5),
            3 => fragment(&udp(from, to, &[0; 24]), 1, 0, 16),
            _ => fragment(&udp(from, to, &[0; 24]), 1, 16, 99),
        };
        for _ in 0..rng.u8(..3) {
            let at = rng.usize(12..frame.len());
            frame[at] = rng.u8(..);
        }
        let mut packet = Packet::from_slice(&frame).unwrap();
        // This keeps the checksum from hiding what lies behind it.
        packet.set_offload(Some(packet::Offload { start: 34, offset: 6, gso: None }));
        let request = Request {
            helper: Some(conntrack::Helper::Ftp),
            ..translate(NatSide::Source, to, None)
        };
        match lab.judge(&mut packet, &request) {
            Verdict::Fragment => _ = lab.conntrack.track_fragment(packet, 1, &request, 0),
            verdict => {
                passed += usize::from(matches!(verdict, Verdict::Pass(t) if t.state & INVALID == 0))
            }
        }
    }
    assert!(passed > 5000, "{passed}");
}
