//! Tunnels in the kernel, and the host's policies that keep them out of it.

use system_tests::wait_for_text;

use super::*;

/// Two machines with a host each, joined by a tunnel.
struct Overlay {
    switches: [Switch; 2],
    machines: [Namespace; 2],
    hosts: [Host; 2],
}

impl Overlay {
    /// The tunnel's address is on the NIC, or else on a bridge that has the NIC.
    fn new(kind: &str, is_on_nic: bool) -> Option<Self> {
        let machines = [Namespace::new().filter(|_| have(&["nft"]))?, Namespace::new()?];
        machines[0].cable("wire", &machines[1]);
        let switches = machines.each_ref().map(Switch::inside);
        let hosts = [1, 2].map(|n| {
            let (machine, switch) = (&machines[usize::from(n) - 1], &switches[usize::from(n) - 1]);
            let device = if is_on_nic { "wire" } else { "phy" };
            if !is_on_nic {
                switch.vsctl("add-br phy -- add-port phy wire");
            }
            machine.run(&format!("sysctl -qw net.ipv6.conf.{device}.disable_ipv6=1"));
            machine.run(&format!("ip address add 198.19.0.{n}/24 dev {device}"));
            machine.run(&format!("ip link set {device} up"));
            switch.vsctl(&format!("add-port br0 far -- set Interface far type={kind} options:key=7 options:remote_ip=198.19.0.{}", 3 - n));
            let host = attach(machine, switch, n, "mtu_request=1450");
            host.run("ip link set eth0 mtu 1450");
            host
        });
        introduce(&hosts);
        Some(Self { switches, machines, hosts })
    }
}

#[test]
fn bulk_tcp_crosses_each_kind_of_tunnel_in_the_kernel() {
    for (kind, is_on_nic) in
        ["vxlan", "geneve", "gre"].into_iter().flat_map(|it| [(it, true), (it, false)])
    {
        let Some(Overlay { switches, hosts, .. }) = &Overlay::new(kind, is_on_nic) else { return };
        Stream::between(hosts, PORT).await_offload(&switches.each_ref());
        wait_for(&format!("TCP to stay in the kernel, with {kind} and {is_on_nic}"), || {
            let seen = switches.each_ref().map(seen_by_threads);
            hosts[0].transfer(&hosts[1], hosts[1].ipv4(), 5_000_000);
            switches.each_ref().map(seen_by_threads) == seen
        });
    }
}

#[test]
fn a_firewall_or_an_ipsec_policy_takes_a_tunnel_back() {
    let firewall = |hook| {
        format!(
            "nft 'add table ip f; add chain ip f c {{ type filter hook {hook} priority 0; }}; add rule ip f c udp dport 4789 drop'"
        )
    };
    let ipsec = |direction| {
        format!(
            "ip xfrm policy add src 198.19.0.0/24 dst 198.19.0.0/24 dir {direction} action block"
        )
    };
    for is_on_nic in [true, false] {
        let Some(Overlay { switches, machines, hosts }) = &Overlay::new("vxlan", is_on_nic) else {
            return;
        };
        let stream = Stream::between(hosts, PORT);
        for (policy, from, undo) in [
            (firewall("output"), 0, "nft delete table ip f"),
            (firewall("input"), 1, "nft delete table ip f"),
            (ipsec("out"), 0, "ip xfrm policy flush"),
            (ipsec("in"), 1, "ip xfrm policy flush"),
        ] {
            stream.await_offload(&switches.each_ref());
            machines[0].run(&policy);
            assert!((0..3).all(|_| !stream.carries(from, SILENCE)), "{policy}");
            machines[0].run(undo);
            wait_for(undo, || stream.carries(from, SILENCE));
        }
    }
}

#[test]
fn the_hosts_device_is_left_alone_once_no_flow_needs_it() {
    let Some(Overlay { switches, machines, hosts }) = &Overlay::new("vxlan", true) else { return };
    Stream::between(hosts, PORT).await_offload(&switches.each_ref());
    let ruleset = || machines[0].run("nft list ruleset");
    assert!(ruleset().contains("\"wire\""), "{}", ruleset());
    switches[0].vsctl("del-port far");
    wait_for_text("the chain to go", ruleset, |it| !it.contains("\"wire\""));
}
