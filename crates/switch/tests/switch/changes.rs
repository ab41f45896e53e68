//! Changes to the tables: what they invalidate, when they hold, and when they time out.

use std::pin::pin;
use std::task::{Context, Waker};

use openflow::{Change, Error, NO_BUFFER, PacketOut, RemovalReason};
use switch::{Event, PortOptions};

use crate::bench::{Bench, frame};

fn routed() -> Bench {
    let routes: Vec<_> = (0..100)
        .map(|n| format!("priority=10,ip,nw_dst=10.0.{n}.0/24,actions=load:{n}->reg0,goto_table:1"))
        .collect();
    let bench = Bench::new(
        &routes
            .iter()
            .map(String::as_str)
            .chain(["table=1,priority=0,actions=2"])
            .collect::<Vec<_>>(),
    );
    bench.send(1, &(0..100).map(|n| frame(&format!("udp,nw_dst=10.0.{n}.1"))).collect::<Vec<_>>());
    bench
}

#[test]
fn a_rule_retires_only_the_megaflows_that_it_can_affect() {
    let bench = routed();
    for (change, left) in [
        ("add priority=20,ip,nw_dst=11.0.0.0/8,actions=3", 100),
        ("add priority=5,ip,actions=3", 100),
        ("add priority=20,ip,nw_dst=10.0.0.0/22,actions=3", 96),
        ("add table=1,priority=1,reg0=50,actions=3", 95),
        ("add table=7,actions=3", 95),
        ("delete_strict priority=10,ip,nw_dst=10.0.60.0/24", 94),
        ("modify table=1,actions=4", 0),
    ] {
        bench.bundle(&[change]).unwrap();
        assert_eq!(bench.megaflows(), left, "after {change}");
    }
}

#[test]
fn ports_groups_and_stations_retire_only_their_own_megaflows() {
    let bench = Bench::new(&[]);
    bench.group("add group_id=1,type=ff,bucket=watch_port:3,actions=3");
    bench.bundle(&["tcp,actions=2", "udp,actions=group:1", "arp,actions=NORMAL"]).unwrap();
    let station = |n| format!("arp,dl_src=02:00:00:00:00:0{n},dl_dst=ff:ff:ff:ff:ff:ff");
    ["tcp", "udp", &station(1), &station(2)].iter().for_each(|flow| _ = bench.ports_for(1, flow));
    assert_eq!(bench.megaflows(), 4);
    bench.set_link(4, false);
    assert_eq!(bench.megaflows(), 4);
    bench.set_link(3, false);
    assert_eq!(bench.megaflows(), 3);
    bench.ports_for(2, &station(1));
    assert_eq!(bench.megaflows(), 3);
    bench.set_port(4, PortOptions { protected: true, ..PortOptions::default() });
    assert_eq!(bench.megaflows(), 1);
}

#[test]
fn a_failed_bundle_changes_nothing() {
    let bench = Bench::new(&["tcp,actions=2"]);
    let bundle =
        ["add udp,actions=3", "delete tcp", "add tcp,actions=4", "add arp,actions=group:9"];
    assert_eq!(bench.bundle(&bundle), Err(Error::OFPBAC_BAD_OUT_GROUP));
    assert_eq!((bench.ports_for(1, "tcp"), bench.ports_for(1, "udp")), (vec![2], vec![]));
    bench.bundle(&["delete_strict tcp"]).unwrap();
    assert_eq!(bench.counters(), []);
}

#[test]
fn no_packet_sees_half_a_bundle_or_a_replaced_one() {
    let bench = Bench::new(&[]);
    let burst = vec![frame("udp"); 50];
    for generation in 0..60 {
        // These race with the change, and may meet either side of it but not both.
        bench.inject(1, 0, &burst);
        let first = format!(
            "add actions=load:{generation}->reg0,push_mpls:0x8847,pop_mpls:0x800,goto_table:1"
        );
        let second = format!(
            "add table=1,reg0={generation},actions=mod_dl_src:02:00:00:00:00:{generation:02x},2"
        );
        bench.bundle(&[&first, "delete table=1", &second]).unwrap();
        bench.inject(1, 0, &burst);
        let output = bench.output();
        assert!(generation == 0 || output.len() == 100);
        assert!(output.iter().rev().take(50).all(|(_, frame)| frame[11] == generation));
    }
}

#[test]
fn two_barriers_do_not_answer_for_later_packet_outs() {
    let bench = Bench::new(&[]);
    let send_many = || {
        let request =
            PacketOut { buffer_id: NO_BUFFER, packet: frame("udp"), ..PacketOut::default() };
        let requests = (0..256).map(|_| Change::PacketOut(Box::new(request.clone())));
        bench.edit(|bridge| bridge.apply(requests)).unwrap();
    };
    send_many();
    let mut slow = pin!(switch::barrier(&bench.switch));
    let mut context = Context::from_waker(Waker::noop());
    let done = slow.as_mut().poll(&mut context).is_ready();
    bench.output();
    send_many();
    assert!(done || slow.poll(&mut context).is_ready());
    assert!(bench.switch.borrow().is_backlogged());
}

#[test]
fn rules_time_out_with_their_last_counters() {
    let bench = Bench::new(&[
        "tcp,idle_timeout=10,send_flow_rem,actions=2",
        "udp,hard_timeout=15,send_flow_rem,actions=2",
    ]);
    let removals = |seconds| {
        bench.warp(seconds);
        let removals = |event| match event {
            Event::FlowsRemoved(events) => events.removals(0..events.step_count()).collect(),
            _ => Vec::new(),
        };
        let removals = bench.events.take().into_iter().flat_map(removals);
        removals.map(|gone| (gone.reason, gone.rule.counts.packets)).collect::<Vec<_>>()
    };
    assert_eq!(removals(8), []);
    bench.send(1, &[frame("tcp"), frame("udp"), frame("udp")]);
    assert_eq!(removals(8), [(RemovalReason::HardTimeout, 2)]);
    assert_eq!(removals(3), [(RemovalReason::IdleTimeout, 1)]);
    assert!(bench.ports_for(1, "tcp").is_empty());
}

#[test]
fn resetting_the_counters_does_not_make_a_rule_idle() {
    let bench = Bench::new(&["idle_timeout=10,actions=2"]);
    bench.warp(8);
    bench.send(1, &[frame("udp")]);
    bench.warp(4);
    bench.bundle(&["modify reset_counts,actions=3"]).unwrap();
    bench.warp(5);
    assert_eq!(bench.counters(), [(0, 0)]);
    bench.warp(2);
    assert_eq!(bench.counters(), []);
}
