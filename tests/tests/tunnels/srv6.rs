//! SRv6, and the outer IPv6 header.

use system_tests::{Stock, Switch, have, wait_for};

use super::{Chassis, add_tunnel, cabled, exchange, give_addresses, underlay};

/// SRv6 carries no ARP or neighbour discovery, and leaves the Ethernet addresses zero.
fn route_into_tunnel(side: &Chassis, own: u8, other: &system_tests::Host) {
    for address in [other.ipv4(), other.ipv6()] {
        side.host.run(&format!("ip neighbour add {address} lladdr 02:00:00:00:00:09 dev eth0"));
    }
    side.switch.ofctl("add-flow br0 in_port=1,actions=2");
    side.switch
        .ofctl(&format!("add-flow br0 in_port=2,actions=mod_dl_dst:02:00:00:00:00:0{own},1"));
}

#[test]
fn srv6_runs_natively_and_through_the_host_beside_gre() {
    let Some(labs) = cabled() else { return };
    let mut sides = [Chassis::new(&labs[0], 1, true), Chassis::new(&labs[1], 2, false)];
    for (own, other) in [(0, 1), (1, 0)] {
        let remote = &underlay(1 + other as u8)[1];
        route_into_tunnel(&sides[own], 1 + own as u8, &sides[other].host);
        sides[own].switch.vsctl(&format!(
            "add-port br0 g -- set Interface g type=gre ofport_request=9 options:remote_ip={remote}"
        ));
        sides[own].tunnel(remote, "srv6");
    }
    for _ in 0..2 {
        let [a, b] = sides.each_ref().map(|side| &side.host);
        a.ping(b);
        exchange(a, b, [a.ipv4(), b.ipv4()]);
        exchange(a, b, [a.ipv6(), b.ipv6()]);
        labs[1].enter(|| sides[1].switch.take_over(""));
    }
    assert_eq!(sides.each_ref().map(Chassis::is_native), [true, false]);

    // The far end is not the last segment, and forwards nothing.
    let far = &underlay(2)[1];
    sides[0].tunnel(far, &format!("srv6 srv6_segs={far},2001:2:1::9"));
    assert!(!sides[0].host.reaches(&sides[1].host));
    wait_for("the reason", || sides[1].drops().contains("srv6_sys: forward bad_tunnel"));
}

#[test]
fn srv6_meets_open_vswitch() {
    let Some([ours, theirs]) = cabled().filter(|_| have(&["ethtool"])) else { return };
    let Some(stock) = Stock::newer_inside(&theirs) else { return };
    let chassis = Chassis::new(&ours, 1, true);
    // Its userspace datapath cannot take the unfinished checksums of our host's own packets.
    ours.run("ethtool -K wire tx off");
    stock.vsctl("add-br under -- set Bridge under datapath_type=netdev -- add-port under wire");
    stock.vsctl(
        "add-br br0 -- set Bridge br0 datapath_type=netdev -- add-port br0 far -- set Interface far type=internal",
    );
    give_addresses(&theirs, "under", 2);
    let far = theirs.move_to_host("far", 2);
    far.run("ip link set eth0 mtu 1300 address 02:00:00:00:00:02");
    far.run(&format!("ip neighbour add {} lladdr 02:00:00:00:00:09 dev eth0", chassis.host.ipv4()));
    route_into_tunnel(&chassis, 1, &far);
    chassis.tunnel(&underlay(2)[1], "srv6");
    stock.vsctl(&add_tunnel(&underlay(1)[1], "srv6"));
    stock.ofctl("add-flow br0 ip,actions=2");
    stock.ofctl(
        "add-flow br0 priority=40000,in_port=2,actions=mod_dl_dst:02:00:00:00:00:02,output:1",
    );
    wait_for("the far end", || chassis.host.reaches(&far));
    exchange(&chassis.host, &far, [chassis.host.ipv4(), far.ipv4()]);
}

#[test]
fn options_decide_the_flow_label_and_the_checksum() {
    let switch = Switch::dummy(2);
    switch.vsctl("del-port p2 -- add-br under -- set Bridge under datapath_type=dummy");
    switch.vsctl(&format!(
        "add-port under out -- set Interface out type=dummy options:tx_pcap={}",
        switch.path("out.pcap").display()
    ));
    switch.appctl("netdev-dummy/ip6addr under fd00::1/64");
    switch.appctl("tnl/neigh/set under fd00::2 02:00:00:00:00:02");
    switch.ofctl("add-flow br0 in_port=1,actions=2");
    let outer = |settings: &str, inner: &str| {
        switch.vsctl(&format!("--if-exists del-port t0 -- {}", add_tunnel("fd00::2", settings)));
        let frame = switch.ofctl(&format!("compose-packet --bare {inner}"));
        switch.appctl(&format!("netdev-dummy/receive p1 {frame}"));
        switch.sent("out").pop().unwrap()
    };
    let label = |settings, inner| {
        u32::from_be_bytes(outer(settings, inner)[14..18].try_into().unwrap()) & 0xf_ffff
    };
    let labelled = "udp6,ipv6_label=0xabcde";
    assert_eq!(
        [
            label("srv6", labelled),
            label("srv6", "udp"),
            label("srv6 srv6_flowlabel=zero", labelled)
        ],
        [0xabcde, 0, 0]
    );
    assert_ne!(label("srv6 srv6_flowlabel=compute", "udp"), 0);
    assert_eq!(
        ["vxlan", "vxlan csum=false"].map(|it| outer(it, "udp")[60..62] == [0, 0]),
        [false, true]
    );

    outer("srv6 srv6_segs=fd00::2,fd00::3", "udp");
    let trace = switch.appctl("ofproto/trace br0 in_port=1,udp");
    assert!(
        trace
            .contains("proto=43,tclass=0x0,hlimit=64),srv6(segments_left=1,segs(fd00::2,fd00::3))"),
        "{trace}"
    );
}
