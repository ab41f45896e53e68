//! Packets that pass the tracker by.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use conntrack::{ConnectionRef, Request, Scope, SegmentNumbers, Shortcut, Tracked};
use flow::action::NatSide;
use flow::field::ct_state::*;
use packet::Packet;

use crate::lab::*;

/// With the frame as it goes on.
type Answer = (Tracked, Vec<u8>);

#[derive(Default)]
struct Way {
    is_closed: AtomicBool,
    last: Mutex<Option<SegmentNumbers>>,
}

impl Shortcut for Way {
    fn close(&self) {
        self.is_closed.store(true, Relaxed);
    }

    fn is_gone(&self) -> bool {
        false
    }

    fn last_segment(&self) -> Option<SegmentNumbers> {
        *self.last.lock().unwrap()
    }
}

fn open(lab: &Lab, frame: &[u8], request: &Request) -> Option<(Arc<Way>, ConnectionRef, Answer)> {
    let (way, mut packet) = (Arc::new(Way::default()), Packet::from_slice(frame).unwrap());
    let (tracked, connection) =
        lab.conntrack.open_shortcut(&mut packet, request, lab.now, &(way.clone() as _))?;
    Some((way, connection, (tracked, packet.data().to_vec())))
}

fn established() -> Lab {
    let lab = Lab::default();
    let ack = tcp(CLIENT, SERVER, "A", [100, 500], b"");
    for frame in [
        tcp(CLIENT, SERVER, "S", [99, 0], b""),
        tcp(SERVER, CLIENT, "SA", [499, 100], b""),
        ack.clone(),
    ] {
        assert!(open(&lab, &ack, &look()).is_none());
        lab.pass(&frame, &commit());
    }
    lab
}

#[test]
fn a_shortcut_gives_what_the_tracker_would() {
    let (lab, public) = (Lab::default(), "192.0.2.9:5000");
    let (question, answer) = (udp(CLIENT, SERVER, b"?"), udp(SERVER, public, b"!"));
    lab.pass(&question, &translate(NatSide::Source, public, Some((5000, 5000))));
    assert!(open(&lab, &question, &look()).is_none());
    lab.pass(&answer, &look());
    for request in [look(), commit(), Request::default(), Request { translated: true, ..look() }] {
        for frame in [&question, &answer] {
            let (way, _, predicted) = open(&lab, frame, &request).unwrap();
            assert_eq!(predicted, lab.pass(frame, &request));
            assert!(!way.is_closed.load(Relaxed));
        }
    }
    assert!(open(&lab, &answer, &Request { force: true, ..commit() }).is_none());
}

#[test]
fn whatever_changes_the_answer_closes_it() {
    let events: [fn(&Lab); 5] = [
        |lab| _ = lab.pass(&tcp(SERVER, CLIENT, "FA", [500, 100], b""), &look()),
        |lab| _ = lab.pass(&tcp(SERVER, CLIENT, "R", [500, 0], b""), &look()),
        |lab| _ = lab.pass(&tcp(CLIENT, SERVER, "S", [9000, 0], b""), &look()),
        |lab| {
            let mark = conntrack::Masked { value: 1, mask: 1 };
            lab.pass(&tcp(SERVER, CLIENT, "A", [500, 100], b""), &Request { mark, ..commit() });
        },
        |lab| lab.sweep(Scope::All, |_| false),
    ];
    for (index, event) in events.into_iter().enumerate() {
        let lab = established();
        let (way, ..) = open(&lab, &tcp(CLIENT, SERVER, "A", [100, 500], b""), &look()).unwrap();
        event(&lab);
        assert!(way.is_closed.load(Relaxed), "event {index}");
    }
}

#[test]
fn a_reset_is_judged_by_the_numbers_that_went_by() {
    let mut lab = established();
    let (way, connection, _) =
        open(&lab, &tcp(CLIENT, SERVER, "A", [100, 500], b""), &look()).unwrap();
    // So much has gone by that the numbers seem to have gone back.
    let far = 3_000_000_000;
    *way.last.lock().unwrap() = Some(SegmentNumbers { end: 100, acknowledged: far });
    lab.now = 1_000_000;
    lab.conntrack.renew(&connection, lab.now);
    assert!(lab.conntrack.time_left(&connection, lab.now) >= 300_000);
    assert_eq!(lab.state(&tcp(SERVER, CLIENT, "R", [far - 1, 0], b""), &look()), INVALID);
    assert_eq!(lab.state(&tcp(SERVER, CLIENT, "R", [far, 0], b""), &look()), ESTABLISHED | REPLY);
    assert_eq!(lab.seconds_left(), 10);
}
