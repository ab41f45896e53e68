//! Packets that are too long for the underlay.

use std::fs;

use system_tests::{Namespace, wait_for, wait_for_text};

use super::{Chassis, cabled, exchange, underlay};

/// How many IPv4 and IPv6 fragments the host has received.
fn fragments_received(lab: &Namespace) -> [u64; 2] {
    let read =
        |name| lab.enter(|| fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap());
    let (v4, v6) = (read("snmp"), read("snmp6"));
    let mut rows = v4.lines().map(str::split_whitespace);
    let v4 = rows.next().unwrap().zip(rows.next().unwrap()).find(|(name, _)| *name == "ReasmReqds");
    let v6 = v6.lines().find_map(|line| line.strip_prefix("Ip6ReasmReqds"));
    [v4.unwrap().1, v6.unwrap()].map(|count| count.trim().parse().unwrap())
}

/// Pings with 1500 bytes and DF until the host has learned the path's `mtu`.
fn await_path_mtu(chassis: &Chassis, to: &str, mtu: usize) {
    let route = || {
        let size = if to.contains(':') { 1452 } else { 1472 };
        chassis.host.succeeds(&format!("ping -c 1 -W 0.1 -M do -s {size} {to}"));
        chassis.host.run(&format!("ip route get {to}"))
    };
    wait_for_text(&format!("an MTU of {mtu}"), route, |route| {
        route.contains(&format!(" mtu {mtu}"))
    });
}

#[test]
fn guests_keep_an_mtu_of_1500_over_an_underlay_of_1500() {
    let Some(labs) = cabled() else { return };
    let sides = [Chassis::new(&labs[0], 1, true), Chassis::new(&labs[1], 2, false)];
    sides.iter().for_each(|side| _ = side.host.run("ip link set eth0 mtu 1500"));
    let connect = |family: usize, settings: &str| {
        println!("{settings} over {}", underlay(2)[family]);
        for (side, other) in sides.iter().zip([2, 1]) {
            side.tunnel(&underlay(other)[family], settings);
            side.host.run("ip route flush cache");
            side.host.run("ip -6 route flush cache");
        }
        sides[0].host.ping(&sides[1].host);
    };
    for (kind, family, mtu) in
        [("vxlan", 0, 1450), ("geneve", 1, 1430), ("gre", 0, 1458), ("gre", 1, 1438)]
    {
        connect(family, &format!("{kind} key=5"));
        sides[0].host.run("ping -c 1 -W 60 -M dont -s 1472 198.18.0.2");
        await_path_mtu(&sides[0], "2001:2::2", mtu);
        await_path_mtu(&sides[1], "2001:2::1", mtu);
        let before = labs.each_ref().map(fragments_received);
        exchange(&sides[0].host, &sides[1].host, [sides[0].host.ipv4(), sides[1].host.ipv4()]);
        assert_eq!(labs.each_ref().map(fragments_received), before, "TCP is cut shorter");
        await_path_mtu(&sides[0], "198.18.0.2", mtu);
        await_path_mtu(&sides[1], "198.18.0.1", mtu);

        connect(family, &format!("{kind} key=5 df_default=false"));
        sides[0].host.run("ping -c 1 -W 60 -M do -s 1472 198.18.0.2");
        assert!(fragments_received(&labs[1])[family] > before[1][family]);
    }
    assert!(sides[0].drops().contains("p1: forward too_long "));
}

#[test]
fn a_routers_report_of_a_smaller_mtu_is_heeded() {
    for (native, family, mtu) in [(true, 0, 1350), (true, 1, 1330), (false, 0, 1350)] {
        let (Some([near, router]), Some(far)) = (cabled(), Namespace::new()) else { return };
        let chassis = Chassis::new(&near, 1, native);
        chassis.host.run("ip link set eth0 mtu 1500");
        chassis.host.run("ip neighbour add 198.18.0.2 lladdr 02:00:00:00:00:02 dev eth0");
        super::give_addresses(&router, "wire", 2);
        router.cable("narrow", &far);
        router.run("ip link set narrow mtu 1400");
        router.run("sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
        let remote = ["198.19.7.7", "2001:2:7::7"][family];
        router.run(&format!("ip route add {remote} dev narrow"));
        near.run(&format!("ip route add {remote} via {}", underlay(2)[family]));
        chassis.tunnel(remote, "geneve");
        chassis.switch.ofctl("add-flow br0 in_port=1,actions=2");
        wait_for("the router's report", || {
            chassis.host.succeeds("ping -c 1 -W 0.1 -M do -s 1400 198.18.0.2");
            chassis.host.run("ip route get 198.18.0.2").contains(&format!(" mtu {mtu}"))
        });
    }
}

#[test]
fn fragments_and_icmp_errors_pass_a_firewall_in_front_of_the_tunnel() {
    let Some(labs) = cabled() else { return };
    let sides = [Chassis::new(&labs[0], 1, true), Chassis::new(&labs[1], 2, false)];
    for (side, other) in sides.iter().zip([2, 1]) {
        side.host.run("ip link set eth0 mtu 1500");
        side.tunnel(&underlay(other)[0], "geneve");
        for rule in [
            "ip,actions=ct(table=1)",
            "table=1,ip,ct_state=+trk+new,actions=ct(commit),normal",
            "table=1,ip,ct_state=+trk-new-inv,actions=normal",
        ] {
            side.switch.ofctl(&format!("add-flow br0 {rule}"));
        }
    }
    sides[0].host.run("ping -c 1 -W 60 -M dont -s 9000 198.18.0.2");
    await_path_mtu(&sides[0], "198.18.0.2", 1450);
}
