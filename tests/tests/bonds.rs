//! Bonds and LACP: on dummy ports, and against stock Open vSwitch.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::thread;

use system_tests::{Namespace, Stock, Switch, have, wait_for};

const BROADCAST: &str = "ff:ff:ff:ff:ff:ff";

fn mac(station: u8) -> String {
    format!("02:00:00:00:00:{station:02x}")
}

fn udp(station: u8, to: &str, port: u16) -> String {
    format!(
        "eth(src={},dst={to}),eth_type(0x0800),ipv4(src=10.0.0.1,dst=10.0.0.2,proto=17),udp(src={port},dst=9)",
        mac(station)
    )
}

fn receive(switch: &Switch, port: &str, packets: impl IntoIterator<Item = String>) {
    switch.appctl(&format!("netdev-dummy/receive {port} {}", Vec::from_iter(packets).join(" ")));
}

fn set_link(switch: &Switch, port: &str, state: &str) {
    switch.appctl(&format!("netdev-dummy/set-admin-state {port} {state}"));
    switch.appctl("revalidator/wait");
}

/// A learning bridge with the port `p1` and the bond `b0` of `p2` and `p3`. Time stands still.
fn bonded(settings: &str) -> Switch {
    let switch = Switch::dummy(1);
    switch.appctl("time/stop");
    let member =
        |n| format!("set Interface p{n} type=dummy ofport_request={n} options:tx_pcap=p{n}.pcap");
    switch.vsctl(&format!("add-bond br0 b0 p2 p3 {settings} -- {} -- {}", member(2), member(3)));
    switch.ofctl("add-flow br0 actions=normal");
    switch
}

fn sent(switch: &Switch) -> [usize; 3] {
    ["p1", "p2", "p3"].map(|port| switch.sent(port).len())
}

#[test]
fn a_backup_takes_over_after_its_delay_and_announces_the_stations() {
    let switch = bonded("bond_downdelay=200 -- set Port p1 tag=7");
    receive(&switch, "p1", [udp(1, BROADCAST, 1)]);
    let tagged = format!(
        "eth(src={},dst={}),eth_type(0x8100),vlan(vid=7,pcp=0),encap(eth_type(0x1234))",
        mac(9),
        mac(1)
    );
    ["p2", "p3"].into_iter().for_each(|port| receive(&switch, port, [tagged.clone()]));
    assert_eq!(sent(&switch), [1, 1, 0]);
    assert!(switch.appctl("dpif/show-drops").contains("p3: forward bond_intake 1 "));

    set_link(&switch, "p2", "down");
    switch.appctl("time/warp 199");
    assert!(switch.appctl("bond/show b0").contains("downdelay expires in 1 ms"));
    switch.appctl("time/warp 1");
    let [announcement] = &switch.sent("p3")[..] else { panic!("not one learning packet") };
    assert_eq!(announcement[6..18], [2, 0, 0, 0, 0, 1, 0x81, 0, 0, 7, 0x80, 0x35]);
    receive(&switch, "p1", [udp(1, &mac(9), 1)]);
    assert_eq!(sent(&switch), [1, 1, 2]);
    switch.await_value("Port b0 bond_active_slave", &switch.get("Interface p3 mac_in_use"));

    switch.appctl("bond/disable-member b0 p3");
    receive(&switch, "p1", [udp(1, &mac(9), 1)]);
    assert!(switch.appctl("dpif/show-drops").contains("p1: forward bond_down 1 "));
}

#[test]
fn a_bond_keeps_its_stations_when_members_come_and_go() {
    let switch = bonded("");
    receive(&switch, "p2", [udp(9, BROADCAST, 1)]);
    switch.vsctl("add-bond-iface b0 p4 -- set Interface p4 type=dummy -- del-bond-iface p2");
    assert!(switch.appctl("fdb/show br0").contains(&format!("    3     0  {}", mac(9))));
    switch.vsctl("del-bond-iface p4");
    assert_eq!(switch.appctl("bond/show"), "");
    receive(&switch, "p1", [udp(1, &mac(9), 1)]);
    assert_eq!(switch.sent("p3").len(), 1);
    switch.await_value("Port b0 bond_active_slave", "[]");
}

#[test]
fn an_slb_bond_ignores_its_echoes_but_follows_a_station_that_moves() {
    let switch = bonded("bond_mode=balance-slb");
    let garp = format!(
        "eth(src={},dst={BROADCAST}),eth_type(0x0806),arp(sip=10.0.0.1,tip=10.0.0.1,op=1)",
        mac(1)
    );
    let port_of_station =
        || switch.appctl("fdb/show br0").lines().nth(1).unwrap()[..5].trim().to_owned();
    receive(&switch, "p1", [garp.clone()]);
    for port in ["p2", "p3"] {
        receive(&switch, port, [garp.clone(), udp(1, BROADCAST, 1), udp(1, &mac(2), 1)]);
    }
    assert_eq!((sent(&switch)[0], port_of_station().as_str()), (0, "1"));
    switch.appctl("time/warp 5000");
    receive(&switch, "p2", [garp]);
    assert_eq!((sent(&switch)[0], port_of_station().as_str()), (1, "2"));
}

#[test]
fn rebalancing_moves_cached_senders_to_a_member_that_has_returned() {
    let switch = bonded("bond_mode=balance-slb other_config:bond-rebalance-interval=1000");
    let round = || {
        let before = sent(&switch);
        let packet = |number: u8| udp(number % 20, BROADCAST, 1) + " --len 1500";
        receive(&switch, "p1", (0..240).map(packet));
        switch.appctl("revalidator/wait");
        [1, 2].map(|port| sent(&switch)[port] - before[port])
    };
    set_link(&switch, "p3", "down");
    assert_eq!(round(), [240, 0]);
    set_link(&switch, "p3", "up");
    assert_eq!(round(), [240, 0], "a busy bucket stays until the next rebalancing");
    switch.appctl("time/warp 1000");
    assert!(round().iter().all(|share| (96..=144).contains(share)));
}

#[test]
fn a_mirror_takes_a_bond_for_one_port() {
    let switch = bonded("");
    switch.vsctl(
        "--id=@b get Port b0 -- --id=@m create Mirror name=m select_src_port=@b output_vlan=9 -- \
         set Bridge br0 mirrors=@m",
    );
    set_link(&switch, "p2", "down");
    receive(&switch, "p3", [udp(1, BROADCAST, 1)]);
    assert_eq!(sent(&switch), [2, 0, 1]);
}

#[test]
fn the_active_member_outlasts_a_restart() {
    let mut switch = bonded("");
    // Other dummies get a new address with each start.
    switch.vsctl(r#"set Interface p3 type=internal mac="02:00:00:00:00:33""#);
    switch.appctl("bond/set-active-member b0 p3");
    switch.await_value("Port b0 bond_active_slave", "02:00:00:00:00:33");
    switch.exit("");
    switch.start("--enable-dummy");
    wait_for("the bond", || !switch.appctl("bond/show").is_empty());
    assert!(switch.appctl("bond/show").contains("member p3: enabled\n  active member"));
}

/// Joins the members of `b0` to those of a bond on a second bridge.
fn add_partner(switch: &Switch, settings: &str) {
    let cable = |n| {
        format!(
            "set Interface p{n} options:pstream=punix:{n}.sock -- \
             set Interface q{n} type=dummy options:stream=unix:{n}.sock"
        )
    };
    switch.vsctl(&format!(
        "add-br br1 -- set Bridge br1 datapath_type=dummy -- add-bond br1 b1 q2 q3 {settings} -- {} -- {}",
        cable(2),
        cable(3)
    ));
}

fn live_members(switch: &Switch) -> usize {
    let states =
        ["p2", "p3"].map(|it| switch.ofctl(&format!("-O OpenFlow15 dump-ports-desc br0 {it}")));
    states.iter().filter(|state| state.contains("LIVE")).count()
}

#[test]
fn balance_tcp_spreads_one_megaflow_in_one_pass() {
    let settings = "bond_mode=balance-tcp lacp=active other_config:lacp-time=fast";
    let switch = bonded(settings);
    assert_eq!(live_members(&switch), 0);
    switch.await_value("Interface p2 lacp_current", "false");
    add_partner(&switch, settings);
    switch.appctl("time/warp 2000 500");
    assert_eq!(live_members(&switch), 2);
    switch.await_value("Interface p2 lacp_current", "true");

    let round = || {
        let before = sent(&switch);
        receive(&switch, "p1", (0..200).map(|port| udp(1, &mac(2), port)));
        [1, 2].map(|port| sent(&switch)[port] - before[port])
    };
    let shares = round();
    assert!(shares[0] + shares[1] == 200 && (70..130).contains(&shares[0]), "{shares:?}");
    let flows = switch.appctl("dpif/dump-flows br0");
    let ours: Vec<_> = flows.lines().filter(|flow| flow.contains("0x0800")).collect();
    assert!(
        ours.len() == 1 && ours[0].contains("lb_output(1)") && !flows.contains("recirc("),
        "{flows}"
    );

    switch.inject("p2", &[&[1, 0x80, 0xc2, 0, 0, 2][..], &[2; 6], &[0x88, 9], &[1; 110]].concat());
    assert!(switch.appctl("lacp/show-stats b0").contains("RX Bad PDUs: 1\n"));
    assert_eq!(round(), shares);
    switch.vsctl(
        "set Port b0 qos=@s -- --id=@s create QoS type=linux-htb queues:1=@q -- \
         --id=@q create Queue other_config:max-rate=10000000000",
    );
    switch.ofctl("add-flow br0 actions=set_queue:1,normal");
    let before = sent(&switch);
    round();
    wait_for("the queues", || [1, 2].map(|port| sent(&switch)[port] - before[port]) == shares);
    assert!(switch.appctl("dpif/dump-flows br0").contains("enqueue(lb_output(1),1)"));
    switch.vsctl("clear Port b0 qos -- clear Interface q2 options");
    switch.appctl("time/warp 3000 500");
    assert_eq!((live_members(&switch), round()), (1, [0, 200]));
}

/// A bond that hashes, over both members. What its partner gets goes no further.
fn balanced() -> Switch {
    let settings = "bond_mode=balance-tcp lacp=active";
    let switch = bonded(settings);
    add_partner(&switch, settings);
    switch.appctl("time/warp 2000 500");
    assert_eq!(live_members(&switch), 2);
    switch
}

/// The source port and length of each UDP frame that the bond has sent, with its member's number.
fn carried(switch: &Switch) -> BTreeSet<(u16, u16, usize)> {
    let frames = [2, 3].into_iter().flat_map(|member| {
        let frames =
            switch.sent(&format!("p{member}")).into_iter().filter(|it| it[12..14] == [8, 0]);
        frames.map(move |it| (u16::from_be_bytes([it[34], it[35]]), member, it.len()))
    });
    frames.collect()
}

#[test]
fn a_mirror_with_a_snaplen_spreads_over_a_bond() {
    let switch = balanced();
    switch.ofctl("del-flows br0");
    switch.vsctl(
        "--id=@b get Port b0 -- --id=@p get Port p1 -- set Bridge br0 mirrors=@m -- \
         --id=@m create Mirror name=m select_src_port=@p output_port=@b snaplen=40",
    );
    receive(&switch, "p1", (0..50).map(|port| udp(1, &mac(2), port)));
    let copies = carried(&switch);
    let kinds = BTreeSet::from_iter(copies.iter().map(|&(_, member, len)| (member, len)));
    assert_eq!((copies.len(), kinds), (50, [(2, 40), (3, 40)].into()));
    assert_eq!(switch.appctl("dpif/dump-flows br0").matches("trunc(40),lb_output(1)").count(), 1);
}

#[test]
fn flow_export_names_the_member_that_each_packet_takes() {
    let (mut switch, collector) = (balanced(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let target = collector.local_addr().unwrap();
    switch.vsctl(&format!(
        "--id=@n create NetFlow targets=\"{target}\" -- set Bridge br0 netflow=@n"
    ));
    switch.appctl(&format!("fdb/add br0 p2 0 {}", mac(2)));
    receive(&switch, "p1", (0..20).map(|port| udp(1, &mac(2), port)));
    assert_eq!(switch.appctl("dpif/dump-flows br0").matches("lb_output").count(), 1);
    switch.ofctl("add-flow br0 priority=40000,ip,actions=mod_nw_dst:10.9.9.9,normal");
    receive(&switch, "p1", (20..40).map(|port| udp(1, &mac(2), port)));
    switch.exit("");

    collector.set_nonblocking(true).unwrap();
    let (mut buffer, mut named) = ([0; 2000], BTreeSet::new());
    while let Ok(len) = collector.recv(&mut buffer) {
        for record in buffer[24..len].chunks(48) {
            named.insert([32, 14].map(|at| u16::from_be_bytes([record[at], record[at + 1]])));
        }
    }
    let taken = BTreeSet::from_iter(carried(&switch).iter().map(|it| [it.0, it.1]));
    assert_eq!((named.len(), named), (40, taken));
}

#[test]
fn a_bond_falls_back_without_a_partner() {
    let switch = bonded("bond_mode=balance-tcp lacp=passive");
    receive(&switch, "p1", [udp(1, BROADCAST, 1)]);
    assert_eq!(sent(&switch), [0, 0, 0]);
    switch.vsctl("set Port b0 other_config:lacp-fallback-ab=true other_config:bond-primary=p3");
    switch.appctl("revalidator/wait");
    receive(&switch, "p1", (0..10).map(|port| udp(1, BROADCAST, port)));
    assert_eq!(sent(&switch), [0, 0, 11], "a learning packet, and the ten");
}

#[test]
fn bfd_and_cfm_take_a_silent_member_out() {
    for setting in ["bfd:enable=true", "other_config:cfm_interval=100 cfm_mpid=N"] {
        let switch = bonded("");
        add_partner(&switch, "");
        for (number, port) in ["1", "2", "3", "4"].into_iter().zip(["p2", "p3", "q2", "q3"]) {
            switch.vsctl(&format!("set Interface {port} {}", setting.replace('N', number)));
        }
        switch.appctl("time/warp 5000 100");
        switch.appctl("bond/set-active-member b0 p2");
        switch.vsctl("clear Interface q2 options");
        switch.appctl("time/warp 5000 100");
        assert!(switch.appctl("bond/show b0").contains("member p3: enabled\n  active member"));
    }
}

#[test]
fn lacp_meets_stock_open_vswitch_under_a_tunnel_and_survives_a_cut() {
    if !have(&["ethtool"]) {
        return;
    }
    let (Some(ours), Some(theirs)) = (Namespace::new(), Namespace::new()) else { return };
    for wire in ["w1", "w2"] {
        ours.cable(wire, &theirs);
        for lab in [&ours, &theirs] {
            // Its userspace datapath takes no unfinished checksums, and the kernel must keep out.
            lab.run(&format!("ethtool -K {wire} tx off"));
            lab.run(&format!("ip link set {wire} arp off"));
        }
    }
    let Some(stock) = Stock::inside(&theirs) else { return };
    let (switch, near) = (Switch::inside(&ours), ours.add_host("p1", 1));
    let setup = |remote: u8| {
        format!(
            "add-br under -- set Bridge under datapath_type=netdev -- \
             add-bond under b0 w1 w2 bond_mode=balance-tcp lacp=active other_config:lacp-time=fast -- \
             --may-exist add-br br0 -- add-port br0 p1 -- \
             add-port br0 t0 -- set Interface t0 type=geneve options:remote_ip=198.19.0.{remote}"
        )
    };
    switch.vsctl(&setup(2));
    let extras = "set Bridge br0 datapath_type=netdev -- set Interface p1 type=internal";
    stock.vsctl(&format!("{} -- {extras}", setup(1)));
    let far = theirs.move_to_host("p1", 2);
    for (lab, host, number) in [(&ours, &near, 1), (&theirs, &far, 2)] {
        lab.run(&format!("ip address add 198.19.0.{number}/24 dev under"));
        lab.run("ip link set under up");
        host.run("ip link set eth0 mtu 1300");
    }
    let await_members = |count: usize| {
        wait_for(&format!("{count} members at both ends"), || {
            let texts = [switch.appctl("bond/show"), stock.appctl("bond/show")];
            texts.iter().all(|text| text.matches(": enabled\n").count() == count)
        })
    };
    await_members(2);
    wait_for("the far end", || near.reaches(&far));

    let sent = |wire| {
        switch
            .appctl("bond/show")
            .split("member ")
            .any(|it| it.starts_with(wire) && it.contains("kB load"))
    };
    wait_for("both members to carry connections", || {
        near.transfer(&far, far.ipv4(), 1 << 16);
        sent("w1") && sent("w2")
    });
    for wire in ["w1", "w2"] {
        thread::scope(|scope| {
            for (from, to) in [(&near, &far), (&far, &near)].repeat(2) {
                scope.spawn(move || from.transfer(to, to.ipv4(), 4 << 20));
            }
            ours.run(&format!("ip link set {wire} down"));
            await_members(1);
        });
        ours.run(&format!("ip link set {wire} up"));
        await_members(2);
    }
    assert_eq!(stock.appctl("lacp/show-stats").matches("Bad PDUs: 0\n").count(), 2);
}

#[test]
fn a_fake_interface_lasts_as_long_as_its_bond_and_carries_nothing() {
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::inside(&lab);
    let (peer, _spare) = (lab.add_host("p1", 1), lab.add_host("p2", 2));
    switch.vsctl("--fake-iface add-bond br0 b0 p1 p2 other_config:bond-primary=p1");
    assert!(switch.ofctl("dump-ports-desc br0").contains("(b0)"));
    assert_eq!(switch.vsctl("list-ifaces br0"), "p1\np2\n");
    let (host, fake) = (lab.move_to_host("br0", 3), lab.move_to_host("b0", 4));
    lab.enter(|| switch.take_over(""));
    peer.ping(&host);
    assert!(!peer.reaches(&fake) && !fake.reaches(&host));

    switch.vsctl("set Port b0 bond_fake_iface=false");
    assert!(!switch.ofctl("dump-ports-desc br0").contains("(b0)"));
    for removal in ["del-port b0", "del-br br0"] {
        switch.vsctl("--if-exists del-port b0 -- --fake-iface add-bond br0 b0 p1 p2");
        assert!(lab.succeeds("ip link show b0"));
        switch.vsctl(removal);
        assert!(!lab.succeeds("ip link show b0"));
    }
}
