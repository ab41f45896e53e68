//! Multicast snooping: on dummy ports, and with the kernel's own joins.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use etherparse::{IpNumber, PacketBuilder};
use system_tests::{Host, Namespace, PATIENCE, Switch, wait_for};

const QUERY: u8 = 0x11;
const REPORT: u8 = 0x16;
const LEAVE: u8 = 0x17;

fn igmp(kind: u8, group: u8) -> Vec<u8> {
    let (mut message, mut frame) = ([kind, 0, 0, 0, 239, 0, 0, group], Vec::new());
    let sum = packet::checksum::of(&message);
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    let ethernet = PacketBuilder::ethernet2([4; 6], [1, 0, 0x5e, 0, 0, group]);
    let builder = ethernet.ipv4([10, 0, 0, 1], [239, 0, 0, group], 1);
    builder.write(&mut frame, IpNumber::IGMP, &message).unwrap();
    frame
}

fn datagram(group: [u8; 4]) -> Vec<u8> {
    let mut frame = Vec::new();
    let ethernet = PacketBuilder::ethernet2([2; 6], [1, 0, 0x5e, 0, 0, group[3]]);
    ethernet.ipv4([10, 0, 0, 1], group, 1).udp(1, 2).write(&mut frame, b"data").unwrap();
    frame
}

fn snooping() -> Switch {
    let switch = Switch::dummy(4);
    switch.appctl("time/stop");
    switch.vsctl("set Bridge br0 mcast_snooping_enable=true");
    switch.ofctl("add-flow br0 actions=normal");
    switch
}

/// The ports that a frame from `port` goes to.
fn reached(switch: &Switch, port: u16, frame: &[u8]) -> Vec<u16> {
    let counts = || [1, 2, 3, 4].map(|port| switch.sent(&format!("p{port}")).len());
    let before = counts();
    switch.inject(&format!("p{port}"), frame);
    switch.appctl("revalidator/wait");
    (1..).zip(counts().into_iter().zip(before)).filter(|(_, (a, b))| a > b).map(|it| it.0).collect()
}

#[test]
fn cached_traffic_follows_joins_leaves_routers_and_time() {
    let switch = snooping();
    let data = || reached(&switch, 1, &datagram([239, 0, 0, 1]));
    assert_eq!(data(), [2, 3, 4]);
    assert_eq!((reached(&switch, 2, &igmp(REPORT, 1)), data()), (vec![], vec![2]));
    assert_eq!((reached(&switch, 4, &igmp(QUERY, 1)), data()), (vec![1, 2, 3], vec![2, 4]));
    switch.appctl("time/warp 200000");
    assert_eq!((reached(&switch, 3, &igmp(REPORT, 1)), data()), (vec![4], vec![2, 3, 4]));
    switch.appctl("time/warp 100000");
    assert_eq!(data(), [3]);

    reached(&switch, 2, &igmp(REPORT, 2));
    let flows = switch.appctl("dpctl/dump-flows");
    assert!(flows.contains("dst=239.0.0.1,"), "another group's join invalidates nothing: {flows}");
    reached(&switch, 3, &igmp(LEAVE, 1));
    assert_eq!(data(), [2, 3, 4]);
}

#[test]
fn the_flooding_options_have_their_effects() {
    let switch = snooping();
    switch.vsctl(
        "set Bridge br0 other_config:mcast-snooping-disable-flood-unregistered=true -- \
         set Port p2 other_config:mcast-snooping-flood=true -- \
         set Port p3 other_config:mcast-snooping-flood-reports=true",
    );
    assert_eq!(reached(&switch, 1, &datagram([239, 0, 0, 1])), [2]);
    assert_eq!(reached(&switch, 1, &datagram([224, 0, 0, 251])), [2, 3, 4]);
    assert_eq!(reached(&switch, 4, &igmp(REPORT, 1)), [3]);
    assert_eq!(reached(&switch, 1, &datagram([239, 0, 0, 1])), [2, 4]);
    switch.vsctl("set Bridge br0 mcast_snooping_enable=false");
    assert_eq!(reached(&switch, 1, &datagram([239, 0, 0, 1])), [2, 3, 4]);
}

#[test]
fn a_flood_of_joins_and_bad_reports_spare_other_ports() {
    let switch = snooping();
    switch.vsctl("set Bridge br0 other_config:mcast-snooping-table-size=10");
    switch.inject("p2", &igmp(REPORT, 1));
    let hex = |frame: Vec<u8>| frame.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let joins: Vec<_> = (2..=255).map(|group| hex(igmp(REPORT, group))).collect();
    switch.appctl(&format!("netdev-dummy/receive p3 {}", joins.join(" ")));
    let mut damaged = igmp(LEAVE, 1);
    damaged[35] ^= 1;
    switch.inject("p2", &damaged);
    assert_eq!(switch.appctl("mdb/show br0").lines().count(), 1 + 10);
    assert_eq!(reached(&switch, 1, &datagram([239, 0, 0, 1])), [2]);
    assert!(switch.appctl("dpif/show-drops").contains("p2: forward bad_control_frame 1 "));
}

/// A socket on the host's `eth0` that has joined `group`, and can send to it.
fn join(host: &Host, group: IpAddr) -> UdpSocket {
    host.enter(|| match group {
        IpAddr::V4(group) => {
            let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 5000)).unwrap();
            socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED).map(|()| socket).unwrap()
        }
        IpAddr::V6(group) => {
            let socket = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 5000)).unwrap();
            socket.join_multicast_v6(&group, 0).map(|()| socket).unwrap()
        }
    })
}

#[test]
fn every_version_of_the_kernels_joins_is_understood() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let hosts = [1, 2, 3].map(|number| lab.add_host(&format!("p{number}"), number));
    switch.vsctl("set Bridge br0 mcast_snooping_enable=true -- add-port br0 p1 -- add-port br0 p2 -- add-port br0 p3");
    for host in &hosts {
        host.run("ip route add 239.0.0.0/8 dev eth0");
    }
    for (group, version) in
        [("239.1.1.1", 3), ("239.1.1.2", 2), ("239.1.1.3", 1), ("ff15::1", 2), ("ff15::2", 1)]
    {
        let address: IpAddr = group.parse().unwrap();
        let (family, protocol) = if address.is_ipv4() { ("ipv4", "igmp") } else { ("ipv6", "mld") };
        let setting = format!("/proc/sys/net/{family}/conf/eth0/force_{protocol}_version");
        hosts[1].enter(|| fs::write(setting, version.to_string()).unwrap());
        let listener = join(&hosts[1], address);
        let is_known = || switch.appctl("mdb/show br0").contains(group);
        wait_for(group, is_known);

        let own = if address.is_ipv4() { hosts[0].ipv4() } else { hosts[0].ipv6() };
        let sender = hosts[0].enter(|| UdpSocket::bind((own, 0))).unwrap();
        let bystander_bytes = || switch.port_counters("p3")[3];
        let before = bystander_bytes();
        listener.set_read_timeout(Some(PATIENCE)).unwrap();
        for _ in 0..20 {
            sender.send_to(&[0; 1000], (address, 5000)).unwrap();
            assert_eq!(listener.recv(&mut [0; 2000]).unwrap(), 1000);
        }
        assert!(bystander_bytes() < before + 10_000, "{group} was flooded");
        drop(listener);
        // IGMPv1 has no way to leave.
        if (protocol, version) != ("igmp", 1) {
            wait_for("the leave", || !is_known());
        }
    }
}
