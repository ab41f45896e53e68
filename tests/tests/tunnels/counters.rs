//! What rules and ports count of tunnelled packets.

use system_tests::{Switch, wait_for};

use super::{dummy_chassis, frame};

fn counts(switch: &Switch, bridge: &str, filter: &str) -> String {
    let sums = switch.ofctl(&format!("-O OpenFlow13 dump-aggregate {bridge} {filter}"));
    sums[sums.find("packet_count").unwrap()..sums.find(" flow_count").unwrap()].to_owned()
}

fn chassis(settings: &str) -> Switch {
    let switch = dummy_chassis(settings);
    switch.appctl("tnl/neigh/set under 192.0.2.2 02:00:00:00:00:02");
    switch.appctl("tnl/neigh/set under 192.0.2.3 02:00:00:00:00:03");
    switch.ofctl("add-flow under in_port=LOCAL,ip,cookie=1,actions=p2");
    switch
}

#[test]
fn a_layer_3_packet_counts_without_an_ethernet_header() {
    for (mode, after_recirculation) in [("legacy_l3", 142), ("ptap", 128)] {
        let switch = chassis(&format!("vxlan exts=gpe packet_type={mode}"));
        let send = "set_field:192.0.2.3->tun_dst,in_port";
        switch.ofctl(&format!("-O OpenFlow15 add-flow br0 in_port=2,cookie=1,actions={send},check_pkt_larger(9)->reg0[0],resubmit(,1)"));
        switch.ofctl("add-flow br0 table=1,cookie=2,actions=drop");
        let inner = frame("udp", &[0; 100]);
        let ends = "dl_dst=02:00:00:00:00:01,nw_src=192.0.2.2,nw_dst=192.0.2.1";
        switch.inject(
            "p2",
            &frame(
                &format!("udp,udp_dst=4789,{ends}"),
                &[&[0x0c, 0, 0, 1, 0, 0, 0, 0], &inner[14..]].concat(),
            ),
        );

        assert_eq!(counts(&switch, "br0", "cookie=1/-1"), "packet_count=1 byte_count=128");
        assert_eq!(
            counts(&switch, "br0", "cookie=2/-1"),
            format!("packet_count=1 byte_count={after_recirculation}")
        );
        assert!(switch.ofctl("dump-ports br0 2").contains("rx pkts=1, bytes=128,"));
        assert_eq!(switch.sent("p2")[0].len(), 178);
        assert_eq!(counts(&switch, "under", "cookie=1/-1"), "packet_count=1 byte_count=178");
    }
}

#[test]
fn the_underlay_counts_a_truncated_packet_at_its_new_length() {
    let switch = chassis("gre");
    switch.ofctl(
        "add-flow br0 in_port=1,actions=set_field:192.0.2.2->tun_dst,output(port=2,max_len=100)",
    );
    [200, 8].into_iter().for_each(|len| switch.inject("p1", &frame("udp", &vec![0; len])));
    assert_eq!(Vec::from_iter(switch.sent("p2").iter().map(Vec::len)), [138, 88]);
    assert_eq!(counts(&switch, "under", "cookie=1/-1"), "packet_count=2 byte_count=226");
}

#[test]
fn one_packet_reaches_thousands_of_native_tunnels() {
    let switch = dummy_chassis("vxlan");
    switch.appctl("time/stop");
    switch.ofctl(&format!(
        "add-flow br0 in_port=1,actions=set_field:192.0.2.2->tun_dst{}",
        ",2".repeat(5000)
    ));
    let copies = || switch.sent("p2").iter().filter(|frame| frame.ends_with(b"data")).count();
    switch.inject("p1", &frame("udp", b"data"));
    switch.appctl("tnl/neigh/set under 192.0.2.2 02:00:00:00:00:02");
    let is_done = || switch.ofctl("dump-ports under p2").contains("tx pkts=5001,");
    wait_for("the ARP request, and the copies that waited for the next hop", is_done);
    switch.inject("p1", &frame("udp", b"data"));
    assert_eq!(copies(), 10_000);
}
