//! Established connections take one pass into and out of tunnels.

use system_tests::Switch;

use super::{dummy_chassis, frame};

const PACKETS: usize = 40;

fn hits(switch: &Switch) -> usize {
    let stats = switch.appctl("dpif-netdev/pmd-stats-show");
    let counts = stats.lines().filter_map(|line| line.strip_prefix("  connection cache hits: "));
    counts.map(|count| count.parse::<usize>().unwrap()).sum()
}

fn inject_many(switch: &Switch, port: &str, frame: &[u8]) {
    let hex: String = frame.iter().map(|byte| format!("{byte:02x}")).collect();
    for _ in 0..4 {
        let frames = format!(" {hex}").repeat(PACKETS / 4);
        switch.appctl(&format!("netdev-dummy/receive {port}{frames}"));
    }
}

#[test]
fn a_connection_keeps_its_tunnel_and_its_network() {
    let switch = dummy_chassis("vxlan key=flow");
    switch.vsctl("set Open_vSwitch . other_config:connection-cache=true");
    switch.appctl("tnl/neigh/set under 192.0.2.2 02:00:00:00:00:02");
    switch.ofctl("add-flow under in_port=LOCAL,ip,actions=p2");
    for rule in [
        "in_port=1,ip,actions=ct(commit,zone=1,table=1)",
        "in_port=2,ip,tun_id=7,actions=ct(zone=1,table=1)",
        "in_port=2,ip,tun_id=8,actions=ct(zone=2,table=1)",
        "table=1,in_port=1,ip,actions=dec_ttl,set_tunnel:7,set_field:192.0.2.2->tun_dst,2",
        "table=1,in_port=2,ip,ct_state=+est,actions=dec_ttl,1",
    ] {
        switch.ofctl(&format!("add-flow br0 {rule}"));
    }
    let datagram = |from: u8, to: u8, ttl: u8| {
        frame(&format!("udp,nw_src=10.0.0.{from},nw_dst=10.0.0.{to},nw_ttl={ttl}"), b"data")
    };
    let reply = |network: u8| {
        let ends = "dl_dst=02:00:00:00:00:01,nw_src=192.0.2.2,nw_dst=192.0.2.1,nw_ttl=9";
        let payload = [&[8, 0, 0, 0, 0, 0, network, 0], &datagram(2, 1, 9)[..]].concat();
        frame(&format!("udp,{ends},udp_dst=4789"), &payload)
    };
    switch.inject("p1", &datagram(1, 2, 9));
    inject_many(&switch, "p2", &reply(7));
    let inbound = hits(&switch);
    inject_many(&switch, "p1", &datagram(1, 2, 9));
    assert!(inbound >= PACKETS / 2 && hits(&switch) >= inbound + PACKETS / 2);

    // The same headers from another network belong to no connection.
    inject_many(&switch, "p2", &reply(8));
    switch.appctl("revalidator/wait");
    assert_eq!(switch.sent("p1"), vec![datagram(2, 1, 8); PACKETS]);
    let outer = switch.sent("p2");
    assert_eq!(outer.len(), 1 + PACKETS);
    assert!(outer.iter().all(|it| it[48] == 7 && it[50..] == datagram(1, 2, 8)));
}
