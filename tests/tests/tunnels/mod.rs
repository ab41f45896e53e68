//! Tunnels between two switches, to the kernel's device, and to stock Open vSwitch.

mod bursts;
mod connections;
mod counters;
mod host_policy;
mod oversize;
mod recovery;
mod routes;
mod srv6;

use std::net::{IpAddr, UdpSocket};

use system_tests::{Host, Namespace, Run, Stock, Switch, have, wait_for};

const BULK: usize = 1 << 20;

/// The addresses of chassis `number` on the underlay.
fn underlay(number: u8) -> [String; 2] {
    [format!("198.19.0.{number}"), format!("2001:2:1::{number}")]
}

fn give_addresses(lab: &Namespace, device: &str, number: u8) {
    let [v4, v6] = underlay(number);
    lab.run(&format!("ip address add {v4}/24 dev {device}"));
    lab.run(&format!("ip address add {v6}/64 dev {device} nodad"));
    lab.run(&format!("ip link set {device} up"));
}

/// Two namespaces, each with one end of a cable called `wire`.
fn cabled() -> Option<[Namespace; 2]> {
    let labs = [Namespace::new()?, Namespace::new()?];
    labs[0].cable("wire", &labs[1]);
    Some(labs)
}

/// A switch with one host. A `native` one has an underlay bridge.
struct Chassis {
    switch: Switch,
    host: Host,
}

impl Chassis {
    fn new(lab: &Namespace, number: u8, native: bool) -> Self {
        let (switch, host) = (Switch::inside(lab), lab.add_host("p1", number));
        switch.vsctl("add-port br0 p1 -- set Interface p1 ofport_request=1");
        host.run(&format!("ip link set eth0 mtu 1300 address 02:00:00:00:00:0{number}"));
        if native {
            switch.vsctl("add-br under -- add-port under wire");
        }
        give_addresses(lab, if native { "under" } else { "wire" }, number);
        Self { switch, host }
    }

    fn tunnel(&self, remote: &str, settings: &str) {
        self.switch.vsctl(&format!("--if-exists del-port t0 -- {}", add_tunnel(remote, settings)));
        assert_eq!(self.switch.get("Interface t0 error"), "[]");
    }

    /// Whether the switch would send its host's packet into the tunnel natively.
    fn is_native(&self) -> bool {
        self.switch.appctl("ofproto/trace br0 in_port=1,udp,udp_dst=9").contains("native tunnel")
    }

    fn drops(&self) -> String {
        self.switch.appctl("dpif/show-drops")
    }
}

fn add_tunnel(remote: &str, settings: &str) -> String {
    let settings = settings.replace(' ', " options:");
    format!(
        "add-port br0 t0 -- set Interface t0 ofport_request=2 type={settings} options:remote_ip={remote}"
    )
}

fn exchange(a: &Host, b: &Host, addresses: [IpAddr; 2]) {
    a.transfer(b, addresses[1], BULK);
    b.transfer(a, addresses[0], BULK);
}

#[test]
fn bulk_tcp_crosses_every_tunnel_natively_and_through_the_host() {
    let Some(labs) = cabled() else { return };
    let sides = [Chassis::new(&labs[0], 1, true), Chassis::new(&labs[1], 2, false)];
    for (side, own, other) in [(&sides[0], 1, 2), (&sides[1], 2, 1)] {
        // The tunnels without Ethernet carry no ARP, and leave the addresses zero.
        side.host.run(&format!(
            "ip neighbour add 198.18.0.{other} lladdr 02:00:00:00:00:0{other} dev eth0"
        ));
        side.switch.ofctl("add-flow br0 in_port=1,ip,actions=2");
        side.switch
            .ofctl(&format!("add-flow br0 in_port=2,actions=mod_dl_dst:02:00:00:00:00:0{own},1"));
    }
    for settings in [
        "vxlan key=7",
        "vxlan exts=gbp csum=true dst_port=8472 df_default=false",
        "vxlan exts=gpe packet_type=legacy_l3 dst_port=4790",
        "geneve key=9 tos=inherit ttl=inherit",
        "geneve csum=false",
        "gre key=5 csum=true seq=true",
        "gre packet_type=legacy_l3",
        "erspan key=3 erspan_ver=1 erspan_idx=4",
        "erspan key=3 erspan_ver=2 erspan_dir=1",
        "gtpu key=8",
        "bareudp dst_port=6635 payload_type=ip",
    ] {
        for family in [0, 1] {
            sides[0].tunnel(&underlay(2)[family], settings);
            sides[1].tunnel(&underlay(1)[family], settings);
            println!(
                "{settings} over {}: not even the first packet may be lost",
                underlay(2)[family]
            );
            sides[0].host.ping(&sides[1].host);
            exchange(&sides[0].host, &sides[1].host, [sides[0].host.ipv4(), sides[1].host.ipv4()]);
        }
    }
    let neighbours =
        sides.each_ref().map(|side| side.switch.appctl("tnl/neigh/show").lines().count() - 2);
    assert_eq!(neighbours, [2, 0], "only an underlay bridge needs neighbours");
}

#[test]
fn geneve_options_and_keys_come_from_the_tables() {
    let Some(labs) = cabled() else { return };
    let sides = [Chassis::new(&labs[0], 1, true), Chassis::new(&labs[1], 2, false)];
    let long = format!("0x{}", "5a".repeat(64));
    for (side, other) in sides.iter().zip([2, 1]) {
        side.tunnel("flow", "geneve key=flow");
        side.switch.ofctl("del-flows br0");
        side.switch.ofctl("add-tlv-map br0 {class=0x102,type=0x80,len=4}->tun_metadata0,{class=1,type=2,len=64}->tun_metadata1");
        let send = format!(
            "set_tunnel:77,set_field:{}->tun_dst,load:5->tun_metadata0[16..30]",
            underlay(other)[0]
        );
        side.switch.ofctl(&format!("add-flow br0 in_port=1,arp,actions={send},2"));
        side.switch.ofctl(&format!(
            "add-flow br0 in_port=1,ip,actions={send},set_field:{long}->tun_metadata1,2"
        ));
        side.switch.ofctl("add-flow br0 tun_id=77,tun_metadata0=0x50000,arp,actions=1");
        side.switch.ofctl("add-flow br0 tun_id=77,ip,actions=ct(table=1)");
        side.switch.ofctl(&format!(
            "add-flow br0 table=1,tun_metadata0=0x50000,tun_metadata1={long},actions=1"
        ));
    }
    exchange(&sides[0].host, &sides[1].host, [sides[0].host.ipv4(), sides[1].host.ipv4()]);

    sides[1].switch.ofctl("del-flows br0");
    sides[1].switch.ofctl("del-tlv-map br0");
    assert!(!sides[0].host.reaches(&sides[1].host));
    let socket = labs[0].enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    socket.send_to(&[0x3f, 0, 0x65, 0x58, 0, 0, 77, 0], (underlay(2)[0].as_str(), 6081)).unwrap();
    wait_for("both reasons", || {
        let drops = sides[1].drops();
        ["critical_option", "bad_tunnel"]
            .iter()
            .all(|reason| drops.contains(&format!("genev_sys_6081: forward {reason} ")))
    });
}

#[test]
fn a_changed_route_is_followed() {
    let Some(labs) = cabled() else { return };
    let sides = [Chassis::new(&labs[0], 1, true), Chassis::new(&labs[1], 2, false)];
    labs[1].run("ip address add 198.19.7.7/32 dev lo");
    sides[0].tunnel("198.19.7.7", "gre");
    sides[1].tunnel(&underlay(1)[0], "gre local_ip=198.19.7.7");
    // A flooded packet would still have the local port, and so not count as dropped.
    sides[0].switch.ofctl("add-flow br0 in_port=1,actions=2");
    let is_dropped_as = |reason| {
        !sides[0].host.succeeds("ping -c 1 -W 0.1 198.18.0.2") && sides[0].drops().contains(reason)
    };
    wait_for("a drop", || is_dropped_as("p1: forward no_route"));
    labs[0].run("ip route add 198.19.7.0/24 via 198.19.0.99");
    wait_for("the wait to end", || is_dropped_as("p1: forward no_neighbour"));
    labs[0].run("ip route replace 198.19.7.0/24 via 198.19.0.2");
    wait_for("the new route", || sides[0].host.reaches(&sides[1].host));
}

#[test]
fn the_routes_of_the_bridges_own_ports_are_shown() {
    let Some([lab, _peer]) = cabled() else { return };
    let chassis = Chassis::new(&lab, 1, true);
    lab.run("ip route add 198.19.7.0/24 via 198.19.0.2");
    lab.run("ip route add 198.19.8.0/24 via inet6 2001:2:1::2");
    let routes = chassis.switch.appctl("ovs/route/show");
    for line in [
        "198.19.0.1/32 dev under SRC 198.19.0.1 local",
        "198.19.0.0/24 dev under SRC 198.19.0.1",
        "198.19.7.0/24 dev under GW 198.19.0.2 SRC 198.19.0.1",
        "198.19.8.0/24 dev under GW 2001:2:1::2 SRC 198.19.0.1",
        "2001:2:1::/64 dev under SRC 2001:2:1::1",
    ] {
        assert!(routes.contains(&format!("\nCached: {line}\n")), "{routes}");
    }
    let route = "src 198.19.0.1\ngateway 198.19.0.2\ndev under\n";
    assert_eq!(chassis.switch.appctl("ovs/route/lookup 198.19.7.7"), route);
    assert!(chassis.switch.appctl("ovs/route/lookup 198.19.8.8").contains("gateway 2001:2:1::2\n"));
    let routes = dummy_chassis("gre").appctl("ovs/route/show");
    assert!(routes.contains("\nCached: 192.0.2.0/24 dev under SRC 192.0.2.1 local\n"), "{routes}");
}

#[test]
fn vxlan_meets_the_kernels_device() {
    for native in [true, false] {
        let Some([ours, theirs]) = cabled() else { return };
        let chassis = Chassis::new(&ours, 1, native);
        give_addresses(&theirs, "wire", 2);
        for (id, family, extras) in [(5, 0, "noudpcsum"), (6, 0, "udpcsum"), (7, 1, "")] {
            let remote = &underlay(1)[family];
            theirs.run(&format!(
                "ip link add far mtu 1300 type vxlan id {id} remote {remote} dstport 4789 {extras}"
            ));
            let far = theirs.move_to_host("far", id);
            chassis.tunnel(&underlay(2)[family], &format!("vxlan key={id}"));
            exchange(&chassis.host, &far, [chassis.host.ipv4(), far.ipv4()]);
            exchange(&chassis.host, &far, [chassis.host.ipv6(), far.ipv6()]);
            far.run("ip link del eth0");
        }
    }
}

#[test]
fn geneve_and_gre_meet_stock_open_vswitch() {
    if !have(&["ethtool"]) {
        return;
    }
    for native in [true, false] {
        let Some([ours, theirs]) = cabled() else { return };
        let Some(stock) = Stock::inside(&theirs) else { return };
        let chassis = Chassis::new(&ours, 1, native);
        // Its userspace datapath cannot take the unfinished checksums of our host's own packets.
        ours.run("ethtool -K wire tx off");
        let vsctl = |line: &str| stock.vsctl(line);
        vsctl("add-br under -- set Bridge under datapath_type=netdev -- add-port under wire");
        vsctl(
            "add-br br0 -- set Bridge br0 datapath_type=netdev -- add-port br0 far -- set Interface far type=internal",
        );
        give_addresses(&theirs, "under", 2);
        let far = theirs.move_to_host("far", 2);
        far.run("ip link set eth0 mtu 1300");
        for settings in ["geneve key=9 csum=true", "gre key=5 csum=true"] {
            chassis.tunnel(&underlay(2)[0], settings);
            vsctl(&format!("--if-exists del-port t0 -- {}", add_tunnel(&underlay(1)[0], settings)));
            wait_for("the far end", || chassis.host.reaches(&far));
            exchange(&chassis.host, &far, [chassis.host.ipv4(), far.ipv4()]);
        }
    }
}

#[test]
fn what_cannot_be_done_safely_is_refused() {
    let switch = Switch::dummy(1);
    switch.vsctl(&add_tunnel("192.0.2.1", "geneve"));
    let error_after = |line: &str, name: &str| {
        switch.command(&format!("vsctl {line}")).outcome();
        assert_eq!(switch.get(&format!("Interface {name} ofport")), "-1");
        switch.get(&format!("Interface {name} error"))
    };
    for (name, settings, complaint) in [
        ("t1", "type=geneve", "t0 has the same type, addresses and key"),
        ("t2", "type=vxlan options:dst_port=6081", "UDP port 6081 is taken"),
        ("t3", "type=lisp", "type lisp is not supported"),
        ("t4", "type=stt", "type stt is not supported"),
    ] {
        let line = format!(
            "add-port br0 {name} -- set Interface {name} {settings} options:remote_ip=192.0.2.1"
        );
        assert!(error_after(&line, name).contains(complaint), "{settings}");
    }
    assert!(error_after("set Interface t0 options:psk=secret", "t0").contains("IPsec"));
}

#[test]
fn a_dummy_bridge_keeps_off_the_hosts_stack() {
    let Some([lab, _peer]) = cabled() else { return };
    give_addresses(&lab, "wire", 1);
    let mut switch = Switch::stopped();
    lab.enter(|| switch.start("--enable-dummy"));
    switch.vsctl(&format!(
        "add-br br0 -- set Bridge br0 datapath_type=dummy -- {}",
        add_tunnel(&underlay(2)[0], "vxlan")
    ));
    switch.inject("br0", &frame("udp,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02", &[]));
    assert!(switch.appctl("dpif/show-drops").contains("br0: forward no_route 1 "));
    lab.enter(|| UdpSocket::bind("0.0.0.0:4789")).unwrap();
}

/// `t0` on `br0`, over an underlay bridge whose only port is `p2`.
fn dummy_chassis(settings: &str) -> Switch {
    let switch = Switch::dummy(2);
    let capture = switch.path("p2.pcap");
    switch.vsctl("del-port p2");
    switch.vsctl(&format!(
        "add-br under -- set Bridge under datapath_type=dummy other_config:hwaddr=02:00:00:00:00:01 \
         -- add-port under p2 -- set Interface p2 type=dummy options:tx_pcap={} -- {}",
        capture.display(),
        add_tunnel("flow", settings)
    ));
    switch.appctl("netdev-dummy/ip4addr under 192.0.2.1/24");
    switch.appctl("ovs/route/add 192.0.2.0/24 under");
    switch
}

fn frame(text: &str, payload: &[u8]) -> Vec<u8> {
    let key = flow::text::parse_key(text, flow::text::Names::NONE).unwrap();
    packet::compose_with(&key, Some(payload))
}

/// UDP in VXLAN from 192.0.2.2, with these ECN bits.
fn in_vxlan(outer: u8, inner: u8) -> Vec<u8> {
    let inner = frame(&format!("udp,nw_ttl=9,nw_ecn={inner}"), b"data");
    let ends = "dl_dst=02:00:00:00:00:01,nw_src=192.0.2.2,nw_dst=192.0.2.1";
    let payload = [&[8, 0, 0, 0, 0, 0, 0, 0], &inner[..]].concat();
    frame(&format!("udp,{ends},nw_ttl=9,nw_ecn={outer},udp_dst=4789"), &payload)
}

#[test]
fn congestion_marks_reach_the_inner_packet_or_drop_it() {
    let switch = dummy_chassis("vxlan");
    switch.ofctl("add-flow br0 in_port=2,actions=1");
    for (outer, inner) in [(0, 0), (2, 2), (3, 2), (3, 0), (3, 1), (0, 1), (1, 0), (1, 2), (2, 1)] {
        switch.inject("p2", &in_vxlan(outer, inner));
    }
    let marks: Vec<_> = switch.sent("p1").iter().map(|frame| frame[15]).collect();
    assert_eq!(marks, [0, 2, 3, 3, 1, 0, 1, 1]);
    assert!(switch.appctl("dpif/show-drops").contains("forward tunnel_ecn 1 "));
}

#[test]
fn packets_that_waited_for_a_neighbour_keep_their_mark() {
    let switch = dummy_chassis("vxlan egress_pkt_mark=7");
    switch.ofctl("add-flow br0 in_port=1,actions=set_field:192.0.2.2->tun_dst,2");
    switch.appctl("ovs/route/add 192.0.2.0/24 under pkt_mark=7");
    switch.ofctl("add-flow under udp,pkt_mark=0,actions=drop");
    switch.inject("p1", &frame("udp", b"data"));
    wait_for("the question", || !switch.sent("p2").is_empty());
    let answer = "arp,dl_dst=02:00:00:00:00:01,arp_op=2,arp_spa=192.0.2.2,arp_tpa=192.0.2.1,arp_sha=02:00:00:00:00:02";
    switch.inject("p2", &frame(answer, &[]));
    wait_for("the packet", || switch.sent("p2").iter().any(|frame| frame.ends_with(b"data")));
}

#[test]
fn a_packet_is_not_sent_back_to_the_address_that_it_came_to() {
    let Some(labs) = cabled() else { return };
    give_addresses(&labs[0], "wire", 1);
    give_addresses(&labs[1], "wire", 2);
    let switch = Switch::inside(&labs[0]);
    switch.vsctl(&add_tunnel("flow", "vxlan"));
    switch.ofctl("add-flow br0 table=1,actions=in_port");
    let socket = labs[1].enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    let datagram = [&[8, 0, 0, 0, 0, 0, 0, 0], &frame("udp", b"data")[..]].concat();
    for (actions, drops) in ["in_port", "load:0->in_port,2", "ct(table=1)"].into_iter().zip(1..) {
        switch.ofctl(&format!("add-flow br0 in_port=2,ip,actions={actions}"));
        socket.send_to(&datagram, (underlay(1)[0].as_str(), 4789)).unwrap();
        let counted = format!("vxlan_sys_4789: forward no_route {drops} ");
        wait_for(actions, || switch.appctl("dpif/show-drops").contains(&counted));
    }
}

#[test]
fn an_address_that_is_no_longer_ours_can_be_tunnelled_to() {
    let switch = dummy_chassis("vxlan");
    switch.vsctl("add-port under spare -- set Interface spare type=dummy");
    switch.appctl("netdev-dummy/ip4addr spare 192.0.2.2/32");
    switch.appctl("tnl/neigh/set under 192.0.2.2 02:00:00:00:00:02");
    switch.ofctl("add-flow br0 in_port=1,actions=set_field:192.0.2.2->tun_dst,2");
    switch.inject("p1", &frame("udp", b"data"));
    assert_eq!(switch.sent("p2").len(), 0);
    switch.vsctl("del-port spare");
    switch.inject("p1", &frame("udp", b"data"));
    assert_eq!(switch.sent("p2").len(), 1);
}

#[test]
fn gre_sends_a_key_of_zero() {
    for (settings, header) in
        [("gre", &[0, 0, 0x65, 0x58][..]), ("gre key=0", &[0x20, 0, 0x65, 0x58, 0, 0, 0, 0])]
    {
        let (switch, inner) = (dummy_chassis(settings), frame("udp", b"data"));
        switch.appctl("tnl/neigh/set under 192.0.2.2 02:00:00:00:00:02");
        switch.ofctl("add-flow br0 in_port=1,actions=set_field:192.0.2.2->tun_dst,2");
        switch.inject("p1", &inner);
        assert_eq!(switch.sent("p2")[0][34..], [header, &inner].concat());
    }
}
