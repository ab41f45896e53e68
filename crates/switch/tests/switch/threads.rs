//! More than one poll-mode thread.

use datapath::{Assignment, PortSettings};
use flow::slot;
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
    let bench = Bench::new(&["actions=NORMAL"]);
    bench.configure(|settings| settings.cores = vec![0, 1, 2]);
    for (port, core) in [(1, 1), (2, 2)] {
        bench.set_port(
            port,
            PortOptions {
                datapath: PortSettings { affinity: vec![(0, core)], ..PortSettings::default() },
                ..PortOptions::default()
            },
        );
    }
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
