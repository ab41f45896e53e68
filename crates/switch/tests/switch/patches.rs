//! Patch ports, and the limits on packets that go round in circles.

use flow::PortNo;
use netdev::{Options, PortType};
use packet::DropReason;
use switch::PortOptions;

use crate::bench::Bench;

/// Ports 11 and 12 are both in the one bridge.
fn set_patch(bench: &Bench, number: u16, peer: &str) {
    let options = Options::from_iter([("peer", peer)]);
    let device = PortType::find("patch").unwrap().open(&format!("end{number}"), &options).unwrap();
    bench.edit(|bridge| {
        bridge.ports_mut().set_port(PortNo(number), number, device, PortOptions::default())
    });
}

fn patched(rules: &[&str]) -> Bench {
    let bench = Bench::new(rules);
    set_patch(&bench, 11, "end12");
    set_patch(&bench, 12, "end11");
    bench
}

#[test]
fn a_packet_crosses_with_its_mark_alone_while_the_ends_name_each_other() {
    let bench = patched(&[
        "in_port=1,actions=load:5->reg0,load:6->pkt_mark,load:7->tun_id,11,resubmit(,1)",
        "in_port=12,reg0=0,tun_id=0,pkt_mark=6,actions=load:9->reg0,2,exit",
        "table=1,reg0=5,tun_id=7,actions=3",
    ]);
    assert_eq!(bench.ports_for(1, "udp"), [2, 3]);
    bench.warp(0);
    let stats = [11, 12].map(|port| bench.switch.borrow().datapath().port_stats(port));
    assert_eq!(stats.map(|it| (it.rx.packets, it.tx.packets)), [(0, 1), (1, 0)]);

    set_patch(&bench, 12, "another");
    assert_eq!(bench.ports_for(1, "udp"), [3]);
    set_patch(&bench, 12, "end11");
    assert_eq!(bench.ports_for(1, "udp"), [2, 3]);
    bench.edit(|bridge| bridge.ports_mut().remove_port(PortNo(12)));
    assert_eq!(bench.ports_for(1, "udp"), [3]);
}

#[test]
fn loops_and_runaway_stacks_end_with_a_reason() {
    let pushes = "push:xxreg0,".repeat(100);
    let clones = |table| {
        format!(
            "table={table},actions={}resubmit(,{}){}",
            "clone(".repeat(90),
            table + 1,
            ")".repeat(90)
        )
    };
    for rules in [
        vec!["actions=2,11".to_owned()],
        vec![format!("actions=2,{pushes}resubmit(,0)")],
        (0..20).map(clones).collect(),
    ] {
        let bench = patched(&rules.iter().map(String::as_str).collect::<Vec<_>>());
        assert!(bench.ports_for(1, "udp").is_empty());
        assert_eq!(bench.drops(1), [(DropReason::TooDeep, 1)]);
    }
}
