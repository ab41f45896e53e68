//! Rules, counters and the features that keep a flow with the threads.

use system_tests::{Background, Run};

use super::*;

#[test]
fn rule_and_port_counters_are_exact() {
    for settings in ["", "type=afxdp"] {
        let Some(pair) = Pair::new(settings) else { return };
        let (switch, stream) = (&pair.switch, pair.stream());
        // A veth takes frames from XDP only if its peer polls.
        pair.hosts.iter().for_each(|host| _ = host.run("ethtool -K eth0 gro on"));
        switch.ofctl("add-flow br0 priority=9,udp,in_port=1,actions=dec_ttl,normal");
        stream.await_offload(&[switch]);
        let read = || {
            let rule = switch.ofctl("dump-flows br0 udp,in_port=1");
            let counts = ["n_packets=", "n_bytes="].map(|label| number_after(label, &rule));
            [&counts[..], &switch.port_counters("p1"), &switch.port_counters("p2")].concat()
        };
        let (before, seen) = (read(), seen_by_threads(switch));
        stream.exchange(500);
        let growth =
            Vec::from_iter(read().iter().zip(before).map(|(after, before)| after - before));
        assert_eq!(growth, [500, 500 * 142].repeat(5), "{settings}");
        assert_eq!(seen_by_threads(switch), seen, "{settings}");
        assert!(offloaded(switch).contains("set(ipv4(ttl=63))"), "{}", offloaded(switch));
    }
}

#[test]
fn no_packet_meets_the_old_rules_after_a_barrier() {
    let Some(pair) = Pair::new("") else { return };
    let (switch, stream) = (&pair.switch, pair.stream());
    for command in [
        "add-flow br0 udp,actions=drop",
        "mod-port br0 p2 no-forward",
        "--bundle add-flow br0 in_port=1,actions=drop",
    ] {
        stream.await_offload(&[switch]);
        switch.ofctl(command);
        assert!(!stream.carries(0, SILENCE), "{command}");
        for undo in
            ["mod-port br0 p2 forward", "del-flows br0", "add-flow br0 priority=0,actions=normal"]
        {
            switch.ofctl(undo);
        }
    }
}

#[test]
fn unrelated_changes_leave_a_flow_in_the_kernel() {
    let Some(pair) = Pair::new("") else { return };
    let (switch, stream) = (&pair.switch, pair.stream());
    stream.await_offload(&[switch]);
    let seen = seen_by_threads(switch);
    for n in 0..20 {
        switch.ofctl(&format!("add-flow br0 in_port=9,tcp,tp_dst={n},actions=drop"));
        stream.exchange(5);
    }
    assert_eq!(seen_by_threads(switch), seen);
}

#[test]
fn offloaded_traffic_keeps_rules_and_addresses_alive() {
    let Some(pair) = Pair::new("") else { return };
    let (switch, stream) = (&pair.switch, pair.stream());
    switch.vsctl("set Bridge br0 other_config:mac-aging-time=15");
    switch.ofctl("add-flow br0 idle_timeout=8,udp,actions=normal");
    switch.appctl("time/stop");
    stream.await_offload(&[switch]);
    let seen = seen_by_threads(switch);
    for _ in 0..10 {
        stream.exchange(1);
        switch.appctl("revalidator/wait");
        switch.appctl("time/warp 4000");
    }
    assert_eq!(seen_by_threads(switch), seen);
    assert!(switch.ofctl("dump-flows br0").contains("idle_timeout"));
    assert_eq!(switch.appctl("fdb/show br0").matches("02:00:00:00:00:0").count(), 2);
    switch.appctl("time/warp 20000");
    switch.appctl("revalidator/wait");
    assert!(!switch.ofctl("dump-flows br0").contains("idle_timeout"));
    assert_eq!(offloaded(switch), "");
}

#[test]
fn what_the_kernel_cannot_do_stays_with_the_threads() {
    let Some(pair) = Pair::new("") else { return };
    let (switch, stream) = (&pair.switch, pair.stream());
    let _third = attach(&pair.lab, switch, 3, "type=system");
    switch.ofctl("-O OpenFlow13 add-meter br0 meter=1,pktps,band=type=drop,rate=1000000");
    switch.ofctl("add-flow br0 table=1,actions=normal");
    for [set, unset] in [
        [
            "ofctl add-flow br0 udp,actions=check_pkt_larger(1000)->NXM_NX_REG0[0],resubmit(,1)",
            "ofctl del-flows br0 udp",
        ],
        [
            "vsctl set Interface p1 ingress_policing_rate=1000000",
            "vsctl set Interface p1 ingress_policing_rate=0",
        ],
        [
            "vsctl set Port p2 qos=@q -- --id=@q create QoS type=linux-htb",
            "vsctl clear Port p2 qos",
        ],
        ["ofctl -O OpenFlow13 add-flow br0 udp,actions=meter:1,normal", "ofctl del-flows br0 udp"],
        [
            "vsctl set Bridge br0 mirrors=@m -- --id=@p get Port p3 -- --id=@m create Mirror select_all=true output_port=@p",
            "vsctl clear Bridge br0 mirrors",
        ],
        [
            "vsctl set Open_vSwitch . other_config:kernel-offload=false",
            "vsctl remove Open_vSwitch . other_config kernel-offload",
        ],
    ] {
        stream.await_offload(&[switch]);
        switch.command(set).succeed();
        stream.assert_with_the_threads(switch, set);
        switch.command(unset).succeed();
    }
    stream.await_offload(&[switch]);
    let capture = Background::start(&mut switch.command("appctl capture p1"));
    wait_for("the capture to begin", || offloaded(switch).is_empty());
    stream.assert_with_the_threads(switch, "a capture");
    drop(capture);
    stream.await_offload(&[switch]);
}

#[test]
fn a_flood_is_dropped_in_the_kernel_and_still_explained() {
    let Some(pair) = Pair::new("") else { return };
    let (switch, stream) = (&pair.switch, pair.stream());
    switch.ofctl("add-flow br0 udp,actions=drop");
    let mut sent = 0;
    wait_for("the kernel to drop some", || {
        (0..200).for_each(|_| _ = stream.0[0].send(b"x").unwrap());
        sent += 200;
        offloaded(switch).lines().any(|it| it.ends_with("drop") && number_after("packets:", it) > 0)
    });
    wait_for("every drop to be counted", || {
        number_after("n_packets=", &switch.ofctl("dump-flows br0 udp")) == sent
    });
    let shown = switch.appctl("drops/show");
    assert!(shown.replace(',', "").contains(&sent.to_string()), "{sent} in {shown}");
}

#[test]
fn a_full_table_evicts_and_carries_on() {
    let Some(pair) = Pair::new("") else { return };
    let switch = &pair.switch;
    switch.vsctl("set Open_vSwitch . other_config:flow-limit=6");
    let streams = Vec::from_iter((PORT..PORT + 12).map(|port| {
        switch.ofctl(&format!("add-flow br0 udp,tp_dst={port},actions=normal"));
        Stream::between(&pair.hosts, port)
    }));
    for stream in &streams {
        stream.await_offload(&[switch]);
        assert!(offloaded(switch).matches("recirc_id").count() <= 6);
    }
}

#[test]
fn the_longest_frames_reach_the_threads() {
    let Some(pair) = Pair::new("") else { return };
    let (switch, [from, to]) = (&pair.switch, &pair.hosts);
    switch.vsctl("set Open_vSwitch . other_config:kernel-offload=false");
    for (host, port) in [(from, "p1"), (to, "p2")] {
        host.run("ip link set eth0 mtu 65535");
        switch.vsctl(&format!("set Interface {port} mtu_request=65535"));
    }
    from.run(&format!("ping -c 1 -W 60 -M do -s 65000 {}", to.ipv4()));
}

#[test]
fn big_tcp_and_udp_segmentation_pass_with_offload_and_without() {
    use nix::sys::socket::{setsockopt, sockopt};
    for setting in ["true", "false"] {
        let Some(pair) = Pair::new("") else { return };
        let (switch, stream, [from, to]) = (&pair.switch, pair.stream(), &pair.hosts);
        switch.vsctl(&format!("set Open_vSwitch . other_config:kernel-offload={setting}"));
        stream.exchange(1);
        setsockopt(&stream.0[0], sockopt::UdpGsoSegment, &1000).unwrap();
        stream.0[0].send(&[7; 5000]).unwrap();
        assert!((0..5).all(|_| stream.receive(1) == Some(1000)));

        for host in [from, to] {
            host.run("sysctl -qw net.ipv6.conf.eth0.disable_ipv6=0");
            host.run(&format!("ip address add {}/64 dev eth0 nodad", host.ipv6()));
        }
        from.run("ip link set eth0 gso_max_size 196608");
        from.transfer(to, to.ipv6(), 30 << 20);
        // TCP would get through in spite of damaged segments, by sending smaller frames again.
        let counters = to.run("cat /proc/thread-self/net/snmp6");
        let errors = counters.lines().find_map(|line| line.strip_prefix("Ip6InHdrErrors"));
        assert_eq!(errors.map(str::trim), Some("0"), "{setting}");
        if setting == "true" {
            wait_for("the kernel to forward BIG TCP", || {
                let before = seen_by_threads(switch);
                from.transfer(to, to.ipv6(), 30 << 20);
                seen_by_threads(switch) < before + 100
            });
        }
        assert!(!switch.appctl("dpif/show-drops").contains("too_long"), "{setting}");
    }
}
