//! AF_XDP on NICs and stacked devices, in a virtual machine. `docs/testing.md` says how to run it.
//!
//! `TURNOUT_NICS` names pairs of NICs that are cabled to each other, as in `a0:b0,a1:b1`. The tests take
//! them into namespaces of their own, so they need `--test-threads 1`.

use std::process::Command;

use netdev::PortType;
use packet::{Batch, Packet};
use system_tests::{Host, Namespace, Run, Switch, attach, skip, wait_for};

/// Runs `test` for each pair, with the one end as `nic` in a namespace and the other as a host's.
fn on_each_pair(test: impl Fn(&Namespace, &Host)) {
    let Ok(pairs) = std::env::var("TURNOUT_NICS") else { return skip("TURNOUT_NICS is not set") };
    for (near, far) in pairs.split(',').map(|pair| pair.split_once(':').unwrap()) {
        let lab = Namespace::new().unwrap();
        for (nic, name) in [(near, "nic"), (far, "far")] {
            let mut command = Command::new("ip");
            command.args(["link", "set", nic, "netns", &lab.path(), "name", name]).succeed();
        }
        let host = lab.move_to_host("far", 1);
        lab.run("ip link set nic addrgenmode none up");
        println!("{}", lab.run("ethtool -i nic"));
        test(&lab, &host);
        for (namespace, device, nic) in [(&lab, "nic", near), (&host, "eth0", far)] {
            namespace.run(&format!("ip link set {device} down mtu 1500"));
            namespace.run(&format!("ip link set {device} netns {} name {nic}", std::process::id()));
        }
    }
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
                near.run(&format!("ping -n -c 1 -W 5 -M do -s 1472 {address}"));
            }
            near.transfer(far, far.ipv4(), 1 << 20);
            far.transfer(&near, near.ipv4(), 1 << 20);
            assert_eq!(switch.log().matches("added interface nic").count(), 1, "{}", switch.log());
            if mode == "best-effort" {
                assert_eq!(switch.get("Interface nic status:xdp-mode"), "native-with-zerocopy");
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
fn jumbo_frames_get_the_best_mode_that_has_them() {
    on_each_pair(|lab, far| {
        far.run("ip link set eth0 mtu 9000");
        let (switch, near) = bridge(lab, far, "mtu_request=9000");
        switch.vsctl("set Interface p2 mtu_request=9000");
        near.run("ip link set eth0 mtu 9000");
        near.run(&format!("ping -n -c 1 -W 5 -M do -s 8972 {}", far.ipv4()));
        switch.vsctl("del-port nic");
    });
}

#[test]
#[ignore = "needs a virtual machine"]
fn the_end_of_a_burst_leaves_the_ring() {
    let count = |host: &Host| {
        let devices = host.run("cat /proc/thread-self/net/dev");
        let line = devices.lines().find(|line| line.contains("eth0:")).unwrap();
        line.split_whitespace().nth(2).unwrap().parse::<u64>().unwrap()
    };
    on_each_pair(|lab, far| {
        let (switch, _near) = bridge(lab, far, "options:xdp-mode=native");
        let outputs = ["nic"; 600].join(",");
        let frame = format!("ffffffffffff02000000000788b5{}", "00".repeat(50));
        let before = count(far);
        switch.ofctl(&format!(
            "--names packet-out br0 in_port=controller,packet={frame},actions={outputs}"
        ));
        assert!(!switch.appctl("dpif/show-drops").contains("nic: transmit tx_queue_full"));
        wait_for("the burst", || count(far) >= before + 600);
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
        access.run(&format!("ping -n -c 1 -W 5 198.19.7.{number}"));
    }
}
