//! The limits on what one packet may cause, and rules and groups that multiply it.

use flow::{Action, PortNo, slot};
use openflow::{Change, NO_BUFFER, PacketOut};
use packet::DropReason;
use switch::Event;

use crate::bench::{Bench, frame};

fn times(count: usize, item: &str) -> String {
    vec![item; count].join(",")
}

fn assert_too_much(bench: &Bench, rules: &[&str]) {
    bench.bundle(rules).unwrap();
    assert_eq!(bench.send(1, &[frame("udp")]).len(), 0);
    assert_eq!(bench.drops(1), [(DropReason::TooManySteps, 1)]);
}

/// What `set_up` makes for `limit` forwards a packet, and what it makes for one more drops it.
#[track_caller]
fn assert_ends_at(limit: usize, reason: DropReason, set_up: impl Fn(&Bench, usize)) {
    let fates = [limit, limit + 1].map(|size| {
        let bench = Bench::new(&[]);
        set_up(&bench, size);
        (bench.ports_for(1, "udp"), bench.drops(1))
    });
    assert_eq!(fates, [(vec![2], vec![]), (vec![], vec![(reason, 1)])]);
}

fn add(bench: &Bench, rules: impl IntoIterator<Item = String>) {
    let rules = Vec::from_iter(rules);
    bench.bundle(&Vec::from_iter(rules.iter().map(String::as_str))).unwrap();
}

#[test]
fn lookups_nest_up_to_the_limit() {
    assert_ends_at(1024, DropReason::TooDeep, |bench, lookups| {
        let rule = |n: usize| {
            let (table, next) = (n % 254, n + 1);
            let deeper = format!("set_field:{next}->reg0,resubmit(,{})", next % 254);
            let actions = if next < lookups { &deeper } else { "2" };
            format!("table={table},reg0={n},actions={actions}")
        };
        add(bench, (0..lookups).map(rule));
    });
}

#[test]
fn the_stack_holds_so_many_bytes() {
    // An entry takes 15 bytes, and one for its length.
    const PUSH: &str = "push:xxreg0[0..119]";
    assert_ends_at((64 << 10) / 16, DropReason::TooDeep, |bench, pushes| {
        let (rounds, rest) = (times(pushes / 64, "resubmit(,1)"), times(pushes % 64, PUSH));
        let round = format!("table=1,actions={}", times(64, PUSH));
        add(bench, [format!("actions=2,{rounds},{rest}"), round]);
    });
}

#[test]
fn a_packet_goes_round_so_often() {
    assert_ends_at(16, DropReason::TooDeep, |bench, rounds| {
        add(bench, (0..rounds).map(|n| format!("table={n},ip,actions=ct(table={})", n + 1)));
        add(bench, [format!("table={rounds},actions=2")]);
    });
}

#[test]
fn a_translation_makes_so_many_lookups() {
    assert_ends_at(4096, DropReason::TooManySteps, |bench, lookups| {
        add(bench, [format!("actions=2,{}", times(lookups - 1, "resubmit(,1)"))]);
    });
}

#[test]
fn a_translation_does_so_much_work() {
    assert_ends_at(131_072, DropReason::TooManySteps, |bench, work| {
        // The first lookup and the output take one each, and a round its action, lookup and notes.
        let (rounds, rest) = ((work - 2) / 1002, (work - 2) % 1002);
        let (rounds, rest) = (times(rounds, "resubmit(,1)"), times(rest, "note:00"));
        let round = format!("table=1,actions={}", times(1000, "note:00"));
        add(bench, [format!("actions=2,{rounds},{rest}"), round]);
    });
}

#[test]
fn liveness_is_followed_through_so_many_watched_groups() {
    assert_ends_at(32, DropReason::NoLiveBucket, |bench, last| {
        bench.group(&format!("add group_id={last},type=ff,bucket=watch_port:2,2"));
        for id in (0..last).rev() {
            bench.group(&format!("add group_id={id},type=ff,bucket=watch_group:{},2", id + 1));
        }
        bench.bundle(&["actions=group:0"]).unwrap();
    });
}

#[test]
fn so_many_learned_rules_wait_for_their_table() {
    assert_ends_at(256, DropReason::TableMiss, |bench, count| {
        let learn = |n| format!("learn(table=2,priority={n},result_dst=reg0[0]),");
        let learns = String::from_iter((0..count).map(learn));
        add(bench, [format!("actions={learns}resubmit(,1)"), "table=1,reg0=1,actions=2".into()]);
    });
}

#[test]
fn so_many_packets_are_on_their_way_to_controllers() {
    let bench = Bench::new(&[
        &format!("udp,actions={}", times(64, "controller")),
        "tcp,actions=controller",
    ]);
    // With the queues in place, the bench takes no packet-in until all frames have been handled.
    bench.output();
    let mut frames = vec![frame("udp"); 64];
    for lost in [0, 1] {
        bench.send(1, &frames);
        let events = bench.events.take();
        assert_eq!(events.iter().filter(|it| matches!(it, Event::PacketIn(_))).count(), 4096);
        let busy = bench.drops(1).into_iter().filter(|it| it.0 == DropReason::ControllerBusy);
        assert_eq!(busy.map(|it| it.1).sum::<u64>(), lost);
        frames.push(frame("tcp"));
    }
}

#[test]
fn so_many_packet_outs_make_their_sender_wait() {
    let bench = Bench::new(&[]);
    let mut out = PacketOut { buffer_id: NO_BUFFER, packet: frame("udp"), ..Default::default() };
    out.metadata.set(slot::IN_PORT, 1u16);
    out.actions = [Action::output(PortNo(2))].into();
    let must_wait = |_: &usize| {
        bench.edit(|bridge| bridge.apply_one(Change::PacketOut(out.clone().into()))).unwrap();
        bench.switch.borrow().is_backlogged()
    };
    assert_eq!((1..1000).find(must_wait), Some(256));
    assert_eq!((bench.output().len(), bench.switch.borrow().is_backlogged()), (256, false));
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
    let bench = Bench::new(&[]);
    add(&bench, (0..254).map(|n| format!("table={n},actions=resubmit(,{})", (n + 1) % 254)));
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
