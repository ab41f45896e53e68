use std::collections::BTreeSet;

use conntrack::{Dialect, Request, Verdict};
use flow::action::NatSide::{Destination, Source};
use flow::field::ct_state::*;
use packet::{DropReason, Gso, GsoKind, Offload, Packet, checksum};

use crate::lab::*;

const PUBLIC: &str = "192.0.2.1:40000";

#[test]
fn both_directions_and_related_errors_are_translated() {
    type Build = fn(&str, &str, bool) -> Vec<u8>;
    let builds: [Build; 4] = [
        |from, to, _| udp(from, to, b"data"),
        |from, to, first| tcp(from, to, if first { "S" } else { "SA" }, [5, 6], b""),
        |from, to, first| echo(from, to, first, 9),
        |from, to, first| sctp(from, to, if first { 0 } else { 7 }, if first { 1 } else { 2 }, 7),
    ];
    for (client, server, other) in
        [(CLIENT, SERVER, PUBLIC), (CLIENT6, SERVER6, "[2001:db8::7]:40000")]
    {
        for (index, build) in builds.into_iter().enumerate() {
            for (side, from, to, [there, back]) in [
                (Source, other, server, [SOURCE_NAT, DESTINATION_NAT]),
                (Destination, client, other, [DESTINATION_NAT, SOURCE_NAT]),
            ] {
                let (lab, request) =
                    (Lab::default(), translate(side, other, Some((40_000, 40_000))));
                let (sent, seen) = (build(client, server, true), build(from, to, true));
                lab.expect(&sent, &request, NEW | there, &seen);
                let again = Request { translated: true, ..commit() };
                lab.expect(&seen, &again, NEW | there, &seen);
                let twice = Request { translated: true, ..translate(Source, server, None) };
                lab.expect(&seen, &twice, NEW | there, &seen);
                // The quotation of an SCTP packet keeps its CRC.
                if index < 3 {
                    let errors = [unreachable(to, from, &seen), unreachable(server, client, &sent)];
                    lab.expect(&errors[0], &look(), RELATED | REPLY | back, &errors[1]);
                }
                let answers = [build(to, from, false), build(server, client, false)];
                lab.expect(&answers[0], &look(), ESTABLISHED | REPLY | back, &answers[1]);
                assert_eq!(lab.connections().len(), 1);
            }
        }
    }
}

#[test]
fn a_range_is_used_up_and_then_refuses() {
    let (lab, mut request) = (Lab::default(), translate(Source, PUBLIC, Some((100, 109))));
    request.nat.as_mut().unwrap().addresses.as_mut().unwrap().1 = "192.0.2.3".parse().unwrap();
    let from = |port: u16| udp(&format!("10.0.0.1:{port}"), SERVER, b"");
    let sources: BTreeSet<_> =
        (5000..5030).map(|port| lab.pass(&from(port), &request).1[26..36].to_vec()).collect();
    assert_eq!(sources.len(), 30);
    assert_eq!(lab.verdict(&from(6000), &request), Verdict::Drop(DropReason::NatExhausted));
    assert_eq!(lab.conntrack.limits.count(), 30);
}

#[test]
fn only_a_clash_changes_a_port_or_an_identifier() {
    let (lab, request, rival) = (Lab::default(), translate(Source, PUBLIC, None), "10.0.0.2:40000");
    lab.expect(&udp(CLIENT, SERVER, b""), &request, NEW | SOURCE_NAT, &udp(PUBLIC, SERVER, b""));
    let word = |frame: &[u8], at: usize| u16::from_be_bytes([frame[at], frame[at + 1]]);
    let moved = lab.pass(&udp(rival, SERVER, b""), &request).1;
    assert!(word(&moved, 34) >= 1024 && word(&moved, 34) != 40_000);
    assert_eq!(moved, udp(&format!("192.0.2.1:{}", word(&moved, 34)), SERVER, b""));
    let first = echo(CLIENT, SERVER, true, 3);
    lab.expect(&first, &request, NEW | SOURCE_NAT, &echo(PUBLIC, SERVER, true, 3));
    let id = word(&lab.pass(&echo(rival, SERVER, true, 3), &request).1, 38);
    assert_eq!(
        lab.pass(&echo(SERVER, PUBLIC, false, id), &look()).1,
        echo(SERVER, rival, false, 3)
    );
    let without_nat = Request { nat: None, ..commit() };
    assert_eq!(
        lab.verdict(&udp(PUBLIC, SERVER, b""), &without_nat),
        Verdict::Drop(DropReason::CtClash)
    );
    let same_address = translate(Source, "0.0.0.0:0", None);
    let moved = lab.pass(&udp(PUBLIC, SERVER, b""), &same_address).1;
    assert_ne!(word(&moved, 34), 40_000);
    assert_eq!(moved, udp(&format!("192.0.2.1:{}", word(&moved, 34)), SERVER, b""));
}

#[test]
fn a_range_of_up_to_a_thousand_ports_is_used_to_the_last() {
    let (lab, request) = (Lab::default(), translate(Source, PUBLIC, Some((2000, 2999))));
    let from = |host: u32| udp(&format!("10.0.{}.{}:2500", host / 256, host % 256), SERVER, b"");
    let ports: BTreeSet<_> =
        (0..1000).map(|it| lab.pass(&from(it), &request).1[34..36].to_vec()).collect();
    assert_eq!(ports.len(), 1000);
    assert_eq!(lab.verdict(&from(1000), &request), Verdict::Drop(DropReason::NatExhausted));
}

#[test]
fn an_oversized_frame_keeps_its_partial_checksum() {
    let mut frame = tcp(CLIENT, SERVER, "A", [1, 1], &[7; 30_000]);
    let pseudo = checksum::pseudo_header(&frame[26..34], 6, frame.len() - 34);
    frame[50..52].copy_from_slice(&pseudo.to_be_bytes());
    let gso = Some(Gso { kind: GsoKind::TcpV4, size: 1448, ecn: false });
    let (mut packet, offload) =
        (Packet::from_slice(&frame).unwrap(), Some(Offload { start: 34, offset: 16, gso }));
    packet.set_offload(offload);
    Lab::default().judge(&mut packet, &translate(Source, PUBLIC, Some((77, 77))));
    assert_eq!(packet.offload(), offload);
    packet.finish_checksum().unwrap();
    assert!(packet.data() == tcp("192.0.2.1:77", SERVER, "A", [1, 1], &[7; 30_000]));
}

#[test]
fn a_batch_gets_what_its_packets_get_one_by_one() {
    let mut rng = fastrand::Rng::with_seed(3);
    let (batched, single) = (Lab::default(), Lab::default());
    let requests =
        [look(), commit(), Request { force: true, ..commit() }, translate(Source, PUBLIC, None)];
    let hosts = [CLIENT, SERVER, PUBLIC, "10.0.0.2:40000", "192.0.2.1:40001"];
    for _ in 0..100 {
        let mut random = || {
            let [from, to] = [(); 2].map(|()| hosts[rng.usize(..hosts.len())]);
            let mut frame = match rng.u8(..4) {
                0 => udp(from, to, b"x"),
                1 => echo(from, to, rng.bool(), 1),
                2 => unreachable(from, to, &udp(to, from, b"")),
                _ => tcp(
                    from,
                    to,
                    ["S", "SA", "A", "FA", "R"][rng.usize(..5)],
                    [rng.u32(..3), 1],
                    b"",
                ),
            };
            frame.truncate(if rng.u8(..10) == 0 { rng.usize(..frame.len()) } else { usize::MAX });
            (Packet::from_slice(&frame).unwrap(), &requests[rng.usize(..requests.len())])
        };
        let (mut packets, asked): (Vec<_>, Vec<_>) = (0..64).map(|_| random()).unzip();
        let mut twins: Vec<_> = packets.iter().map(|packet| packet.duplicate().unwrap()).collect();
        batched.conntrack.track(
            &mut packets,
            |lane| asked[lane],
            0,
            |lane, verdict| {
                assert_eq!(verdict, single.judge(&mut twins[lane], asked[lane]));
            },
        );
        assert!(packets.iter().map(Packet::data).eq(twins.iter().map(Packet::data)));
    }
}

#[test]
fn the_userspace_dialect_settles_a_clash_with_the_next_port() {
    let lab = Lab::default();
    let request = Request { dialect: Dialect::Userspace, ..translate(Destination, SERVER, None) };
    for (service, port) in [(1, 40_000), (2, 40_001), (3, 40_002)] {
        let sent = udp(CLIENT, &format!("10.9.0.{service}:80"), b"");
        let seen = udp(&format!("10.0.0.1:{port}"), SERVER, b"");
        lab.expect(&sent, &request, NEW | DESTINATION_NAT, &seen);
    }
}
