//! Tunnels in the kernel, and the host's policies that keep them out of it.

use system_tests::wait_for_text;

use super::*;

const CHECKSUMMED: &str = "geneve options:csum=true";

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

    #[track_caller]
    fn await_bulk_in_kernel(&self, when: &str) {
        let Self { switches, hosts, .. } = self;
        wait_for(&format!("TCP to stay in the kernel: {when}"), || {
            let seen = switches.each_ref().map(seen_by_threads);
            hosts[0].transfer(&hosts[1], hosts[1].ipv4(), 5_000_000);
            switches.each_ref().map(seen_by_threads) == seen
        });
    }

    /// That of the first machine.
    fn stamp_device(&self) -> Option<String> {
        let links = self.machines[0].run("ip -br link show type vxlan");
        links.split_whitespace().next().map(String::from)
    }

    fn stamped_frames(&self) -> u64 {
        let command = format!("ip -json -stats link show {}", self.stamp_device().unwrap());
        let link = self.machines[0].run(&command);
        number_after("\"packets\":", link.split_once("\"tx\":").unwrap().1)
    }
}

#[test]
fn bulk_tcp_crosses_each_kind_of_tunnel_in_the_kernel() {
    for (kind, is_on_nic) in ["vxlan", "geneve", "gre", "vxlan options:csum=true", CHECKSUMMED]
        .into_iter()
        .flat_map(|it| [(it, true), (it, false)])
    {
        let Some(overlay) = Overlay::new(kind, is_on_nic) else { return };
        Stream::between(&overlay.hosts, PORT).await_offload(&overlay.switches.each_ref());
        overlay.await_bulk_in_kernel(&format!("with {kind} and {is_on_nic}"));
    }
}

/// A UDP socket verifies the checksums of segments that the sender's kernel has made.
#[test]
fn each_segment_gets_its_own_outer_checksum() {
    let Some(overlay) = Overlay::new(CHECKSUMMED, true).filter(|_| have(&["ethtool"])) else {
        return;
    };
    let Overlay { switches, machines, hosts } = &overlay;
    hosts[0].run("ip link set eth0 mtu 1442");
    machines[0].run("ethtool -K wire tx off");
    machines[1].run("ethtool -K wire rx off");
    switches[0].ofctl("add-tlv-map br0 {class=0x102,type=1,len=4}->tun_metadata0");
    switches[0].ofctl("add-flow br0 priority=1,actions=set_field:5->tun_metadata0,normal");
    switches[1].vsctl("set Open_vSwitch . other_config:kernel-offload=false");
    wait_for("the sender's kernel to take TCP", || {
        hosts[0].transfer(&hosts[1], hosts[1].ipv4(), 1_000_001);
        overlay.stamp_device().is_some() && overlay.stamped_frames() > 100
    });
    let errors = machines[1].run("nstat --ignore --zeros --noupdate UdpInCsumErrors");
    assert_eq!(errors.split_whitespace().nth(2), Some("0"), "{errors}");
}

#[test]
fn the_stamp_device_is_repaired_and_goes_with_the_hook() {
    let Some(mut overlay) = Overlay::new(CHECKSUMMED, true) else { return };
    overlay.await_bulk_in_kernel("at first");
    for damage in [
        "ip link set {} down",
        "ip link del {}",
        "ip xfrm policy add dst 192.0.0.0/24 dir out action block",
        "ip rule add to 192.0.0.0/24 blackhole",
    ] {
        overlay.machines[0].run(&damage.replace("{}", &overlay.stamp_device().unwrap()));
        overlay.await_bulk_in_kernel(damage);
    }
    let device = overlay.stamp_device();
    overlay.switches[0].kill();
    overlay.hosts[0].transfer(&overlay.hosts[1], overlay.hosts[1].ipv4(), 1_000_000);
    overlay.machines[0].enter(|| overlay.switches[0].start(""));
    overlay.await_bulk_in_kernel("after a restart");
    assert_eq!(overlay.stamp_device(), device);
    overlay.switches[0].exit("--cleanup");
    assert_eq!(overlay.stamp_device(), None);
}

#[test]
fn nothing_reaches_the_host_through_the_stamp_device() {
    let Some(overlay) = Overlay::new(CHECKSUMMED, true) else { return };
    overlay.await_bulk_in_kernel("at first");
    let ([near, far], device) = (&overlay.machines, overlay.stamp_device().unwrap());
    let port = number_after("dstport ", &near.run(&format!("ip -details link show {device}")));
    near.run("sysctl -qw net.ipv4.conf.all.rp_filter=0");
    near.run(&format!("sysctl -qw net.ipv4.conf.{device}.rp_filter=0"));
    far.run(&format!("ip link add vx up type vxlan id 0 remote 198.19.0.1 dstport {port}"));
    let sink = near.enter(|| UdpSocket::bind(("0.0.0.0", PORT))).unwrap();
    let source = far.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    far.run("ip address add 198.19.1.2/24 dev vx");
    source.set_broadcast(true).unwrap();
    far.run("ip route add 255.255.255.255 dev vx");
    source.send_to(b"hello", ("255.255.255.255", PORT)).unwrap();
    sink.set_read_timeout(Some(SILENCE)).unwrap();
    assert!(sink.recv(&mut [0; 8]).is_err());
    near.run(&format!("tc filter del dev {device} ingress"));
    source.send_to(b"hello", ("255.255.255.255", PORT)).unwrap();
    sink.set_read_timeout(Some(PATIENCE)).unwrap();
    assert!(sink.recv(&mut [0; 8]).is_ok(), "only the filter keeps it out");
}

/// The stamp device would cut them up, and the program has no use for its segments.
#[test]
fn the_frames_of_a_hosts_own_tunnel_do_not_meet_the_stamp_device() {
    let Some(overlay) = Overlay::new(CHECKSUMMED, true) else { return };
    let hosts = &overlay.hosts;
    for (index, host) in hosts.iter().enumerate() {
        let remote = hosts[1 - index].ipv4();
        host.run(&format!(
            "ip link add vx up type vxlan id 9 remote {remote} dev eth0 dstport 4789"
        ));
        host.run(&format!("ip address add 198.18.1.{}/24 dev vx", index + 1));
    }
    overlay.await_bulk_in_kernel("at first");
    let stamped = overlay.stamped_frames();
    hosts[0].transfer(&hosts[1], [198, 18, 1, 2].into(), 1_000_000);
    assert_eq!(overlay.stamped_frames(), stamped);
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

/// Linux sends no notification of it.
#[test]
fn so_does_a_first_table_of_iptables_legacy() {
    let overlay = Overlay::new("vxlan", true).filter(|_| have(&["iptables-legacy"]));
    let Some(Overlay { switches, machines, hosts }) = &overlay else { return };
    let stream = Stream::between(hosts, PORT);
    stream.await_offload(&switches.each_ref());
    machines[0].run("iptables-legacy --wait -A OUTPUT -p udp --dport 4789 -j DROP");
    wait_for("the firewall to hold", || !stream.carries(0, SILENCE));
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
