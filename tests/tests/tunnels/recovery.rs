//! Tunnels get over passing trouble by themselves.

use std::net::UdpSocket;

use system_tests::{Run, have, wait_for};

use super::{Chassis, cabled, underlay};

#[test]
fn a_tunnel_says_that_its_port_is_taken_and_listens_once_it_is_free() {
    let Some(labs) = cabled() else { return };
    let sides = [Chassis::new(&labs[0], 1, false), Chassis::new(&labs[1], 2, false)];
    let squatter = labs[0].enter(|| UdpSocket::bind("0.0.0.0:4789")).unwrap();
    sides[0].switch.vsctl(&super::add_tunnel(&underlay(2)[0], "vxlan"));
    sides[1].tunnel(&underlay(1)[0], "vxlan");
    sides[0].switch.await_part("Interface t0 error", "cannot receive: Address already in use");
    drop(squatter);
    sides[0].switch.await_value("Interface t0 error", "[]");
    assert_eq!(sides[0].switch.get("Interface t0 status"), "{}");
    sides[0].host.ping(&sides[1].host);
}

/// Without a descriptor there is no netlink either, so this also shows that no packet waits for it.
#[test]
fn tunnels_carry_on_through_a_shortage_of_descriptors() {
    let Some(labs) = cabled().filter(|_| have(&["prlimit"])) else { return };
    let sides = [Chassis::new(&labs[0], 1, true), Chassis::new(&labs[1], 2, false)];
    let switch = &sides[0].switch;
    labs[1].run("ip address add 198.19.7.7/32 dev lo");
    sides[0].tunnel("flow", "vxlan");
    sides[1].tunnel(&underlay(1)[0], "vxlan");
    switch.ofctl("add-flow br0 in_port=1,actions=set_field:198.19.0.2->tun_dst,2");
    switch.ofctl(
        "add-flow br0 priority=40000,in_port=1,icmp,actions=set_field:198.19.7.7->tun_dst,2",
    );
    let limit = |soft| {
        switch.command(&format!("prlimit --pid {} --nofile={soft}:", switch.pid())).succeed()
    };

    limit(3);
    labs[0].run("ip route add 198.19.7.0/24 via 198.19.0.2");
    wait_for("the complaint", || switch.log().contains("cannot read the host's routes"));
    sides[0].host.ping(&sides[1].host);
    limit(1000);
    wait_for("the native way", || sides[0].is_native());
    sides[0].host.ping(&sides[1].host);
}

#[test]
fn a_policy_is_noticed_in_a_flood_of_other_changes() {
    use nix::sys::signal::{Signal, kill};
    let Some([lab, _peer]) = cabled() else { return };
    let chassis = Chassis::new(&lab, 1, true);
    chassis.tunnel(&underlay(2)[0], "vxlan");
    let signal =
        |signal| kill(nix::unistd::Pid::from_raw(chassis.switch.pid() as i32), signal).unwrap();
    for (noise, change, is_native) in [
        (
            "xfrm policy add dst 10.0.0.# dir out action block",
            "xfrm policy add dst 198.19.0.2 dir out action block",
            false,
        ),
        ("xfrm policy del dst 10.0.0.# dir out", "xfrm policy flush", true),
        ("route add 10.0.0.# via 198.19.0.2", "rule add to 198.19.0.2 blackhole", false),
    ] {
        let lines = (0..250).map(|n| noise.replace('#', &n.to_string())).chain([change.into()]);
        let batch = chassis.switch.path("batch");
        std::fs::write(&batch, String::from_iter(lines.map(|line| line + "\n"))).unwrap();
        signal(Signal::SIGSTOP);
        lab.run(&format!("ip -batch {}", batch.display()));
        signal(Signal::SIGCONT);
        wait_for(change, || chassis.is_native() == is_native);
    }
}

#[test]
fn the_sockets_go_with_the_last_tunnel() {
    let Some([lab, _peer]) = cabled() else { return };
    let chassis = Chassis::new(&lab, 1, true);
    let open = || std::fs::read_dir(format!("/proc/{}/fd", chassis.switch.pid())).unwrap().count();
    let before = open();
    for kind in ["vxlan", "gre", "geneve"] {
        chassis.tunnel(&underlay(2)[0], kind);
        wait_for("the native way", || chassis.is_native());
        chassis.switch.vsctl("del-port t0");
        wait_for("the sockets to close", || open() <= before);
    }
}
