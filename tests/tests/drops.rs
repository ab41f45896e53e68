//! `drops/show`, and the balance of packets in against packets out and dropped.

use flow::text::{Names, parse_key};
use serde_json::{Value, json};
use system_tests::{Namespace, Run, Switch, wait_for};

pub fn frame(flow: &str, len: usize) -> Vec<u8> {
    let flow = format!("dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02,{flow}");
    packet::compose(&parse_key(&flow, Names::NONE).unwrap(), Some(len))
}

/// Has `port` receive the frames in one go.
pub fn inject_all(switch: &Switch, port: &str, frames: &[Vec<u8>]) {
    let words = frames.iter().map(|frame| dissect::Value::Bytes(frame.clone()).to_string());
    switch.appctl(&format!("netdev-dummy/receive {port} {}", Vec::from_iter(words).join(" ")));
}

fn add_flows(switch: &Switch, rules: &str) {
    std::fs::write(switch.path("rules"), rules).unwrap();
    switch.ofctl("-O OpenFlow13 add-flows br0 rules");
}

fn report(switch: &Switch, scope: &str) -> Vec<Value> {
    serde_json::from_str(&switch.appctl(&format!("--format json drops/show {scope}"))).unwrap()
}

fn counts(report: &[Value]) -> impl Iterator<Item = &Value> {
    report.iter().flat_map(|port| port["drops"].as_array().unwrap())
}

fn udp(port: u16) -> Vec<u8> {
    frame(&format!("udp,nw_ttl=1,udp_dst={port}"), 60)
}

#[test]
fn drops_are_listed_with_the_rule_that_decided_and_the_last_headers() {
    let switch = Switch::dummy(2);
    add_flows(
        &switch,
        "priority=9,udp,tp_dst=1,cookie=0xa,actions=drop
         priority=8,udp,tp_dst=2,actions=resubmit(,4),goto_table:3
         table=3,priority=7,ip,actions=drop
         priority=6,udp,tp_dst=3,actions=goto_table:4
         priority=5,udp,tp_dst=4,actions=output:9,resubmit(,3)
         priority=4,udp,tp_dst=5,actions=2",
    );
    assert_eq!(switch.appctl("drops/show"), "");
    inject_all(&switch, "p1", &[1, 2, 1, 5, 3, 1, 2, 4, 3].map(udp));
    let text = switch.appctl("drops/show");
    let (counted, recent) = text.split_once("  last dropped:\n").unwrap();
    assert_eq!(
        counted,
        "p1: 8 dropped
  5 forward rule (the matching rule sends the packet nowhere)
      3 br0 table 0: cookie=0xa,priority=9,udp,tp_dst=1
      2 br0 table 3: priority=7,ip
          after br0 table 0: priority=8,udp,tp_dst=2
  2 forward table_miss (no rule matches the packet)
      2 br0 table 4: no match
          after br0 table 0: priority=6,udp,tp_dst=3
  1 forward no_such_port (the port does not exist)
      1 br0 table 0: priority=5,udp,tp_dst=4
"
    );
    let recent = Vec::from_iter(recent.lines().map(str::trim));
    assert_eq!(recent.len(), 16, "{text}");
    assert!(recent[2].ends_with(" 60 bytes, rule in br0 table 3: priority=7,ip"), "{text}");
    let trace = switch.appctl(&format!("ofproto/trace br0 in_port=1,{}", recent[3]));
    assert!(trace.contains(" 3. ip, priority 7"), "{trace}");
    assert_eq!([switch.appctl("drops/show br0"), switch.appctl("drops/show p1")], [&*text; 2]);
    assert_eq!(switch.appctl("drops/show p2"), "");
    assert!(switch.command("appctl drops/show p9").fail().contains("p9: no such bridge or port"));

    // Counts outlast megaflows and rules, but not their port.
    switch.ofctl("del-flows br0 table=3");
    switch.appctl("revalidator/purge");
    switch.inject("p1", &udp(1));
    assert_eq!(
        report(&switch, "p1")[0]["drops"][0]["rules"],
        json!([
            {"packets": 4, "decided_by": {"bridge": "br0", "table": 0, "rule": "cookie=0xa,priority=9,udp,tp_dst=1"}},
            {"packets": 2, "decided_by": {"bridge": "br0", "table": 3, "rule": "priority=7 (deleted)"}},
        ])
    );
    switch.vsctl("del-port p1");
    switch.vsctl("add-port br0 p3 -- set Interface p3 type=dummy");
    switch.inject("p3", &udp(1));
    let after = &report(&switch, "")[0];
    assert_eq!(after["drops"][0]["rules"][0]["packets"], 1, "{after}");
    assert_eq!(after["recent"].as_array().unwrap().len(), 1, "{after}");
}

#[test]
fn the_deciding_rule_is_found_behind_patch_ports_and_connection_tracking() {
    let switch = Switch::dummy(1);
    switch.vsctl(
        "add-br br1 -- set Bridge br1 datapath_type=dummy fail_mode=secure \
         -- add-port br0 near -- set Interface near type=patch options:peer=far ofport_request=9 \
         -- add-port br1 far -- set Interface far type=patch options:peer=near",
    );
    add_flows(&switch, "cookie=7,udp,actions=ct(table=1)\ntable=1,ct_state=+trk+new,actions=9");
    switch.ofctl("add-flow br1 priority=3,udp,actions=drop");
    inject_all(&switch, "p1", &[1, 2].map(udp));
    let port = &report(&switch, "br0")[0];
    let rule = json!({"bridge": "br1", "table": 0, "rule": "priority=3,udp"});
    let path = json!([
        {"bridge": "br0", "table": 0, "cookie": "0x7", "rule": "cookie=0x7,priority=32768,udp"},
        {"bridge": "br0", "table": 1, "cookie": "0x0", "rule": "priority=32768,ct_state=+new+trk"},
    ]);
    assert_eq!(
        port["drops"][0]["rules"],
        json!([{"packets": 2, "decided_by": rule, "path": path}])
    );
    assert_eq!(port["recent"][1]["decided_by"], rule);
    assert!(switch.command("appctl drops/show near").fail().contains("is a patch port"));
}

fn rules_before(switch: &Switch, scope: &str) -> Vec<String> {
    let text = switch.appctl(&format!("drops/show {scope}"));
    text.lines().filter_map(|line| line.trim().strip_prefix("after ")).map(Into::into).collect()
}

#[test]
fn a_path_is_never_made_up_and_is_cut_short_only_among_other_ports() {
    let switch = Switch::dummy(1);
    let steps =
        (1..8).map(|table| format!("table={table},priority=1,actions=goto_table:{}\n", table + 1));
    let first = "udp,nw_dst=10.0.0.1,actions=mod_nw_dst:10.0.0.2,ct(table=1)";
    add_flows(&switch, &format!("{first}\n{}table=8,actions=drop", steps.collect::<String>()));
    switch.inject("p1", &frame("udp,nw_dst=10.0.0.1", 60));
    // The first pass saw headers that are no longer known.
    let whole = Vec::from_iter((1..8).rev().map(|table| format!("br0 table {table}: priority=1")));
    assert_eq!(rules_before(&switch, "p1"), whole);
    assert_eq!(rules_before(&switch, "br0")[4..], [&whole[4], "2 more; name the port to see them"]);
    switch.ofctl("add-flow br0 table=3,priority=2,actions=drop");
    assert!(rules_before(&switch, "p1").is_empty());
}

#[test]
fn clearing_starts_the_report_afresh_but_not_the_counters() {
    let switch = Switch::dummy(2);
    switch.ofctl("add-flow br0 udp,actions=drop");
    ["p1", "p2"].into_iter().for_each(|port| inject_all(&switch, port, &[1, 2].map(udp)));
    switch.appctl("drops/clear p1");
    assert!(switch.appctl("drops/show").starts_with("p2: 2 dropped\n"));
    switch.inject("p1", &udp(3));
    let port = &report(&switch, "p1")[0];
    assert_eq!([&port["drops"][0]["packets"], &port["drops"][0]["rules"][0]["packets"]], [1, 1]);
    assert_eq!(port["recent"].as_array().unwrap().len(), 1);
    switch.appctl("drops/clear");
    assert_eq!(switch.appctl("drops/show"), "");
    assert_eq!(switch.appctl("coverage/read-counter drop_rule"), "5\n");
}

#[test]
fn a_flood_to_nobody_is_explained_and_the_bridges_unused_port_adds_no_noise() {
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::stopped();
    lab.enter(|| switch.start("--enable-dummy"));
    let reasons = |port: &str| {
        switch.appctl("drops/clear");
        switch.inject(port, &udp(1));
        let of_port =
            |it: &Value| format!("{} {}", it["port"], it["drops"][0]["reason"]).replace('"', "");
        Vec::from_iter(report(&switch, "").iter().map(of_port))
    };
    let add = |port: &str| {
        switch.vsctl(&format!("add-port br0 {port} -- set Interface {} type=dummy", &port[..2]))
    };
    switch.vsctl("add-br br0");
    add("p1");
    assert_eq!(reasons("p1"), ["p1 no_other_port"]);
    add("p2 tag=7");
    assert_eq!([reasons("p1"), reasons("p2")], [vec!["p1 alone_in_vlan"], vec![]]);
    switch.vsctl("set Port p1 tag=8");
    assert_eq!(reasons("p2"), ["p2 alone_in_vlan"]);
    lab.run("ip link set br0 up");
    wait_for("floods to reach the host", || !reasons("p2").contains(&"p2 alone_in_vlan".into()));
    assert!(switch.port_counters("LOCAL")[2] > 0);
}

/// No rule here copies a packet, so each one leaves or is dropped exactly once.
#[test]
fn every_packet_that_comes_in_goes_out_or_is_dropped_for_a_reason() {
    let switch = Switch::dummy(7);
    switch.appctl("time/stop");
    switch.vsctl(
        "set Interface p3 mtu_request=100 -- set Interface p7 ingress_policing_rate=1 ingress_policing_burst=1 \
         -- set Port p4 qos=@police -- --id=@police create QoS type=egress-policer other_config:cir=1 other_config:cbs=300 \
         -- set Port p5 qos=@shape -- --id=@shape create QoS type=linux-htb other_config:max-rate=8000 \
         -- add-port br0 t -- set Interface t type=vxlan options:remote_ip=198.51.100.1 ofport_request=20",
    );
    switch.ofctl("mod-port br0 p6 no-forward");
    switch.ofctl(
        "-O OpenFlow13 add-meter br0 meter=1,pktps,burst,band=type=drop,rate=1,burst_size=5",
    );
    switch.ofctl("-O OpenFlow13 add-group br0 group_id=1,type=ff,bucket=watch_port:99,output:2");
    switch.appctl("dpctl/ct-set-limits zone=1,limit=2");
    let ways = [
        "2",
        "drop",
        "goto_table:9",
        "1",
        "99",
        "6",
        "3",
        "4",
        "5",
        "20",
        "dec_ttl,2",
        "meter:1,2",
        "group:1",
        "resubmit(,0)",
        "controller",
        "ct(commit,zone=1),2",
        "ct(table=1)",
        "ct(commit,zone=2)",
    ];
    let rules = (1..).zip(ways).map(|(n, way)| format!("udp,nw_dst=10.0.0.{n},actions={way}\n"));
    add_flows(&switch, &(String::from_iter(rules) + "table=1,udp,tp_src=0/1,actions=2"));

    let (mut rng, mut offered) = (fastrand::Rng::with_seed(1), 0);
    for port in ["p1", "p1", "p7", "p1", "p1"] {
        let random = |_| {
            let (way, source) = (rng.usize(1..=ways.len()), rng.u16(1..));
            let (ttl, len) = (rng.u8(1..3), rng.choice([60, 400]).unwrap());
            frame(&format!("udp,nw_dst=10.0.0.{way},nw_ttl={ttl},udp_src={source}"), len)
        };
        inject_all(&switch, port, &Vec::from_iter((0..90).map(random)));
        offered += 90;
    }
    // A fragment waits for the rest in vain, and a shaper's frames go with their port.
    switch.inject("p1", &frame("udp,nw_dst=10.0.0.17,nw_frag=first", 1314));
    inject_all(&switch, "p1", &vec![frame("udp,nw_dst=10.0.0.9", 1400); 20]);
    offered += 21;
    let lost_with_p5: u64 =
        counts(&report(&switch, "p5")).map(|it| it["packets"].as_u64().unwrap()).sum();
    switch.vsctl("del-port p5");
    switch.appctl("time/warp 60000");
    wait_for("the fragment to expire", || switch.appctl("drops/show").contains("fragment_timeout"));

    let report = report(&switch, "");
    let sent: usize = (1..=7).map(|n| switch.sent(&format!("p{n}")).len()).sum();
    let dropped: u64 = counts(&report).map(|count| count["packets"].as_u64().unwrap()).sum();
    assert_eq!(sent as u64 + dropped + lost_with_p5, offered, "{}", switch.appctl("drops/show"));
    let reasons = "rule table_miss ingress_port no_such_port port_config too_long policer no_route \
        ttl_expired meter no_live_bucket too_deep no_controller ct_zone_limit fragment_timeout";
    for reason in reasons.split(' ') {
        assert!(counts(&report).any(|count| count["reason"] == reason), "nothing is {reason}");
    }
    for count in counts(&report) {
        let shares =
            count["rules"].as_array().unwrap().iter().map(|it| it["packets"].as_u64().unwrap());
        assert!(shares.sum::<u64>() <= count["packets"].as_u64().unwrap(), "{count}");
    }
    for (port, reason) in [("p3", "too_long"), ("p4", "policer")] {
        let port = report.iter().find(|it| it["port"] == port).unwrap();
        assert_eq!(port["recent"][0]["reason"], reason, "{port}");
    }
}

#[test]
fn deleted_rules_that_read_the_same_share_a_line() {
    let switch = Switch::dummy(1);
    // More rounds than there are lines.
    for _ in 0..12 {
        switch.ofctl("del-flows br0");
        switch.ofctl("add-flow br0 priority=9,udp,actions=drop");
        switch.appctl("revalidator/purge");
        switch.inject("p1", &udp(1));
    }
    let text = switch.appctl("drops/show");
    let lines = Vec::from_iter(text.lines().skip(2).take(3).map(str::trim));
    let shares = ["11 br0 table 0: priority=9 (deleted)", "1 br0 table 0: priority=9,udp"];
    assert_eq!(lines, [shares[0], shares[1], "last dropped:"]);

    let json = switch.appctl("--format json drops/show p1");
    for words in ["--format json p1", "p1 --format=json", "--json p1"] {
        assert_eq!(switch.appctl(&format!("drops/show {words}")), json);
    }
    assert!(switch.command("appctl drops/show --format xml").fail().contains("text or json"));
    let late = switch.command("appctl fdb/show br0 --format json").fail();
    assert!(late.contains("--format goes before the command"), "{late}");
}
