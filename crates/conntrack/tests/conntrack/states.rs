use conntrack::{Masked, Phase, Request, Timeout, Timeouts};
use flow::field::ct_state::*;

use crate::lab::*;

const ANSWER: u8 = ESTABLISHED | REPLY;

fn opened(lab: &Lab, options: &str) {
    assert_eq!(
        lab.state(&tcp(CLIENT, SERVER, &format!("S{options}"), [99, 0], b""), &commit()),
        NEW
    );
    assert_eq!(
        lab.state(&tcp(SERVER, CLIENT, &format!("SA{options}"), [u32::MAX, 100], b""), &look()),
        ANSWER
    );
    assert_eq!(lab.state(&tcp(CLIENT, SERVER, "A", [100, 0], b""), &look()), ESTABLISHED);
    assert_eq!(lab.state(&tcp(SERVER, CLIENT, "A", [0, 100], b""), &look()), ANSWER);
}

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
fn a_retransmitted_syn_is_never_established() {
    let (lab, syn) = (Lab::default(), tcp(CLIENT, SERVER, "S", [99, 0], b""));
    assert_eq!([lab.state(&syn, &commit()), lab.state(&syn, &commit())], [NEW, NEW]);
    assert_eq!(lab.state(&tcp(SERVER, CLIENT, "SA", [5, 100], b""), &look()), ANSWER);
    assert_eq!(lab.state(&syn, &look()), NEW);
    assert_eq!(lab.state(&tcp(CLIENT, SERVER, "A", [100, 6], b""), &look()), ESTABLISHED);
    assert_eq!(lab.state(&syn, &look()), NEW);
    assert_eq!(lab.connections()[0].phases(), [Phase::Established; 2]);
}

#[test]
fn segments_outside_the_window_are_invalid_unless_liberal() {
    for (options, edge) in [("", 1100), ("W", 128_100)] {
        let lab = Lab::default();
        opened(&lab, options);
        let data = |numbers| lab.state(&tcp(CLIENT, SERVER, "A", numbers, b"x"), &look());
        assert_eq!(
            [data([edge, 0]), data([100, 1 << 30]), data([edge - 1, 0])],
            [INVALID, INVALID, ESTABLISHED]
        );
        assert_eq!(lab.state(&tcp(SERVER, CLIENT, "R", [500, 0], b""), &look()), INVALID);
        lab.conntrack.set_liberal(true);
        assert_eq!(data([1 << 30, 0]), ESTABLISHED);
    }
}

#[test]
fn a_closed_connection_gives_way_to_a_new_one() {
    let lab = Lab::default();
    opened(&lab, "");
    lab.state(&tcp(CLIENT, SERVER, "FA", [100, 0], b""), &look());
    lab.state(&tcp(SERVER, CLIENT, "FA", [0, 101], b""), &look());
    lab.state(&tcp(CLIENT, SERVER, "A", [101, 1], b""), &look());
    assert_eq!(lab.connections()[0].phases(), [Phase::Closed; 2]);
    assert_eq!(lab.state(&tcp(CLIENT, SERVER, "S", [1 << 31, 0], b""), &commit()), NEW);
    assert_eq!(lab.connections()[0].phases(), [Phase::Opening, Phase::Silent]);
    assert_eq!(lab.conntrack.limits.count(), 1);
}

#[test]
fn what_cannot_open_a_connection_is_invalid() {
    let (lab, mut damaged) = (Lab::default(), udp(CLIENT, SERVER, b"abc"));
    damaged[43] ^= 1;
    let stray = unreachable(SERVER, CLIENT, &udp(CLIENT, SERVER, b""));
    let odd = ["SA", "SF", "F", ""].map(|flags| tcp(CLIENT, SERVER, flags, [1, 1], b""));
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
    assert_eq!(lab.state(&sctp(CLIENT, SERVER, 22, 10, 0), &look()), ESTABLISHED);
    assert_eq!(lab.state(&sctp("10.0.0.1:5", SERVER, 22, 0, 0), &look()), NEW);
    assert_eq!(lab.state(&sctp(CLIENT, SERVER, 22, 6, 0), &look()), ESTABLISHED);
    assert_eq!(lab.connections()[0].phases(), [Phase::Reset; 2]);
}

#[test]
fn silence_ends_a_connection_as_its_zones_policy_says() {
    let (mut lab, mut short) = (Lab::default(), Timeouts::default());
    short.set(Timeout::IcmpFirst, 2);
    lab.conntrack.policies.set([(1, short)].into());
    for zone in [0, 1] {
        lab.state(&echo(CLIENT, SERVER, true, 7), &Request { zone, ..commit() });
    }
    let left = [1999, 2000, 59_999, 60_000].map(|now| {
        lab.now = now;
        lab.connections().len()
    });
    assert_eq!((left, lab.conntrack.limits.count()), ([2, 1, 1, 0], 0));
    assert_eq!(lab.conntrack.shard_sizes().iter().sum::<usize>(), 0);
}
