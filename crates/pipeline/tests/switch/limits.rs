//! Rules and groups that multiply the work for one packet.

use packet::DropReason;

use crate::bench::{Bench, frame};

fn times(count: usize, item: &str) -> String {
    vec![item; count].join(",")
}

fn assert_too_much(bench: &Bench, rules: &[&str]) {
    bench.bundle(rules).unwrap();
    assert_eq!(bench.send(1, &[frame("udp")]).len(), 0);
    assert_eq!(bench.drops(1), [(DropReason::TooManySteps, 1)]);
}

#[test]
fn long_actions_count_by_their_length() {
    let fan_out = format!("actions=2,{}", times(1000, "resubmit(,1)"));
    for long in [
        format!("write_actions({})", times(1000, "set_field:1->reg0")),
        format!("controller(userdata={})", ["00"; 8000].join(".")),
    ] {
        assert_too_much(&Bench::new(&[]), &[&fan_out, &format!("table=1,actions={long}")]);
    }
}

#[test]
fn watched_buckets_count() {
    let bench = Bench::new(&[]);
    bench.group(&format!("add group_id=1,type=ff,{}", times(1000, "bucket=watch_port:9,2")));
    bench.group(&format!("add group_id=2,type=ff,{}", times(1000, "bucket=watch_group:1,2")));
    assert_too_much(&bench, &["actions=2,group:2"]);
}

#[test]
fn the_longest_chain_of_lookups_fits_the_stack() {
    let chain =
        (0..254).map(|table| format!("table={table},actions=resubmit(,{})", (table + 1) % 254));
    let chain: Vec<_> = chain.collect();
    let bench = Bench::new(&chain.iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!(bench.send(1, &[frame("udp")]), []);
    assert_eq!(bench.drops(1), [(DropReason::TooDeep, 1)]);
}

#[test]
fn recirculations_share_one_budget() {
    let bench = Bench::new(&[]);
    bench.configure(|settings| settings.flow_limit = 0);
    bench.group("add group_id=1,type=select,bucket=resubmit(,1),bucket=resubmit(,1)");
    bench
        .bundle(&[
            &format!("actions={}", times(100, "group:1")),
            &format!("table=1,actions={},2", times(100, "resubmit(,2)")),
            &format!("table=2,actions={}", times(1000, "note:00")),
        ])
        .unwrap();
    assert_eq!(bench.send(1, &[frame("udp")]).len(), 21);
    assert_eq!(bench.drops(1), [(DropReason::TooManySteps, 79)]);
}

#[test]
fn the_cache_holds_few_bulky_megaflows_and_still_takes_others() {
    let bench = Bench::new(&[
        &format!("udp,actions=move:udp_src->reg0[0..15],{},2", times(1000, "resubmit(,1)")),
        "tcp,actions=3",
    ]);
    bench.configure(|settings| settings.flow_limit = 100);
    let frames: Vec<_> = (0..20).map(|port| frame(&format!("udp,tp_src={port}"))).collect();
    for _ in 0..2 {
        assert_eq!((bench.send(1, &frames).len(), bench.megaflows()), (20, 3));
        assert_eq!((bench.ports_for(1, "tcp"), bench.megaflows()), (vec![3], 4));
        bench.warp(60);
    }
}
