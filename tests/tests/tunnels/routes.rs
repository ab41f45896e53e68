//! Tables of routes, the rules that choose among them, and the status that follows from them.

use serde_json::{Value, json};
use system_tests::{Run, Switch};

use super::{Chassis, add_tunnel, cabled, underlay};

fn ask_for_json(switch: &Switch, command: &str) -> Value {
    serde_json::from_str(&switch.appctl(&format!("--format json {command}"))).unwrap()
}

#[test]
fn rules_send_each_source_by_its_own_table() {
    const FLAGS: &str = "--enable-dummy --disable-system-route";
    let mut switch = Switch::stopped();
    switch.start(FLAGS);
    switch.vsctl("add-br br0 -- set Bridge br0 datapath_type=dummy -- add-br under -- set Bridge under datapath_type=dummy");
    switch.vsctl(&format!(
        "add-port br0 p1 -- set Interface p1 type=dummy ofport_request=1 -- {}",
        add_tunnel("flow", "gre local_ip=flow")
    ));
    switch.vsctl(&format!(
        "add-port under out -- set Interface out type=dummy options:tx_pcap={}",
        switch.path("out.pcap").display()
    ));
    switch.ofctl("add-flow br0 ip,actions=move:nw_src->tun_src,set_field:203.0.113.9->tun_dst,2");
    for line in [
        "netdev-dummy/ip4addr under 192.0.2.1/24",
        "netdev-dummy/ip4addr under 192.0.2.2/24",
        "tnl/neigh/set under 192.0.2.10 02:00:00:00:00:0a",
        "tnl/neigh/set under 192.0.2.11 02:00:00:00:00:0b",
        "ovs/route/add 0.0.0.0/0 under 192.0.2.10 src=192.0.2.2",
        "ovs/route/add 203.0.113.0/24 under 192.0.2.11 table=1000",
    ] {
        switch.appctl(line);
    }
    // The last bytes of the next hop and of the outer source, for each source that a packet asks for.
    let ways = |switch: &Switch| {
        ["0.0.0.0", "192.0.2.1", "192.0.2.2"].map(|source| {
            let frame = switch.ofctl(&format!("compose-packet --bare udp,nw_src={source}"));
            switch.appctl(&format!("netdev-dummy/receive p1 {frame}"));
            switch.sent("out").last().map(|frame| (frame[5], frame[29])).unwrap()
        })
    };
    assert_eq!(ways(&switch), [(10, 2), (10, 1), (10, 2)]);
    switch.appctl("ovs/route/rule/add from=192.0.2.1/32 table=1000");
    switch.appctl("ovs/route/rule/add not from=192.0.2.0/24 prio=7 table=5");
    assert_eq!(ways(&switch), [(10, 2), (11, 1), (10, 2)]);
    switch.take_over(FLAGS);
    // A dummy port's addresses are not passed on.
    for host in [1, 2] {
        switch.appctl(&format!("netdev-dummy/ip4addr under 192.0.2.{host}/24"));
    }
    assert_eq!(
        switch.appctl("ovs/route/rule/show"),
        "Cached: 0: from all lookup local\nUser: 7: not from 192.0.2.0/24 lookup 5\n\
         User: 32765: from 192.0.2.1 lookup 1000\nCached: 32766: from all lookup main\n\
         Cached: 32767: from all lookup default\n"
    );
    assert_eq!(
        ask_for_json(&switch, "ovs/route/rule/show")[1],
        json!({"from": "192.0.2.0", "invert": true, "ipv4": true, "lookup": 5, "priority": 7, "src-prefix": 24, "user": true})
    );
    assert_eq!(
        switch.appctl("ovs/route/lookup 203.0.113.9 src=192.0.2.1"),
        "src 192.0.2.1\ngateway 192.0.2.11\ndev under\n"
    );
    let line = "User: 203.0.113.0/24 dev under GW 192.0.2.11 SRC 192.0.2.1";
    assert_eq!(switch.appctl("ovs/route/show table=1000"), format!("Route Table #1000:\n{line}\n"));
    assert!(switch.appctl("ovs/route/show table=all").contains(&format!("{line} table 1000\n")));
    assert!(!switch.appctl("ovs/route/show").contains(line));
    assert_eq!(
        ask_for_json(&switch, "ovs/route/show table=1000"),
        json!([{"dst": "203.0.113.0", "local": false, "nexthops": [{"dev": "under", "gateway": "192.0.2.11"}],
            "prefix": 24, "prefsrc": "192.0.2.1", "table": 1000, "user": true}])
    );

    switch.appctl("ovs/route/rule/del from=192.0.2.1 table=1000");
    assert_eq!(ways(&switch), [(10, 2), (10, 1), (10, 2)]);
    switch.appctl("ovs/route/del 203.0.113.0/24 table=1000");
    for refused in [
        "show table=1000",
        "add 10.0.0.0/8 under 192.0.2.10 src=192.0.2.3",
        "add 10.0.0.0/8 under table=x",
        "lookup 203.0.113.9 src=192.0.2.3",
        "rule/add from=all prio=1",
        "rule/add -6 from=10.0.0.0/8 table=1",
        "rule/del from=all table=local",
    ] {
        switch.command(&format!("appctl ovs/route/{refused}")).fail();
    }
}

#[test]
fn the_hosts_tables_and_rules_are_shown_and_followed() {
    let Some([lab, _peer]) = cabled() else { return };
    let switch = Chassis::new(&lab, 1, true).switch;
    lab.run("ip route add 198.19.7.0/24 via 198.19.0.7 table 1000");
    lab.run("ip rule add from 198.19.0.1 priority 9 table 1000");
    lab.run("ip rule add fwmark 3 priority 8 table 1000");
    let route = "Cached: 198.19.7.0/24 dev under GW 198.19.0.7 SRC 198.19.0.1";
    assert_eq!(
        switch.appctl("ovs/route/show table=1000"),
        format!("Route Table #1000:\n{route}\n")
    );
    assert!(switch.appctl("ovs/route/show table=all").contains(&format!("{route} table 1000\n")));
    assert!(!switch.appctl("ovs/route/show").contains(route));
    let rules =
        "Cached: 0: from all lookup local\nCached: 9: from 198.19.0.1 lookup 1000\nCached: 32766:";
    assert!(switch.appctl("ovs/route/rule/show").starts_with(rules));
    assert!(
        switch.appctl("ovs/route/lookup 198.19.7.1 src=198.19.0.1").contains("gateway 198.19.0.7")
    );
    switch.command("appctl ovs/route/lookup 198.19.7.1").fail();
}

#[test]
fn a_tunnel_reports_the_device_that_it_leaves_by() {
    let Some([lab, peer]) = cabled() else { return };
    let chassis = Chassis::new(&lab, 1, false);
    chassis.tunnel(&underlay(2)[0], "geneve");
    let await_egress = |expected: &str| {
        system_tests::wait_for_text(
            expected,
            || {
                chassis.switch.peek(
                    "Interface t0 status:tunnel_egress_iface status:tunnel_egress_iface_carrier",
                )
            },
            |found| found.split_whitespace().eq(expected.split_whitespace()),
        );
    };
    await_egress("wire up");
    let peer_index = chassis.host.run("ip -o link show eth0");
    assert!(
        peer_index
            .starts_with(&format!("{}:", chassis.switch.get("Interface p1 status:peer_ifindex")))
    );
    peer.run("ip link set wire down");
    await_egress("wire down");
    lab.run("ip address flush dev wire");
    await_egress("");
}

#[test]
fn a_silent_next_hop_is_asked_no_more_often_than_is_set() {
    let switch = Switch::dummy(1);
    switch.appctl("time/stop");
    switch.vsctl(&format!(
        "add-br under -- set Bridge under datapath_type=dummy -- {} -- add-port under out \
         -- set Interface out type=dummy options:tx_pcap={}",
        add_tunnel("192.0.2.2", "gre"),
        switch.path("out.pcap").display()
    ));
    switch.appctl("netdev-dummy/ip4addr under 192.0.2.1/24");
    switch.ofctl("add-flow br0 actions=2");
    assert_eq!(switch.appctl("tnl/neigh/retrans_time"), "1000\n");
    switch.appctl("tnl/neigh/retrans_time 2500");
    switch.inject("p1", &[2; 60]);
    system_tests::wait_for("the first request", || switch.sent("out").len() == 1);
    switch.appctl("time/warp 2000 100");
    assert_eq!(switch.sent("out").len(), 1);
    switch.appctl("time/warp 900 100");
    system_tests::wait_for("the second request", || switch.sent("out").len() == 2);
    switch.command("appctl tnl/neigh/retrans_time 900001").fail();
}
