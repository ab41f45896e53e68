//! Rate limits, MTUs, buffer pools and DPDK settings, through the real programs.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use system_tests::{Namespace, Run, Switch, wait_for, wait_for_text};

/// Makes a port that sends frames of 1,250 bytes, or 10 kbit, as fast as the switch takes them.
fn add_flood(switch: &Switch, name: &str, settings: &str) {
    switch.ofctl("add-flow br0 in_port=p1,actions=p2");
    if switch.sent("p2").is_empty() {
        switch.appctl(
            "netdev-dummy/receive p1 eth_type(0x0800),ipv4(proto=17),udp(src=1,dst=2) --len 1250",
        );
    }
    let devargs = format!("net_pcap0,rx_pcap={},infinite_rx=1", switch.path("p2.pcap").display());
    switch.vsctl(&format!("add-port br0 {name} -- set Interface {name} type=dpdk 'options:dpdk-devargs=\"{devargs}\"' {settings}"));
}

/// One at a time: each keeps a poll-mode thread busy, and all are pinned to the same core.
fn flooded() -> (MutexGuard<'static, ()>, Switch) {
    static TURN: Mutex<()> = Mutex::new(());
    let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let switch = Switch::dummy(2);
    switch.vsctl("add-port br0 out -- set Interface out type=dpdk options:dpdk-devargs=net_null0");
    add_flood(&switch, "in", "");
    switch.ofctl("add-flow br0 in_port=in,actions=out");
    (turn, switch)
}

/// Waits for a second in which `count` grows by `rate`, give or take a tenth. The switch owes
/// nothing for the time that it was kept from running.
#[track_caller]
fn await_rate(switch: &Switch, rate: f64, count: impl Fn() -> u64) {
    wait_for(&format!("{rate} frames a second"), || {
        let (start, starved) = (Instant::now(), switch.starvation());
        let before = count();
        thread::sleep(Duration::from_secs(1));
        let grown = (count() - before) as f64;
        let longest = start.elapsed().as_secs_f64();
        let shortest = (1.0 - (switch.starvation() - starved).as_secs_f64()).max(0.1);
        println!("{grown} frames in {shortest:.3} to {longest:.3} s");
        (0.9 * shortest..1.1 * longest).contains(&(grown / rate))
    });
}

#[test]
fn policers_hold_a_flood_to_their_rates() {
    let (_turn, switch) = flooded();
    let sent = || switch.port_counters("out")[2];
    switch.vsctl("set Interface in ingress_policing_rate=20000 ingress_policing_burst=2000");
    await_rate(&switch, 2000.0, sent);
    switch.vsctl("set Interface in ingress_policing_kpkts_rate=1 ingress_policing_kpkts_burst=1");
    await_rate(&switch, 1000.0, sent);
    switch.vsctl("set Interface in ingress_policing_burst=0 ingress_policing_kpkts_rate=0");
    assert_eq!(
        switch.get("Interface in status:ingress_policing"),
        "20000 kbit/s, burst 16000 kbit"
    );
    assert_eq!(
        switch.get("Interface in status:ingress_policing_kpkts_burst"),
        "no effect: there is no rate"
    );

    switch.vsctl("set Port out qos=@q -- --id=@q create QoS type=egress-policer other_config:cir=618000 other_config:cbs=61800");
    await_rate(&switch, 500.0, sent);
    switch.vsctl("set QoS out type=trtcm-policer other_config:eir=618000 other_config:ebs=61800");
    await_rate(&switch, 1000.0, sent);
    assert_ne!(switch.appctl("coverage/read-counter drop_policer"), "0\n");
}

#[test]
fn hfsc_limits_the_port_and_shares_it_by_minimum_rates() {
    let (_turn, switch) = flooded();
    switch.vsctl(
        "set Port out qos=@q -- --id=@q create QoS type=linux-hfsc other_config:max-rate=10000000 queues:1=@a queues:2=@b \
         -- --id=@a create Queue other_config:min-rate=3000000 other_config:priority=1 \
         -- --id=@b create Queue other_config:min-rate=1000000",
    );
    switch.ofctl("add-flow br0 in_port=in,actions=enqueue:out:1,enqueue:out:2");
    await_rate(&switch, 750.0, || sent_by(&switch, 1));
    await_rate(&switch, 250.0, || sent_by(&switch, 2));
    assert!(switch.appctl("qos/show out").starts_with("QoS: out linux-hfsc\nmax-rate: 10000000\n"));
    let notes = switch.get("Port out status");
    assert!(notes.contains("qos:queues:1:other_config:priority"), "{notes}");
}

fn sent_by(switch: &Switch, queue: u8) -> u64 {
    let text = switch.ofctl(&format!("queue-stats br0 out {queue}"));
    text.split("pkts=").nth(1).unwrap().split(',').next().unwrap().parse().unwrap()
}

#[test]
fn queues_share_a_shaped_port_by_their_rates() {
    let (_turn, switch) = flooded();
    switch.vsctl(
        "set Port out qos=@q -- --id=@q create QoS type=linux-htb other_config:max-rate=10000000 queues:1=@a queues:2=@b \
         -- --id=@a create Queue other_config:min-rate=7000000 other_config:priority=1 \
         -- --id=@b create Queue other_config:max-rate=99000000 other_config:burst=lots",
    );
    await_rate(&switch, 1000.0, || switch.port_counters("out")[2]);
    switch.ofctl("add-flow br0 in_port=in,actions=set_queue:1,out,pop_queue,enqueue:out:2");
    await_rate(&switch, 700.0, || sent_by(&switch, 1));
    await_rate(&switch, 300.0, || sent_by(&switch, 2));

    let shown = switch.appctl("qos/show out");
    assert!(shown.starts_with("QoS: out linux-htb\nmax-rate: 10000000\n\nDefault:\n"), "{shown}");
    assert!(
        shown.contains(
            "Queue 2:\n  burst: 100000\n  min-rate: 0\n  max-rate: 10000000\n  tx_packets: "
        ),
        "{shown}"
    );
    let notes = switch.get("Port out status");
    assert!(
        notes.contains("above a max-rate; 10000000 is in force")
            && notes.contains("'lots' is not a number"),
        "{notes}"
    );

    // What waits goes out even though nothing more arrives. At this rate that takes minutes.
    switch.vsctl("set QoS out other_config:max-rate=20000");
    switch.vsctl("del-port in");
    let sent = switch.port_counters("out")[2];
    wait_for("the queues to drain", || switch.port_counters("out")[2] > sent);
    switch.vsctl("set QoS out other_config:max-rate=10000000");
    switch.await_idleness();
    switch.vsctl("set QoS out type=linux-sfq");
    assert!(switch.get("Port out status:\"qos:type\"").ends_with("no limit is in force"));
    assert_eq!(switch.appctl("qos/show out"), "QoS not configured on out\n");
}

#[test]
fn a_queue_marks_its_packets() {
    let switch = Switch::dummy(2);
    switch.vsctl("set Port p2 qos=@q -- --id=@q create QoS type=linux-noop queues:3=@a -- --id=@a create Queue dscp=46");
    switch.ofctl("add-flow br0 in_port=p1,actions=enqueue:p2:3");
    switch.appctl("netdev-dummy/receive p1 eth_type(0x0800),ipv4(proto=17,tos=1),udp(src=1,dst=2)");
    assert_eq!(switch.sent("p2")[0][15], 46 << 2 | 1);
}

#[test]
fn a_stuck_port_holds_no_buffers_and_pools_go_with_their_ports() {
    let (_turn, switch) = flooded();
    let pools = |port: &str| switch.appctl(&format!("netdev-dpdk/get-mempool-info {port}"));
    assert!(pools("in").starts_with("(shared): buffer_size=2048 users=5 "), "{}", pools("in"));
    switch
        .vsctl("set Open_vSwitch . other_config:per-port-memory=true other_config:dpdk-init=true");
    assert!(pools("in").starts_with("in: buffer_size=2048 users=1 limit=512 "), "{}", pools("in"));
    assert!(
        switch.log().contains("other_config:dpdk-init has no effect: the switch needs no DPDK")
    );

    switch
        .vsctl("set Port out qos=@q -- --id=@q create QoS type=linux-htb other_config:max-rate=1");
    switch.vsctl("add-port br0 other -- set Interface other type=null");
    switch.ofctl("add-flow br0 in_port=in,actions=out,other");
    wait_for("the other port to get its share", || switch.port_counters("other")[2] > 10_000);
    assert_eq!(switch.appctl("coverage/read-counter drop_no_buffer"), "0\n");
    switch.vsctl("del-port in");
    wait_for_text("the pool to go", || pools(""), |it| !it.contains("in: "));
}

#[test]
fn every_port_type_takes_jumbo_frames_and_names_what_is_too_long() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let kinds = ["type=system", "type=afxdp", "type=tap options:n_rxq=2", "type=internal"];
    let hosts: Vec<_> =
        (1..).zip(kinds).map(|(n, kind)| crate::hosts::attach(&lab, &switch, n, kind)).collect();
    for (number, host) in (1..).zip(&hosts) {
        switch.vsctl(&format!("set Interface p{number} mtu_request=9728"));
        host.run("ip link set eth0 mtu 9728");
    }
    for (number, host) in (1..).zip(&hosts).skip(1) {
        let ping = format!("ping -c 1 -M do -s 9700 {}", host.ipv4());
        hosts[0].run(&format!("{ping} -w 10"));
        // The switch is not told of a route's MTU, so the hosts still agree on long segments.
        switch.vsctl(&format!("set Interface p{number} mtu_request=1500"));
        host.run(&format!("ip route add {} dev eth0 advmss 9000", hosts[0].ipv4()));
        hosts[0].transfer(host, host.ipv4(), 1 << 20);
        assert!(!hosts[0].succeeds(&format!("{ping} -W 0.2")));
        wait_for("the log to tell", || {
            switch.log().contains(&format!(
                "p{number}: dropped a packet of 9728 bytes, over the MTU of 1500"
            ))
        });
    }
    wait_for("the status to tell", || {
        switch.get("Interface p4 status").contains("last_too_long=\"a packet of 9728 bytes")
    });
}

#[test]
fn dpdk_devices_become_kernel_ones() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    switch.vsctl("set Open_vSwitch . other_config:per-port-memory=true");
    for (name, devargs) in [
        ("a", "net_af_packet0,iface=v1"),
        ("b", "net_af_xdp0,iface=v2,queue_count=1"),
        ("c", "net_tap0,iface=v3"),
    ] {
        let settings =
            format!("type=dpdk 'options:dpdk-devargs=\"{devargs}\"' options:rx-flow-ctrl=true");
        switch
            .command(&format!("vsctl add-port br0 {name} -- set Interface {name} {settings}"))
            .outcome();
    }
    assert!(switch.get("Interface a error").contains("v1: No such device"));
    let hosts = [lab.add_host("v1", 1), lab.add_host("v2", 2), lab.move_to_host("v3", 3)];
    wait_for("the hosts to meet", || hosts[0].reaches(&hosts[1]) && hosts[0].reaches(&hosts[2]));
    let status = switch.get("Interface b status");
    for fact in [
        "served_by=afxdp",
        "queue_count\"=\"no effect",
        "flow-ctrl\"=\"invalid: the device refuses it (Operation not supported)",
    ] {
        assert!(status.contains(fact), "{status}");
    }
    assert!(
        switch
            .appctl("netdev-dpdk/get-mempool-info")
            .contains("v2: buffer_size=2048 users=1 limit=7168 ")
    );
    switch.vsctl("del-port b");
    wait_for("the pool to go", || !switch.appctl("netdev-dpdk/get-mempool-info").contains("v2: "));
}

#[test]
fn a_truncated_packet_keeps_its_queue() {
    let switch = Switch::dummy(2);
    switch.vsctl("set Port p2 qos=@q -- --id=@q create QoS type=linux-htb queues:3=@a -- --id=@a create Queue dscp=46");
    switch.ofctl("add-flow br0 in_port=p1,actions=set_queue:3,output(port=2,max_len=40)");
    switch.appctl("netdev-dummy/receive p1 eth_type(0x0800),ipv4(proto=17),udp(src=1,dst=2)");
    let [frame] = &switch.sent("p2")[..] else { panic!("not one frame") };
    assert_eq!((frame.len(), frame[15]), (40, 46 << 2));
    assert!(switch.ofctl("queue-stats br0 p2 3").contains("bytes=40, pkts=1,"));
}

#[test]
fn patch_and_tunnel_ports_say_that_they_have_no_limits() {
    let switch = Switch::dummy(0);
    for (name, kind) in [("a", "patch options:peer=b"), ("t", "gre options:remote_ip=192.0.2.1")] {
        switch.vsctl(&format!(
            "add-port br0 {name} qos=@q -- set Interface {name} type={kind} ingress_policing_rate=10 \
             -- --id=@q create QoS type=linux-htb"
        ));
        let status = switch.get(&format!("Interface {name} status"));
        assert_eq!(status.matches("no effect: patch and tunnel ports").count(), 2, "{status}");
        assert!(!status.contains("kbit/s"), "{status}");
    }
}

#[test]
fn a_burst_that_is_too_small_for_tcp_gets_a_warning() {
    let switch = Switch::dummy(1);
    switch.vsctl("set Interface p1 ingress_policing_rate=10000 ingress_policing_burst=8000");
    switch.vsctl(
        "set Port p1 qos=@q -- --id=@q create QoS type=egress-policer other_config:cir=1000000",
    );
    switch.ofctl("-O OpenFlow13 add-meter br0 meter=1,kbps,band=type=drop,rate=5000");
    assert!(!switch.log().contains("so small a burst"));

    switch
        .vsctl("set Interface p1 ingress_policing_burst=1000 -- set QoS p1 other_config:cbs=2048");
    switch.await_part("Interface p1 status:ingress_policing_burst", "use 8000 or more");
    switch.await_part("Port p1 status", "use 800000 or more");
    switch.ofctl(
        "-O OpenFlow13 mod-meter br0 meter=1,kbps,burst,band=type=drop,rate=5000,burst_size=50",
    );
    assert!(switch.log().contains("br0: meter 1: with so small a burst"));
}
