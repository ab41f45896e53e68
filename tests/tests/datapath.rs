//! The caches, the threads and their commands, in the running daemon.

use system_tests::{Run, Switch};

/// No megaflow expires in it, however long a test takes.
fn timeless() -> Switch {
    let switch = Switch::dummy(2);
    switch.appctl("time/stop");
    switch
}

fn udp(source_port: u16) -> String {
    format!(
        "'eth(src=02:00:00:00:00:01,dst=02:00:00:00:00:02),eth_type(0x0800),\
         ipv4(src=10.0.0.1,dst=10.0.0.2,proto=17,tos=0,ttl=64,frag=no),udp(src={source_port},dst=9)'"
    )
}

/// Where the packets went: EMC, SMC, classifier or translation.
fn served(switch: &Switch, source_ports: &[u16]) -> [u64; 4] {
    switch.appctl("dpif-netdev/pmd-stats-clear");
    for &port in source_ports {
        switch.appctl(&format!("netdev-dummy/receive p1 {}", udp(port)));
    }
    let statistics = switch.appctl("dpif-netdev/pmd-stats-show");
    ["emc hits: ", "smc hits: ", "megaflow hits: ", "miss with success upcall: "].map(|label| {
        statistics
            .lines()
            .filter_map(|line| line.trim().strip_prefix(label))
            .map(|n| n.parse::<u64>().unwrap())
            .sum()
    })
}

#[test]
fn each_cache_level_serves_packets() {
    let switch = timeless();
    switch.ofctl("add-flow br0 udp,actions=2");
    assert_eq!(served(&switch, &[1, 1, 1, 2]), [2, 0, 1, 1]);
    switch.vsctl("set Interface p1 other_config:emc-enable=false");
    assert_eq!(served(&switch, &[1, 2, 3, 3]), [0, 3, 1, 0]);
    switch.vsctl("set Open_vSwitch . other_config:smc-enable=false");
    assert_eq!(served(&switch, &[1, 2]), [0, 0, 2, 0]);
    assert_eq!(switch.sent("p2").len(), 10);
    assert!(switch.ofctl("dump-flows br0").contains("n_packets=10,"));
    let megaflows = switch.appctl("dpctl/dump-flows");
    assert!(
        megaflows.contains(
            "in_port(1),packet_type(ns=0,id=0),eth_type(0x0800),ipv4(proto=17,frag=no), packets:10,"
        ),
        "{megaflows}"
    );
}

#[test]
fn every_implementation_forwards_and_a_bad_name_changes_nothing() {
    let switch = timeless();
    switch.ofctl("add-flow br0 actions=2");
    let choices = [
        "miniflow-parser-set scalar",
        "dpif-impl-set dpif_scalar",
        "subtable-lookup-prio-set generic 200",
        "dpif-impl-set dpif_batched",
    ];
    for (sent, choice) in (1..).zip(choices) {
        switch.appctl(&format!("dpif-netdev/{choice}"));
        served(&switch, &[1]);
        assert_eq!(switch.sent("p2").len(), sent);
    }
    let listings = || {
        ["miniflow-parser-get", "dpif-impl-get", "subtable-lookup-prio-get"]
            .map(|name| switch.appctl(&format!("dpif-netdev/{name}")))
    };
    let before = listings();
    assert!(before[2].contains("generic (Use count: 1, Priority: 200)"), "{}", before[2]);
    for wrong in [
        "miniflow-parser-set avx9",
        "dpif-impl-set avx9",
        "subtable-lookup-prio-set avx9 1",
        "pmd-stats-show -pmd avx9",
    ] {
        assert!(switch.command(&format!("appctl dpif-netdev/{wrong}")).fail().contains("avx9"));
    }
    assert_eq!(listings(), before);
}

#[test]
fn queues_follow_the_mask_and_a_bad_mask_leaves_them() {
    let mut switch = Switch::stopped();
    switch.start("--enable-dummy --dummy-numa=0,0,1");
    switch.vsctl("add-br br0 -- set Bridge br0 datapath_type=dummy -- set Open_vSwitch . other_config:pmd-cpu-mask=7");
    switch.vsctl("add-port br0 p1 -- set Interface p1 type=dummy-pmd options:n_rxq=2 options:numa_id=1 other_config:pmd-rxq-affinity=0:1");
    let queues = || -> Vec<String> {
        let listing = switch.appctl("dpif-netdev/pmd-rxq-show");
        let lines = listing
            .lines()
            .filter(|line| ["core_id", "true", "p1"].iter().any(|word| line.contains(word)));
        lines
            .map(|line| {
                line.split('(').next().unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
            })
            .collect()
    };
    let expected = [
        "pmd thread numa_id 0 core_id 0:",
        "pmd thread numa_id 0 core_id 1:",
        "isolated : true",
        "port: p1 queue-id: 0",
        "pmd thread numa_id 1 core_id 2:",
        "port: p1 queue-id: 1",
    ];
    assert_eq!(queues(), expected);
    for (mask, named) in [("0x81", "core 7"), ("zebra", "zebra")] {
        switch.vsctl(&format!("set Open_vSwitch . other_config:pmd-cpu-mask={mask}"));
        assert!(switch.log().contains(named), "{}", switch.log());
        assert_eq!(queues(), expected);
    }
}

#[test]
fn the_trace_and_the_drop_counters_explain_a_packet() {
    let switch = timeless();
    switch.ofctl("add-flow br0 udp,nw_dst=10.0.0.0/8,actions=mod_tp_dst:53,resubmit(,1)");
    switch.ofctl("add-flow br0 table=1,priority=5,actions=1,2");
    let trace = switch.appctl("ofproto/trace br0 in_port=1,udp,nw_dst=10.0.0.2");
    let expected = [
        " 0. udp,nw_dst=10.0.0.0/8, priority 32768",
        "    mod_tp_dst:53",
        "    resubmit(,1)",
        " 1. priority 5",
        "    output:1",
        "     >> skipping output to input port",
        "    output:2",
    ];
    assert!(trace.contains(&expected.join("\n")), "{trace}");
    assert!(trace.ends_with("Megaflow: recirc_id=0,eth,udp,in_port=1,nw_dst=10.0.0.0/8,nw_frag=no\nDatapath actions: set(udp(dst=53)),2\n"), "{trace}");
    switch.ofctl("del-flows br0 table=1");
    served(&switch, &[1, 2]);
    assert_eq!(
        switch.appctl("dpif/show-drops"),
        "p1: forward table_miss 2 (no rule matches the packet)\n"
    );
}

#[test]
fn the_trace_follows_a_table_miss_and_stays_narrow() {
    let switch = timeless();
    let trace = || switch.appctl("ofproto/trace br0 in_port=1");
    switch.ofctl("-O OpenFlow11 mod-table br0 0 continue");
    switch.ofctl("-O OpenFlow11 mod-table br0 1 controller");
    let expected = " 0. No match.\n 1. No match.\n    controller(reason=no_match)\n";
    assert!(trace().contains(expected), "{}", trace());
    for table in 0..40 {
        switch.ofctl(&format!("add-flow br0 table={table},actions=resubmit(,{}),2", table + 1));
    }
    assert!(trace().lines().all(|line| line.len() < 300));
}

#[test]
fn the_trace_sees_a_datapath_flow_as_the_datapath_would() {
    let switch = timeless();
    switch.ofctl("add-flow br0 dl_vlan=5,eth_type=0x8100,actions=2");
    switch.ofctl("add-flow br0 ip,actions=resubmit(,0)");
    let trace = |rest: &str| switch.appctl(&format!("ofproto/trace 'in_port(p1),{rest}'"));
    let tag = |inside: &str| format!("eth_type(0x8100),vlan(vid=5,pcp=0),encap({inside})");
    assert!(trace(&tag(&tag("eth_type(0x0800)"))).ends_with("Datapath actions: 2\n"));
    let failure = "Translation failed (Recursion too deep), packet is dropped.\n";
    assert!(trace(&tag("eth_type(0x0800)")).ends_with(failure));
    assert!(trace("skb_mark(2)' '--generate").starts_with("Flow: pkt_mark=0x2,"));
    switch.ofctl("set-frags br0 drop");
    assert!(trace("eth_type(0x0800),ipv4(frag=later)").contains(" 0. Packets are IP fragments"));
}

#[test]
fn megaflows_can_be_made_exact_limited_and_deleted() {
    let switch = timeless();
    switch.ofctl("add-flow br0 actions=2");
    let flows_after = |command: &str| {
        switch.appctl(command);
        served(&switch, &[1, 2, 3]);
        switch.appctl("dpctl/dump-flows").matches("packets:").count()
    };
    assert_eq!(flows_after("upcall/disable-megaflows"), 3);
    assert_eq!(flows_after("upcall/set-flow-limit 2"), 2);
    assert_eq!(flows_after("upcall/enable-megaflows"), 1);
    assert!(switch.appctl("upcall/show").contains("(current 1) (limit 2)"));
    switch.appctl("dpif/del-flows br0");
    assert_eq!(switch.appctl("dpctl/dump-flows"), "");
    switch.appctl("dpif-dummy/change-port-number ovs-dummy p2 7");
    assert!(switch.appctl("ofproto/trace br0 in_port=1").ends_with("Datapath actions: 7\n"));
    served(&switch, &[1]);
    assert_eq!(switch.sent("p2").len(), 10);
    for (command, sent) in [("del-if", 10), ("add-if", 11)] {
        switch.appctl(&format!("dpctl/{command} ovs-dummy p2"));
        served(&switch, &[1]);
        assert_eq!(switch.sent("p2").len(), sent);
    }
    assert!(switch.command("appctl dpctl/add-dp dp0").fail().contains("use vsctl add-br"));
}

#[test]
fn megaflows_are_filtered_found_and_deleted_one_by_one() {
    let switch = timeless();
    switch.ofctl("add-flow br0 udp,actions=2");
    switch.appctl("upcall/disable-megaflows");
    served(&switch, &[1, 2, 3]);
    let count = |options: &str| {
        switch.appctl(&format!("dpctl/dump-flows {options}")).matches("actions:").count()
    };
    let filters =
        ["filter=udp,tp_src=2", "filter=in_port=p1,ip", "filter=in_port=p2", "filter=tcp"];
    assert_eq!(filters.map(count), [1, 3, 0, 0]);
    assert_eq!(["type=tc,ovs", "type=offloaded"].map(count), [3, 0]);

    let line = |options: &str| {
        switch.appctl(&format!("dpctl/dump-flows {options}")).lines().nth(1).unwrap().to_owned()
    };
    let first = line("-m filter=udp,tp_src=1");
    let ufid = first.split(", ").next().unwrap();
    assert!(switch.appctl(&format!("dpctl/get-flow {ufid}")).contains("udp(src=1,"));
    switch.appctl(&format!("dpctl/del-flow {ufid}"));
    let second = line("--names filter=udp,tp_src=2");
    switch.appctl(&format!("dpctl/del-flow {}", second.split(", ").next().unwrap()));
    assert_eq!(["", "filter=udp,tp_src=3"].map(count), [1, 1]);
    switch.appctl(&format!("dpctl/del-flow in_port(p1),{}", udp(3)));
    assert_eq!(count(""), 0);
    assert!(switch.ofctl("dump-flows br0").contains("n_packets=3,"));
    for (command, complaint) in [
        (format!("get-flow {ufid}"), "no megaflow"),
        ("dump-flows filter=colour=red".into(), "unknown field colour"),
        ("dump-flows type=red".into(), "type (red)"),
    ] {
        let outcome = switch.command(&format!("appctl dpctl/{command}")).outcome();
        assert!(outcome.stderr.contains(complaint), "{}", outcome.stderr);
    }
}

#[test]
fn each_core_can_have_its_own_longest_sleep() {
    let switch = Switch::dummy(1);
    let set = |value: &str| {
        switch
            .vsctl(&format!("set Open_vSwitch . other_config:pmd-cpu-mask=1 other_config:{value}"));
        switch.appctl("dpif-netdev/pmd-sleep-show")
    };
    let shown = |default: &str, own: &str| {
        format!(
            "Default max sleep: {default} us\npmd thread numa_id 0 core_id 0:\n  max sleep: {own} us\n"
        )
    };
    assert_eq!(set("pmd-maxsleep=9000"), shown("9000", "9000"));
    assert_eq!(set("pmd-sleep-max=8000,0:500,7:1"), shown("8000", " 500"));
    let (_, turns) = switch.usage();
    system_tests::wait_for("the idle thread to wake often", || switch.usage().1 > turns + 1000);
    assert_eq!(set("pmd-sleep-max=0:10001"), shown("9000", "9000"));
    assert!(switch.log().contains("pmd-sleep-max is invalid"));
}
