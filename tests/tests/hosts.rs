//! Hosts that talk through the daemon, on real devices with Linux's default offloads.

use std::net::UdpSocket;
use std::{fs, thread};

use nix::sys::socket::{setsockopt, sockopt};
pub use system_tests::attach;
use system_tests::{Host, Namespace, PATIENCE, Run, Switch, wait_for};

const KINDS: [&str; 5] = [
    "type=system",
    "type=tap",
    "type=internal",
    "type=afxdp",
    "type=afxdp options:xdp-mode=generic",
];

/// One of the counters of a host's network stack.
fn counter(host: &Host, name: &str) -> u64 {
    host.run(&format!("nstat -asz {name}")).split_whitespace().nth(2).unwrap().parse().unwrap()
}

/// Sends one large write that the kernel leaves to the device to cut into datagrams.
fn segmented_udp(from: &Host, to: &Host, must_arrive: bool) {
    let receiver = to.enter(|| UdpSocket::bind((to.ipv4(), 0))).unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    let sender = from.enter(|| UdpSocket::bind((from.ipv4(), 0))).unwrap();
    setsockopt(&sender, sockopt::UdpGsoSegment, &1000).unwrap();
    let data: Vec<u8> = (0..=250).cycle().take(9500).collect();
    sender.send_to(&data, receiver.local_addr().unwrap()).unwrap();
    sender.send_to(b"end", receiver.local_addr().unwrap()).unwrap();
    for expected in data.chunks(1000).filter(|_| must_arrive).chain([&b"end"[..]]) {
        let mut datagram = [0; 2000];
        let len = receiver.recv(&mut datagram).unwrap();
        assert_eq!(&datagram[..len], expected);
    }
}

#[test]
fn tcp_and_udp_cross_every_pair_of_port_types() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let hosts: Vec<_> = (1..)
        .zip(KINDS.repeat(2))
        .map(|(n, kind)| (kind, attach(&lab, &switch, n, kind)))
        .collect();
    let (senders, receivers) = hosts.split_at(KINDS.len());
    for (from_kind, from) in senders {
        for (to_kind, to) in receivers {
            println!("from {from_kind} to {to_kind}");
            from.transfer(to, to.ipv4(), 1 << 20);
            from.transfer(to, to.ipv6(), 1 << 20);
            // Generic XDP does not say how large the datagrams were meant to be.
            segmented_udp(from, to, !from_kind.contains("generic"));
        }
    }
    for (kind, host) in &hosts {
        assert_eq!(counter(host, "TcpInCsumErrors"), 0, "{kind}");
    }
}

#[test]
fn offloaded_tcp_survives_tags_and_rewriting() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let (a, b) = (attach(&lab, &switch, 1, "type=tap"), attach(&lab, &switch, 2, "type=system"));
    // Packets go once round a loop of cable, with a tag and another address, and come back as they were.
    lab.run("ip link add name out up type veth peer name back");
    lab.run("ip link set back up");
    switch.vsctl("set-fail-mode br0 secure -- add-port br0 out -- add-port br0 back");
    for rule in [
        "priority=0,in_port=p1,actions=p2",
        "priority=0,in_port=p2,actions=p1",
        "in_port=p1,tcp,actions=mod_vlan_vid:9,mod_nw_src:203.0.113.9,out",
        "in_port=back,dl_vlan=9,tcp,actions=strip_vlan,mod_nw_src:198.18.0.1,p2",
    ] {
        switch.ofctl(&format!("add-flow br0 {rule}"));
    }
    for kind in ["system", "afxdp"] {
        switch.vsctl(&format!("set Interface out type={kind} -- set Interface back type={kind}"));
        a.transfer(&b, b.ipv4(), 1 << 20);
    }
}

#[test]
fn tcp_in_a_hosts_own_tunnel_is_segmented_for_it() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    // The kernel would pass the frames on whole.
    switch.vsctl("set Open_vSwitch . other_config:kernel-offload=false");
    let hosts = [1, 2].map(|number| attach(&lab, &switch, number, "type=system"));
    for (checksums, inner) in [("udpcsum", "203.0.113."), ("noudpcsum", "2001:db8::")] {
        for (n, host) in hosts.iter().enumerate() {
            let remote = hosts[1 - n].ipv4();
            host.run(&format!("ip link add name vx up type vxlan id 1 dstport 4789 remote {remote} dev eth0 {checksums}"));
            host.run(&format!("ip address add {inner}{}/24 dev vx nodad", n + 1));
        }
        hosts[0].transfer(&hosts[1], format!("{inner}2").parse().unwrap(), 4 << 20);
        hosts.iter().for_each(|host| _ = host.run("ip link del vx"));
    }
    // TCP would get through with small frames, even if the large ones were lost.
    assert!(switch.port_counters("p2")[2] > 2 * switch.port_counters("p1")[0]);
    assert_eq!(counter(&hosts[1], "UdpInCsumErrors") + counter(&hosts[1], "TcpInCsumErrors"), 0);
}

#[test]
fn untouched_ports_lose_nothing_while_others_come_and_go() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let (a, b) = (attach(&lab, &switch, 1, "type=afxdp"), attach(&lab, &switch, 2, "type=system"));
    a.ping(&b);
    lab.run("ip link add name spare up type veth peer name spare-peer");
    thread::scope(|scope| {
        let pings = scope.spawn(|| a.run(&format!("ping -q -c 1000 -i 0.002 {}", b.ipv4())));
        for kind in ["system", "afxdp", "null"].iter().cycle().take_while(|_| !pings.is_finished())
        {
            switch.vsctl(&format!("add-port br0 spare tag=5 -- set Interface spare type={kind}"));
            switch.vsctl("del-port spare");
        }
    });
    // ping hardly waits for the last ones.
    wait_for("every request", || counter(&b, "IcmpInEchos") == counter(&a, "IcmpOutEchos"));
}

#[test]
fn an_idle_switch_hardly_wakes() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let _hosts: Vec<_> = (1..).zip(KINDS).map(|(n, kind)| attach(&lab, &switch, n, kind)).collect();
    switch.await_idleness();
}

/// How many descriptors wait in epoll for input alone, as those of parked queues do.
fn parked(switch: &Switch) -> usize {
    let files = fs::read_dir(format!("/proc/{}/fdinfo", switch.pid())).unwrap().flatten();
    let texts = files.filter_map(|file| fs::read_to_string(file.path()).ok());
    texts.map(|text| text.matches("events: 80000019").count()).sum()
}

#[test]
fn a_port_that_only_sends_leaves_epoll_until_the_flood_ends() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    lab.run("ip link add name out type veth peer name back");
    switch.vsctl("set-fail-mode br0 secure -- set Open_vSwitch . other_config:pmd-cpu-mask=1");
    for device in ["out", "back"] {
        lab.run(&format!("ip link set {device} addrgenmode none up"));
        switch.vsctl(&format!("add-port br0 {device} -- set Interface {device} type=afxdp"));
    }
    lab.await_link("out");
    switch.await_idleness();
    let at_rest = parked(&switch);

    // These frames circle the cable for as long as the rule is there.
    let send = |port: &str, copies: usize| {
        let (frame, actions) = ("02".repeat(60), vec![port; copies].join(","));
        switch
            .ofctl(&format!("packet-out br0 in_port=controller,packet={frame},actions={actions}"));
    };
    switch.ofctl("add-flow br0 in_port=back,actions=out");
    send("out", 128);
    wait_for("both queues to leave epoll", || parked(&switch) == at_rest - 2);
    send("back", 1);
    wait_for("a frame the other way", || switch.port_counters("out")[0] == 1);

    switch.ofctl("del-flows br0");
    switch.await_idleness();
    assert_eq!(parked(&switch), at_rest);
    send("back", 1);
    wait_for("another", || switch.port_counters("out")[0] == 2);
}

#[test]
fn jumbo_frames_follow_the_requested_mtu() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let hosts = [(1, "afxdp"), (2, "tap")]
        .map(|(n, kind)| attach(&lab, &switch, n, &format!("type={kind} mtu_request=9000")));
    assert_eq!(switch.get("Interface br0 mtu"), "9000");
    hosts[0].run("ip link set eth0 mtu 9000");
    hosts[0].run(&format!("ping -c 1 -w 10 -M do -s 8972 {}", hosts[1].ipv4()));
    hosts[1].transfer(&hosts[0], hosts[0].ipv4(), 1 << 20);

    hosts[1].run("ip link set eth0 mtu 1400");
    switch.await_value("Interface br0 mtu", "1400");
    switch.vsctl("set Interface p1 mtu_request=1");
    assert!(
        switch.get("Interface p1 status:mtu_request").starts_with("invalid: the device refuses")
    );
}

#[test]
fn devices_may_appear_lose_carrier_vanish_and_return() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let steady = attach(&lab, &switch, 9, "type=tap");
    for (number, kind) in [(1, "system"), (2, "afxdp")] {
        let (port, cell) = (format!("p{number}"), |column| format!("Interface p{number} {column}"));
        switch.vsctl(&format!("add-port br0 {port} -- set Interface {port} type={kind}"));
        let mut numbers = Vec::new();
        for _ in 0..2 {
            switch.await_value(&cell("ofport"), "-1");
            switch.await_part(&cell("error"), &format!("{port} (No such device)"));
            let host = lab.add_host(&port, number);
            wait_for("the port to work", || host.reaches(&steady));
            switch.await_value(&cell("error"), "[]");
            numbers.push(switch.get(&cell("ofport")));

            host.run("ip link set eth0 down");
            switch.await_value(&cell("link_state"), "down");
            assert!(
                switch
                    .ofctl("show br0")
                    .split(&format!("({port})"))
                    .nth(1)
                    .unwrap()
                    .lines()
                    .nth(2)
                    .unwrap()
                    .contains("LINK_DOWN")
            );
            host.run("ip link set eth0 up");
            switch.await_value(&cell("link_state"), "up");
            wait_for("the link to work again", || host.reaches(&steady));
            lab.run(&format!("ip link del {port}"));
        }
        assert_eq!(numbers[0], numbers[1]);
    }
}

#[test]
fn a_tap_that_dies_with_its_namespace_is_made_again() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let host = attach(&lab, &switch, 1, "type=tap");
    switch.await_value("Interface p1 link_state", "up");
    switch.ofctl("mod-port br0 p1 down");
    assert!(host.run("ip link show eth0").contains("state DOWN"));
    switch.await_value("Interface p1 admin_state", "down");
    drop(host);
    wait_for("a new tap", || lab.succeeds("ip link show p1"));
    switch.await_value("Interface p1 ofport", "1");
}

#[test]
fn a_bad_port_says_why_and_the_others_carry_on() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let (a, b) = (attach(&lab, &switch, 1, "type=afxdp"), attach(&lab, &switch, 2, "type=tap"));
    lab.run("ip link add name p3 type veth peer name p4");
    for (name, settings, expected) in [
        ("absent", "type=afxdp", "(No such device); create the device"),
        ("a-name-of-16-bytes", "type=internal", "use at most 15 bytes"),
        ("p3", "type=afxdp options:xdp-mode=native-with-zerocopy", "xdp-mode=best-effort"),
        ("p4", "type=tap", "use type=system"),
        ("replay", "type=pcap options:rx_pcap=absent.pcap", "cannot replay absent.pcap"),
        ("test", "type=dummy", "(type dummy is not supported); use one of afxdp"),
    ] {
        let line = format!("vsctl add-port br0 {name} -- set Interface {name} {settings}");
        let complaint = switch.command(&line).outcome().stderr;
        assert!(
            complaint.contains(&format!("could not open network device {name} (")),
            "{complaint}"
        );
        assert!(complaint.contains(expected), "{complaint}");
    }
    a.ping(&b);
    assert_eq!(switch.log().matches("|WARN|").count(), 6, "{}", switch.log());
    switch.vsctl("remove Interface p3 options xdp-mode");
    assert_eq!(switch.get("Interface p3 status:xdp-mode"), "native");
}

#[test]
fn own_devices_outlive_a_crash_but_not_a_clean_up() {
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::inside(&lab);
    let host = attach(&lab, &switch, 1, "type=afxdp");
    lab.run("ip address add 198.18.0.9/24 dev br0");
    lab.run("ip link set br0 up");
    host.run("ping -c 1 -w 10 198.18.0.9");

    switch.kill();
    wait_for("the XDP program to go", || !lab.run("ip link show p1").contains("xdp"));
    lab.enter(|| switch.start(""));
    host.run("ping -c 1 -w 10 198.18.0.9");

    switch.vsctl("add-port br0 t -- set Interface t type=tap");
    switch.vsctl("del-port t");
    assert!(!lab.succeeds("ip link show dev t"));
    switch.exit("--cleanup");
    assert!(!lab.succeeds("ip link show br0"));
}
