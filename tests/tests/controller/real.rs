//! Controllers that were written for Open vSwitch, driving the switch between real hosts.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use system_tests::{Background, Host, Namespace, Switch, have, program, skip, wait_for};

/// A bridge whose ports lead to `N` hosts, and which waits for a controller on the loopback device.
fn network<const N: usize>(lab: &Namespace) -> (Switch, [Host; N]) {
    let switch = Switch::inside(lab);
    switch.vsctl("set Bridge br0 fail_mode=secure other_config:datapath-id=0x1");
    let hosts = std::array::from_fn(|index| {
        let (number, device) = (index as u8 + 1, format!("h{}", index + 1));
        let host = lab.add_host(&device, number);
        switch.vsctl(&format!(
            "add-port br0 {device} -- set Interface {device} ofport_request={number}"
        ));
        host
    });
    switch.vsctl("set-controller br0 tcp:127.0.0.1:6653 -- set Controller br0 max_backoff=1000");
    (switch, hosts)
}

fn start(lab: &Namespace, mut command: Command) -> Background {
    lab.enter(|| Background::start(command.stdout(Stdio::null()).stderr(Stdio::null())))
}

fn pings(host: &Host, address: &str) -> bool {
    host.succeeds(&format!("ping -c 1 -W 1 {address}"))
}

#[track_caller]
fn assert_no_errors(switch: &Switch) {
    let log = switch.log();
    assert_eq!(log.lines().find(|line| line.contains("error reply")), None);
}

#[test]
fn the_test_controller_makes_a_learning_switch_in_every_version() {
    let Some(lab) = Namespace::new().filter(|_| have(&["ovs-testcontroller"])) else { return };
    let (switch, [one, two]) = network(&lab);
    for minor in 0..=5 {
        switch.ofctl("del-flows br0");
        let _controller = start(
            &lab,
            switch.command(&format!("ovs-testcontroller -O OpenFlow1{minor} ptcp:6653:127.0.0.1")),
        );
        wait_for("a learned rule", || {
            one.reaches(&two) && switch.ofctl("dump-flows br0 icmp").contains("output:2")
        });
        one.transfer(&two, two.ipv4(), 1 << 20);
    }
    assert_no_errors(&switch);
}

/// Hosts 1 and 2 share a VLAN, and a router joins it to that of host 3. The ACL is on port 2.
fn faucet_configuration(denied: &str) -> String {
    format!(
        "
vlans:
  office: {{vid: 100, faucet_vips: [198.18.0.254/24, '2001:2::fe/64']}}
  guests: {{vid: 200, faucet_vips: [198.19.0.254/24, '2001:2:0:1::fe/64'], faucet_mac: '0e:00:00:00:00:02'}}
routers:
  between: {{vlans: [office, guests]}}
acls:
  guard:
    - rule: {{dl_type: 0x800, ip_proto: 1, ipv4_dst: {denied}, actions: {{allow: false}}}}
    - rule: {{actions: {{allow: true}}}}
dps:
  br0:
    dp_id: 1
    hardware: Open vSwitch
    interfaces:
      1: {{native_vlan: office}}
      2: {{native_vlan: office, acls_in: [guard]}}
      3: {{native_vlan: guests}}
"
    )
}

/// Where `scripts/test` installs Faucet.
fn faucet_programs() -> Option<PathBuf> {
    let folder = program("vswitchd").ancestors().nth(2)?.join("faucet/bin");
    if !folder.join("faucet").exists() {
        skip("Faucet is not installed; run scripts/test");
        return None;
    }
    Some(folder)
}

fn start_faucet(lab: &Namespace, switch: &Switch, programs: PathBuf) -> Background {
    let mut command = switch.command("faucet --ryu-ofp-listen-host 127.0.0.1");
    command.env("PATH", programs).env("FAUCET_PROMETHEUS_ADDR", "127.0.0.1");
    for (name, file) in
        [("CONFIG", "faucet.yaml"), ("LOG", "faucet.log"), ("EXCEPTION_LOG", "faucet.err")]
    {
        command.env(format!("FAUCET_{name}"), switch.path(file));
    }
    start(lab, command)
}

#[test]
fn faucet_switches_routes_filters_and_reloads() {
    let Some((programs, lab)) = faucet_programs().zip(Namespace::new()) else { return };
    let (switch, [one, two, guest]) = network(&lab);
    guest.run("ip address flush dev eth0 scope global");
    guest.run("ip address add 198.19.0.3/24 dev eth0");
    guest.run("ip address add 2001:2:0:1::3/64 dev eth0 nodad");
    for (host, ipv4, ipv6) in
        [(&one, 18, "2001:2:"), (&two, 18, "2001:2:"), (&guest, 19, "2001:2:0:1:")]
    {
        host.run(&format!("ip route add default via 198.{ipv4}.0.254"));
        host.run(&format!("ip -6 route add default via {ipv6}:fe"));
    }
    let read = |name| fs::read_to_string(switch.path(name)).unwrap_or_default();
    fs::write(switch.path("faucet.yaml"), faucet_configuration("198.19.0.3")).unwrap();
    let faucet = start_faucet(&lab, &switch, programs);
    switch.vsctl("wait-until Controller br0 is_connected=true");

    wait_for("switching", || two.reaches(&one));
    wait_for("IPv4 routing", || pings(&one, "198.19.0.3"));
    wait_for("IPv6 routing", || pings(&one, "2001:2:0:1::3"));
    one.transfer(&guest, [198, 19, 0, 3].into(), 1 << 20);
    assert!(!pings(&two, "198.19.0.3"), "the ACL let a packet pass");
    guest.run("ip address add 198.18.0.3/24 dev eth0");
    assert!(!pings(&one, "198.18.0.3"), "a packet was switched from one VLAN to another");
    guest.run("ip address delete 198.18.0.3/24 dev eth0");

    fs::write(switch.path("faucet.yaml"), faucet_configuration("198.18.0.1")).unwrap();
    kill(Pid::from_raw(faucet.pid().cast_signed()), Signal::SIGHUP).unwrap();
    wait_for("both rules of the new ACL", || pings(&two, "198.19.0.3") && !two.reaches(&one));

    assert_no_errors(&switch);
    assert_eq!(read("faucet.log").lines().find(|line| line.contains("OFError")), None);
    assert_eq!(read("faucet.err"), "");
}
