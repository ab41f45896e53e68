use std::collections::BTreeSet;

use conntrack::{Request, Verdict};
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
    assert_eq!(
        [open(4, 5), open(5, 0)],
        [DropReason::CtZoneLimit, DropReason::CtTableFull].map(Verdict::Drop)
    );
    assert_eq!(lab.state(&udp(SERVER, &client(2), b""), &commit()), ESTABLISHED | REPLY);
    assert_eq!([0, 5].map(|zone| lab.conntrack.limits.zone_count(zone)), [2, 1]);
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
            lab.conntrack.slices().for_each(|slice| _ = lab.conntrack.sweep(slice, 0, keep));
        }
        threads.map(|thread| thread.join().unwrap())
    });
    assert!(a == b);
    assert_eq!((BTreeSet::from_iter(a).len(), lab.conntrack.limits.zone_count(0)), (6000, 6000));
}
