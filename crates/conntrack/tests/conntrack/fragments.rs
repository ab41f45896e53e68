use conntrack::{Reassembly, Request, Verdict};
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

/// The datagram that the fragment completes, if any, and the fragments that it would leave in.
type Released = Option<(Vec<u8>, Vec<Vec<u8>>)>;

fn offer(lab: &Lab, frame: &[u8]) -> Result<Released, DropReason> {
    let mut packet = Packet::from_slice(frame).unwrap();
    assert_eq!(lab.try_judge(&mut packet, &commit()), None);
    let Reassembly::Complete(whole, datagram) =
        lab.conntrack.fragments.reassemble(&packet, 3, 0, lab.now)?
    else {
        return Ok(None);
    };
    let mut fragments = Vec::new();
    whole.refragment(datagram, |fragment| fragments.push(fragment.data().to_vec())).unwrap();
    Ok(Some((whole.data().to_vec(), fragments)))
}

/// With the identification 1 and without DF, as its fragments will have it.
fn datagram_of(from: &str, to: &str, len: usize) -> Vec<u8> {
    let whole = udp(from, to, &Vec::from_iter((0..len).map(|index| (index % 251) as u8)));
    if end(from).is_ipv4() { fragment(&whole, 1, 0, usize::MAX) } else { whole }
}

fn datagram(from: &str, to: &str) -> Vec<u8> {
    datagram_of(from, to, 3000)
}

#[test]
fn fragments_of_any_size_in_any_order_make_their_datagram() {
    let mut rng = fastrand::Rng::with_seed(5);
    for (from, to) in [(CLIENT, SERVER), (CLIENT6, SERVER6)] {
        for (len, most_units) in [(1, 1), (65_000, 1), (65_000, 1100), (3000, 9), (3000, 180)] {
            let (lab, whole) = (Lab::default(), datagram_of(from, to, len));
            let next = |at: &usize| Some(at + 8 * rng.usize(1..=most_units));
            let starts = std::iter::successors(Some(0), next).take_while(|at| *at < len + 8);
            let edges = Vec::from_iter(starts.chain([len + 8]));
            let mut parts = Vec::from_iter(edges.windows(2).map(|it| (it[0], it[1])));
            rng.shuffle(&mut parts);
            let size = parts.iter().map(|(start, end)| end - start).max().unwrap() & !7;
            let mut results = parts.iter().map(|&(a, b)| offer(&lab, &fragment(&whole, 1, a, b)));
            let (joined, again) = results.find_map(Result::unwrap).unwrap();
            assert!(results.next().is_none() && joined == whole);
            let even = (0..len + 8).step_by(size).map(|at| fragment(&whole, 1, at, at + size));
            assert!(again.into_iter().eq(even));
            assert!(lab.conntrack.fragments.datagrams().is_empty());
        }
    }
}

#[test]
fn ipv6_fragments_repeat_the_headers_that_routers_read() {
    // Hop-by-hop options, before the fragment header if there is one.
    let with_options = |frame: &[u8]| {
        let mut frame = [&frame[..54], &[frame[20], 0, 1, 4, 0, 0, 0, 0], &frame[54..]].concat();
        let len = frame.len() as u16 - 54;
        write16(&mut frame, 18, len);
        frame[20] = 0;
        frame
    };
    let (lab, whole) = (Lab::default(), datagram(CLIENT6, SERVER6));
    let parts = [(0, 2000), (2000, 4000)].map(|(a, b)| with_options(&fragment(&whole, 9, a, b)));
    assert_eq!(offer(&lab, &parts[0]), Ok(None));
    assert!(offer(&lab, &parts[1]) == Ok(Some((with_options(&whole), parts.into()))));
}

#[test]
fn a_mark_of_congestion_survives() {
    let (lab, whole) = (Lab::default(), datagram(CLIENT6, SERVER6));
    let send = |start, end, ecn: u8| {
        let mut frame = fragment(&whole, 1, start, end);
        frame[15] |= ecn << 4;
        offer(&lab, &frame).map(|released| released.map(|(whole, _)| whole[15] >> 4))
    };
    assert_eq!([send(0, 2000, 2), send(2000, 4000, 3)], [Ok(None), Ok(Some(3))]);
    assert_eq!([send(0, 2000, 0), send(2000, 4000, 3)], [Ok(None), Err(DropReason::BadFragment)]);
}

#[test]
fn an_overlap_ends_the_datagram_but_a_copy_does_not() {
    let (lab, whole) = (Lab::default(), datagram(CLIENT, SERVER));
    let send = |start, end| offer(&lab, &fragment(&whole, 1, start, end));
    assert_eq!([send(0, 704), send(704, 1400)], [Ok(None), Ok(None)]);
    // A copy may have been cut up differently on its way.
    for (start, end) in [(0, 704), (8, 16), (400, 1400)] {
        assert_eq!(send(start, end), Err(DropReason::FragmentOverlap));
    }
    assert_eq!(lab.conntrack.fragments.expire(0), []);
    assert_eq!([send(1392, 4000), send(1400, 4000)], [Err(DropReason::FragmentOverlap), Ok(None)]);
    assert_eq!(lab.conntrack.fragments.expire(0), [(3, DropReason::FragmentOverlap, 2)]);
    assert_eq!(send(0, 7), Err(DropReason::BadFragment));
}

#[test]
fn a_least_size_holds_only_if_it_is_set() {
    let (lab, whole) = (Lab::default(), datagram(CLIENT, SERVER));
    lab.conntrack.fragments.configure(|settings| settings.min_size[0] = 420);
    let is_declined = |end| {
        let packet = Packet::from_slice(&fragment(&whole, 1, 0, end)).unwrap();
        matches!(lab.conntrack.fragments.reassemble(&packet, 3, 0, 0), Ok(Reassembly::Declined))
    };
    assert_eq!([392, 400].map(is_declined), [true, false]);
}

#[test]
fn waiting_is_bounded_in_number_and_in_time() {
    let (lab, whole) = (Lab::default(), datagram(CLIENT, SERVER));
    lab.conntrack.fragments.configure(|settings| settings.max_fragments = 4);
    (0..10).for_each(|id| assert_eq!(offer(&lab, &fragment(&whole, id, 0, 1400)), Ok(None)));
    assert!(lab.conntrack.fragments.datagrams().iter().map(|datagram| datagram.id).eq(6..10));
    assert_eq!(lab.conntrack.fragments.expire(29_999), [(3, DropReason::FragmentLimit, 6)]);
    assert_eq!(lab.conntrack.fragments.expire(30_000), [(3, DropReason::FragmentTimeout, 4)]);
}

#[test]
fn threads_that_race_complete_or_account_for_every_fragment() {
    let (lab, whole) = (Lab::default(), datagram(CLIENT, SERVER));
    let fragments = &lab.conntrack.fragments;
    // One thread has the first halves of the datagrams, and the other the second.
    let race = |ids: std::ops::Range<u16>| {
        let send = |(start, end)| {
            let offers = ids.clone().map(|id| offer(&lab, &fragment(&whole, id, start, end)));
            offers.filter(|released| released.as_ref().unwrap().is_some()).count() as u64
        };
        std::thread::scope(|scope| {
            let threads = [(0, 1400), (1400, 4000)].map(|part| scope.spawn(move || send(part)));
            threads.into_iter().map(|thread| thread.join().unwrap()).sum::<u64>()
        })
    };
    assert_eq!(race(0..2000), 2000);
    fragments.configure(|settings| settings.max_fragments = 50);
    let completed = race(2000..4000);
    assert!(fragments.datagrams().len() <= 50);
    let lost: u64 = fragments.expire(u64::MAX).iter().map(|loss| loss.2).sum();
    assert_eq!((2 * completed + lost, fragments.counts()[0].accepted), (4000, 8000));
}

#[test]
fn damaged_packets_never_panic() {
    let (mut rng, lab) = (fastrand::Rng::with_seed(11), Lab::default());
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
        match lab.try_judge(&mut packet, &request) {
            None => {
                if let Ok(Reassembly::Complete(mut whole, datagram)) =
                    lab.conntrack.fragments.reassemble(&packet, 1, 0, 0)
                {
                    lab.judge(&mut whole, &request);
                    _ = whole.refragment(datagram, drop);
                }
            }
            Some(verdict) => {
                passed += usize::from(matches!(verdict, Verdict::Pass(t) if t.state & INVALID == 0))
            }
        }
    }
    assert!(passed > 5000, "{passed}");
}
