use std::collections::BTreeSet;

use conntrack::{Request, Scope, Verdict};
use flow::action::NatSide;
use flow::field::ct_state::*;
use packet::DropReason;

use crate::lab::*;

fn client(number: u32) -> String {
    format!("10.0.0.{}:{}", number % 200, 2000 + number / 200)
}

#[test]
fn a_full_table_or_zone_refuses_new_connections_and_keeps_the_old() {
    let lab = Lab::default();
    lab.conntrack.limits.set_max(3);
    lab.conntrack.limits.set_default_limit(1);
    lab.conntrack.limits.set_zone_limit(0, Some(0));
    let open = |number, zone| {
        lab.verdict(&udp(&client(number), SERVER, b""), &Request { zone, ..commit() })
    };
    assert!(
        [open(1, 5), open(2, 0), open(3, 0)]
            .iter()
            .all(|verdict| matches!(verdict, Verdict::Pass(_)))
    );
    for (number, zone) in [(1, 5), (2, 0), (3, 0)] {
        lab.state(&udp(SERVER, &client(number), b""), &Request { zone, ..look() });
    }
    assert_eq!(
        [open(4, 5), open(5, 0)],
        [DropReason::CtZoneLimit, DropReason::CtTableFull].map(Verdict::Drop)
    );
    assert_eq!(lab.state(&udp(SERVER, &client(2), b""), &commit()), ESTABLISHED | REPLY);
    assert_eq!([0, 5].map(|zone| lab.conntrack.limits.zone_count(zone)), [2, 1]);
}

#[test]
fn in_a_full_table_unanswered_connections_make_room() {
    let lab = Lab::default();
    lab.conntrack.limits.set_max(4000);
    for number in 0..12_000 {
        // The few slots that one packet looks at may all be empty.
        let syn = tcp(&client(number), SERVER, "S", [1, 0], b"");
        assert!((0..20).any(|_| matches!(lab.verdict(&syn, &commit()), Verdict::Pass(_))));
        if number % 10 == 0 {
            lab.state(&tcp(SERVER, &client(number), "SA", [1, 2], b""), &look());
            lab.state(&tcp(&client(number), SERVER, "A", [2, 2], b""), &look());
        }
    }
    let is_open = |it: &&conntrack::Connection| it.tcp_states().unwrap()[0] == "ESTABLISHED";
    assert_eq!(lab.connections().iter().filter(is_open).count(), 1200);
    assert_eq!(lab.conntrack.limits.count(), 4000);
}

#[test]
fn threads_that_race_agree_on_each_connection_and_never_lose_one() {
    let (lab, request) =
        (Lab::default(), translate(NatSide::Source, "192.0.2.1:0", Some((1024, 65_535))));
    let open_all = || -> Vec<_> {
        let open = |number| {
            let frame = udp(&client(number), SERVER, b"");
            let translated = lab.pass(&frame, &request).1;
            // Short-lived neighbours, which the sweeper takes out of the same buckets.
            lab.verdict(&frame, &Request { zone: 1, ..commit() });
            assert_eq!(lab.pass(&frame, &look()).1, translated);
            translated
        };
        (0..6000).map(open).collect()
    };
    let [a, b] = std::thread::scope(|scope| {
        let threads = [scope.spawn(open_all), scope.spawn(open_all)];
        while !threads.iter().all(|thread| thread.is_finished()) {
            let keep = |connection: &conntrack::Connection| connection.original.zone == 0;
            lab.sweep(Scope::Zone(1), keep);
            lab.conntrack.shrink();
        }
        threads.map(|thread| thread.join().unwrap())
    });
    assert!(a == b);
    assert_eq!((BTreeSet::from_iter(a).len(), lab.conntrack.limits.zone_count(0)), (6000, 6000));
}

/// Connections of which every hundredth is in zone 1, and the others in zone 0.
fn crowd(count: u32) -> (Lab, Vec<(Vec<u8>, Request)>) {
    let (lab, hide) = (Lab::default(), translate(NatSide::Source, "192.0.2.1:0", None));
    let mut few = Vec::new();
    for number in 0..count {
        let frame = udp(&client(number), SERVER, b"");
        if number % 100 == 0 {
            let translated = lab.pass(&frame, &Request { zone: 1, ..hide.clone() }).1;
            let public =
                format!("192.0.2.1:{}", u16::from_be_bytes([translated[34], translated[35]]));
            few.push((udp(SERVER, &public, b""), Request { zone: 1, ..look() }));
        } else {
            lab.verdict(&frame, &commit());
        }
    }
    (lab, few)
}

#[test]
fn a_scan_of_a_zone_or_a_tuple_comes_only_to_its_own() {
    let (lab, _) = crowd(5000);
    let visited = |scope| lab.conntrack.scan(scope, 0).flatten().count();
    let translated = lab.connections().into_iter().find(|it| it.original.zone == 1).unwrap();
    let tuples = [translated.original, translated.reply(), translated.original.reversed()];
    assert_eq!(tuples.map(|tuple| visited(Scope::Tuples(vec![tuple]))), [1, 1, 0]);
    assert_eq!([0, 1, 2].map(|zone| visited(Scope::Zone(zone))), [4950, 50, 0]);
    lab.sweep(Scope::Zone(0), |connection| connection.original.source_port % 5 == 0);
    assert_eq!(visited(Scope::Zone(0)), lab.conntrack.limits.zone_count(0) as usize);
    lab.sweep(Scope::Zone(0), |_| false);
    assert_eq!((visited(Scope::Zone(0)), lab.connections().len()), (0, 50));
}

#[test]
fn memory_goes_back_although_some_connections_stay() {
    let (lab, few) = crowd(100_000);
    let before = lab.conntrack.memory();
    lab.sweep(Scope::Zone(0), |_| false);

    let scan = lab.conntrack.scan(Scope::All, 0);
    while lab.conntrack.shrink() {}
    let seen = scan.map(|slots| {
        let mut seen = 0;
        lab.conntrack.sweep(slots, 0, |_| {
            seen += 1;
            true
        });
        while lab.conntrack.shrink() {}
        seen
    });
    assert_eq!(seen.sum::<usize>(), few.len(), "nothing moves behind a scan's back");

    while lab.conntrack.shrink() {}
    assert!(lab.conntrack.memory() < before / 4, "{} of {before}", lab.conntrack.memory());
    for (reply, request) in &few {
        assert_eq!(lab.state(reply, request), ESTABLISHED | REPLY | DESTINATION_NAT);
    }
    assert_eq!(lab.conntrack.scan(Scope::Zone(1), 0).flatten().count(), few.len());
}
