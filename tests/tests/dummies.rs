//! What dummy ports do besides forwarding.

use std::fs;

use flow::text::{Names, parse_key};
use system_tests::{Switch, wait_for};

use crate::controller::frame;

fn arp(terms: &str) -> Vec<u8> {
    packet::compose(&parse_key(&format!("arp,{terms}"), Names::NONE).unwrap(), None)
}

#[test]
fn a_dummy_answers_arp_requests_for_its_addresses() {
    let switch = Switch::dummy(2);
    let (asker, own) = ("02:00:00:00:00:01", switch.get("Interface p2 mac_in_use"));
    switch.ofctl("add-flow br0 actions=flood");
    switch.appctl("netdev-dummy/ip4addr p2 10.0.0.2/24");
    switch.appctl("netdev-dummy/ip4addr p2 10.0.0.3/24");
    for (op, target) in [(1, "10.0.0.9"), (2, "10.0.0.2"), (1, "10.0.0.3")] {
        let terms = format!("dl_src={asker},arp_op={op},arp_spa=10.0.0.1,arp_tpa={target}");
        switch.inject("p1", &arp(&terms));
    }
    wait_for("the reply", || !switch.sent("p1").is_empty());
    let reply = format!(
        "dl_src={own},dl_dst={asker},arp_op=2,arp_sha={own},arp_spa=10.0.0.3,\
         arp_tha={asker},arp_tpa=10.0.0.1"
    );
    assert_eq!(switch.sent("p1"), [arp(&reply)]);
}

#[test]
fn an_ipv6_fragment_that_is_described_by_a_flow_is_one() {
    let switch = Switch::dummy(2);
    switch.ofctl("add-flow br0 ipv6,ip_frag=later,actions=2");
    let ipv6 = "ipv6(src=::1,dst=::2,label=0,proto=17,tclass=0,hlimit=9,frag=later)";
    let ethernet = "eth(src=02:00:00:00:00:01,dst=02:00:00:00:00:02),eth_type(0x86dd)";
    switch.appctl(&format!("netdev-dummy/receive p1 in_port(1),{ethernet},{ipv6}"));
    assert_eq!(switch.sent("p2").len(), 1);
}

#[test]
fn a_deleted_capture_is_made_again() {
    let switch = Switch::dummy(2);
    let path = switch.path("p2.pcap");
    switch.ofctl("add-flow br0 actions=2");
    for _ in 0..2 {
        switch.inject("p1", &frame());
        assert_eq!(switch.sent("p2"), [frame()]);
        fs::remove_file(&path).unwrap();
    }
    switch.vsctl("br-set-external-id br0 any change");
    assert!(switch.sent("p2").is_empty());
}
