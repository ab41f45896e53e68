//! More than one poll-mode thread.

use std::time::Duration;

use datapath::{Assignment, Lookups, PortSettings};
use flow::slot;
use flow::text::Names;
use openflow::Change;
use openflow::text::parse_packet_out;
use switch::PortOptions;

use crate::bench::{Bench, QUEUES, frame, key_of};

#[test]
fn moving_queues_loses_and_reorders_nothing() {
    let bench = Bench::new(&["actions=2"]);
    bench.set_port(
        2,
        PortOptions {
            datapath: PortSettings { steer_by_hash: true, ..PortSettings::default() },
            ..PortOptions::default()
        },
    );
    let shapes = [vec![0, 1], vec![2], vec![0, 1, 2], vec![1], vec![0, 2]];
    for (round, cores) in shapes.iter().cycle().take(20).enumerate() {
        for queue in 0..QUEUES {
            let numbered =
                |n| frame(&format!("udp,tp_src={queue},nw_ttl={round},nw_tos={}", n * 4));
            bench.inject(1, queue, &(0..50).map(numbered).collect::<Vec<_>>());
        }
        let assignment = [Assignment::Cycles, Assignment::RoundRobin, Assignment::Group][round % 3];
        bench.configure(|settings| {
            (settings.cores, settings.assignment) = (cores.clone(), assignment)
        });
    }
    let keys: Vec<_> = bench.output().iter().map(|(_, frame)| key_of(frame)).collect();
    for queue in 0..QUEUES as u128 {
        let ours = keys.iter().filter(|key| key.get(slot::TP_SRC) == queue);
        assert!(ours.map(|key| key.get(slot::NW_TTL) * 50 + key.get(slot::NW_TOS) / 4).eq(0..1000));
    }
    assert_eq!(bench.counters()[0].0, 4000);
}

#[test]
fn what_one_thread_learns_retires_the_megaflows_of_another() {
    let bench = with_a_thread_for_two_ports(&["actions=NORMAL"]);
    let threads = bench.switch.borrow().datapath().threads(datapath::LOAD_PERIOD);
    assert_eq!(
        threads.iter().map(|thread| (thread.isolated, thread.queues.len())).collect::<Vec<_>>(),
        [(false, 14), (true, 1), (true, 1)]
    );
    let there = "dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02";
    assert_eq!(bench.ports_for(1, there), [2, 3, 4]);
    bench.ports_for(2, "dl_src=02:00:00:00:00:02");
    assert_eq!(bench.ports_for(1, there), [2]);
}

#[test]
fn a_missing_core_is_named_and_changes_nothing() {
    let bench = Bench::new(&["actions=2"]);
    let error =
        bench.switch.borrow_mut().configure(|settings| settings.cores = vec![1, 7]).unwrap_err();
    assert!(error.to_string().contains("core 7"));
    assert_eq!((bench.reports().len(), bench.ports_for(1, "udp")), (1, vec![2]));
}

/// Three threads, of which the second and third each have the first queue of one port.
fn with_a_thread_for_two_ports(rules: &[&str]) -> Bench {
    let bench = Bench::new(rules);
    bench.configure(|settings| settings.cores = vec![0, 1, 2]);
    for port in [1, 2] {
        let datapath = PortSettings { affinity: vec![(0, port.into())], ..PortSettings::default() };
        bench.set_port(port, PortOptions { datapath, ..PortOptions::default() });
    }
    bench.output();
    bench
}

/// Each of its packets needs a megaflow of its own.
const BY_SOURCE_PORT: &str = "udp,actions=move:udp_src->reg0[0..15],3";

fn send_flows(bench: &Bench, port: u16, count: usize) {
    let frames = Vec::from_iter((0..count).map(|source| frame(&format!("udp,tp_src={source}"))));
    assert_eq!(bench.send(port, &frames).len(), count);
}

#[test]
fn a_busy_thread_has_the_part_of_the_flow_limit_that_others_do_not_need() {
    let bench = with_a_thread_for_two_ports(&[BY_SOURCE_PORT]);
    bench.configure(|settings| settings.flow_limit = 300);
    let flows_after = |port, count| {
        send_flows(&bench, port, count);
        bench.warp(0);
        Vec::from_iter(bench.reports().iter().map(|report| report.flows))
    };
    assert_eq!(flows_after(1, 400), [0, 300, 0]);
    // The other thread claims a few more than it has.
    assert_eq!(flows_after(2, 20), [0, 273, 20]);
    assert_eq!(flows_after(2, 400), [0, 150, 150]);
    bench.warp(60);
    assert_eq!(flows_after(2, 400), [0, 0, 300]);
}

#[test]
fn threads_that_come_and_go_leave_the_others_their_megaflows() {
    let bench = with_a_thread_for_two_ports(&[BY_SOURCE_PORT]);
    send_flows(&bench, 1, 50);
    for cores in [vec![0, 1], vec![0, 1, 2]] {
        bench.configure(|settings| settings.cores = cores);
        assert_eq!(bench.reports()[1].flows, 50);
    }
}

#[test]
fn flow_mods_wake_no_thread_and_hold_for_the_next_packet() {
    let bench = with_a_thread_for_two_ports(&["priority=0,actions=3"]);
    assert_eq!(bench.ports_for(1, "udp"), [3]);
    let sleeps = || bench.reports().iter().map(|report| report.stats.sleeps).sum::<u64>();
    let before = sleeps();
    for priority in 1..=100 {
        bench.bundle(&[&format!("priority={priority},actions=4")]).unwrap();
        std::thread::sleep(Duration::from_millis(1));
    }
    assert!(sleeps() - before < 20);
    assert_eq!(bench.ports_for(1, "udp"), [4]);
}

#[test]
fn caches_work_as_before_when_they_have_been_warmed_and_released() {
    let bench = Bench::new(&[BY_SOURCE_PORT]);
    for round in 1..=3 {
        send_flows(&bench, 1, 1500);
        assert_eq!((bench.megaflows(), bench.counters()[0].0), (1500, 1500 * round));
        bench.warp(60);
        assert_eq!(bench.megaflows(), 0);
    }
}

#[test]
fn packet_outs_keep_their_order_while_threads_come_and_go() {
    let bench = Bench::new(&[]);
    for (round, cores) in
        [vec![0, 1], vec![2], vec![0, 1, 2], vec![1]].iter().cycle().take(20).enumerate()
    {
        for number in 0..50 {
            let packet = frame(&format!("udp,tp_src={}", 50 * round + number));
            let hex = String::from_iter(packet.iter().map(|byte| format!("{byte:02x}")));
            let text = format!("in_port=controller packet={hex} actions=2");
            let request = parse_packet_out(&text, Names::NONE).unwrap().request;
            bench.edit(|bridge| bridge.apply_one(Change::PacketOut(Box::new(request)))).unwrap();
        }
        bench.configure(|settings| settings.cores = cores.clone());
    }
    assert!(bench.output().iter().map(|(_, frame)| key_of(frame).get(slot::TP_SRC)).eq(0..1000));
}

#[test]
fn a_thread_that_stops_leaves_its_counts() {
    let bench = Bench::new(&["actions=drop"]);
    let totals = || {
        let Lookups { hits, misses } = bench.lookups();
        (hits + misses, Vec::from_iter(bench.rule_drops().into_iter().map(|drop| drop.1)))
    };
    for round in 1..=6 {
        bench.send(1, &[frame("udp"), frame("udp")]);
        bench.configure(|settings| settings.cores = vec![round % 3]);
        assert_eq!(totals(), (2 * round as u64, vec![2 * round as u64]));
    }
}
