//! Passing trouble passes: ports work again by themselves.

use std::fs;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use system_tests::{Namespace, Run, Switch, attach, have, wait_for};

fn signal(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid as i32), signal).unwrap();
}

/// Runs `ip` on many lines.
fn ip_batch(lab: &Namespace, switch: &Switch, lines: impl Iterator<Item = String>) {
    let file = switch.path("batch");
    fs::write(&file, String::from_iter(lines.map(|line| line + "\n"))).unwrap();
    lab.enter(|| Command::new("ip").arg("-batch").arg(file).succeed());
}

#[test]
fn ports_work_after_a_shortage_of_descriptors() {
    let Some(lab) = Namespace::new().filter(|_| have(&["prlimit"])) else { return };
    let switch = Switch::inside(&lab);
    let hosts = [(1, "type=system"), (2, "type=afxdp"), (3, "type=system")]
        .map(|(number, kind)| attach(&lab, &switch, number, kind));
    let limit = |soft| {
        switch.command(&format!("prlimit --pid {} --nofile={soft}:", switch.pid())).succeed()
    };
    limit(3);
    lab.run("ip link set p1 mtu 1400");
    lab.run("ip link set p2 mtu 1400");
    lab.run("ip link del p3");
    let reborn = lab.add_host("p3", 3);
    wait_for("the lost port to say so", || switch.log().contains("p3 (Too many open files)"));
    hosts[0].ping(&hosts[1]);

    limit(1000);
    switch.await_value("Interface p3 error", "[]");
    hosts[0].ping(&reborn);
    ["p1", "p2"]
        .iter()
        .for_each(|port| switch.await_value(&format!("Interface {port} mtu"), "1400"));
    assert!(
        !switch.log().contains("deleted interface p1")
            && !switch.log().contains("deleted interface p2")
    );
}

#[test]
fn a_device_that_left_and_came_back_unnoticed_is_reopened() {
    let Some(lab) = Namespace::new() else { return };
    let (switch, away) = (Switch::inside(&lab), Namespace::new().unwrap());
    let hosts = [(1, "type=system"), (2, "type=afxdp")]
        .map(|(number, kind)| attach(&lab, &switch, number, kind));
    lab.run("ip link add name noise up type veth");
    signal(switch.pid(), Signal::SIGSTOP);
    // These overflow the daemon's socket, so that it never hears of the move.
    ip_batch(&lab, &switch, (0..8000).map(|n| format!("link set noise mtu {}", 1400 + n % 2)));
    for port in ["p1", "p2"] {
        lab.run(&format!("ip link set {port} netns {}", away.path()));
        away.run(&format!("ip link set {port} netns {}", lab.path()));
        lab.run(&format!("ip link set {port} up"));
    }
    signal(switch.pid(), Signal::SIGCONT);
    wait_for("pings", || hosts[0].reaches(&hosts[1]));
}

#[test]
fn a_killed_daemon_leaves_its_packet_sockets_to_the_closer() {
    const PORTS: usize = 20;
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::inside(&lab);
    ip_batch(&lab, &switch, (0..=PORTS).map(|n| format!("link add v{n} type veth peer name w{n}")));
    switch.vsctl(&String::from_iter((0..=PORTS).map(|n| format!(" -- add-port br0 v{n}"))));
    let sockets = || {
        lab.enter(|| fs::read_to_string("/proc/thread-self/net/packet")).unwrap().lines().count()
            - 1
    };
    switch.vsctl("del-port v0");
    // The bridge's own port has one too.
    assert_eq!(sockets(), PORTS + 1);

    let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", switch.pid()));
    let closer = children.unwrap().trim().parse().unwrap();
    signal(closer, Signal::SIGSTOP);
    switch.kill();
    let left = sockets();
    signal(closer, Signal::SIGCONT);
    assert_eq!(left, PORTS + 1);
    wait_for("the sockets to close", || sockets() == 0);
}
