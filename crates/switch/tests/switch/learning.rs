//! Rules that packets make.

use crate::bench::{Bench, frame};

fn from(station: u8) -> String {
    format!("udp,dl_src=02:00:00:00:00:{station:02x},dl_dst=02:00:00:00:01:00")
}

fn to(station: u8) -> String {
    format!("udp,dl_src=02:00:00:00:01:00,dl_dst=02:00:00:00:00:{station:02x}")
}

#[test]
fn the_very_next_packet_meets_a_learned_rule() {
    let bench = Bench::new(&[
        "udp,tp_dst=1,actions=learn(table=1,eth_dst=eth_src,output:reg0[0..7]),load:2->reg0,\
         learn(table=1,eth_dst=eth_src,output:reg0[0..7]),resubmit(,1)",
        "priority=1,actions=resubmit(,1)",
    ]);
    // The reply's megaflow is in the cache already, and says to drop it.
    assert!(bench.ports_for(1, &to(1)).is_empty());
    let both = [frame(&format!("{},tp_dst=1", from(1))), frame(&to(1))];
    assert_eq!(bench.send(1, &both), [(2, both[1].clone())]);
    assert_eq!(bench.counters()[2].0, 1);
}

#[test]
fn a_limit_holds_within_one_batch_and_frees_up_with_its_rules() {
    let bench = Bench::new(&[
        "actions=learn(table=2,cookie=7,limit=3,result_dst=reg0[0],delete_learned,eth_dst=eth_src),\
         resubmit(,1)",
        "table=1,reg0=1,actions=2",
    ]);
    let frames: Vec<_> = (1..=9).map(|station| frame(&from(station))).collect();
    assert_eq!((bench.send(1, &frames).len(), bench.counters().len()), (3, 5));
    assert_eq!(bench.send(1, &frames).len(), 3);
    bench.bundle(&["delete table=2,dl_dst=02:00:00:00:00:01"]).unwrap();
    assert_eq!([bench.ports_for(1, &from(9)), bench.ports_for(1, &from(1))], [vec![2], vec![]]);
    bench.bundle(&["delete table=0"]).unwrap();
    assert_eq!(bench.counters().len(), 1);
}

#[test]
fn cached_packets_keep_a_rule_alive_and_bring_it_back() {
    let bench = Bench::new(&[
        "actions=learn(table=1,hard_timeout=5,eth_dst=eth_src,output:in_port),resubmit(,1)",
    ]);
    for _ in 0..4 {
        bench.ports_for(1, &from(1));
        bench.warp(3);
    }
    assert_eq!(bench.ports_for(2, &to(1)), [1]);
    // The station moves away and back.
    for port in [3, 1] {
        bench.ports_for(port, &from(1));
        assert_eq!(bench.ports_for(2, &to(1)), [port]);
    }
    bench.warp(6);
    assert!(bench.ports_for(2, &to(1)).is_empty());
}

#[test]
fn the_end_of_a_connection_shortens_its_rule() {
    let bench = Bench::new(&["tcp,idle_timeout=60,actions=fin_timeout(idle_timeout=2),2"]);
    for (flags, rules_left) in [("ack", 1), ("fin", 0)] {
        assert_eq!(bench.ports_for(1, &format!("tcp,tcp_flags={flags}")), [2]);
        bench.warp(3);
        assert_eq!(bench.counters().len(), rules_left);
    }
}

#[test]
fn a_bundle_deletes_learned_rules_at_the_moment_when_their_last_teacher_goes() {
    let teacher = |priority: u16| {
        format!(
            "priority={priority},actions=learn(table=1,cookie=7,delete_learned,eth_dst=eth_src)"
        )
    };
    let bench = Bench::new(&[&teacher(1)]);
    bench.ports_for(1, &from(1));
    bench.bundle(&[&teacher(2), "delete_strict priority=1"]).unwrap();
    assert_eq!(bench.counters().len(), 2);
    bench.bundle(&["delete table=0", &teacher(3), "actions=group:9"]).unwrap_err();
    assert_eq!(bench.counters().len(), 2);
    bench.bundle(&["delete table=0", &teacher(3)]).unwrap();
    assert_eq!(bench.counters().len(), 1);
}
