//! AF_XDP on NICs and stacked devices, in a virtual machine. `docs/internals/testing.md` says how to run it.
//!
//! `TURNOUT_NICS` names pairs of NICs that are cabled to each other, as in `a0:b0,a1:b1`. The tests take
//! them into namespaces of their own, so they need `--test-threads 1`.

use std::process::Command;

use netdev::PortType;
use packet::{Batch, Packet};
use system_tests::{
    Host, Namespace, Run, Switch, attach, is_linux_from, skip, wait_for, wait_for_text,
};

/// A pair of NICs: the one end is `name` in a namespace, and the other a host's.
struct Cable<'a> {
    lab: &'a Namespace,
    name: &'a str,
    host: Host,
    /// The names that they are given back under.
    ends: (&'a str, &'a str),
}

impl<'a> Cable<'a> {
    fn take(pair: &'a str, lab: &'a Namespace, name: &'a str, host: u8) -> Self {
        let ends = pair.split_once(':').unwrap();
        for (nic, name) in [(ends.0, name), (ends.1, "far")] {
            let mut command = Command::new("ip");
            command.args(["link", "set", nic, "netns", &lab.path(), "name", name]).succeed();
        }
        let host = lab.move_to_host("far", host);
        lab.run(&format!("ip link set {name} addrgenmode none up"));
        println!("{}", lab.run(&format!("ethtool -i {name}")));
        Self { lab, name, host, ends }
    }
}

impl Drop for Cable<'_> {
    fn drop(&mut self) {
        let Self { lab, name, host, ends } = &*self;
        for (namespace, device, nic) in [(*lab, *name, ends.0), (host, "eth0", ends.1)] {
            namespace.run(&format!("ip link set {device} down mtu 1500"));
            namespace.run(&format!("ip link set {device} netns {} name {nic}", std::process::id()));
        }
    }
}

fn pairs() -> Vec<String> {
    let pairs = std::env::var("TURNOUT_NICS").inspect_err(|_| skip("TURNOUT_NICS is not set"));
    pairs.iter().flat_map(|pairs| pairs.split(',')).map(String::from).collect()
}

/// Runs `test` for each pair, with the one end as `nic` in a namespace and the other as a host's.
fn on_each_pair(test: impl Fn(&Namespace, &Host)) {
    for pair in pairs() {
        let lab = Namespace::new().unwrap();
        test(&lab, &Cable::take(&pair, &lab, "nic", 1).host);
    }
}

/// The best mode of igb and virtio-net.
fn best_mode() -> &'static str {
    if is_linux_from(6, 14) { "native-with-zerocopy" } else { "native" }
}

/// A switch with the NIC as a port, and a host behind a veth that can reach the far one.
fn bridge(lab: &Namespace, far: &Host, settings: &str) -> (Switch, Host) {
    let switch = Switch::inside(lab);
    switch.vsctl(&format!("add-port br0 nic -- set Interface nic type=afxdp {settings}"));
    assert_eq!(switch.get("Interface nic error"), "[]");
    let near = attach(lab, &switch, 2, "type=system");
    wait_for("a ping", || near.reaches(far));
    println!("{}", switch.get("Interface nic status"));
    (switch, near)
}

fn add_vlan(host: &Host, number: u8) {
    host.run("ip link add link eth0 name vlan up type vlan id 7");
    host.run(&format!("ip address add 198.19.7.{number}/24 dev vlan"));
}

#[test]
#[ignore = "needs a virtual machine"]
fn every_mode_carries_full_frames_tags_and_bulk_tcp_and_zero_copy_outlasts_a_takeover() {
    on_each_pair(|lab, far| {
        add_vlan(far, 1);
        for mode in ["best-effort", "native", "generic"] {
            let (mut switch, near) = bridge(lab, far, &format!("options:xdp-mode={mode}"));
            add_vlan(&near, 2);
            for address in [far.ipv4().to_string(), "198.19.7.1".into()] {
                near.run(&format!("ping -n -c 1 -W 60 -M do -s 1472 {address}"));
            }
            near.transfer(far, far.ipv4(), 1 << 20);
            far.transfer(&near, near.ipv4(), 1 << 20);
            assert_eq!(switch.log().matches("added interface nic").count(), 1, "{}", switch.log());
            let expected = if mode == "best-effort" { best_mode() } else { mode };
            assert_eq!(switch.get("Interface nic status:xdp-mode"), expected);
            if mode == "best-effort" && is_linux_from(6, 4) {
                lab.enter(|| switch.take_over(""));
                far.transfer(&near, near.ipv4(), 1 << 18);
            }
            switch.vsctl("del-port nic -- del-port p2");
            lab.run("ip link del p2");
        }
        far.run("ip link del vlan");
    });
}

#[test]
#[ignore = "needs a virtual machine"]
fn two_nics_share_a_umem_and_forward_with_and_without_offload() {
    let [first, second, ..] = &pairs()[..] else { return skip("it takes two pairs of NICs") };
    let lab = Namespace::new().unwrap();
    let cables = [Cable::take(first, &lab, "nic1", 1), Cable::take(second, &lab, "nic2", 2)];
    let [a, b] = cables.each_ref().map(|cable| &cable.host);
    let mut switch = Switch::inside(&lab);
    switch.vsctl("set Open_vSwitch . other_config:kernel-offload=false");
    for (number, cable) in (1..).zip(&cables) {
        switch.vsctl(&format!("add-port br0 {0} -- set Interface {0} type=afxdp", cable.name));
        assert_eq!(switch.get(&format!("Interface {} status:xdp-mode", cable.name)), best_mode());
        add_vlan(&cable.host, number);
    }
    assert_eq!(switch.appctl("netdev-dpdk/get-mempool-info").matches("AF_XDP").count(), 1);
    let exchange = || {
        wait_for("a ping", || a.reaches(b));
        for address in [b.ipv4(), [198, 19, 7, 2].into()] {
            a.run(&format!("ping -n -c 1 -W 60 -M do -s 1472 {address}"));
            a.transfer(b, address, 1 << 18);
        }
        b.transfer(a, a.ipv4(), 1 << 18);
    };
    exchange();
    if is_linux_from(6, 4) {
        switch.vsctl("remove Open_vSwitch . other_config kernel-offload");
        exchange();
        wait_for("the kernel to forward", || {
            a.reaches(b);
            let flows = switch.appctl("dpctl/dump-flows type=offloaded");
            flows.lines().any(|flow| !flow.contains("packets:0,"))
        });
        lab.enter(|| switch.take_over(""));
        exchange();
    }
    switch.vsctl("del-port nic1 -- del-port nic2");
    cables.iter().for_each(|cable| _ = cable.host.run("ip link del vlan"));
}

#[test]
#[ignore = "needs a virtual machine"]
fn features_come_back_after_a_crash() {
    on_each_pair(|lab, _| {
        let features = || lab.run("ethtool -k nic");
        let (before, mut switch) = (features(), Switch::inside(lab));
        let add = "add-port br0 nic -- set Interface nic type=afxdp options:xdp-mode=generic";
        for has_port_after in [true, false] {
            switch.vsctl(add);
            assert!(features().contains("rx-vlan-offload: off"));
            switch.kill();
            if has_port_after {
                lab.enter(|| switch.start(""));
                switch.vsctl("del-port nic");
            } else {
                lab.enter(|| switch.command("vswitchd unshield").succeed());
            }
            wait_for_text("the features", features, |now| now == before);
        }
    });
}

#[test]
#[ignore = "needs a virtual machine"]
fn a_nic_with_a_long_ring_and_fewer_queues_forwards() {
    let Some(pair) = pairs().into_iter().next() else { return };
    let lab = Namespace::new().unwrap();
    let far = &Cable::take(&pair, &lab, "nic", 1).host;
    // As long as ice's.
    lab.run("ethtool -G nic rx 2048");
    let (switch, near) = bridge(&lab, far, "");
    let queues = switch.get("Interface nic status:n_rxq");
    for queues in ["1", &queues] {
        switch.vsctl(&format!("set Interface nic options:n_rxq={queues}"));
        switch.await_value("Interface nic status:n_rxq", queues);
        assert_eq!(switch.get("Interface nic status:xdp-mode"), best_mode());
        wait_for("a ping", || near.reaches(far));
        far.transfer(&near, near.ipv4(), 1 << 18);
    }
    switch.vsctl("del-port nic");
    lab.run("ethtool -G nic rx 256");
}

#[test]
#[ignore = "needs a virtual machine"]
fn jumbo_frames_get_the_best_mode_that_has_them() {
    on_each_pair(|lab, far| {
        if !is_linux_from(6, 6) {
            let switch = Switch::inside(lab);
            let line = "vsctl add-port br0 nic -- set Interface nic type=afxdp mtu_request=9000";
            switch.command(line).outcome();
            return switch.await_part("Interface nic error", "lower the MTU to 1774");
        }
        far.run("ip link set eth0 mtu 9000");
        let (switch, near) = bridge(lab, far, "mtu_request=9000");
        switch.vsctl("set Interface p2 mtu_request=9000");
        near.run("ip link set eth0 mtu 9000");
        near.run(&format!("ping -n -c 1 -W 60 -M do -s 8972 {}", far.ipv4()));
        switch.vsctl("del-port nic");
    });
}

#[test]
#[ignore = "needs a virtual machine"]
fn the_end_of_a_burst_leaves_the_ring() {
    // The far NIC may have no room for all of a burst, so this is what the near one has sent.
    let count = |devices: &str| {
        let line = devices.lines().find(|line| line.contains("nic:")).unwrap();
        line.split_whitespace().nth(10).unwrap().parse::<u64>().unwrap()
    };
    on_each_pair(|lab, far| {
        let (switch, _near) = bridge(lab, far, "options:xdp-mode=native");
        let outputs = ["nic"; 600].join(",");
        let frame = format!("ffffffffffff02000000000788b5{}", "00".repeat(50));
        let devices = || lab.run("cat /proc/thread-self/net/dev");
        let (before, sent) = (count(&devices()), switch.port_counters("nic")[2]);
        switch.ofctl(&format!(
            "--names packet-out br0 in_port=controller,packet={frame},actions={outputs}"
        ));
        assert!(!switch.appctl("dpif/show-drops").contains("nic: transmit tx_queue_full"));
        wait_for_text("the burst", devices, |now| count(now) >= before + 600);
        wait_for("it to be counted", || switch.port_counters("nic")[2] >= sent + 600);
        switch.vsctl("del-port nic");
    });
}

#[test]
#[ignore = "needs a virtual machine"]
fn a_linux_bond_is_refused_with_a_remedy() {
    let Some(lab) = Namespace::new() else { return };
    lab.run("ip link add name bond up type bond");
    let open = |mode: &str| {
        let options = [("xdp-mode", mode)].into_iter().collect();
        lab.enter(|| PortType::find("afxdp").unwrap().open("bond", &options))
    };
    for mode in ["best-effort", "native"] {
        assert!(open(mode).err().unwrap().to_string().contains("vsctl add-bond"), "{mode}");
    }
    // It reports no channels, and has sixteen queues.
    let port = open("generic").unwrap();
    assert_eq!(port.rx_queues(), 16);
    let frame = Packet::from_slice(&[2; 60]).unwrap();
    assert_eq!(port.transmitter(0).send(&mut Batch::from_iter([frame])).packets, 0);
}

#[test]
#[ignore = "needs a virtual machine"]
fn a_vlan_device_behind_a_veth_keeps_its_tag() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    for (number, mode) in [(1, "native"), (3, "generic")] {
        let tagged = attach(&lab, &switch, number, &format!("type=afxdp options:xdp-mode={mode}"));
        let access = attach(&lab, &switch, number + 1, "type=system");
        switch.vsctl(&format!("set Port p{} tag=7", number + 1));
        add_vlan(&tagged, number);
        access.run(&format!("ip address add 198.19.7.{}/24 dev eth0", number + 1));
        access.run(&format!("ping -n -c 1 -W 60 198.19.7.{number}"));
    }
}
