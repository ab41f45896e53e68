//! TCP on bridges of the userspace types.

use conntrack::{Dialect, Request};
use flow::field::ct_state::*;

use crate::lab::{CLIENT, Lab, SERVER, tcp};

const ANSWER: u8 = ESTABLISHED | REPLY;

fn commit() -> Request {
    Request { dialect: Dialect::Userspace, ..crate::lab::commit() }
}

fn look() -> Request {
    Request { commit: false, ..commit() }
}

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
fn a_retransmitted_syn_is_never_established() {
    let (lab, syn) = (Lab::default(), tcp(CLIENT, SERVER, "S", [99, 0], b""));
    assert_eq!([lab.state(&syn, &commit()), lab.state(&syn, &commit())], [NEW, NEW]);
    assert_eq!(lab.state(&tcp(SERVER, CLIENT, "SA", [5, 100], b""), &look()), ANSWER);
    assert_eq!(lab.state(&syn, &look()), NEW);
    assert_eq!(lab.state(&tcp(CLIENT, SERVER, "A", [100, 6], b""), &look()), ESTABLISHED);
    assert_eq!(lab.state(&syn, &look()), NEW);
    assert_eq!(lab.connections()[0].tcp_states(), Some(["ESTABLISHED"; 3]));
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
    assert_eq!(lab.connections()[0].tcp_states(), Some(["FIN_WAIT_2", "FIN_WAIT_2", "TIME_WAIT"]));
    assert_eq!(lab.state(&tcp(CLIENT, SERVER, "S", [1 << 31, 0], b""), &commit()), NEW);
    assert_eq!(lab.connections()[0].tcp_states(), Some(["SYN_SENT", "CLOSED", "SYN_SENT"]));
    assert_eq!(lab.conntrack.limits.count(), 1);
}
