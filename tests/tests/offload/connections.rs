//! Established connections, with all their passes as one flow.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use system_tests::wait_for_text;

use super::*;

/// Host 1 may open connections, from behind another address.
fn firewall() -> Option<Pair> {
    let pair = Pair::new("")?;
    pair.hosts[1].run("ip neigh replace 198.18.0.9 lladdr 02:00:00:00:00:01 dev eth0");
    for rule in [
        "priority=9,ip,actions=ct(zone=1,nat,table=1)",
        "table=1,ip,in_port=1,ct_state=+new,tcp,actions=ct(commit,zone=1,nat(src=198.18.0.9)),2",
        "table=1,ip,in_port=1,ct_state=+new,udp,actions=ct(commit,zone=1),2",
        "table=1,ip,in_port=1,ct_state=+est,actions=2",
        "table=1,ip,in_port=2,ct_state=+est,actions=1",
    ] {
        pair.switch.ofctl(&format!("add-flow br0 {rule}"));
    }
    Some(pair)
}

#[test]
fn a_reset_closes_a_translated_connection_that_the_kernel_has_carried() {
    let Some(Pair { switch, hosts, .. }) = &firewall() else { return };
    let listener = hosts[1].enter(|| TcpListener::bind((hosts[1].ipv4(), PORT))).unwrap();
    let mut client = hosts[0].enter(|| TcpStream::connect((hosts[1].ipv4(), PORT))).unwrap();
    let (mut server, caller) = listener.accept().unwrap();
    assert_eq!(caller.ip().to_string(), "198.18.0.9");
    let mut block = vec![0; 50_000];
    let mut send_block = || {
        client.write_all(&block).unwrap();
        server.read_exact(&mut block).unwrap();
    };
    wait_for("the kernel to take the connection", || {
        let seen = seen_by_threads(switch);
        (0..400).for_each(|_| send_block());
        seen_by_threads(switch) == seen
    });
    // Closing a socket with unread data resets its connection.
    client.write_all(b"x").unwrap();
    server.peek(&mut [0]).unwrap();
    drop(server);
    assert!(client.read(&mut [0]).is_err());
    let listed = || switch.appctl("dpctl/dump-conntrack");
    wait_for_text("the connection to close", listed, |it| it.contains("state=CLOSING"));
    assert_eq!(offloaded(switch), "");
}

#[test]
fn a_flush_ends_an_offloaded_connection_at_once() {
    let Some(pair) = firewall() else { return };
    let stream = pair.stream();
    for flush in ["dpctl/flush-conntrack", "dpctl/flush-conntrack zone=1"] {
        stream.await_offload(&[&pair.switch]);
        pair.switch.appctl(flush);
        assert!(!stream.carries(1, SILENCE), "{flush}");
    }
}

#[test]
fn offloaded_packets_keep_a_connection_alive_and_no_longer() {
    let Some(pair) = firewall() else { return };
    let (switch, stream) = (&pair.switch, pair.stream());
    switch.vsctl("set Open_vSwitch . other_config:max-idle=1000000");
    switch.appctl("time/stop");
    stream.await_offload(&[switch]);
    let seen = seen_by_threads(switch);
    for _ in 0..20 {
        switch.appctl("revalidator/wait");
        switch.appctl("time/warp 20000");
        assert!(stream.carries(1, PATIENCE));
    }
    assert_eq!(seen_by_threads(switch), seen);
    assert!(number_after("timeout=", &switch.appctl("dpctl/dump-conntrack -s")) >= 120);
    switch.appctl("time/warp 122000");
    switch.appctl("revalidator/wait");
    assert!(!stream.carries(1, SILENCE));
}

#[test]
fn a_new_mark_applies_to_the_next_packet_of_the_other_direction() {
    let Some(pair) = firewall() else { return };
    let (switch, stream) = (&pair.switch, pair.stream());
    switch.ofctl("add-flow br0 table=1,priority=40000,in_port=2,ct_mark=1,actions=drop");
    stream.await_offload(&[switch]);
    switch.ofctl("add-flow br0 table=1,priority=40000,ip,in_port=1,actions=ct(commit,zone=1,exec(set_field:1->ct_mark)),2");
    assert!(stream.carries(1, PATIENCE) && stream.carries(0, PATIENCE));
    assert!(!stream.carries(1, SILENCE));
}
