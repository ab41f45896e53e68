//! `pkt_mark` is the host's packet mark on kernel devices.

use std::net::UdpSocket;

use nix::sys::socket::{setsockopt, sockopt};
use system_tests::{Namespace, Switch, have, wait_for};

/// The host sends on the internal port `from`. What the switch outputs to the internal ports `a`
/// and `b` comes back to the host, which counts it by its mark.
struct Bench {
    lab: Namespace,
    switch: Switch,
}

impl Bench {
    const MARKS: [u32; 5] = [0, 7, 8, 0x107, 42];

    fn new() -> Option<Self> {
        let lab = Namespace::new().filter(|_| have(&["nft"]))?;
        let switch = Switch::inside(&lab);
        switch.vsctl("set-fail-mode br0 secure");
        lab.run("nft add table netdev seen");
        for port in ["from", "a", "b"] {
            switch.vsctl(&format!("add-port br0 {port} -- set Interface {port} type=internal"));
            lab.run(&format!("ip link set dev {port} up"));
            switch.await_value(&format!("Interface {port} link_state"), "up");
        }
        for port in ["a", "b"] {
            let hook = format!("type filter hook ingress device {port} priority 0;");
            lab.run(&format!("nft 'add chain netdev seen {port} {{ {hook} }}'"));
            for mark in Self::MARKS {
                lab.run(&format!("nft add counter netdev seen {port}{mark}"));
                let rule = format!("meta mark {mark} ip protocol udp counter name {port}{mark}");
                lab.run(&format!("nft add rule netdev seen {port} {rule}"));
            }
        }
        lab.run("ip address add 198.18.0.1/24 dev from");
        lab.run("ip neigh add 198.18.0.2 lladdr 02:00:00:00:00:02 dev from");
        Some(Self { lab, switch })
    }

    fn load(&self, rules: &[&str]) {
        self.switch.ofctl("del-flows br0");
        rules.iter().for_each(|rule| _ = self.switch.ofctl(&format!("add-flow br0 {rule}")));
    }

    fn count(&self, port: &str, mark: u32) -> usize {
        let text = self.lab.run(&format!("nft list counter netdev seen {port}{mark}"));
        text.split_whitespace().skip_while(|it| *it != "packets").nth(1).unwrap().parse().unwrap()
    }

    fn socket(&self, mark: u32) -> UdpSocket {
        // A process that another test is starting may hold the last socket for a moment.
        let mut bound = None;
        system_tests::wait_for("the port to be free", || {
            bound = self.lab.enter(|| UdpSocket::bind("198.18.0.1:7000")).ok();
            bound.is_some()
        });
        let socket = bound.unwrap();
        setsockopt(&socket, sockopt::Mark, &mark).unwrap();
        socket
    }

    /// Sends a datagram of `len` bytes, whose frames must come out of these ports with these marks.
    /// It does so twice, for a miss and for a hit.
    #[track_caller]
    fn expect(&self, mark: u32, len: usize, outputs: &[(&str, u32)]) {
        let socket = self.socket(mark);
        for _ in 0..2 {
            self.lab.run("nft reset counters table netdev seen");
            socket.send_to(&vec![0; len], "198.18.0.2:7000").unwrap();
            for &(port, wanted) in outputs {
                let what = format!("mark {mark} to become {wanted} on {port}");
                wait_for(&what, || self.count(port, wanted) == len.div_ceil(1480));
            }
        }
    }
}

#[test]
fn rules_match_the_hosts_mark_and_each_output_has_the_mark_of_its_time() {
    let Some(bench) = Bench::new() else { return };
    bench.load(&["priority=1,udp,actions=a", "priority=2,udp,pkt_mark=7,actions=b"]);
    for (mark, port) in [(0, "a"), (7, "b"), (8, "a")] {
        bench.expect(mark, 1, &[(port, mark)]);
    }

    bench.load(&["udp,actions=clone(set_field:42->pkt_mark,a),b"]);
    [0, 7, 42].into_iter().for_each(|mark| bench.expect(mark, 1, &[("a", 42), ("b", mark)]));

    bench.load(&["udp,actions=set_field:0x100/0x100->pkt_mark,a,set_field:0->pkt_mark,b"]);
    bench.expect(7, 1, &[("a", 0x107), ("b", 0)]);
}

#[test]
fn marks_last_through_passes_fragments_and_queues() {
    let Some(bench) = Bench::new() else { return };
    bench.switch.vsctl(
        "set Port a qos=@q -- --id=@q create QoS type=linux-htb other_config:max-rate=1000000",
    );
    bench.load(&["ip,actions=ct(table=1)", "table=1,ip,actions=a,set_field:42->pkt_mark,b"]);
    for (mark, len) in [(0, 1), (7, 1), (8, 4000), (0, 4000)] {
        bench.expect(mark, len, &[("a", mark), ("b", 42)]);
    }

    bench.load(&["ip,actions=set_field:7->pkt_mark,ct(table=1)", "table=1,ip,actions=b"]);
    [7, 8, 0].into_iter().for_each(|mark| bench.expect(mark, 1, &[("b", 7)]));
}

#[test]
fn offloaded_flows_match_and_set_marks() {
    let Some(bench) = Bench::new() else { return };
    bench.load(&[
        "priority=1,udp,actions=a",
        "priority=2,udp,pkt_mark=7,actions=set_field:42->pkt_mark,b",
    ]);
    for (mark, port, wanted) in [(7, "b", 42), (8, "a", 8)] {
        let socket = bench.socket(mark);
        wait_for("the flow to be offloaded", || {
            (0..20).for_each(|_| _ = socket.send_to(&[0], "198.18.0.2:7000").unwrap());
            let flows = bench.switch.appctl("dpctl/dump-flows type=offloaded");
            flows.lines().any(|flow| flow.contains("set(skb_mark(0x2a))") == (wanted == 42))
        });
        drop(socket);
        let sent = || bench.switch.port_counters(port)[2] as usize;
        wait_for("the frames under way", || bench.count(port, wanted) == sent());
        bench.expect(mark, 1, &[(port, wanted)]);
    }
}

#[test]
fn only_a_changed_mark_on_its_way_to_the_kernel_costs_an_action() {
    let Some(bench) = Bench::new() else { return };
    bench.switch.vsctl("add-port br0 sink -- set Interface sink type=null");
    let actions = |rule: &str| {
        bench.load(&[&format!("actions={rule}")]);
        let trace = bench.switch.appctl("ofproto/trace --names br0 in_port=from");
        trace.lines().find_map(|it| it.strip_prefix("Datapath actions: ")).unwrap().to_owned()
    };
    assert_eq!(actions("set_field:42->pkt_mark,a"), "set(skb_mark(0x2a)),a");
    assert_eq!(actions("set_field:0->pkt_mark,a"), "a");
    assert_eq!(actions("set_field:42->pkt_mark,sink"), "sink");
}

#[test]
fn full_size_frames_with_two_tags_arrive_whole_and_keep_their_mark() {
    const FRAMES: usize = 40;
    let Some(bench) = Bench::new() else { return };
    let Bench { lab, switch } = &bench;
    lab.run("ip link add name cable up type veth peer name c");
    lab.run("ip link set dev c up");
    lab.await_link("cable");
    switch.vsctl("add-port br0 cable -- set Open_vSwitch . other_config:vlan-limit=2");
    // What arrives at `a` and `c` goes back to the switch, whose rules can see behind two tags.
    lab.run("nft add table netdev back");
    lab.run("ip link add name sink up mtu 1600 type veth peer name source mtu 1600");
    lab.run("ip link set dev source up");
    lab.await_link("source");
    switch.vsctl("add-port br0 sink");
    for device in ["a", "c"] {
        let hook = format!("type filter hook ingress device {device} priority 1;");
        lab.run(&format!("nft 'add chain netdev back {device} {{ {hook} fwd to source; }}'"));
    }
    let socket = bench.socket(0);
    for (port, outer) in [("a", "88a8"), ("a", "8100"), ("cable", "88a8"), ("cable", "8100")] {
        let tags = format!("push_vlan:0x8100,mod_vlan_vid:6,push_vlan:0x{outer},mod_vlan_vid:5");
        bench.load(&["table=1,udp,ct_state=+trk-inv,pkt_mark=0x12345678,actions=drop"]);
        for rule in [
            format!("udp,in_port=from,actions={tags},set_field:0x12345678->pkt_mark,{port}"),
            "udp,in_port=sink,dl_vlan=5,actions=pop_vlan,resubmit(,2)".into(),
            // The tracker checks the sum that the sender has left to the devices.
            "table=2,udp,dl_vlan=6,actions=pop_vlan,ct(table=1)".into(),
        ] {
            switch.ofctl(&format!("-O OpenFlow13 add-flow br0 {rule}"));
        }
        for sent in 1..=FRAMES {
            socket.send_to(&[7; 1472], "198.18.0.2:7000").unwrap();
            wait_for(&format!("frame {sent} with {outer} to come out of {port}"), || {
                switch.ofctl("dump-flows br0 table=1").contains(&format!("n_packets={sent},"))
            });
        }
    }
}
