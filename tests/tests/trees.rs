//! Spanning trees: among our own bridges, and with the Linux bridge and stock Open vSwitch.

use std::net::UdpSocket;
use std::time::Duration;

use system_tests::{Host, Namespace, Stock, Switch, have, wait_for};

const STATION: &str = "02:00:00:00:00:aa";

fn broadcast() -> Vec<u8> {
    [&[0xff; 6][..], &[2, 0, 0, 0, 0, 0xaa], &[0x88, 0xb5], &[0; 46]].concat()
}

/// Bridges `r1` to `r3` with a stopped clock. Each has a host port `hN`, and `lNM` leads to `rM`.
fn ring(protocol: &str) -> Switch {
    let switch = Switch::dummy(0);
    switch.appctl("time/stop");
    let mut line = String::new();
    for n in 1..=3 {
        line += &format!(
            " -- add-br r{n} -- set Bridge r{n} datapath_type=dummy {protocol}_enable=true \
             other_config:hwaddr=02:00:00:00:00:0{n} -- add-port r{n} h{n} \
             other_config:{protocol}-enable=false -- set Interface h{n} type=dummy options:tx_pcap={}",
            switch.path(&format!("h{n}.pcap")).display()
        );
        for m in (1..=3).filter(|m| *m != n) {
            line += &format!(
                " -- add-port r{n} l{n}{m} -- set Interface l{n}{m} type=patch \
                 options:peer=l{m}{n} ofport_request=1{m}"
            );
        }
    }
    switch.vsctl(&line);
    switch
}

/// How many copies of a broadcast from `h1` each host gets.
fn copies(switch: &Switch) -> [usize; 3] {
    let count = || ["h1", "h2", "h3"].map(|port| switch.sent(port).len());
    let before = count();
    switch.inject("h1", &broadcast());
    let after = count();
    std::array::from_fn(|host| after[host] - before[host])
}

/// The OpenFlow port on which a bridge has learned the sender of [`broadcast`].
fn learned(switch: &Switch, bridge: &str) -> Option<u16> {
    let table = switch.appctl(&format!("fdb/show {bridge}"));
    table.lines().find(|line| line.contains(STATION))?.split_whitespace().next()?.parse().ok()
}

#[test]
fn stp_listens_learns_forwards_and_mends_a_ring() {
    let switch = ring("stp");
    assert_eq!(copies(&switch), [0, 0, 0]);
    switch.appctl("time/warp 31000 1000");
    assert_eq!((copies(&switch), learned(&switch, "r3")), ([0, 1, 1], Some(11)));
    switch.await_value("Port l32 status:stp_state", "blocking");
    assert_eq!(
        switch.get("Bridge r3 status"),
        r#"{stp_bridge_id="8000.020000000003", stp_designated_root="8000.020000000001", stp_root_path_cost="2"}"#
    );
    assert!(switch.ofctl("dump-ports-desc r3").contains("state:      STP_BLOCK\n"));
    assert!(switch.ofctl("-O OpenFlow15 dump-ports-desc r3 l32").contains("state:      LIVE\n"));
    assert!(switch.appctl("stp/show r3").ends_with(
        "  l31        root       forwarding 2     128.11\n  \
           l32        alternate  blocking   2     128.12\n\n"
    ));

    switch.vsctl("del-port l13 -- del-port l31");
    switch.appctl("time/warp 1000");
    assert_eq!((copies(&switch), learned(&switch, "r3")), ([0, 1, 0], None));
    switch.appctl("time/warp 15000 1000");
    assert_eq!((copies(&switch), learned(&switch, "r3")), ([0, 1, 0], Some(12)));
    switch.appctl("time/warp 15000 1000");
    assert_eq!(copies(&switch), [0, 1, 1]);

    switch.vsctl("set Bridge r3 stp_enable=false");
    switch.await_value("Bridge r3 status", "{}");
    switch.await_value("Port l32 status statistics", "{}\n{}");
}

#[test]
fn rstp_follows_costs_and_priorities_at_once() {
    let switch = ring("rstp");
    switch.await_value("Port l31 rstp_status:rstp_port_state", "Forwarding");
    switch.appctl("time/warp 5000 1000");
    assert_eq!((copies(&switch), learned(&switch, "r3")), ([0, 1, 1], Some(11)));
    switch.vsctl("set Port l31 other_config:rstp-path-cost=5000");
    switch.await_value("Port l31 rstp_status:rstp_port_role", "Alternate");
    switch.appctl("revalidator/wait");
    assert_eq!(learned(&switch, "r3"), None);
    assert_eq!((copies(&switch), learned(&switch, "r3")), ([0, 1, 1], Some(12)));
    switch.appctl("time/warp 5000 1000");
    copies(&switch);
    switch.appctl("rstp/tcn r2");
    assert_eq!(learned(&switch, "r2"), None);

    switch.vsctl("set Bridge r3 other_config:rstp-priority=4097");
    switch.await_value("Bridge r1 rstp_status:rstp_root_id", "1.000.020000000003");
    switch.appctl("time/warp 2000 1000");
    assert_eq!(copies(&switch), [0, 1, 1]);
}

#[test]
fn bad_settings_and_bpdus_are_reported_and_the_tree_carries_on() {
    let switch = Switch::dummy(3);
    switch.appctl("time/stop");
    switch.vsctl(
        "set Bridge br0 stp_enable=true other_config:stp-priority=-1 other_config:stp-forward-delay=4 \
         -- set Port p1 other_config:stp-port-num=2 -- set Port p2 other_config:stp-port-num=2 \
         -- set Port br0 other_config:stp-enable=true -- --id=@p get Port p3 \
         -- --id=@m create Mirror name=m output_port=@p -- add Bridge br0 mirrors @m",
    );
    let runt = [&[1, 0x80, 0xc2, 0, 0, 0][..], &[2; 6], &[0, 9, 0x42, 0x42, 3], &[0; 43]].concat();
    switch.inject("p1", &runt);
    switch.appctl("time/warp 30000 1000");
    let status = switch.get("Bridge br0 status");
    assert!(status.contains("'-1' is not a number") && status.contains("at least 11"), "{status}");
    assert!(switch.appctl("stp/show").ends_with(
        "-------\n  p2         designated forwarding 2     128.1\n  \
                    p1         designated forwarding 2     128.2\n\n"
    ));
    assert!(switch.get("Port p2 status:error").starts_with("another port has"));
    assert!(switch.get("Port br0 status").contains("no effect"));
    assert_eq!(switch.get("Port p1 statistics:stp_error_count"), "1");

    switch.vsctl("clear Bridge br0 mirrors");
    switch.await_value("Port p3 status:stp_state", "listening");
}

fn cable(name: &str, ends: [&Namespace; 2]) {
    ends[0].cable(name, ends[1]);
    for end in ends {
        // Stock Open vSwitch's userspace datapath cannot take unfinished checksums.
        end.run(&format!("ethtool -K {name} tx off"));
    }
}

/// Waits until `from` reaches all `others`, and checks that each gets a broadcast just once.
fn assert_tree(from: &Host, others: &[&Host]) {
    let ping = |to: &&Host| from.succeeds(&format!("ping -c 1 -W 0.2 {}", to.ipv4()));
    wait_for("traffic to flow", || others.iter().all(ping));
    let bind = |host: &Host| host.enter(|| UdpSocket::bind("0.0.0.0:9")).unwrap();
    let (sender, listeners) = (bind(from), Vec::from_iter(others.iter().map(|host| bind(host))));
    sender.set_broadcast(true).unwrap();
    let copies = |listener: &UdpSocket, number: u32| {
        listener.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let mut data = [0; 4];
        let heard = std::iter::from_fn(|| listener.recv(&mut data).ok().map(|_| data));
        heard.filter(|data| *data == number.to_be_bytes()).take(2).count()
    };
    // A switch may go by the last tree for a moment, in flows that the pings did not use.
    let mut number = 0_u32;
    wait_for("a broadcast to reach all", || {
        number += 1;
        sender.send_to(&number.to_be_bytes(), "198.18.0.255:9").unwrap();
        let counts = Vec::from_iter(listeners.iter().map(|it| copies(it, number)));
        assert!(!counts.contains(&2), "a broadcast came twice");
        !counts.contains(&0)
    });
}

#[test]
fn stp_agrees_with_the_linux_bridge_whichever_is_the_root() {
    let Some((ours, theirs)) = Namespace::new().zip(Namespace::new()) else { return };
    if !have(&["bridge", "ethtool"]) {
        return;
    }
    let (switch, near, far) =
        (Switch::inside(&ours), ours.add_host("h", 1), theirs.add_host("h", 2));
    ["a", "b"].into_iter().for_each(|name| cable(name, [&ours, &theirs]));
    switch.vsctl(
        "set Bridge br0 stp_enable=true other_config:stp-hello-time=1 other_config:stp-max-age=6 \
         other_config:stp-forward-delay=4 -- add-port br0 a -- add-port br0 b \
         -- add-port br0 h other_config:stp-enable=false",
    );
    theirs.run(
        "ip link add name linux address 02:00:00:00:00:02 up type bridge stp_state 1 priority 4096 \
         hello_time 100 forward_delay 200",
    );
    ["a", "b", "h"]
        .iter()
        .for_each(|port| _ = theirs.run(&format!("ip link set dev {port} master linux")));
    switch.await_value("Bridge br0 status:stp_designated_root", "1000.020000000002");
    switch.await_value("Port b status:stp_state", "blocking");
    assert_tree(&near, &[&far]);

    switch.vsctl("set Bridge br0 other_config:stp-priority=0");
    let blocked = || theirs.run("bridge link show").matches("state blocking").count();
    wait_for("Linux to block a port", || blocked() == 1);
    switch.await_value("Port b status:stp_role", "designated");
    wait_for("Linux to have its change acknowledged", || {
        theirs.run("ip -d link show linux").contains("topology_change 1 topology_change_detected 0")
    });
}

#[test]
fn an_rstp_ring_with_stock_open_vswitch_survives_each_cut() {
    let Some(first) = Namespace::new().filter(|_| have(&["ethtool"])) else { return };
    let labs = [first, Namespace::new().unwrap(), Namespace::new().unwrap()];
    let Some(stock) = Stock::inside(&labs[2]) else { return };
    for (name, [a, b]) in [("l01", [0, 1]), ("l02", [0, 2]), ("l12", [1, 2])] {
        cable(name, [&labs[a], &labs[b]]);
    }
    let hosts = [0, 1, 2].map(|n| labs[n].add_host("h", n as u8 + 1));
    let setup = |priority: u16, [a, b]: [&str; 2]| {
        format!(
            "--may-exist add-br br0 -- set Bridge br0 datapath_type=netdev rstp_enable=true \
             other_config:rstp-priority={priority} -- add-port br0 {a} -- add-port br0 {b} \
             -- add-port br0 h other_config:rstp-port-admin-edge=true"
        )
    };
    let ours = [Switch::inside(&labs[0]), Switch::inside(&labs[1])];
    ours[0].vsctl(&setup(0x1000, ["l01", "l02"]));
    ours[1].vsctl(&setup(0x3000, ["l01", "l12"]));
    stock.vsctl(&setup(0x2000, ["l02", "l12"]));
    let await_roles = |our_role, their_role| {
        ours[1].await_value("Port l12 rstp_status:rstp_port_role", our_role);
        stock.await_value("Port l12 rstp_status:rstp_port_role", their_role);
        assert_tree(&hosts[0], &[&hosts[1], &hosts[2]]);
    };
    await_roles("Alternate", "Designated");
    for (cut, our_role, their_role) in
        [("l01", "Root", "Designated"), ("l02", "Designated", "Root")]
    {
        labs[0].run(&format!("ip link set {cut} down"));
        await_roles(our_role, their_role);
        labs[0].run(&format!("ip link set {cut} up"));
        await_roles("Alternate", "Designated");
    }
}
