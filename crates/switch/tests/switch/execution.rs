//! How batches run their actions: long lists, deep nesting, the order of flows, and reassembly.

use std::collections::BTreeMap;

use datapath::BatchMode;
use flow::slot;
use packet::Packet;

use crate::bench::{Bench, Output, frame, key_of};

fn times(count: usize, item: &str) -> String {
    vec![item; count].join(",")
}

/// A UDP packet whose payload ends with `serial`.
fn numbered(flow: &str, len: usize, serial: u8) -> Vec<u8> {
    let mut frame = packet::compose(&key_of(&frame(flow)), Some(len));
    // It has no checksum.
    frame[40..42].fill(0);
    frame[len - 1] = serial;
    frame
}

#[test]
fn a_burst_passes_a_firewall_for_each_of_a_thousand_ports() {
    let each = Vec::from_iter((0..1000).map(|zone| format!("load:{zone}->reg0[],resubmit(,1)")));
    let bench = Bench::new(&[
        &format!("ip,actions={}", each.join(",")),
        "table=1,ip,actions=ct(commit,zone=reg0[0..15],table=2)",
        "table=2,actions=2",
    ]);
    assert_eq!(bench.send(1, &vec![frame("udp"); 64]).len(), 64_000);
    assert_eq!(bench.drops(1), []);
    let connections = || bench.switch.borrow().datapath().conntrack().limits.count();
    assert_eq!(connections(), 1000);
    bench.flush_connections(&Default::default());
    assert_eq!(connections(), 0);
}

#[test]
fn the_longest_lists_run_to_their_end() {
    for action in ["ct(commit)", "ct(table=3)", "clone(ct(commit),3)", "clone(debug_recirc,3)"] {
        let bench = Bench::new(&[
            &format!("ip,actions={},2", times(3, "resubmit(,1)")),
            &format!("table=1,ip,actions={}", times(1000, action)),
        ]);
        let output = bench.send(1, &[frame("udp")]);
        assert_eq!(output.iter().filter(|(port, _)| *port == 2).count(), 1, "{action}");
    }
}

#[test]
fn the_deepest_copies_run_in_every_pass_and_can_be_dumped() {
    // Each copy is tracked, so that the datapath must make it, and has more to do after the inner one.
    let nest =
        |inner: String| (0..98).fold(inner, |inner, _| format!("clone(ct(commit),{inner},3)"));
    let mut rules = Vec::from_iter((1..10).map(|table| {
        format!("table={table},ip,actions={}", nest(format!("resubmit(,{})", table + 1)))
    }));
    rules.push("ip,actions=resubmit(,1)".into());
    rules.push("table=10,ip,actions=ct(table=0)".into());
    let bench = Bench::new(&Vec::from_iter(rules.iter().map(String::as_str)));
    let passes = usize::from(datapath::MAX_RECIRCULATIONS) + 1;
    assert_eq!(bench.send(1, &[frame("udp")]).len(), passes * 9 * 98);
    assert_eq!(bench.drops(1), [(packet::DropReason::TooDeep, 1)]);
    assert!(bench.dump().iter().all(|megaflow| megaflow.actions.len() > 1));
}

/// By port and flow, the packets' serial numbers in the order in which they left.
fn by_flow(output: Output) -> BTreeMap<(u16, u128), Vec<u8>> {
    let mut flows = BTreeMap::<_, Vec<_>>::new();
    for (port, frame) in output {
        flows
            .entry((port, key_of(&frame).get(slot::TP_SRC)))
            .or_default()
            .push(frame[frame.len() - 1]);
    }
    flows
}

#[test]
fn a_flow_leaves_a_batch_as_it_would_packet_by_packet() {
    const LAST: usize = 4;
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rules = vec![
            format!("table={LAST},actions=2"),
            "table=10,reg0=0/1,actions=3".into(),
            "table=11,reg0=1/1,actions=3".into(),
        ];
        for (table, class) in (0..LAST).flat_map(|table| (0..4).map(move |class| (table, class))) {
            let next = table + 1;
            let branch = |to| format!("clone(check_pkt_larger(200)->reg0[0],resubmit(,{to}))");
            let actions = match rng.u8(..10) {
                0 => "2".into(),
                1 => "drop".into(),
                2 => "mod_dl_src:02:00:00:00:00:09,4,2".into(),
                3 => format!("ct(zone={class},table={next})"),
                4 => format!("dec_ttl,ct(commit,table={next})"),
                5 => format!("check_pkt_larger(200)->reg0[0],resubmit(,{next})"),
                6 => format!("ct(commit,zone=9),debug_recirc,resubmit(,{next})"),
                7 => format!("{},{}", branch(10), branch(11)),
                8 => "output(port=2,max_len=1000)".into(),
                _ => format!("resubmit(,{next})"),
            };
            rules.push(format!("table={table},udp,nw_tos={},actions={actions}", 4 * class));
        }
        let mut packet = |serial| {
            let flow = format!("udp,nw_ttl=9,tp_src={},nw_tos={}", rng.u8(1..6), 4 * rng.u8(..4));
            numbered(&flow, if rng.bool() { 100 } else { 300 }, serial)
        };
        let frames = Vec::from_iter((0..192).map(&mut packet));
        let bench = Bench::new(&Vec::from_iter(rules.iter().map(String::as_str)));
        let batched = by_flow(bench.send(1, &frames));
        bench.configure(|settings| settings.batch_mode = BatchMode::Single);
        assert_eq!(batched, by_flow(bench.send(1, &frames)), "seed {seed}: {rules:#?}");
    }
}

#[test]
fn a_flood_of_jumbo_frames_does_not_run_out_of_buffers() {
    let bench = Bench::new(&["actions=flood"]);
    bench.add_outputs(5..303);
    assert_eq!(bench.send(1, &vec![numbered("udp", 8000, 0); 32]).len(), 32 * 301);
    assert_eq!(bench.drops(1), []);
}

fn fragments(flow: &str, len: usize, longest: usize) -> Vec<Vec<u8>> {
    let whole = packet::compose(&key_of(&frame(flow)), Some(len));
    let mut fragments = Vec::new();
    let keep = |fragment: Packet| fragments.push(fragment.data().to_vec());
    Packet::from_slice(&whole).unwrap().fragment(longest, 7, keep).unwrap();
    fragments
}

fn sent_on(port: u16, output: &Output) -> Vec<Vec<u8>> {
    output.iter().filter(|it| it.0 == port).map(|it| it.1.clone()).collect()
}

#[test]
fn after_ct_rules_judge_the_whole_datagram() {
    for (ip, udp) in [("ip", "udp"), ("ipv6", "udp6")] {
        let bench = Bench::new(&[
            &format!("priority=9,{ip},ip_frag=yes,actions=ct(table=0)"),
            &format!(
                "priority=5,{udp},tp_dst=53,actions=check_pkt_larger(600)->reg0[0],resubmit(,1)"
            ),
            &format!(
                "table=1,{udp},reg0=0,actions=ct(commit,zone=2),clone(push_mpls:0x8847,3),mod_tp_dst:54,2"
            ),
        ]);
        let open = format!("{udp},tp_dst=53");
        let output = bench.send(1, &fragments(&open, 50_000, 590));
        assert!(sent_on(2, &output) == fragments(&format!("{udp},tp_dst=54"), 50_000, 590));
        let unlabelled = sent_on(3, &output).into_iter().map(|frame| frame[18..].to_vec());
        assert!(
            unlabelled.eq(fragments(&open, 50_000, 590).into_iter().map(|it| it[14..].to_vec()))
        );
        assert_eq!(bench.send(1, &fragments(&open, 2000, 700)), []);
        assert_eq!(bench.send(1, &fragments(&format!("{udp},tp_dst=55"), 2000, 590)), []);
    }
}

#[test]
fn a_datagram_keeps_its_place_among_the_packets_of_its_flow() {
    for rule in ["ip,actions=ct(commit),2", "ip,actions=ct(table=1)", "ip,actions=ct(table=1),3"] {
        let bench = Bench::new(&[
            rule,
            "udp,tp_dst=2,priority=65535,actions=ct(zone=1,table=1)",
            "table=1,actions=2",
        ]);
        let small = |port: u8| vec![numbered(&format!("udp,tp_dst={port}"), 100, port)];
        let large = || fragments("udp,tp_dst=1", 2000, 600);
        let frames = [small(1), large(), small(1), large(), small(1)].concat();
        assert!(sent_on(2, &bench.send(1, &frames)) == frames, "{rule}");
        let mixed = [small(2), frames, small(2)].concat();
        assert_eq!(sent_on(2, &bench.send(1, &mixed)).len(), mixed.len(), "{rule}");
    }
}

#[test]
fn counters_and_dumps_of_a_large_cache_are_whole() {
    let bench = Bench::new(&["udp,actions=move:udp_src->reg0[0..15],2"]);
    let frames = Vec::from_iter((0..4000).map(|port| frame(&format!("udp,tp_src={port}"))));
    for round in 1..=2 {
        bench.send(1, &frames);
        assert_eq!(bench.counters()[0].0, 4000 * round);
    }
    bench.send(1, &frames);
    let dump = bench.dump();
    assert!(dump.len() == 4000 && dump.iter().all(|megaflow| megaflow.counts.packets == 3));
    bench.warp(100);
    assert_eq!(bench.megaflows(), 0);
}
