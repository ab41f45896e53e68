//! Internal ports: veth pairs that outlive the daemon, wherever their visible ends have gone.

use std::fs;

use nix::sched::{CloneFlags, unshare};
use system_tests::{Namespace, Run, Switch, attach, wait_for};

fn has(lab: &Namespace, device: &str) -> bool {
    lab.succeeds(&format!("ip link show dev {device}"))
}

fn switch_end(switch: &Switch, port: &str) -> String {
    switch.get(&format!("Interface {port} status:switch_end"))
}

/// Runs `test` with a `/run/netns` of its own.
fn with_private_names(lab: &Namespace, test: impl FnOnce() + Send) {
    lab.enter(|| {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        lab.run("mount --make-rprivate /");
        fs::create_dir_all("/run/netns").unwrap();
        lab.run("mount -t tmpfs none /run/netns");
        test();
    });
}

fn give_name(lab: &Namespace, namespace: &Namespace, name: &str) {
    lab.run(&format!("touch /run/netns/{name}"));
    lab.run(&format!("mount --bind {} /run/netns/{name}", namespace.path()));
}

#[test]
fn a_moved_and_renamed_port_outlives_crashes_exits_and_takeovers() {
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::inside(&lab);
    let router = attach(&lab, &switch, 1, "type=internal");
    let guest = attach(&lab, &switch, 2, "type=system");
    let ends: [fn(&mut Switch); 3] = [
        |switch| (switch.kill(), switch.start("")).1,
        |switch| (switch.exit(""), switch.start("")).1,
        |switch| switch.take_over(""),
    ];
    for (round, end) in (1..).zip(ends) {
        lab.enter(|| end(&mut switch));
        guest.transfer(&router, router.ipv4(), 1 << 18);
        assert!(!has(&lab, "p1"));
        let mac = format!("02:00:00:00:00:0{round}");
        router.run(&format!("ip link set eth0 address {mac}"));
        switch.await_value("Interface p1 mac_in_use", &mac);
        router.ping(&guest);
    }
    switch.vsctl("del-port p1");
    assert!(!has(&router, "eth0"));
    let end = switch_end(&switch, "br0");
    switch.exit("--cleanup");
    assert!(!has(&lab, "br0") && !has(&lab, &end));
}

#[test]
fn the_link_is_the_visible_ends_and_is_set_where_that_is() {
    let Some(lab) = Namespace::new() else { return };
    with_private_names(&lab, || {
        let switch = Switch::inside(&lab);
        let router = attach(&lab, &switch, 1, "type=internal");
        let guest = attach(&lab, &switch, 2, "type=system mtu_request=1500");
        give_name(&lab, &router, "router");
        switch.await_value("Interface p1 link_state", "up");
        guest.ping(&router);

        switch.vsctl(r#"set Interface p1 mtu_request=1300 mac="02:00:00:00:00:07""#);
        let shown = router.run("ip link show eth0");
        assert!(shown.contains("mtu 1300") && shown.contains("02:00:00:00:00:07"), "{shown}");
        assert!(shown.starts_with(&format!("{}:", switch.get("Interface p1 ifindex"))), "{shown}");
        router.ping(&guest);
        assert!(!guest.succeeds(&format!("ping -c 1 -W 1 -s 1400 {}", router.ipv4())));
        switch.await_part("Interface p1 status:last_too_long", "over the MTU of 1300");

        switch.ofctl("mod-port br0 p1 down");
        switch.await_value("Interface p1 admin_state", "down");
        assert!(!guest.reaches(&router));
        switch.await_part("Interface p1 statistics", "drop_link_down");
        assert!(!switch.get("Interface p1 statistics").contains("drop_tx_queue_full"));
    });
}

#[test]
fn the_switchs_end_stays_up_and_gives_the_host_nothing() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let router = attach(&lab, &switch, 1, "type=internal");
    let guest = attach(&lab, &switch, 2, "type=system");
    let end = switch_end(&switch, "p1");
    lab.run(&format!("ip link set {end} down mtu 1000"));
    wait_for("the end to be put right", || {
        let shown = lab.run(&format!("ip link show {end}"));
        shown.contains("state UP") && shown.contains("mtu 65535")
    });
    router.ping(&guest);
    let addresses = lab.run(&format!("ip address show dev {end}"));
    assert!(!addresses.contains("inet"), "{addresses}");

    let mac = "02:00:00:00:00:09";
    lab.run(&format!("ip link set {end} address {mac}"));
    lab.run("ip address add 198.18.0.100/32 dev lo");
    lab.run(&format!("ip route add {} dev {end}", router.ipv4()));
    router.run(&format!("ip neigh replace 198.18.0.100 lladdr {mac} dev eth0"));
    assert!(!router.succeeds("ping -c 1 -W 1 198.18.0.100"));
    assert_eq!(lab.run("nstat -asz IcmpInEchos").split_whitespace().nth(2), Some("0"));
}

#[test]
fn a_port_that_is_deleted_or_dies_with_its_namespace_is_made_again() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    drop(attach(&lab, &switch, 1, "type=internal"));
    wait_for("a new device", || has(&lab, "p1"));
    switch.await_value("Interface p1 ofport", "1");
    lab.run("ip link del p1");
    wait_for("another", || has(&lab, "p1"));
}

#[test]
fn pairs_without_a_port_are_removed() {
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::inside(&lab);
    let router = attach(&lab, &switch, 1, "type=internal");
    let mut other = Switch::stopped();
    lab.enter(|| other.start(""));
    other.vsctl("add-br br1");

    switch.kill();
    fs::remove_file(switch.path("conf.db")).unwrap();
    lab.enter(|| switch.start(""));
    switch.vsctl("add-br br2");
    assert!(!has(&router, "eth0") && !has(&lab, "br0"));

    switch.exit("");
    assert!(has(&lab, "br2"));
    lab.enter(|| switch.command("vswitchd unshield").succeed());
    assert!(!has(&lab, "br2") && has(&lab, "br1"));
}

#[test]
fn a_name_that_is_taken_is_refused() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let mut other = Switch::stopped();
    lab.enter(|| other.start(""));
    other.vsctl("add-br br1");
    lab.run("ip link add name p1 type veth");
    lab.run(&format!("ip tuntap add {} mode tap", netdev::internal::switch_end("p2")));
    for (port, expected) in [
        ("p1", "a device of another kind has this name"),
        ("p2", "another device has the name tn-"),
        ("br1", "another switch has an internal port of this name"),
    ] {
        let line = format!("vsctl add-port br0 {port} -- set Interface {port} type=internal");
        let complaint = switch.command(&line).outcome().stderr;
        assert!(complaint.contains(expected), "{complaint}");
        switch.vsctl(&format!("del-port {port}"));
    }
    assert!(has(&lab, "p1") && has(&lab, "br1"));
}

#[test]
fn the_taps_of_an_earlier_release_keep_their_addresses() {
    let Some(lab) = Namespace::new() else { return };
    with_private_names(&lab, || {
        let mut switch = Switch::inside(&lab);
        switch.vsctl("add-port br0 eth0 -- set Interface eth0 type=internal");
        let guest = attach(&lab, &switch, 2, "type=system");
        switch.exit("");
        for port in ["br0", "eth0"] {
            lab.run(&format!("ip link del {port}"));
            lab.run(&format!("ip tuntap add {port} mode tap vnet_hdr"));
        }
        lab.run("ip address add 198.18.0.9/24 dev br0");
        lab.run("ip link set br0 up");
        let router = lab.move_to_host("eth0", 1);
        give_name(&lab, &router, "router");
        router.run("ip tuntap add later mode tap");

        switch.start("");
        for _ in 0..2 {
            guest.run("ping -c 1 -w 10 198.18.0.9");
            guest.ping(&router);
            switch.take_over("");
        }
        assert!(!has(&lab, "eth0"));

        switch.vsctl("del-port eth0");
        assert!(!has(&router, "eth0"));
        for port in ["eth0", "later"] {
            switch.vsctl(&format!("add-port br0 {port} -- set Interface {port} type=internal"));
            assert_eq!(switch.get(&format!("Interface {port} status:driver_name")), "veth");
        }
    });
}

#[test]
fn a_port_in_another_namespace_keeps_the_mtu_that_it_was_given_there() {
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::inside(&lab);
    let _guest = attach(&lab, &switch, 1, "type=system");
    let router = attach(&lab, &switch, 2, "type=internal");
    router.run("ip link set eth0 mtu 1450");
    switch.await_value("Interface p2 mtu", "1450");

    switch.vsctl("set Port p2 tag=5 -- set Interface p1 mtu_request=1400");
    switch.await_value("Interface br0 mtu", "1400");
    switch.kill();
    lab.enter(|| switch.start(""));
    assert!(router.run("ip link show eth0").contains("mtu 1450"));
}
