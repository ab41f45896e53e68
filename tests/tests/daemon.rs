//! The daemon's life and its following of the database, on dummy ports.

use std::fs;
use std::time::Duration;

use system_tests::{Namespace, Run, Switch, have, wait_for};

use crate::database::StockServer;

const FRAME: [u8; 60] = [2; 60];

fn add(switch: &Switch, name: &str, settings: &str) {
    switch.vsctl(&format!("add-port br0 {name} -- set Interface {name} type=dummy {settings}"));
}

fn numbers(switch: &Switch, names: &[&str]) -> Vec<String> {
    let of = |name| {
        let number = switch.get(&format!("Interface {name} ofport"));
        assert!(switch.ofctl("show br0").contains(&format!(" {number}({name})")));
        number
    };
    names.iter().map(of).collect()
}

#[test]
fn numbers_and_the_datapath_id_survive_a_crash() {
    let mut switch = Switch::dummy(0);
    ["z", "y", "x", "w"].iter().for_each(|name| add(&switch, name, ""));
    switch.vsctl("del-port y");
    let id = switch.get("Bridge br0 datapath_id");
    switch.kill();
    switch.start("--enable-dummy");
    switch.vsctl("set Bridge br0 external_ids:restarted=yes");
    assert_eq!(numbers(&switch, &["z", "x", "w"]), ["1", "3", "4"]);
    assert!(switch.ofctl("show br0").contains(&format!("dpid:{id}")));
}

#[test]
fn a_requested_number_beats_an_automatic_one_but_not_an_earlier_request() {
    let switch = Switch::dummy(0);
    add(&switch, "auto", "");
    add(&switch, "first", "ofport_request=1");
    add(&switch, "second", "ofport_request=1");
    assert_eq!(numbers(&switch, &["first", "auto", "second"]), ["1", "2", "3"]);
    assert_eq!(
        switch.get("Interface second status:ofport_request"),
        "no effect: first has asked for 1 too"
    );

    switch.vsctl("del-port first");
    assert_eq!(numbers(&switch, &["second", "auto"]), ["1", "2"]);
    assert_eq!(switch.get("Interface second status"), "{}");
    switch.vsctl("set Interface auto ofport_request=1 -- set Interface second ofport_request=2");
    assert_eq!(numbers(&switch, &["auto", "second"]), ["1", "2"]);
}

#[test]
fn the_bridge_borrows_the_lowest_lasting_address() {
    let switch = Switch::dummy(2);
    let fallback = switch.get("Bridge br0 datapath_id");
    switch.vsctl(r#"set Port p1 mac="00:00:5e:00:53:07" -- set Port p2 mac="00:00:5e:00:53:05""#);
    assert_eq!(switch.get("Bridge br0 datapath_id"), "000000005e005305");
    switch.vsctl("del-port p2");
    assert_eq!(switch.get("Interface br0 mac_in_use"), "00:00:5e:00:53:07");
    switch.vsctl("del-port p1");
    assert_eq!(switch.get("Bridge br0 datapath_id"), fallback);
}

#[test]
fn a_fake_bridge_shares_the_address_of_its_parent_unless_it_has_its_own() {
    let switch = Switch::dummy(1);
    switch.vsctl("add-br vlan10 br0 10");
    assert_eq!(switch.get("Interface vlan10 mac_in_use"), switch.get("Interface br0 mac_in_use"));
    switch.vsctl(r#"set Port p1 mac="00:00:5e:00:53:07""#);
    assert_eq!(switch.get("Interface vlan10 mac_in_use"), "00:00:5e:00:53:07");
    switch.vsctl(r#"set Interface vlan10 mac="00:00:5e:00:53:09""#);
    assert_eq!(switch.get("Interface vlan10 mac_in_use"), "00:00:5e:00:53:09");
}

#[test]
fn a_bridge_and_its_ports_can_be_replaced_or_moved_in_one_transaction() {
    let switch = Switch::dummy(2);
    switch.ofctl("add-flow br0 actions=drop");
    switch.vsctl(
        "del-br br0 -- add-br br0 -- add-br br1 -- add-port br1 p1 -- set Interface p1 type=dummy \
         -- set Bridge br0 datapath_type=dummy -- set Bridge br1 datapath_type=dummy",
    );
    assert!(switch.ofctl("dump-flows br0").ends_with("actions=NORMAL\n"));
    let port = switch.get("Port p1 _uuid");
    switch.vsctl(&format!("remove Bridge br1 ports {port} -- add Bridge br0 ports {port}"));
    assert_eq!(numbers(&switch, &["p1"]), ["1"]);
    assert!(!switch.ofctl("show br1").contains("(p1)"));
    switch.vsctl("del-br br1");
    assert!(!switch.path("br1.mgmt").exists());
}

#[test]
fn no_setting_is_ignored_in_silence() {
    let switch = Switch::dummy(1);
    switch.vsctl("set Bridge br0 other_config:colour=red other_config:mac-table-size=many");
    switch.vsctl("set Interface p1 ingress_policing_burst=10 other_config:pmd-rxq-affinity=0:999");
    switch.vsctl("set Open_vSwitch . other_config:pmd-cpu-mask=0x10000000000000000000000000000000000000000000000000000000000000000000000000000000");
    switch.vsctl("set Bridge br0 other_config:datapath-id=0x0 -- set-ssl /no/key /no/cert none");
    switch.vsctl("set-controller br0 punix:br0.more -- set Controller br0 inactivity_probe=-5");
    switch.vsctl(
        "set Open_vSwitch . other_config:hw-offload=true -- set Port p1 bond_fake_iface=true",
    );
    assert_eq!(switch.get("Bridge br0 status:\"other_config:colour\""), "no effect: not supported");
    assert!(switch.get("Interface p1 status").contains("no PMD thread on core 999"));
    assert!(switch.get("Port p1 status:bond_fake_iface").starts_with("no effect"));
    for line in [
        "|INFO|bridge br0: other_config:colour has no effect",
        "|INFO|Open_vSwitch: other_config:hw-offload has no effect: not supported: megaflows",
        "|WARN|bridge br0: other_config:mac-table-size is invalid: 'many' is not a number",
        "|INFO|bridge br0: other_config:datapath-id has no effect",
        "|WARN|Open_vSwitch: ssl is invalid: /no/key: No such file or directory",
        "|WARN|bridge br0: controller punix:br0.more: inactivity_probe is invalid",
        "|INFO|interface p1: ingress_policing_burst has no effect",
        "|WARN|Open_vSwitch: other_config:pmd-cpu-mask is invalid: core 316 does not exist",
    ] {
        assert_eq!(switch.log().matches(line).count(), 1, "{line}");
    }
    switch.vsctl("clear Bridge br0 other_config");
    assert_eq!(switch.get("Bridge br0 status"), "{}");
}

#[test]
fn changed_options_keep_the_port_and_its_counters() {
    let switch = Switch::dummy(1);
    switch.appctl("time/stop");
    switch.vsctl("add-port br0 in -- set Interface in type=dummy-pmd");
    switch.ofctl("add-flow br0 actions=1");
    switch.inject("in", &FRAME);
    switch.vsctl("set Interface in options:n_rxq=2");
    switch.inject("in --qid 1", &FRAME);
    switch.vsctl("set Interface in options:n_rxq=0");
    assert!(switch.get("Interface in status:options").ends_with("the earlier options stay"));
    switch.inject("in --qid 1", &[2; 1600]);
    assert_eq!(switch.sent("p1"), [FRAME, FRAME]);

    assert_eq!(switch.get("Interface in statistics:rx_packets"), "0");
    switch.appctl("time/warp 5000");
    assert_eq!(switch.get("Interface in statistics:rx_packets"), "3");
    assert_eq!(switch.get("Interface p1 statistics:drop_too_long"), "1");
    switch.appctl("netdev-dummy/set-admin-state in down");
    assert_eq!(switch.get("Interface in link_state link_resets"), "down\n1");
}

#[test]
fn statistics_reach_every_port_of_a_large_bridge() {
    let switch = Switch::dummy(300);
    switch.appctl("time/stop");
    switch.ofctl("add-flow br0 actions=flood");
    switch.inject("br0", &FRAME);
    switch.appctl("time/warp 5000");
    assert_eq!(
        switch.vsctl("--columns=statistics list Interface").matches("tx_packets=1").count(),
        300
    );
}

#[test]
fn the_five_thousandth_port_costs_about_what_the_fifth_does() {
    let [small, large] = [(); 2].map(|()| Switch::dummy(4));
    [&small, &large].iter().for_each(|switch| _ = switch.appctl("time/stop"));
    for thousand in 0..5 {
        let port = |n| {
            format!(" -- add-port br0 x{thousand}-{n} -- set Interface x{thousand}-{n} type=dummy")
        };
        large.vsctl(&(0..1000).map(port).collect::<String>());
    }
    // In turns, so that whatever else slows the processor slows both.
    let mut costs = [[Duration::ZERO; 21]; 2];
    for n in 0..21 {
        for (switch, costs) in [&small, &large].into_iter().zip(&mut costs) {
            let before = switch.usage().0;
            add(switch, &format!("probe{n}"), "");
            costs[n] = switch.usage().0.saturating_sub(before);
        }
    }
    let [early, late] = costs.map(|mut costs| *costs.select_nth_unstable(10).1);
    println!("daemon time for a port: {early:?} at first, {late:?} among 5,000");
    assert!(late < 3 * early, "{early:?}, then {late:?}");
}

#[test]
fn bad_commands_are_refused() {
    let switch = Switch::dummy(1);
    for (line, expected) in [
        ("netdev-dummy/receive p9 00", "no such dummy netdev"),
        ("netdev-dummy/receive p1 --qid 1 eth_type(0x1234)", "bad rx queue id."),
        ("netdev-dummy/receive p1 eth_type(0x1234) --len 59", "too small packet len"),
        ("netdev-dummy/receive p1 eth_type(0x1234) --len 65536", "too large packet len"),
        ("netdev-dummy/set-admin-state p1 sideways", "Invalid Admin State"),
        ("time/warp 10 0", "invalid MSECS"),
        ("bridge/reconnect br9", "Unknown bridge"),
        ("exit --now", "unknown option --now"),
    ] {
        assert_eq!(switch.command(&format!("appctl {line}")).fail().lines().next(), Some(expected));
    }
}

#[test]
fn a_second_daemon_leaves_the_first_alone_and_exit_leaves_no_socket() {
    let mut switch = Switch::dummy(1);
    assert!(switch.command("vswitchd --pidfile").fail().contains("already running"));
    assert!(switch.command("vswitchd --detach").fail().contains("db.sock"));
    assert_eq!(numbers(&switch, &["p1"]), ["1"]);
    switch.exit("");
    let files = fs::read_dir(switch.dir()).unwrap().map(|file| file.unwrap().path());
    let is_runtime = |ending: &str| ["sock", "mgmt", "snoop", "ctl", "pid"].contains(&ending);
    let left: Vec<_> = files
        .filter(|file| file.extension().is_some_and(|it| is_runtime(it.to_str().unwrap())))
        .collect();
    assert!(left.is_empty(), "{left:?}");
}

#[test]
fn an_external_database_may_come_late_and_restart() {
    if !have(&["ovsdb-server", "ovsdb-tool"]) {
        return;
    }
    let mut switch = Switch::dummy(2);
    switch.exit("");
    switch.start("--enable-dummy unix:db.sock");
    let server = StockServer::start(&switch);
    wait_for("the bridge", || switch.path("br0.mgmt").exists());
    switch.vsctl("set Bridge br0 external_ids:server=stock");
    switch.ofctl("add-flow br0 actions=2");

    drop(server);
    switch.inject("p1", &FRAME);
    switch.appctl("netdev-dummy/set-admin-state p1 down");
    let meanwhile = r#"["Open_vSwitch",{"op":"update","table":"Interface","where":[["name","==","p1"]],"row":{"ofport_request":7}}]"#;
    switch.command(&format!("ovsdb-tool transact conf.db {meanwhile}")).succeed();
    let _server = StockServer::start(&switch);
    switch.vsctl("--retry wait-until Interface p1 ofport=7 link_state=down -- wait-until Interface p2 link_state=up");
    switch.inject("br0", &FRAME);
    assert_eq!(switch.sent("p2").len(), 2);
}

#[test]
fn the_interfaces_of_a_refused_bridge_say_why_until_it_is_mended() {
    let switch = Switch::dummy(1);
    switch.vsctl("set Bridge br0 datapath_type=other");
    let late = switch.command("vsctl add-port br0 p2 -- set Interface p2 type=dummy").outcome();
    assert!(late.stderr.contains("datapath type other is not one of"), "{late:?}");
    assert_eq!(switch.get("Interface p1 ofport link_state"), "-1\n[]");
    assert!(switch.get("Interface p1 error").starts_with("failed to create bridge br0"));
    assert_eq!(switch.get("Interface br0 ofport error"), "-1\n[]");
    switch.vsctl("set Bridge br0 datapath_type=dummy");
    assert_eq!(numbers(&switch, &["p1", "p2"]), ["1", "2"]);
    assert_eq!(switch.get("Interface p2 error link_state"), "[]\nup");
}

#[test]
fn reserved_names_are_refused() {
    let switch = Switch::dummy(0);
    for name in ["ovs-netdev", "gre_sys", "vxlan_sys_4789"] {
        add(&switch, name, "");
        assert!(switch.get(&format!("Interface {name} error")).contains("name is reserved"));
    }
    ["ovs-netdev1", "my_sys"].iter().for_each(|name| add(&switch, name, ""));
    assert_eq!(numbers(&switch, &["ovs-netdev1", "my_sys"]), ["1", "2"]);
}

#[test]
fn coverage_counts_changes_and_keeps_the_drops_of_ports_that_have_gone() {
    let switch = Switch::dummy(3);
    let read = |name| -> u64 {
        switch.appctl(&format!("coverage/read-counter {name}")).trim().parse().unwrap()
    };
    let events = ["bridge_reconfigure", "dpif_port_del", "txn_error"];
    let before = events.map(read);
    ["p1", "p2"].iter().for_each(|port| switch.inject(port, &FRAME));
    assert_eq!([read("drop_table_miss"), read("drop_meter")], [2, 0]);
    switch.inject("p2", &FRAME);
    switch.vsctl("del-port p2");
    switch.command("vsctl add Bridge br0 flood_vlans 7 -- add Port p1 tag 1 2").fail();
    assert_eq!(events.map(read), before.map(|count| count + 1));
    switch.inject("p3", &FRAME);
    switch.vsctl("del-br br0");
    let shown = switch.appctl("coverage/show");
    let line = shown.lines().find(|line| line.starts_with("drop_table_miss "));
    assert!(line.unwrap().ends_with("total: 4") && shown.contains("\ntxn_success "), "{shown}");
}

#[test]
fn a_wrong_database_argument_and_an_empty_file_are_pointed_out() {
    let mut switch = Switch::stopped();
    assert!(switch.command("vswitchd conf.db").fail().contains("conf.db: not a database socket"));
    fs::write(switch.path("conf.db"), "").unwrap();
    switch.start("--enable-dummy");
    assert!(switch.log().contains("conf.db: the file is empty"));
}

#[test]
fn emptying_the_database_removes_the_devices() {
    let Some(namespace) = Namespace::new() else { return };
    let switch = Switch::inside(&namespace);
    let has_device = || namespace.enter(|| netdev::probe("br0").unwrap().is_some());
    assert!(has_device());
    switch.vsctl("--no-wait destroy Open_vSwitch .");
    wait_for("the device to go", || !has_device());
}

#[test]
fn the_host_is_reported_while_that_is_asked_for() {
    let switch = Switch::dummy(0);
    switch.vsctl("set Open_vSwitch . other_config:enable-statistics=true");
    assert!(switch.get("Open_vSwitch . statistics:cpu").parse::<u32>().unwrap() > 0);
    let process = switch.get("Open_vSwitch . statistics:process_ovs-vswitchd");
    let numbers: Vec<u64> = process.split(',').map(|number| number.parse().unwrap()).collect();
    assert!(numbers.len() == 6 && numbers[0] > numbers[1] && numbers[1] > 1000, "{process}");
    // `appctl` finds the daemon only while that still holds its pidfile's lock.
    switch.appctl("time/warp 5000");
    switch.vsctl("remove Open_vSwitch . other_config enable-statistics");
    assert_eq!(switch.get("Open_vSwitch . statistics"), "{}");
}
