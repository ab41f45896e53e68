//! TCP as Linux tracks it.

use conntrack::Request;
use flow::action::NatSide;
use flow::field::ct_state::*;

use crate::lab::*;

const HANDSHAKE: &str = "
    > S 99 0 0 new SYN_SENT 120
    < SA 499 100 0 est SYN_RECV 60
    > A 100 500 0 est ESTABLISHED 432000";

/// Plays lines of a direction, flags, a sequence number, an acknowledgement and a length. After those
/// come the packet's state, the connection's, and the seconds that it has left.
///
/// It must make no difference that a firewall's rules look each packet up more than once.
#[track_caller]
fn play(scripts: &[&str]) {
    for (client, server, lookups) in
        [(CLIENT, SERVER, 1), (CLIENT6, SERVER6, 1), (CLIENT, SERVER, 5)]
    {
        let lab = Lab::default();
        for line in scripts.iter().flat_map(|it| it.lines()).filter(|it| !it.trim().is_empty()) {
            let words = Vec::from_iter(line.split_whitespace());
            let [sequence, ack, len] = [2, 3, 4].map(|at| words[at].parse::<u32>().unwrap());
            let (from, to) = if words[0] == ">" { (client, server) } else { (server, client) };
            let frame = tcp(from, to, words[1], [sequence, ack], &vec![0; len as usize]);
            let mut state = lab.state(&frame, &commit());
            for _ in 1..if state == INVALID { 1 } else { lookups } {
                state = lab.state(&frame, &Request { is_repeat: true, ..commit() });
            }
            let state = match state & !REPLY {
                NEW => "new",
                ESTABLISHED => "est",
                _ => "inv",
            };
            let connection = match lab.connections().iter().find(|it| !it.is_over()) {
                Some(it) => format!("{} {}", it.tcp_states().unwrap()[0], it.time_left(0) / 1000),
                None => "none".to_owned(),
            };
            assert_eq!(format!("{state} {connection}"), words[5..].join(" "), "{line}");
        }
    }
}

#[test]
fn each_state_has_its_timeout_and_a_closed_connection_gives_way() {
    play(&[
        HANDSHAKE,
        "> A 100 500 10 est ESTABLISHED 300
         < A 500 110 0 est ESTABLISHED 432000
         > FA 110 500 0 est FIN_WAIT_1 120
         < A 500 111 0 est CLOSE_WAIT 60
         < FA 500 111 0 est LAST_ACK 30
         > A 111 501 0 est TIME_WAIT 120
         > S 7000000 0 0 new SYN_SENT 120",
    ]);
}

#[test]
fn a_segment_that_keeps_being_repeated_shortens_the_timeout() {
    let probe = "> A 99 500 0 est ESTABLISHED 432000";
    let rest = "> A 99 500 0 est ESTABLISHED 300\n< A 500 100 0 est ESTABLISHED 432000";
    play(&[HANDSHAKE, probe, probe, probe, rest]);
}

#[test]
fn windows_count_only_until_the_handshake_is_complete() {
    play(&["> S 99 0 0 new SYN_SENT 120
            < SA 499 9000 0 inv SYN_SENT 120
            > A 100 500 0 inv SYN_SENT 120
            > R 9000 0 0 inv SYN_SENT 120
            < SA 499 100 0 est SYN_RECV 60
            > A 9000000 500 1 inv SYN_RECV 60
            > A 100 500 0 est ESTABLISHED 432000
            > A 9000000 500 1 est ESTABLISHED 432000
            > A 100 9000000 0 est ESTABLISHED 432000
            < S 5 0 0 inv ESTABLISHED 432000"]);
}

#[test]
fn a_connection_starts_again_when_both_ends_have_forgotten_it() {
    play(&[
        HANDSHAKE,
        "> S 7000000 0 0 est ESTABLISHED 432000
         < SA 3000000000 5 0 est ESTABLISHED 432000
         > S 7000000 0 0 est ESTABLISHED 432000
         < SA 3000000000 7000001 0 est SYN_RECV 60
         > A 7000001 3000000001 0 est ESTABLISHED 432000
         < R 3000000001 0 0 est CLOSING 10",
    ]);
}

#[test]
fn a_client_can_reset_a_server_that_alone_remembers() {
    let challenge = "
        > S 7000000 0 0 new SYN_SENT 120
        < A 500 100 0 est SYN_SENT 120
        > R 100 0 0 est CLOSING 10
        > S 7000000 0 0 new SYN_SENT 120";
    play(&[challenge]);
    play(&[
        HANDSHAKE,
        "> S 7000000 0 0 est ESTABLISHED 432000
         < A 500 100 0 est ESTABLISHED 432000
         > R 100 0 0 est CLOSING 10
         > S 7000000 0 0 new SYN_SENT 120",
    ]);
}

#[test]
fn a_connection_that_the_tracker_has_forgotten_is_picked_up() {
    play(&["> FA 100 500 0 inv none
            > A 100 500 10 new ESTABLISHED 300
            < A 500 110 0 est ESTABLISHED 300
            > A 110 500 0 est ESTABLISHED 432000
            < A 90000000 110 10 est ESTABLISHED 432000"]);
}

#[test]
fn only_the_reset_that_the_receiver_expects_closes() {
    play(&[
        HANDSHAKE,
        "< A 500 100 0 est ESTABLISHED 432000
         > A 100 500 500 est ESTABLISHED 300
         < A 500 100 5 est ESTABLISHED 300
         > R 99 0 0 inv ESTABLISHED 300
         > R 300 0 0 est ESTABLISHED 300
         > R 100 0 0 est CLOSING 10",
    ]);
}

#[test]
fn both_ends_may_open_at_once() {
    play(&["> S 99 0 0 new SYN_SENT 120
            < S 499 0 0 est SYN_SENT 120
            > SA 99 500 0 est SYN_RECV 60
            < A 500 100 0 est ESTABLISHED 432000"]);
}

#[test]
fn a_batch_that_is_looked_up_twice_closes_only_its_own_end() {
    let lab = Lab::default();
    lab.state(&tcp(CLIENT, SERVER, "S", [99, 0], b""), &commit());
    lab.state(&tcp(SERVER, CLIENT, "SA", [499, 100], b""), &commit());
    lab.state(&tcp(CLIENT, SERVER, "A", [100, 500], b""), &commit());
    let batch =
        [tcp(CLIENT, SERVER, "A", [100, 500], b"data"), tcp(CLIENT, SERVER, "FA", [104, 500], b"")];
    for is_repeat in [false, true] {
        for frame in &batch {
            assert_eq!(lab.state(frame, &Request { is_repeat, ..commit() }), ESTABLISHED);
        }
        assert_eq!(lab.connections()[0].tcp_states().unwrap()[0], "FIN_WAIT_1");
    }
}

#[test]
fn a_refused_connection_is_gone_but_its_reset_is_translated() {
    play(&["> S 99 0 0 new SYN_SENT 120\n< RA 0 100 0 est none\n< RA 0 100 0 inv none"]);

    let (lab, public) = (Lab::default(), "192.0.2.1:40000");
    lab.state(&tcp(CLIENT, SERVER, "S", [99, 0], b""), &translate(NatSide::Source, public, None));
    let [reset, delivered] = [public, CLIENT].map(|to| tcp(SERVER, to, "RA", [0, 100], b""));
    lab.expect(&reset, &Request { nat: None, ..look() }, ESTABLISHED | REPLY, &reset);
    let again = Request { is_repeat: true, ..look() };
    lab.expect(&reset, &again, ESTABLISHED | REPLY | DESTINATION_NAT, &delivered);
}
