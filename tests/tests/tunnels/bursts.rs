//! Bursts of outer packets cross the host's stack together, and look the same on the wire.

use std::net::UdpSocket;

use nix::sys::socket::{setsockopt, sockopt};
use system_tests::{Namespace, PATIENCE, have, wait_for};

use super::{Chassis, cabled, give_addresses, underlay};

const DATAGRAMS: usize = 10;
/// The VXLAN header, and the inner Ethernet, IPv4 and UDP headers.
const VXLAN_HEADERS: usize = 50;

/// Whether the kernel's packet sockets take oversized UDP frames.
fn has_trains(lab: &Namespace) -> bool {
    lab.run("uname -r").split('.').take(2).flat_map(str::parse::<u32>).ge([6, 2])
}

/// A chassis whose host's datagrams for 198.18.0.2 go into the tunnel, and nothing else does.
fn sending_chassis(lab: &Namespace) -> Chassis {
    let chassis = Chassis::new(lab, 1, false);
    chassis.host.run("ip neighbour add 198.18.0.2 lladdr 02:00:00:00:00:02 dev eth0");
    if !has_trains(lab) {
        chassis.host.run("ethtool -K eth0 tx-udp-segmentation off");
    }
    chassis.switch.ofctl("add-flow br0 priority=1,actions=drop");
    chassis.switch.ofctl("add-flow br0 udp,nw_dst=198.18.0.2,actions=2");
    chassis
}

/// Sends one oversized frame, and returns the payloads that it stands for. The last is shorter.
fn send_burst(chassis: &Chassis) -> Vec<Vec<u8>> {
    let source = chassis.host.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    setsockopt(&source, sockopt::UdpGsoSegment, &1000).unwrap();
    let data = Vec::from_iter((0..=250).cycle().take(DATAGRAMS * 1000 - 500));
    source.send_to(&data, "198.18.0.2:9").unwrap();
    data.chunks(1000).map(Vec::from).collect()
}

fn bind(lab: &Namespace, address: &str, port: u16) -> UdpSocket {
    let sink = lab.enter(|| UdpSocket::bind((address, port))).unwrap();
    sink.set_read_timeout(Some(PATIENCE)).unwrap();
    sink
}

/// Each payload must arrive in a datagram of its own, behind so many bytes of headers.
#[track_caller]
fn assert_arrive(sink: &UdpSocket, headers: usize, payloads: &[Vec<u8>]) {
    for payload in payloads {
        let mut room = [0; 2000];
        let len = sink.recv(&mut room).unwrap();
        assert!(room[headers..len] == payload[..], "a datagram was lost or damaged");
    }
}

/// Replaces the firewall by one rule for VXLAN.
fn filter(lab: &Namespace, hook: &str, rule: &str) {
    lab.run(&format!(
        "nft 'flush ruleset; add table inet t; \
         add chain inet t c {{ type filter hook {hook} priority 0; }}; \
         add rule inet t c udp dport 4789 {rule}'"
    ));
}

fn counted(lab: &Namespace) -> usize {
    let rules = lab.run("nft list ruleset");
    rules.split_once("packets ").unwrap().1.split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn a_burst_leaves_with_the_headers_that_the_options_ask_for() {
    let Some([near, far]) = cabled().filter(|_| have(&["nft", "ethtool"])) else { return };
    let chassis = sending_chassis(&near);
    give_addresses(&far, "wire", 2);
    // The far end is to see what a real wire would carry.
    near.run("ethtool -K wire tx-udp-segmentation off");
    for (family, mtu, options, headers, is_train) in [
        (0, 1500, "csum=false", "ip frag-off 0x4000 udp checksum 0", false),
        (0, 1500, "csum=true", "ip frag-off 0x4000 udp checksum != 0", true),
        (0, 1500, "csum=true ttl=9 tos=32", "ip ttl 9 ip dscp 8", true),
        (0, 1500, "csum=true df_default=false", "ip frag-off 0", true),
        (1, 1500, "ttl=9 tos=32", "ip6 hoplimit 9 ip6 dscp 8 ip6 flowlabel != 0", true),
        // Linux refuses this train, whose datagrams need fragmenting.
        (0, 900, "csum=true df_default=false", "udp checksum != 0", false),
    ] {
        println!("{options} with an MTU of {mtu}");
        let remote = &underlay(2)[family];
        near.run(&format!("ip link set wire mtu {mtu}"));
        chassis.tunnel(remote, &format!("vxlan {options}"));
        filter(&near, "output", "counter");
        filter(&far, "input", &format!("{headers} counter"));
        let sink = bind(&far, remote, 4789);
        assert_arrive(&sink, VXLAN_HEADERS, &send_burst(&chassis));
        assert_eq!(counted(&far), DATAGRAMS);
        assert_eq!(counted(&near), if is_train && has_trains(&near) { 1 } else { DATAGRAMS });
    }
    assert!(!chassis.drops().contains("vxlan_sys_4789"), "{}", chassis.drops());
}

#[test]
fn each_refused_packet_of_a_burst_is_counted() {
    let Some([near, far]) = cabled().filter(|_| have(&["nft"])) else { return };
    let chassis = sending_chassis(&near);
    give_addresses(&far, "wire", 2);
    let (remote, sink) = (&underlay(2)[0], bind(&far, "0.0.0.0", 4789));
    let await_drops = |count: usize| {
        let line = format!("vxlan_sys_4789: transmit host_policy {count} ");
        wait_for(&line, || chassis.drops().contains(&line));
    };
    chassis.tunnel(remote, "vxlan csum=true");
    filter(&near, "output", "drop");
    send_burst(&chassis);
    await_drops(DATAGRAMS);

    // Only the fourth starts with this byte.
    chassis.tunnel(remote, "vxlan csum=false");
    filter(&near, "output", &format!("@th,{},8 {} drop", (8 + VXLAN_HEADERS) * 8, 3000 % 251));
    let mut payloads = send_burst(&chassis);
    payloads.remove(3);
    assert_arrive(&sink, VXLAN_HEADERS, &payloads);
    await_drops(DATAGRAMS + 1);
}

#[test]
fn a_train_that_a_veth_passes_on_whole_is_decapsulated_datagram_by_datagram() {
    for native in [true, false] {
        let Some(labs) = cabled() else { return };
        let sides = [sending_chassis(&labs[0]), Chassis::new(&labs[1], 2, native)];
        let sink = bind(&sides[1].host, "0.0.0.0", 9);
        for family in [0, 1] {
            sides[0].tunnel(&underlay(2)[family], "geneve csum=true");
            sides[1].tunnel(&underlay(1)[family], "geneve csum=true");
            assert_arrive(&sink, 0, &send_burst(&sides[0]));
        }
    }
}

#[test]
fn a_burst_is_encrypted_although_ipsec_takes_no_train() {
    let Some(labs) = cabled() else { return };
    let chassis = sending_chassis(&labs[0]);
    give_addresses(&labs[1], "wire", 2);
    let (remote, key) = (&underlay(2)[0], "5a".repeat(16));
    let ends = format!("src {} dst {remote}", underlay(1)[0]);
    for (lab, direction) in labs.iter().zip(["out", "in"]) {
        if !lab.succeeds(&format!("ip xfrm state add {ends} proto esp spi 7 enc aes 0x{key}")) {
            // Not `skip`, which would fail on a CI machine whose kernel was built without it.
            return println!("the kernel has no ESP");
        }
        lab.run(&format!("ip xfrm policy add {ends} proto udp dir {direction} tmpl proto esp"));
    }
    chassis.tunnel(remote, "vxlan csum=true");
    let sink = bind(&labs[1], remote, 4789);
    assert_arrive(&sink, VXLAN_HEADERS, &send_burst(&chassis));
}
