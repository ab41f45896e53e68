//! Long pipelines, whose translations share chains of lookups. With a flow limit of zero they share
//! nothing, and search every table.

use fastrand::Rng;

use crate::bench::{Bench, frame};

const TABLES: u8 = 14;
/// Only `resubmit` leads to those from here on, and they return.
const FIRST_SUBROUTINE: u8 = 11;

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn apply(bench: &Bench, changes: &[String]) {
    bench.bundle(&Vec::from_iter(changes.iter().map(String::as_str))).unwrap();
}

fn random_frame(rng: &mut Rng) -> Vec<u8> {
    let link =
        format!("dl_dst=02:00:00:00:00:0{}{}", rng.u8(..4), pick(rng, &["", "", ",dl_vlan=5"]));
    let ip = format!("nw_src=10.0.0.{},nw_dst=10.0.0.{}", rng.u8(..8), rng.u8(..8));
    let ports = format!("tp_src={},tp_dst={}", rng.u8(..4), rng.u8(..4));
    let protocol = pick(rng, &["tcp", "tcp", "tcp", "udp", "udp,ip_frag=first"]);
    match rng.u8(..12) {
        0 => frame(&format!("{link},arp,arp_op=1")),
        _ => frame(&format!("{link},{protocol},nw_ttl=64,{ip},{ports}")),
    }
}

fn random_match(rng: &mut Rng) -> String {
    let header = match rng.u8(..10) {
        0 => format!("ip,nw_dst=10.0.0.{}", rng.u8(..8)),
        1 => format!("tcp,tp_src={},tp_dst={}", rng.u8(..4), rng.u8(..4)),
        2 => format!("udp,tp_dst={}", rng.u8(..4)),
        3 => format!("ip,dl_dst=02:00:00:00:00:0{}", rng.u8(..4)),
        4 => format!("ip,nw_src=10.0.0.{}/30", rng.u8(..2) * 4),
        5 => format!("ip,dl_vlan={}", rng.u8(5..7)),
        _ => "ip".to_owned(),
    };
    let state = match rng.u8(..8) {
        0 | 1 => format!(",reg0={0}/{0}", 1 << rng.u8(..3)),
        2 => format!(",reg1={}", rng.u8(..4)),
        3 => format!(",metadata={},reg0=0/1", rng.u8(..2)),
        4 => pick(rng, &[",conj_id=1", ",conj_id=2", ",in_port=1"]).to_owned(),
        _ => String::new(),
    };
    header + &state
}

fn random_actions(rng: &mut Rng, table: u8) -> String {
    let mut actions = Vec::new();
    for _ in 0..rng.u8(..3) {
        actions.push(match rng.u8(..24) {
            0..4 => format!("load:{}->reg0[{}]", rng.u8(..2), rng.u8(..3)),
            4 | 5 => format!("load:{}->reg1", rng.u8(..4)),
            6 => format!("load:{}->metadata", rng.u8(..2)),
            7 => "move:reg1[0..1]->reg0[1..2]".to_owned(),
            8 => "move:ip_src[0..1]->reg1[0..1]".to_owned(),
            9 => "move:reg0[0..2]->ip_dst[0..2]".to_owned(),
            10 => format!("set_field:02:00:00:00:00:0{}->eth_dst", rng.u8(..4)),
            11 => format!("load:{:#x}->vlan_tci", 0x1005 + rng.u16(..2)),
            12 => format!("load:{}->in_port", rng.u8(1..3)),
            13..17 if table + 1 < TABLES => {
                format!("resubmit(,{})", rng.u8(FIRST_SUBROUTINE.max(table + 1)..TABLES))
            }
            17 => "check_pkt_larger(110)->reg0[0]".to_owned(),
            18 if table + 2 < FIRST_SUBROUTINE => {
                format!("clone(load:3->reg1,resubmit(,{}))", table + 2)
            }
            19 => format!("output:{}", rng.u8(1..5)),
            _ => "note:00".to_owned(),
        });
    }
    let next = table + rng.u8(1..3);
    if table < FIRST_SUBROUTINE && rng.u8(..25) != 0 {
        actions.push(match rng.u8(..12) {
            _ if next >= FIRST_SUBROUTINE => format!("output:{}", rng.u8(3..5)),
            0 => format!("write_actions(output:2),write_metadata:1/1,goto_table:{next}"),
            1..4 => format!("write_metadata:0/1,goto_table:{next}"),
            _ => format!("resubmit(,{next})"),
        });
    }
    actions.join(",")
}

fn random_change(rng: &mut Rng) -> String {
    let (table, matching) = (rng.u8(..TABLES), random_match(rng));
    let place = format!("table={table},priority={},{matching}", rng.u8(1..5));
    match rng.u8(..12) {
        0 if matching != "ip" => format!("delete table={table},{matching}"),
        1 => format!("modify table={table},{matching},actions={}", random_actions(rng, table)),
        2..5 => format!("add {place},actions=conjunction({},{}/2)", rng.u8(1..3), rng.u8(1..3)),
        _ => format!("add {place},actions={}", random_actions(rng, table)),
    }
}

/// All that the switch has counted.
fn counters(bench: &Bench) -> impl PartialEq + std::fmt::Debug + use<> {
    let rules = bench.counters();
    let switch = bench.switch.borrow();
    let tables = switch.bridge(bench.bridge).unwrap().table_stats();
    let tables =
        Vec::from_iter(tables.map(|table| (table.lookups, table.matches)).take(TABLES.into()));
    (rules, tables, [1, 2].map(|port| bench.drops(port)), bench.rule_drops())
}

fn compare(seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    // A small cache misses often, and so meets chains that have seen many changes.
    let benches = [0, 10_000, 16].map(|limit| {
        let bench = Bench::new(&[]);
        bench.configure(|settings| settings.flow_limit = limit);
        bench
    });
    let next = |table| format!("table={table},priority=0,actions=resubmit(,{})", table + 1);
    let mut changes = Vec::from_iter((0..FIRST_SUBROUTINE - 1).map(next));
    changes.push(format!("table={},priority=0,actions=output:3", FIRST_SUBROUTINE - 1));
    changes.extend((0..50).map(|_| random_change(rng)));
    let traffic = Vec::from_iter((0..300).map(|_| random_frame(rng)));
    let mut forwarded = 0;
    for round in 0..40 {
        changes.extend((0..rng.u8(..3)).map(|_| random_change(rng)));
        let frames = Vec::from_iter((0..100).map(|_| traffic[rng.usize(..traffic.len())].clone()));
        let port = rng.u16(1..=2);
        let [expected, others @ ..] = benches.each_ref().map(|bench| {
            apply(bench, &changes);
            let mut output = bench.send(port, &frames);
            output.sort();
            (output, counters(bench))
        });
        for got in others {
            assert_eq!(got.1, expected.1, "seed {seed}, round {round}");
            assert!(got.0 == expected.0, "seed {seed}, round {round}");
        }
        forwarded += expected.0.len();
        changes.clear();
    }
    assert!(forwarded > 300, "seed {seed} forwards too little to prove anything");
}

#[test]
fn chains_do_what_searching_every_table_does() {
    (0..8).for_each(compare);
}

const HOSTS: u8 = 6;
const SERVICES: [u16; 2] = [53, 123];

/// A logical port's rules, in the style of OVN: port security, a firewall and delivery.
fn port_rules(host: u8) -> [String; 5] {
    let (mac, ip) = (format!("02:00:00:00:00:{host:02x}"), format!("10.0.0.{host}"));
    [
        format!("table=0,dl_src={mac},actions=load:1->metadata,load:{host}->reg14,resubmit(,1)"),
        format!("table=1,priority=9,ip,metadata=1,reg14={host},nw_src={ip},actions=resubmit(,2)"),
        format!("table=4,metadata=1,dl_dst={mac},actions=load:{host}->reg15,resubmit(,5)"),
        format!("table=6,priority=9,udp,metadata=1,reg15={host},actions=conjunction(1,1/2)"),
        format!("table=7,metadata=1,reg15={host},actions=output:2"),
    ]
}

/// A logical switch that has forwarded so many connections between each pair of its hosts.
fn cloud(connections: u16) -> Bench {
    let bench = Bench::new(&[
        "table=2,priority=9,udp,metadata=1,tp_src=546,tp_dst=547,actions=drop",
        "table=2,priority=9,udp,metadata=1,nw_dst=255.255.255.255,tp_src=68,actions=drop",
        "table=2,priority=0,metadata=1,actions=resubmit(,3)",
        "table=3,priority=0,metadata=1,actions=resubmit(,9),resubmit(,4)",
        "table=5,priority=0,metadata=1,actions=resubmit(,6)",
        "table=6,priority=9,udp,metadata=1,conj_id=1,actions=resubmit(,7)",
    ]);
    let allow = |port| {
        format!("table=6,priority=9,udp,metadata=1,tp_dst={port},actions=conjunction(1,2/2)")
    };
    apply(&bench, &SERVICES.map(allow));
    (1..=HOSTS).for_each(|host| apply(&bench, &port_rules(host)));
    // Another logical switch cares for its clients' ports, so the table's tree is cut on them.
    let other = |port| format!("table=2,priority=9,udp,metadata=2,tp_src={port},actions=drop");
    apply(&bench, &Vec::from_iter((0..200).map(other)));
    let rng = &mut Rng::with_seed(1);
    for (from, to) in (1..=HOSTS).flat_map(|from| (1..=HOSTS).map(move |to| (from, to))) {
        let hosts = format!(
            "dl_src=02:00:00:00:00:0{from},dl_dst=02:00:00:00:00:0{to},udp,nw_src=10.0.0.{from},nw_dst=10.0.0.{to}"
        );
        let frames = Vec::from_iter((0..connections).map(|n| {
            frame(&format!(
                "{hosts},tp_src={},tp_dst={}",
                rng.u16(1024..),
                SERVICES[usize::from(n % 2)]
            ))
        }));
        assert_eq!(bench.send(1, &frames).len(), frames.len());
    }
    bench
}

const MEGAFLOWS: usize = HOSTS as usize * HOSTS as usize * SERVICES.len();

#[test]
fn megaflows_follow_hosts_and_services_not_connections() {
    assert_eq!([2, 100].map(|connections| cloud(connections).megaflows()), [MEGAFLOWS; 2]);
}

#[test]
fn a_logical_port_that_comes_and_goes_costs_only_its_own_megaflows() {
    let bench = cloud(2);
    let delete = |host| {
        port_rules(host)
            .map(|rule| format!("delete_strict {}", rule.split_once(",actions").unwrap().0))
    };
    apply(&bench, &port_rules(HOSTS + 1));
    apply(&bench, &delete(HOSTS + 1));
    assert_eq!(bench.megaflows(), MEGAFLOWS);
    apply(&bench, &delete(HOSTS));
    assert_eq!(bench.megaflows(), usize::from(HOSTS - 1).pow(2) * SERVICES.len());
}

#[test]
fn a_new_rule_in_a_shared_table_invalidates_only_the_megaflows_that_it_wins() {
    let bench = cloud(2);
    // No chain through the empty table 9 has read either field.
    bench.bundle(&["table=9,reg14=1,dl_dst=02:00:00:00:00:02,actions=output:3"]).unwrap();
    assert_eq!(bench.megaflows(), MEGAFLOWS - SERVICES.len());
    bench.bundle(&["table=9,reg14=2,actions=output:3"]).unwrap();
    assert_eq!(bench.megaflows(), MEGAFLOWS - SERVICES.len() * (1 + usize::from(HOSTS)));
}

#[test]
fn a_clause_that_no_megaflow_has_ruled_out_can_become_an_ordinary_rule() {
    let bench = Bench::new(&[
        "priority=9,reg0=1,actions=conjunction(1,1/2)",
        "priority=9,tcp,tp_dst=22,actions=conjunction(1,2/2)",
        "priority=0,actions=output:2",
    ]);
    let ports = || [80, 22].map(|port| bench.ports_for(1, &format!("tcp,tp_dst={port}")));
    assert_eq!((ports(), bench.megaflows()), ([vec![2], vec![2]], 1));
    bench.bundle(&["modify_strict priority=9,tcp,tp_dst=22,actions=output:3"]).unwrap();
    assert_eq!(ports(), [[2], [3]]);
}

/// A cleared outer tag leaves a gap before the inner one, which no packet has when it arrives.
#[test]
fn a_chain_gives_no_packet_the_inner_tag_of_another() {
    let untagged = frame("udp");
    let tagged = |tags: &[u8]| {
        let tags = Vec::from_iter(tags.iter().flat_map(|&vid| [0x81, 0, 0, vid]));
        [&untagged[..12], &tags, &untagged[12..]].concat()
    };
    let mut cases = [[1, 7].as_slice(), &[1, 8], &[]].map(|tags| (tagged(tags), tags.get(1)));
    for _ in 0..cases.len() {
        let bench = Bench::new(&[
            "table=0,actions=load:0->vlan_tci,clone(resubmit(,1))",
            "table=1,actions=load:0x1005->vlan_tci,resubmit(,2)",
            "table=2,actions=output:2",
        ]);
        for (input, inner) in &cases {
            let expected = tagged(&Vec::from_iter([5].into_iter().chain(inner.copied())));
            assert_eq!(bench.send(1, std::slice::from_ref(input)), [(2, expected)]);
        }
        cases.rotate_left(1);
    }
}
