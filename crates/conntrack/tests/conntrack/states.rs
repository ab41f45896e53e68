use conntrack::{Masked, Request, Timeout, Timeouts};
use flow::field::ct_state::*;

use crate::lab::*;

const ANSWER: u8 = ESTABLISHED | REPLY;

#[test]
fn udp_is_new_until_it_is_answered_and_zones_are_apart() {
    for (client, server) in [(CLIENT, SERVER), (CLIENT6, SERVER6)] {
        let (lab, there, back) =
            (Lab::default(), udp(client, server, b"a"), udp(server, client, b"b"));
        assert_eq!([lab.state(&there, &look()), lab.state(&back, &look())], [NEW, NEW]);
        assert_eq!([lab.state(&there, &commit()), lab.state(&there, &look())], [NEW, NEW]);
        assert_eq!(lab.state(&back, &Request { zone: 1, ..look() }), NEW);
        assert_eq!([lab.state(&back, &look()), lab.state(&there, &look())], [ANSWER, ESTABLISHED]);
        assert_eq!(lab.state(&back, &Request { force: true, ..commit() }), NEW);
        assert_eq!((lab.state(&there, &look()), lab.connections().len()), (ANSWER, 1));
    }
}

#[test]
fn marks_and_labels_change_only_in_their_masks() {
    let (lab, frame) = (Lab::default(), udp(CLIENT, SERVER, b""));
    for (value, mask) in [(0xff, 0x0f), (0x10, 0x31)] {
        let label = Masked { value: u128::from(value) << 100, mask: u128::from(mask) << 100 };
        lab.state(&frame, &Request { mark: Masked { value, mask }, label, ..commit() });
    }
    let (tracked, _) = lab.pass(&udp(SERVER, CLIENT, b""), &look());
    assert_eq!((tracked.mark, tracked.label), (0x1e, 0x1e << 100));
    assert_eq!(tracked.original.unwrap().source_port, end(CLIENT).port());
}

#[test]
fn what_cannot_open_a_connection_is_invalid() {
    let (lab, mut damaged) = (Lab::default(), udp(CLIENT, SERVER, b"abc"));
    damaged[43] ^= 1;
    let stray = unreachable(SERVER, CLIENT, &udp(CLIENT, SERVER, b""));
    let odd =
        ["SA", "SF", "F", "FA", "R", "RA", ""].map(|flags| tcp(CLIENT, SERVER, flags, [1, 1], b""));
    for frame in odd.into_iter().chain([damaged, stray, echo(CLIENT, SERVER, false, 1)]) {
        assert_eq!(lab.state(&frame, &commit()), INVALID);
    }
    assert!(lab.connections().is_empty());
}

#[test]
fn sctp_follows_ports_and_tags() {
    let lab = Lab::default();
    assert_eq!(lab.state(&sctp(CLIENT, SERVER, 0, 1, 11), &commit()), NEW);
    assert_eq!(lab.state(&sctp(SERVER, CLIENT, 12, 2, 22), &look()), INVALID);
    assert_eq!(lab.state(&sctp(SERVER, CLIENT, 11, 2, 22), &look()), ANSWER);
    assert_eq!(lab.seconds_left(), 3);
    assert_eq!(lab.state(&sctp(CLIENT, SERVER, 22, 10, 0), &look()), ESTABLISHED);
    assert_eq!(lab.state(&sctp(SERVER, CLIENT, 11, 11, 0), &look()), ANSWER);
    assert_eq!(lab.seconds_left(), 210);
    assert_eq!(lab.state(&sctp(CLIENT, SERVER, 0, 1, 12), &look()), ESTABLISHED);
    assert_eq!(lab.state(&sctp(CLIENT, SERVER, 22, 7, 0), &look()), ESTABLISHED);
    assert_eq!(lab.seconds_left(), 3);
    assert_eq!(lab.state(&sctp("10.0.0.1:5", SERVER, 22, 0, 0), &look()), NEW);
    assert_eq!(lab.state(&sctp(CLIENT, SERVER, 22, 6, 0), &look()), ESTABLISHED);
    assert_eq!(lab.seconds_left(), 10);
}

#[test]
fn silence_ends_a_connection_as_its_zones_policy_says() {
    let (mut lab, mut short) = (Lab::default(), Timeouts::default());
    short.set(Timeout::IcmpFirst, 2);
    lab.conntrack.policies.set([(1, short)].into());
    for zone in [0, 1] {
        lab.state(&echo(CLIENT, SERVER, true, 7), &Request { zone, ..commit() });
    }
    let left = [1999, 2000, 29_999, 30_000].map(|now| {
        lab.now = now;
        lab.connections().len()
    });
    assert_eq!((left, lab.conntrack.limits.count()), ([2, 1, 1, 0], 0));
    assert_eq!(lab.conntrack.shard_sizes().iter().sum::<usize>(), 0);
}

#[test]
fn protocols_without_a_handshake_last_as_long_as_on_linux() {
    type Build = fn(&str, &str, bool) -> Vec<u8>;
    // The seconds left after a question, its answer, and another question 3 s later.
    let protocols: [(Build, [u64; 3]); 5] = [
        (|from, to, _| udp(from, to, b""), [30, 30, 120]),
        (|from, to, asks| echo(from, to, asks, 1), [30, 30, 30]),
        (|from, to, _| plain(from, to, 136, &[0, 9, 0, 9, 0, 8, 1, 1]), [30, 30, 120]),
        (|from, to, _| plain(from, to, 47, &[0; 8]), [30, 30, 180]),
        (|from, to, _| plain(from, to, 50, &[0; 8]), [600, 600, 600]),
    ];
    for (client, server) in [(CLIENT, SERVER), (CLIENT6, SERVER6)] {
        for (build, expected) in protocols {
            let mut lab = Lab::default();
            let steps = [(0, client, server), (0, server, client), (3000, client, server)];
            let left = steps.map(|(now, from, to)| {
                lab.now = now;
                assert_ne!(lab.state(&build(from, to, from == client), &commit()), INVALID);
                lab.seconds_left()
            });
            assert_eq!(left, expected);
        }
    }
}

#[test]
fn zone_zero_gives_the_timeouts_of_all_zones() {
    let (lab, mut all, mut own) = (Lab::default(), Timeouts::default(), Timeouts::default());
    all.set(Timeout::UdpSingle, 7);
    all.set(Timeout::IcmpFirst, 8);
    own.set(Timeout::IcmpFirst, 9);
    lab.conntrack.policies.set([(0, all), (2, own)].into());
    for zone in 0..3 {
        for frame in [udp(CLIENT, SERVER, b""), echo(CLIENT, SERVER, true, 1)] {
            lab.state(&frame, &Request { zone, ..commit() });
        }
    }
    let mut left = Vec::from_iter(
        lab.connections().iter().map(|it| (it.original.zone, it.time_left(0) / 1000)),
    );
    left.sort_unstable();
    assert_eq!(left, [(0, 7), (0, 8), (1, 7), (1, 8), (2, 7), (2, 9)]);
}
