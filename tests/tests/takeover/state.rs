//! What a successor knows.

use system_tests::{Run, Switch, assert_same_text, wait_for};

const FLAGS: &str = "--enable-dummy";

fn udp(port: u16, source: u8) -> String {
    format!(
        "netdev-dummy/receive p{port} eth(src=02:00:00:00:00:{source:02x},dst=02:00:00:00:00:ff),eth_type(0x0800),\
         ipv4(src=10.0.0.{source},dst=10.0.1.1,proto=17,tos=0,ttl=64,frag=no),udp(src=5,dst=6)"
    )
}

/// The answers to some commands, as sorted lines without what follows the clock.
fn answers(switch: &Switch, lines: &[&str]) -> String {
    let text = String::from_iter(lines.iter().map(|line| switch.command(line).succeed()));
    let timeless = |line: &str| {
        let is_timed = |word: &&str| ["duration", "_age="].iter().any(|it| word.contains(it));
        Vec::from_iter(line.split([' ', ',']).filter(|word| !is_timed(word))).join(" ")
    };
    let mut lines = Vec::from_iter(text.lines().map(timeless));
    lines.sort();
    lines.join("\n")
}

#[test]
fn tables_counters_and_what_packets_taught_are_carried_over() {
    let mut switch = Switch::dummy(3);
    switch.ofctl("add-tlv-map br0 {class=0xffff,type=1,len=4}->tun_metadata0");
    switch.ofctl("-O OpenFlow13 add-meter br0 meter=1,pktps,stats,band=type=drop,rate=1000");
    switch.ofctl("-O OpenFlow13 add-group br0 group_id=1,type=all,bucket=output:3");
    for rule in [
        "udp,actions=meter:1,learn(table=5,eth_dst=eth_src),ct(commit,zone=4,exec(set_field:7->ct_mark)),group:1,normal",
        "table=6,hard_timeout=1000,cookie=0xdead,actions=drop",
        "table=7,tun_metadata0=5,actions=drop",
    ] {
        switch.ofctl(&format!("-O OpenFlow13 add-flow br0 {rule}"));
    }
    switch.ofctl("mod-port br0 p2 no-flood");
    switch.appctl("time/warp 900000");
    for line in [
        &udp(1, 1),
        &udp(2, 2),
        "fdb/add br0 p3 9 02:00:00:00:00:09",
        "dpctl/ct-set-limits default=50 zone=4,limit=9",
        "dpctl/ct-set-maxconns 1234",
        "netdev-dummy/ip4addr br0 192.0.2.1/24",
        "ovs/route/add 203.0.113.0/24 br0 192.0.2.9",
        "tnl/neigh/set br0 192.0.2.9 02:00:00:00:00:99",
        "netdev-dummy/set-admin-state p3 down",
    ] {
        switch.appctl(line);
    }
    let questions = [
        "ofctl -O OpenFlow13 dump-flows br0",
        "ofctl -O OpenFlow13 dump-group-stats br0",
        "ofctl -O OpenFlow13 meter-stats br0",
        "ofctl -O OpenFlow13 dump-tables br0",
        "ofctl dump-ports br0",
        "ofctl show br0",
        "ofctl dump-tlv-map br0",
        "appctl dpctl/dump-conntrack",
        "appctl dpctl/ct-get-limits zone=4",
        "appctl dpctl/ct-get-maxconns",
        "appctl tnl/neigh/show",
        "appctl fdb/stats-show br0",
        "vsctl --columns=name,ofport,mac_in_use,link_state,link_resets list Interface",
    ];
    let stations = |switch: &Switch| {
        let table = switch.appctl("fdb/show br0");
        let mut rows = Vec::from_iter(table.lines().map(|line| line[..30].to_owned()));
        rows.sort();
        rows
    };
    switch.await_value("Interface p3 link_state", "down");
    let before = (answers(&switch, &questions), stations(&switch));
    assert!(before.0.contains("n_packets=2") && before.1.len() == 4);
    for _ in 0..2 {
        switch.take_over(FLAGS);
        assert_same_text(&answers(&switch, &questions), &before.0);
        assert_eq!(stations(&switch), before.1);
    }
    switch.await_value("Interface p1 statistics:rx_packets", "1");
    assert!(switch.appctl("ovs/route/show").contains("203.0.113.0/24"));
    assert!(switch.log().contains("took over"));

    // Counting goes on, and so does the time.
    switch.appctl(&udp(1, 1));
    assert!(switch.ofctl("dump-flows br0 table=0").contains("n_packets=3,"));
    assert!(switch.ofctl("dump-flows br0").contains("0xdead"));
    switch.appctl("time/warp 101000");
    assert!(!switch.ofctl("dump-flows br0").contains("0xdead"));

    // The journal is the successor's.
    switch.ofctl("add-flow br0 table=8,cookie=0xfeed,actions=drop");
    let rules = switch.ofctl("dump-flows --no-stats br0");
    switch.kill();
    switch.start(FLAGS);
    wait_for("the bridge", || switch.log().matches("br0: restored").count() == 3);
    assert_eq!(switch.ofctl("dump-flows --no-stats br0"), rules);
}

#[test]
fn tables_pass_on_without_a_journal_and_while_they_are_being_restored() {
    let mut switch = Switch::dummy(2);
    switch
        .vsctl("set Open_vSwitch . other_config:journal=false other_config:flow-restore-wait=true");
    switch.exit("");
    switch.start(FLAGS);
    switch.vsctl("set Bridge br0 other_config:mac-table-size=99");
    switch.ofctl("add-flow br0 actions=2");
    switch.take_over(FLAGS);
    switch.inject("p1", &[2; 60]);
    assert_eq!(switch.sent("p2").len(), 0);
    switch.vsctl("remove Open_vSwitch . other_config flow-restore-wait");
    switch.inject("p1", &[2; 60]);
    assert_eq!(switch.sent("p2").len(), 1);
    assert_eq!(switch.appctl("journal/show"), "the journal is off\n");
    assert!(!switch.path("journal/br0.journal").exists());
}

#[test]
fn a_bridge_that_has_failed_open_stays_so() {
    let mut switch = Switch::dummy(2);
    switch.vsctl("set-fail-mode br0 standalone -- set-controller br0 unix:absent");
    switch.appctl("time/warp 20000");
    wait_for("it to fail open", || switch.log().contains("failing open"));
    switch.take_over(FLAGS);
    switch.appctl(&udp(1, 1));
    assert_eq!(switch.sent("p2").len(), 1);
}

#[test]
fn link_protocols_and_multicast_listeners_do_not_start_afresh() {
    let mut switch = Switch::dummy(0);
    switch.appctl("time/stop");
    let mut line = String::new();
    for (own, other) in [("a", "b"), ("b", "a")] {
        let patch = |name: &str| {
            format!("-- set Interface {own}{name} type=patch options:peer={other}{name}")
        };
        for (bridge, setting) in
            [("stp", "stp_enable"), ("rstp", "rstp_enable"), ("", "mcast_snooping_enable")]
        {
            line += &format!(
                " -- add-br {own}{bridge} -- set Bridge {own}{bridge} datapath_type=dummy {setting}=true"
            );
        }
        for tree in ["stp", "rstp"] {
            for link in [format!("{tree}1"), format!("{tree}2")] {
                line += &format!(" -- add-port {own}{tree} {own}{link} {}", patch(&link));
            }
        }
        line += &format!(
            " -- add-bond {own} {own}bond {own}1 {own}2 lacp=active bond_mode=balance-tcp {} bfd:enable=true \
             bfd:min_rx=60000 bfd:min_tx=60000 {} cfm_mpid={} other_config:cfm_interval=60000",
            patch("1"),
            patch("2"),
            own.as_bytes()[0],
        );
    }
    switch.vsctl(&(line + " -- add-port a host -- set Interface host type=dummy"));
    switch.appctl("time/warp 130000 1000");
    // An IGMPv2 report for 239.1.1.1.
    switch.appctl("netdev-dummy/receive host 01005e01010102000000000108004500001c000000000102bfdd0a000001ef0101011600f9fcef010101");
    wait_for("the listener", || switch.appctl("mdb/show a").contains("239.1.1.1"));
    let questions = [
        "vsctl --columns=name,bfd_status,cfm_fault,cfm_flap_count,cfm_remote_mpids,lacp_current list Interface",
        "vsctl --columns=name,bond_active_slave,rstp_status list Port",
        "vsctl get Port astp1 status:stp_state -- get Port astp2 status:stp_state",
        "vsctl get Port bstp1 status:stp_state -- get Port bstp2 status:stp_state",
        "ofctl dump-ports-desc a",
        "ofctl dump-ports-desc bstp",
        "appctl lacp/show",
    ];
    switch.await_value("Interface a1 bfd_status:state", "up");
    switch.await_value("Port astp1 status:stp_state", "forwarding");
    let before = answers(&switch, &questions);
    switch.take_over(FLAGS);
    assert_same_text(&answers(&switch, &questions), &before);
    assert!(switch.appctl("mdb/show a").contains("239.1.1.1"));
    assert!(!switch.log().split("handing over").nth(1).unwrap().contains("members: none"));
    switch.appctl("time/stop");
    switch.appctl("time/warp 250000 2000");
    assert_eq!(switch.get("Interface a1 bfd_status:flap_count"), "1");
    assert_eq!(switch.get("Interface b2 cfm_fault"), "false");
}
