//! Mirrors, in the running daemon.

use system_tests::Switch;

const LEN: usize = 100;

fn frame(vlan: Option<u16>) -> Vec<u8> {
    let builder = etherparse::PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]);
    let (source, destination, mut frame) = ([10, 0, 0, 1], [10, 0, 0, 2], Vec::new());
    let builder = match vlan {
        Some(vlan) => builder.single_vlan(vlan.try_into().unwrap()).ipv4(source, destination, 64),
        None => builder.ipv4(source, destination, 64),
    };
    builder.udp(1, 9).write(&mut frame, &[7; LEN - 42]).unwrap();
    frame
}

/// In `columns`, `@p1` and so on stand for ports.
fn add_mirror(switch: &Switch, bridge: &str, name: &str, columns: &str) {
    let ports = columns.split(['=', ',', ' ']).filter_map(|word| word.strip_prefix('@'));
    let ids: String = ports.map(|port| format!("-- --id=@{port} get Port {port} ")).collect();
    switch.vsctl(&format!(
        "{ids} -- --id=@m create Mirror name={name} {columns} -- add Bridge {bridge} mirrors @m"
    ));
}

fn counts(switch: &Switch, ports: &[&str]) -> Vec<usize> {
    ports.iter().map(|port| switch.sent(port).len()).collect()
}

#[test]
fn a_mirror_copies_each_packet_once_and_counts_it() {
    let switch = Switch::dummy(4);
    add_mirror(&switch, "br0", "m", "select_all=true output_port=@p4 snaplen=60");
    switch.ofctl("add-flow br0 in_port=1,ip,actions=2,clone(ct(table=1)),debug_recirc,3");
    switch.ofctl("add-flow br0 table=1,actions=2");
    (0..3).for_each(|_| switch.inject("p1", &frame(None)));
    assert_eq!(counts(&switch, &["p2", "p3"]), [6, 3]);
    assert_eq!(switch.sent("p4"), [&frame(None)[..60]; 3]);

    // No rule takes this one, and the mirror does not hide that.
    switch.inject("p2", &frame(None));
    assert!(switch.appctl("dpif/show-drops").contains("p2: forward table_miss 1"));
    switch.vsctl("clear Mirror m snaplen");
    switch.inject("p1", &frame(None));
    assert_eq!(switch.sent("p4").last(), Some(&frame(None)));
    switch.appctl("time/warp 5000");
    assert_eq!(switch.get("Mirror m statistics"), "{tx_bytes=500, tx_packets=5}");
    switch.vsctl("clear Bridge br0 mirrors");
    switch.inject("p1", &frame(None));
    assert_eq!(counts(&switch, &["p4"]), [5]);
}

#[test]
fn normal_leaves_the_output_port_to_the_mirror() {
    let switch = Switch::dummy(4);
    switch.ofctl("add-flow br0 actions=normal");
    switch.vsctl("set Port p1 tag=10 -- set Port p2 tag=10");
    add_mirror(&switch, "br0", "m", "select_dst_port=@p2 select_vlan=10 output_port=@p4");
    switch.inject("p1", &frame(None));
    switch.inject("p3", &frame(Some(11)));
    switch.inject("p4", &frame(Some(10)));
    assert_eq!(counts(&switch, &["p1", "p2", "p3"]), [0, 1, 1]);
    assert_eq!(switch.sent("p4"), [frame(Some(10))]);
    assert!(switch.appctl("dpif/show-drops").contains("p4: forward mirror_port 1"));

    // The mirror follows a port to its new number.
    switch.vsctl("set Interface p2 ofport_request=20");
    switch.inject("p1", &frame(None));
    assert_eq!(counts(&switch, &["p2", "p4"]), [2, 2]);
}

#[test]
fn a_mirror_floods_its_vlan_with_all_but_link_protocols() {
    let switch = Switch::dummy(4);
    switch.vsctl("set Port p1 trunks=5 -- set Port p2 tag=12 -- set Port p4 tag=13");
    add_mirror(&switch, "br0", "m", "select_src_port=@p1 output_vlan=12");
    switch.inject("p1", &frame(Some(5)));
    switch.inject("p1", &[&[1, 0x80, 0xc2, 0, 0, 0], &frame(Some(5))[6..]].concat());
    assert_eq!([switch.sent("p2"), switch.sent("p3")], [[frame(None)], [frame(Some(12))]]);
    assert_eq!(counts(&switch, &["p1", "p4"]), [0, 0]);
}

#[test]
fn mirrors_work_across_patch_ports() {
    let switch = Switch::dummy(4);
    let mut line = "add-br br1 -- set Bridge br1 datapath_type=dummy fail_mode=secure".to_owned();
    for (bridge, own, peer) in [("br0", "a", "b"), ("br1", "b", "a")] {
        line += &format!(
            " -- add-port {bridge} {own} -- set Interface {own} type=patch options:peer={peer}"
        );
    }
    for port in ["q1", "q2"] {
        let capture = switch.path(&format!("{port}.pcap"));
        line += &format!(" -- add-port br1 {port} -- set Interface {port} type=dummy");
        line += &format!(" options:tx_pcap={}", capture.display());
    }
    switch.vsctl(&line);
    switch.ofctl("add-flow br0 actions=p2");
    switch.ofctl("add-flow br1 actions=debug_recirc,q1");
    add_mirror(&switch, "br0", "near", "select_all=true output_port=@a snaplen=50");
    add_mirror(&switch, "br1", "far", "select_src_port=@b output_port=@q2");
    switch.inject("p1", &frame(None));
    assert_eq!(switch.sent("p2"), [frame(None)]);
    assert_eq!([switch.sent("q1"), switch.sent("q2")], [[&frame(None)[..50]]; 2]);

    // Work on a copy behind the patch port is not taken for a drop.
    switch.vsctl("clear Bridge br0 mirrors");
    switch.ofctl("add-flow br0 actions=a");
    switch.ofctl("add-flow br1 ip,actions=ct(commit),q1");
    switch.ofctl("--strict del-flows br1 priority=32768");
    switch.inject("p1", &frame(None));
    assert_eq!(counts(&switch, &["q1", "q2"]), [2, 2]);
    assert_eq!(switch.appctl("dpif/show-drops"), "");

    add_mirror(&switch, "br0", "stray", "select_src_port=@q1");
    let status = switch.get("Bridge br0 status");
    assert!(status.contains("port q1 is on another bridge"), "{status}");
    assert!(status.contains(r#""mirrors:stray:output"="invalid"#), "{status}");
}

#[test]
fn a_bond_is_one_port() {
    let switch = Switch::dummy(2);
    let mut line = "add-bond br0 bond b1 b2".to_owned();
    for member in ["b1", "b2"] {
        let capture = switch.path(&format!("{member}.pcap"));
        line +=
            &format!(" -- set Interface {member} type=dummy options:tx_pcap={}", capture.display());
    }
    switch.vsctl(&line);
    add_mirror(&switch, "br0", "m", "select_src_port=@bond output_port=@p2");
    ["b1", "b2", "p1"].iter().for_each(|port| switch.inject(port, &frame(None)));
    assert_eq!(counts(&switch, &["p2"]), [2]);
    add_mirror(&switch, "br0", "to_port", "select_src_port=@p1 output_port=@bond snaplen=60");
    switch.inject("p1", &frame(None));
    assert_eq!([switch.sent("b1"), switch.sent("b2")].concat(), [&frame(None)[..60]]);
}

#[test]
fn a_reply_that_rules_make_from_a_request_is_copied_too() {
    let switch = Switch::dummy(2);
    add_mirror(&switch, "br0", "m", "select_all=true output_port=@p2");
    for (actions, copies) in [
        ("mod_nw_src:10.0.0.2,mod_nw_dst:10.0.0.1", 2),
        ("move:eth_src->eth_dst,debug_recirc", 2),
        ("load:1->reg0,set_tunnel:5", 1),
        ("mod_vlan_vid:5", 1),
    ] {
        let before = switch.sent("p2").len();
        switch.ofctl(&format!("add-flow br0 ip,actions={actions},in_port"));
        switch.inject("p1", &frame(None));
        let expected = [frame(None), switch.sent("p1").pop().unwrap()];
        assert_eq!(switch.sent("p2")[before..], expected[..copies], "{actions}");
    }
}

#[test]
fn a_filter_chooses_among_the_packets_of_one_rule() {
    let switch = Switch::dummy(3);
    switch.ofctl("add-flow br0 actions=2");
    add_mirror(&switch, "br0", "m", "select_all=true output_port=@p3");
    let copies = |filter: &str| {
        switch.vsctl(&format!("set Mirror m 'filter=\"{filter}\"'"));
        [
            "udp,udp_dst=53",
            "udp,udp_dst=54",
            "tcp,tcp_dst=53",
            "udp6,udp_dst=53,ipv6_src=fd00::1",
            "udp,udp_dst=53",
        ]
        .map(|packet| {
            let before = switch.sent("p3").len();
            let frame = switch.ofctl(&format!("compose-packet --bare {packet}"));
            switch.appctl(&format!("netdev-dummy/receive p1 {frame}"));
            switch.sent("p3").len() - before
        })
    };
    assert_eq!(copies("udp,tp_dst=53"), [1, 0, 0, 0, 1]);
    assert_eq!(copies("ipv6,ipv6_src=fd00::/8"), [0, 0, 0, 1, 0]);
    assert_eq!(copies(""), [1; 5]);
    for (bad, why) in
        [("tp_dst=53", "prerequisites"), ("in_port=1", "select_src_port"), ("dns", "unknown")]
    {
        assert_eq!(copies(bad), [0; 5]);
        switch.await_part("Bridge br0 status", why);
    }
    assert_eq!(switch.sent("p2").len(), 30);
}
