//! Tunnels obey the host's IPsec policies, routing rules and firewall, whichever way they are carried.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::{fs, iter};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use system_tests::{Namespace, have, wait_for};

use super::{Chassis, cabled, give_addresses, underlay};

/// Two chassis, and datagrams from the host of the first to that of the second.
struct Overlay {
    labs: [Namespace; 2],
    sides: [Chassis; 2],
    source: UdpSocket,
    sink: UdpSocket,
    sent: Cell<u32>,
}

impl Overlay {
    fn new(native: [bool; 2]) -> Option<Self> {
        let labs = cabled()?;
        let sides = [Chassis::new(&labs[0], 1, native[0]), Chassis::new(&labs[1], 2, native[1])];
        sides[0].host.run("ip neighbour add 198.18.0.2 lladdr 02:00:00:00:00:02 dev eth0");
        sides[0].switch.ofctl("add-flow br0 udp,tp_dst=9,actions=2");
        let [source, sink] =
            sides.each_ref().map(|side| side.host.enter(|| UdpSocket::bind("0.0.0.0:9")).unwrap());
        sink.set_nonblocking(true).unwrap();
        Some(Self { labs, sides, source, sink, sent: Cell::new(0) })
    }

    fn connect(&self, family: usize, settings: &str) {
        self.sides[0].tunnel(&underlay(2)[family], settings);
        self.sides[1].tunnel(&underlay(1)[family], settings);
        self.await_passage();
    }

    /// Ends once the first switch has dealt with the datagram.
    fn send(&self, text: &str) {
        self.post(text);
        self.await_count();
    }

    fn post(&self, text: &str) {
        self.source.send_to(text.as_bytes(), "198.18.0.2:9").unwrap();
        self.sent.set(self.sent.get() + 1);
    }

    fn await_count(&self) {
        let counted = format!("n_packets={},", self.sent.get());
        wait_for(&counted, || self.sides[0].switch.ofctl("dump-flows br0 udp").contains(&counted));
    }

    /// Waits until a new datagram arrives. No secret may come before it.
    #[track_caller]
    fn await_passage(&self) {
        let (probe, mut room) = (format!("probe {}", self.sent.get()), [0; 32]);
        wait_for("the tunnel to carry a datagram", || {
            self.send(&probe);
            let arrivals =
                iter::from_fn(|| self.sink.recv(&mut room).ok().map(|len| room[..len].to_vec()));
            let arrivals = Vec::from_iter(arrivals);
            assert!(!arrivals.iter().any(|it| it == b"secret"), "a forbidden packet has arrived");
            arrivals.iter().any(|it| it == probe.as_bytes())
        });
    }

    /// Checks that nothing is sent between the commands `forbid` and `allow`.
    #[track_caller]
    fn assert_forbids(&self, forbid: &str, allow: &str) {
        println!("{forbid}");
        self.labs[0].run(forbid);
        self.send("secret");
        self.labs[0].run(allow);
        self.await_passage();
    }

    /// Runs `command` and sends `text` while the first daemon is frozen, and so cannot hear of it.
    fn send_unheard(&self, command: &str, text: &str) {
        println!("{command}");
        let pid = Pid::from_raw(self.sides[0].switch.pid().cast_signed());
        kill(pid, Signal::SIGSTOP).unwrap();
        self.labs[0].run(command);
        self.post(text);
        kill(pid, Signal::SIGCONT).unwrap();
        self.await_count();
    }

    /// Waits until the datagrams bypass the host's stack: in the kernel, or else natively.
    fn await_bypass(&self, is_offloaded: bool) {
        let offloaded = || self.sides[0].switch.appctl("dpctl/dump-flows type=offloaded");
        wait_for("the tunnel to bypass the host", || {
            let has_flow = offloaded().contains("dst=9)");
            let bypasses = if is_offloaded { has_flow } else { self.sides[0].is_native() };
            self.await_passage();
            bypasses
        });
    }
}

/// Settings for a tunnel, and how `ip xfrm policy` and `ip rule` select it by protocol and port.
const TUNNELS: [(&str, &str, &str); 3] = [
    ("vxlan", "proto udp dport 4789", "ipproto udp dport 4789"),
    ("geneve", "proto udp sport 0 dport 6081", "sport 1-65534"),
    ("gre", "proto gre", "ipproto gre"),
];

/// Calls `check` with a tunnel of each kind and family, carried in each way.
fn for_each_tunnel(extras: &str, check: impl Fn(&Overlay, usize, [&str; 2])) {
    for native in [false, true] {
        let Some(overlay) = Overlay::new([native, false]) else { return };
        for (kind, policy, rule) in TUNNELS {
            for family in [0, 1] {
                println!("{kind} to {}, native: {native}", underlay(2)[family]);
                overlay.connect(family, &format!("{kind} {extras}"));
                wait_for("the usual way", || overlay.sides[0].is_native() == native);
                check(&overlay, family, [policy, rule]);
                wait_for("the usual way again", || overlay.sides[0].is_native() == native);
            }
        }
    }
}

#[test]
fn nothing_leaves_in_the_clear_past_an_ipsec_policy() {
    for_each_tunnel("egress_pkt_mark=7", |overlay, family, [by_port, _]| {
        let (near, far) = (&underlay(1)[family], &underlay(2)[family]);
        let esp = "dir out tmpl proto esp mode transport";
        for policy in [
            format!("dst {far} {by_port} {esp}"),
            format!("src {near} dst {far}/24 dir out mark 7 tmpl proto esp mode transport"),
            format!("dst {far} {by_port} dir out action block"),
        ] {
            overlay.assert_forbids(&format!("ip xfrm policy add {policy}"), "ip xfrm policy flush");
        }
        assert!(overlay.sides[0].drops().contains(" host_policy "));
    });
}

#[test]
fn a_policy_holds_before_the_daemon_has_heard_of_it() {
    let block = "ip xfrm policy add dst 198.19.0.2 dir out action block";
    let by_key = "ip xfrm policy add dst 198.19.0.2 proto gre key 7 dir out action block";
    let default = |action| format!("ip xfrm policy setdefault out {action}");
    // The messages that matter come behind others.
    let firewall = "nft 'add table netdev n; add chain netdev n c; add table ip t; \
        add chain ip t c { type filter hook output priority 0; policy drop; }'";
    for (native, is_offloaded) in [(true, false), (true, true), (false, true)] {
        let Some(overlay) = Overlay::new([native, false]).filter(|_| have(&["nft"])) else {
            return;
        };
        let setting = format!("other_config:kernel-offload={is_offloaded}");
        overlay.sides[0].switch.vsctl(&format!("set Open_vSwitch . {setting}"));
        for (tunnel, forbid, allow) in [
            ("vxlan", block, "ip xfrm policy flush"),
            ("gre key=7", by_key, "ip xfrm policy flush"),
            ("geneve", &default("block"), &default("accept")),
            ("vxlan", "ip rule add pref 9 to 198.19.0.2 blackhole", "ip rule del pref 9"),
            ("vxlan", firewall, "nft 'delete table ip t; delete table netdev n'"),
        ] {
            overlay.connect(0, tunnel);
            overlay.await_bypass(is_offloaded);
            overlay.send_unheard(forbid, "secret");
            overlay.labs[0].run(allow);
            overlay.await_passage();
        }
    }
}

#[test]
fn a_policy_for_other_traffic_loses_no_packet() {
    for (tunnel, selector) in [("vxlan", "proto gre key 7"), ("gre key=7", "proto gre")] {
        let Some(overlay) = Overlay::new([true, false]) else { return };
        overlay.connect(0, tunnel);
        overlay.await_bypass(true);
        let policy = format!("ip xfrm policy add dst 198.19.0.3 {selector} dir out action block");
        overlay.send_unheard(&policy, "harmless");
        let mut room = [0; 32];
        wait_for("the datagram", || {
            overlay.sink.recv(&mut room).is_ok_and(|len| room[..len] == *b"harmless")
        });
        overlay.await_bypass(true);
    }
}

#[test]
fn routing_rules_are_obeyed() {
    for_each_tunnel("egress_pkt_mark=7 tos=0x10", |overlay, family, [_, by_port]| {
        let ip = ["ip -4 rule", "ip -6 rule"][family];
        for rule in [&format!("{by_port} blackhole"), "fwmark 7 prohibit", "tos 0x10 unreachable"] {
            overlay.assert_forbids(&format!("{ip} add pref 9 {rule}"), &format!("{ip} del pref 9"));
        }
    });
}

#[test]
fn a_rule_for_a_source_address_concerns_only_a_tunnel_that_has_one() {
    for native in [false, true] {
        let Some(overlay) = Overlay::new([native, false]) else { return };
        let (forbid, allow) =
            ("ip rule add pref 9 from 198.19.0.1 ipproto udp blackhole", "ip rule del pref 9");
        overlay.labs[0].run(forbid);
        overlay.connect(0, "vxlan");
        overlay.labs[0].run(allow);
        overlay.sides[0].switch.vsctl("set Interface t0 options:local_ip=198.19.0.1");
        overlay.assert_forbids(forbid, allow);
    }
}

#[test]
fn ipv6_finds_a_route_that_only_its_source_address_leads_to() {
    let Some(overlay) = Overlay::new([true, false]) else { return };
    overlay.labs[0].run("ip route del 2001:2:1::/64 dev under");
    overlay.labs[0].run("ip route add 2001:2:1::/64 dev under table 7");
    overlay.labs[0].run("ip -6 rule add from 2001:2:1::1 lookup 7");
    overlay.connect(1, "vxlan");
}

#[test]
fn policies_for_other_traffic_leave_a_tunnel_native() {
    let Some(overlay) = Overlay::new([true, false]) else { return };
    for line in [
        "ip xfrm policy add dst 198.19.0.2 proto udp dport 6081 dir out action block",
        "ip xfrm policy add dst 198.19.0.3 dir out action block",
        "ip xfrm policy add dst 198.19.0.2 dir out mark 7 action block",
        "ip xfrm policy add dst 198.19.0.2 dir out action allow",
        "ip rule add ipproto tcp sport 80 blackhole",
        "ip rule add dport 6081 blackhole",
    ] {
        overlay.labs[0].run(line);
    }
    overlay.connect(0, "vxlan");
    wait_for("the native way", || overlay.sides[0].is_native());
}

#[test]
fn a_policy_for_a_gre_key_and_a_default_of_blocking_are_obeyed() {
    let Some(overlay) = Overlay::new([true, false]) else { return };
    overlay.connect(0, "gre key=70000");
    let by_key = "ip xfrm policy add dst 198.19.0.2 proto gre key 70000 dir out tmpl proto esp";
    overlay.assert_forbids(by_key, "ip xfrm policy flush");
    wait_for("the native way", || overlay.sides[0].is_native());
    overlay.assert_forbids(
        "ip xfrm policy setdefault out block",
        "ip xfrm policy setdefault out accept",
    );
}

#[test]
fn nothing_arrives_in_the_clear_past_an_ipsec_policy() {
    for native in [false, true] {
        let Some(overlay) = Overlay::new([false, native]) else { return };
        let refusals = || {
            let all =
                overlay.labs[1].enter(|| fs::read_to_string("/proc/thread-self/net/xfrm_stat"));
            all.unwrap()
                .lines()
                .find(|line| line.starts_with("XfrmInTmplMismatch"))
                .map(String::from)
        };
        for ((kind, selector, _), family) in TUNNELS.into_iter().zip([0, 1, 0]) {
            overlay.connect(family, kind);
            let (far, before) = (&underlay(1)[family], refusals());
            overlay.labs[1]
                .run(&format!("ip xfrm policy add src {far} {selector} dir in tmpl proto esp"));
            overlay.send("secret");
            wait_for("the host to refuse the secret", || refusals() != before);
            overlay.labs[1].run("ip xfrm policy flush");
            overlay.await_passage();
        }
    }
}

#[test]
fn the_firewall_sees_the_tunnels_of_a_system_bridge() {
    let Some(overlay) = Overlay::new([true, true]).filter(|_| have(&["nft"])) else { return };
    overlay.connect(0, "vxlan");
    let filter = |hook| {
        format!(
            "nft 'add table inet t; add chain inet t c {{ type filter hook {hook} priority 0; }}; \
                 add rule inet t c udp dport 4789 counter drop'"
        )
    };
    overlay.assert_forbids(&filter("output"), "nft flush ruleset");
    overlay.labs[1].run(&filter("input"));
    wait_for("the firewall to drop a packet", || {
        overlay.send("early");
        !overlay.labs[1].run("nft list ruleset").contains("packets 0 ")
    });

    overlay.labs[0].run(&filter("output"));
    wait_for("the host's way", || !overlay.sides[0].is_native());
    overlay.sides[0].switch.vsctl("set Bridge br0 datapath_type=netdev");
    wait_for("the userspace datapath's way", || overlay.sides[0].is_native());
}

#[test]
fn a_static_neighbour_of_the_host_needs_no_answer() {
    let Some(overlay) = Overlay::new([true, false]) else { return };
    overlay.labs[1].run("ip link set wire address 02:00:00:00:01:02 arp off");
    overlay.labs[0].run("ip neighbour replace 198.19.0.2 lladdr 02:00:00:00:01:02 dev under");
    overlay.connect(0, "vxlan");
    assert!(overlay.sides[0].is_native());
}

#[test]
fn a_flood_through_the_host_finds_room_in_the_bridges_own_port() {
    let Some([lab, _peer]) = cabled() else { return };
    let chassis = Chassis::new(&lab, 1, true);
    let add = |n| {
        format!(
            " -- add-port br0 t{n} -- set Interface t{n} type=gre options:remote_ip=198.19.0.2 options:key={n}"
        )
    };
    chassis.switch.vsctl(&String::from_iter((1..=600).map(add)));
    wait_for("a longer queue", || lab.run("ip link show under").contains("qlen 2048"));
}

#[test]
fn flows_through_the_hosts_stack_have_their_own_source_ports() {
    let Some(labs) = cabled() else { return };
    let chassis = Chassis::new(&labs[0], 1, false);
    give_addresses(&labs[1], "wire", 2);
    chassis.host.run("ip neighbour add 198.18.0.2 lladdr 02:00:00:00:00:02 dev eth0");
    chassis.tunnel(&underlay(2)[0], "vxlan");
    chassis.switch.ofctl("add-flow br0 priority=1,actions=drop");
    chassis.switch.ofctl("add-flow br0 udp,nw_dst=198.18.0.2,actions=2");
    let source = chassis.host.enter(|| UdpSocket::bind("0.0.0.0:9")).unwrap();
    let sink = labs[1].enter(|| UdpSocket::bind("0.0.0.0:4789")).unwrap();
    sink.set_read_timeout(Some(system_tests::PATIENCE)).unwrap();
    let port_of = |flow: u16| loop {
        source.send_to(&flow.to_be_bytes(), ("198.18.0.2", flow)).unwrap();
        let mut room = [0; 2000];
        let (len, from) = sink.recv_from(&mut room).unwrap();
        if room[..len].ends_with(&flow.to_be_bytes()) {
            break from.port();
        }
    };
    assert!(BTreeSet::from_iter((1..=200).map(port_of)).len() > 50);
    chassis.switch.appctl("tnl/egress_port_range 5000 5002");
    assert_eq!(BTreeSet::from_iter((201..300).map(port_of)), [5000, 5001, 5002].into());
}
