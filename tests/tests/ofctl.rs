//! `ofctl` against the daemon, and beside the stock `ovs-ofctl`.

use std::fs;

use system_tests::{Run, Switch, await_socket, have, wait_for};

use crate::controller::frame;

const RULES: &str = "\
priority=9,cookie=5,idle_timeout=900,tcp,nw_dst=10.0.0.0/8,tp_dst=80 actions=mod_nw_tos:8,dec_ttl,p2
table=3,reg0=1/3,udp6,ipv6_src=1::/64 actions=load:1->reg1[4..7],move:reg0->reg2,resubmit(,4)
in_port=p1,dl_vlan=7,send_flow_rem actions=strip_vlan,mod_dl_src:02:00:00:00:00:01,controller:64
mpls,mpls_bos=1,tun_id=9 actions=dec_mpls_ttl,pop_mpls:0x800,set_queue:1,group:1,note:01
";
const GROUPS: &str = "\
group_id=1,type=select,bucket=weight:3,output:1,bucket=set_field:1->reg0,output:2
group_id=2,type=ff,bucket=watch_port:1,output:1
";

/// Leaves out what differs from run to run.
fn steady(output: &str) -> String {
    const CHANGING: [&str; 4] = ["(xid=", "duration", "idle_age", "hard_age"];
    // The stock client has no names for the actions that its switch lacks.
    let output = output.replace(" copy_ttl_out copy_ttl_in", "").replace(" push_pbb pop_pbb", "");
    let words = output.split_inclusive([' ', ',', '\n']);
    words.filter(|word| !CHANGING.iter().any(|start| word.starts_with(start))).collect()
}

#[test]
fn it_prints_what_the_stock_client_prints() {
    if !have(&["ovs-ofctl"]) {
        return;
    }
    let switch = Switch::dummy(2);
    switch.appctl("time/stop");
    fs::write(switch.path("rules"), RULES).unwrap();
    fs::write(switch.path("groups"), GROUPS).unwrap();
    let transcript = |program: &str, version: &str| {
        let commands = [
            "del-flows br0",
            "del-groups br0",
            "del-meters br0",
            "add-groups br0 groups",
            "add-flows br0 rules",
            "add-meter br0 meter=1,kbps,bands=type=drop,rate=9",
            "show br0",
            "dump-flows br0",
            "--names --rsort dump-flows br0",
            "dump-flows br0 cookie=5/-1",
            "dump-aggregate br0 out_port=2",
            "dump-groups br0",
            "dump-group-stats br0",
            "dump-group-features br0",
            "dump-meters br0",
            "meter-stats br0",
            "meter-features br0",
            "dump-tables br0",
            "dump-desc br0",
            "dump-ports br0 p1",
            "dump-ports-desc br0",
            "queue-stats br0",
            "queue-get-config br0",
            "get-frags br0",
            "add-flow br0 actions=group:9",
            "--bundle add-flow br0 actions=group:9",
            "add-flow br0 actions=nowhere",
            "--strict mod-flows br0 priority=9,tcp,nw_dst=10.0.0.0/8,tp_dst=80,actions=1",
            "del-flows br0 table=3",
            "--no-stats dump-flows br0",
            "mod-port br0 p9 up",
        ];
        commands.map(|command| {
            let outcome = switch.command(&format!("{program} -O {version} {command}")).outcome();
            let errors = outcome.stderr.lines().filter(|line| !line.contains("|INFO|"));
            let errors = errors.collect::<Vec<_>>().join("\n").replace("ovs-ofctl", "ofctl");
            (command, outcome.code, steady(&outcome.stdout), steady(&errors))
        })
    };
    for version in ["OpenFlow10", "OpenFlow12", "OpenFlow13", "OpenFlow15"] {
        for (ours, stock) in
            transcript("ofctl", version).into_iter().zip(transcript("ovs-ofctl", version))
        {
            assert_eq!(ours, stock, "{version}");
        }
    }
}

#[test]
fn groups_and_meters_act_on_packets_and_count_them() {
    let switch = Switch::dummy(3);
    switch.appctl("time/stop");
    let ofctl = |line: &str| steady(&switch.ofctl(&format!("-O OpenFlow15 {line}")));
    ofctl("add-group br0 group_id=1,type=all,bucket=p2");
    ofctl("insert-buckets br0 group_id=1,command_bucket_id=last,bucket=bucket_id:5,p3");
    ofctl("add-meter br0 meter=1,pktps,burst,stats,bands=type=drop,rate=1,burst_size=2");
    ofctl("add-flow br0 actions=meter:1,group:1");
    (0..5).for_each(|_| switch.inject("p1", &frame()));
    assert_eq!([switch.sent("p2").len(), switch.sent("p3").len()], [2, 2]);
    let meter = ofctl("meter-stats br0");
    assert!(
        meter.contains("flow_count:1 packet_in_count:5 ") && meter.contains("0: packet_count:3 "),
        "{meter}"
    );

    ofctl("insert-buckets br0 group_id=1,command_bucket_id=0,bucket=bucket_id:6,p1");
    ofctl("remove-buckets br0 group_id=1,command_bucket_id=first");
    ofctl("remove-buckets br0 group_id=1,command_bucket_id=last");
    assert!(
        ofctl("dump-groups br0")
            .ends_with(" group_id=1,type=all,bucket=bucket_id:6,actions=output:1\n")
    );
    ofctl("del-meters br0");
    assert_eq!(ofctl("--no-stats dump-flows br0"), "");
}

#[test]
fn replacing_touches_only_what_differs() {
    let switch = Switch::dummy(2);
    fs::write(switch.path("old"), "udp,actions=set_field:1->udp_src,2\narp,actions=1\n").unwrap();
    fs::write(
        switch.path("new"),
        "\u{feff}udp,actions=set_field:1->udp_src,2 # kept\r\n\r\ntable=1,actions=1\r\n",
    )
    .unwrap();
    switch.ofctl("add-flows br0 old");
    switch.inject("p1", &frame());
    let difference = switch.command("ofctl diff-flows old new").outcome();
    assert_eq!(
        (difference.code, &*difference.stdout),
        (Some(2), "-arp actions=output:1\n+table=1  actions=output:1\n")
    );
    switch.ofctl("replace-flows br0 new");
    assert_eq!(
        switch.ofctl("--no-stats dump-flows br0"),
        " udp actions=mod_tp_src:1,output:2\n table=1, actions=output:1\n"
    );
    assert!(switch.ofctl("dump-flows br0 udp").contains("n_packets=1,"));
}

#[test]
fn a_bad_line_is_named_and_nothing_is_sent() {
    let switch = Switch::dummy(0);
    fs::write(switch.path("rules"), "ip,actions=1\n\nip,nw_src=1.2.3,actions=1\n").unwrap();
    assert_eq!(
        switch.command("ofctl add-flows br0 rules").fail(),
        "ofctl: rules:3: 1.2.3: invalid IP address\n"
    );
    assert_eq!(switch.ofctl("--no-stats dump-flows br0"), "");
}

#[test]
fn monitor_and_snoop_show_a_packet_in() {
    let switch = Switch::dummy(1);
    switch.vsctl("set-controller br0 punix:br0.controller -- set Controller br0 type=primary");
    await_socket(&switch.path("br0.controller"));
    let watchers =
        [("snoop", "br0"), ("monitor", "unix:br0.controller")].map(|(command, target)| {
            let (output, socket) = (switch.path(command), switch.path(&format!("{command}.ctl")));
            let mut watcher =
                switch.command(&format!("ofctl --unixctl={} {command} {target}", socket.display()));
            let watcher = watcher.stderr(fs::File::create(&output).unwrap()).spawn().unwrap();
            await_socket(&socket);
            (watcher, output, socket)
        });
    switch.inject("p1", &frame());
    for (mut watcher, output, socket) in watchers {
        let expected =
            "in_port=1 (via no_match) data_len=100 (unbuffered)\nudp,vlan_tci=0x0000,dl_src=02:";
        wait_for("the packet-in", || fs::read_to_string(&output).unwrap().contains(expected));
        switch.appctl(&format!("-t {} exit", socket.display()));
        assert!(watcher.wait().unwrap().success());
    }
}

#[test]
fn the_stock_clients_selection_methods_are_taken() {
    if !have(&["ovs-ofctl"]) {
        return;
    }
    let switch = Switch::dummy(1);
    let group =
        "group_id=1,type=select,selection_method=dp_hash,bucket=bucket_id:0,actions=output:1";
    switch.command(&format!("ovs-ofctl -O OpenFlow15 add-group br0 {group}")).succeed();
    assert!(switch.ofctl("-O OpenFlow15 dump-groups br0").contains(group));
}
