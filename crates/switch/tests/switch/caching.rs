//! Caches are invisible: a switch with them does what one without does.

use datapath::BackendKind;
use fastrand::Rng;

use crate::bench::{Bench, PORTS, frame};

const TABLES: u8 = 4;

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn address(rng: &mut Rng) -> String {
    format!("10.{}.0.{}", rng.u8(..2) << 7, rng.u8(..4))
}

fn mac(rng: &mut Rng) -> String {
    format!("02:00:00:00:00:0{}", rng.u8(1..5))
}

fn random_frame(rng: &mut Rng) -> Vec<u8> {
    let link = format!(
        "dl_src={},dl_dst={}{}",
        mac(rng),
        mac(rng),
        pick(rng, &["", "", ",dl_vlan=5", ",dl_vlan=6"])
    );
    let (ports, more) = (
        format!("tp_src={},tp_dst={}", rng.u8(..3), rng.u8(..8)),
        pick(rng, &["64", "64", "2", "1"]),
    );
    let ipv4 = format!("nw_src={},nw_dst={},nw_ttl={more}", address(rng), address(rng));
    frame(&match rng.u8(..8) {
        0 => format!("{link},arp,arp_op=1,arp_tpa={}", address(rng)),
        1 => format!("{link},tcp6,ipv6_dst=fd00::{},nw_ttl={more},{ports}", rng.u8(..4)),
        2 => format!("{link},tcp,{ipv4},{ports},ip_frag=first"),
        3 => format!("{link},udp,{ipv4},{ports}"),
        _ => format!("{link},tcp,{ipv4},{ports}"),
    })
}

fn random_match(rng: &mut Rng) -> String {
    let header = match rng.u8(..9) {
        0 => format!("ip,nw_dst={}/{}", address(rng), pick(rng, &["9", "31", "32"])),
        1 => format!(
            "tcp,nw_src={}/{},tp_dst={}/6",
            address(rng),
            pick(rng, &["9", "32"]),
            rng.u8(..4) * 2
        ),
        2 => format!("tcp,tp_dst={}", rng.u8(..8)),
        3 => format!("ipv6,ipv6_dst=fd00::{}/127", rng.u8(..2) * 2),
        4 => format!("ip,nw_ttl={}", pick(rng, &["64", "63", "1"])),
        5 => format!("dl_dst={}", mac(rng)),
        6 => "mpls".to_owned(),
        _ => "tcp".to_owned(),
    };
    header
        + pick(
            rng,
            &[
                "",
                "",
                "",
                ",in_port=1",
                ",dl_vlan=5",
                ",reg0=1/1",
                ",reg0=2/2",
                ",metadata=1",
                ",conj_id=1",
            ],
        )
}

fn random_actions(rng: &mut Rng, matching: &str, table: u8) -> String {
    let is_tcp = matching.starts_with("tcp");
    let mut actions = Vec::new();
    for _ in 0..rng.u8(..4) {
        actions.push(match rng.u8(..21) {
            0 => format!("mod_dl_dst:{}", mac(rng)),
            1 => format!("load:{}->reg0[0..1]", rng.u8(..4)),
            2 => format!("mod_vlan_vid:{}", rng.u8(5..7)),
            3 => "strip_vlan".to_owned(),
            4 if is_tcp => format!("set_field:{}->ip_dst", address(rng)),
            5 if is_tcp => format!("load:{}->tcp_dst[0..1]", rng.u8(..4)),
            6 if is_tcp => "move:ip_src[0..1]->reg0[0..1]".to_owned(),
            7 if is_tcp => "dec_ttl".to_owned(),
            8 => format!("group:{}", rng.u8(1..4)),
            9 if table + 1 < TABLES => {
                format!("resubmit({},{})", pick(rng, &["", "1"]), rng.u8(table + 1..TABLES))
            }
            10 => pick(rng, &["NORMAL", "FLOOD", "IN_PORT"]).to_owned(),
            11 => format!("clone(mod_dl_src:{},output:{})", mac(rng), rng.u16(PORTS)),
            12 if is_tcp => "push:ip_src,push:ip_dst,pop:ip_src,pop:ip_dst".to_owned(),
            13 => "multipath(symmetric_l4,0,hrw,4,0,reg0[0..1])".to_owned(),
            14 => "bundle(nw_dst,0,hrw,ofport,members:2,3,4)".to_owned(),
            15 => "check_pkt_larger(110)->reg0[0]".to_owned(),
            16 => "clone(push_pbb:0x88e7,output:2,pop_pbb,output:3)".to_owned(),
            17 if is_tcp => "clone(push_mpls:0x8847,output:4)".to_owned(),
            _ => format!("output:{}", rng.u16(PORTS)),
        });
    }
    if matching.starts_with("mpls") {
        actions.push("pop_mpls:0x800".to_owned());
    } else if is_tcp && rng.u8(..6) == 0 {
        actions.push("push_mpls:0x8847".to_owned());
    } else if rng.u8(..4) == 0 {
        actions.push(format!("write_actions(output:{}),write_metadata:1/1", rng.u16(PORTS)));
    }
    actions.extend((table + 1 < TABLES).then(|| format!("goto_table:{}", table + 1)));
    actions.join(",")
}

fn random_change(rng: &mut Rng) -> String {
    let (table, matching) = (rng.u8(..TABLES), random_match(rng));
    match rng.u8(..13) {
        10.. => format!(
            "add table={table},priority={},{matching},actions=conjunction({},{}/2)",
            rng.u8(4..7),
            rng.u8(1..3),
            rng.u8(1..3)
        ),
        0 => format!("delete table={table},{matching}"),
        1 => format!(
            "modify table={table},{matching},actions={}",
            random_actions(rng, &matching, table)
        ),
        _ => format!(
            "add table={table},priority={},{matching},actions={}",
            rng.u8(1..6),
            random_actions(rng, &matching, table)
        ),
    }
}

fn random_group(rng: &mut Rng) -> String {
    let (id, kind) = [(1, "all"), (2, "select"), (3, "ff")][rng.usize(..3)];
    let bucket = |port: u16| {
        let edit = pick(
            rng,
            &["", "mod_dl_src:02:00:00:00:00:01,", "push_vlan:0x8100,", "push_mpls:0x8847,"],
        );
        format!(
            ",bucket={}actions={edit}output:{port}",
            if kind == "ff" { format!("watch_port:{port},") } else { String::new() }
        )
    };
    format!("add_or_mod group_id={id},type={kind}{}", (2..=4).map(bucket).collect::<String>())
}

/// A switch with these rules on each back end.
fn on_each_backend(rules: &[&str]) -> [Bench; 2] {
    [BackendKind::Caches, BackendKind::Memory].map(|backend| {
        let bench = Bench::new(rules);
        bench.configure(|settings| settings.backend = backend);
        bench
    })
}

fn compare(seed: u64, flow_limit: usize) {
    let rng = &mut Rng::with_seed(seed);
    // The first caches nothing, and each of the others must do as it does.
    let setups = [
        (BackendKind::Caches, 0),
        (BackendKind::Caches, flow_limit),
        (BackendKind::Memory, flow_limit),
    ];
    let benches = setups.map(|(backend, limit)| {
        let bench = Bench::new(&[
            "priority=0,actions=goto_table:1",
            "table=1,priority=0,actions=goto_table:2",
        ]);
        bench.configure(|settings| (settings.backend, settings.flow_limit) = (backend, limit));
        (1..4).for_each(|id| bench.group(&format!("add group_id={id},type=all")));
        bench
    });
    let traffic: Vec<_> = (0..150).map(|_| random_frame(rng)).collect();
    let mut forwarded = 0;
    for round in 0..30 {
        let changes: Vec<_> =
            (0..if round == 0 { 60 } else { rng.u8(..3) }).map(|_| random_change(rng)).collect();
        let (group, link, port) = (random_group(rng), (rng.u16(3..=4), rng.bool()), rng.u16(1..=2));
        let frames: Vec<_> =
            (0..100).map(|_| traffic[rng.usize(..traffic.len())].clone()).collect();
        let [expected, cached @ ..] = benches.each_ref().map(|bench| {
            bench.bundle(&changes.iter().map(String::as_str).collect::<Vec<_>>()).unwrap();
            if round % 3 == 0 {
                bench.group(&group);
                bench.set_link(link.0, link.1);
            }
            let mut output: Vec<_> = bench.send(port, &frames);
            output.sort();
            (output, bench.counters(), bench.drops(port))
        });
        for (got, (backend, _)) in cached.iter().zip(&setups[1..]) {
            assert!(
                expected == *got,
                "{backend:?}, seed {seed}, round {round}: {:?} and {:?}",
                (&expected.1, &expected.2),
                (&got.1, &got.2)
            );
        }
        forwarded += expected.0.len();
    }
    assert!(forwarded > 300, "seed {seed} forwards too little to prove anything");
    assert_eq!(benches[0].megaflows(), 0);
    assert!(benches[1..].iter().all(|bench| (1..=flow_limit).contains(&bench.megaflows())));
}

#[test]
fn random_pipelines_behave_the_same_with_caches() {
    (0..6).for_each(|seed| compare(seed, 10_000));
}

#[test]
fn a_full_cache_evicts_and_keeps_counters_exact() {
    (10..12).for_each(|seed| compare(seed, 7));
}

#[test]
fn an_idle_megaflow_expires_and_a_used_one_stays() {
    for bench in on_each_backend(&["tcp,actions=2", "udp,actions=3"]) {
        assert_eq!([bench.ports_for(1, "tcp"), bench.ports_for(1, "udp")], [[2], [3]]);
        bench.warp(6);
        bench.ports_for(1, "tcp");
        bench.warp(6);
        assert_eq!(bench.megaflows(), 1);
    }
}

#[test]
fn rewriting_a_field_does_not_narrow_the_megaflow() {
    for bench in on_each_backend(&["ip,actions=mod_nw_dst:10.0.0.1,mod_dl_dst:02:00:00:00:00:01,2"])
    {
        let frames: Vec<_> = (1..50)
            .map(|n| frame(&format!("tcp,nw_dst=10.0.0.{n},dl_dst=02:00:00:00:00:{n:02}")))
            .collect();
        let output = bench.send(1, &frames);
        assert!(
            output.len() == frames.len() && output.iter().all(|(_, frame)| *frame == frames[0])
        );
        assert_eq!(bench.megaflows(), 1);
    }
}
