//! The kernel's programs against their twin, the poll-mode threads: random traffic takes random
//! pipelines with offload and without, and every frame and counter must come out the same.
//!
//! `TURNOUT_SEED` chooses the cases.

mod connections;
mod frames;
mod lab;
mod pipelines;
mod tunnels;

use std::fs;

use fastrand::Rng;
use system_tests::wait_for_text;

use frames::Frame;
use lab::{Case, Lab, PORTS};
use pipelines::Vocabulary;

const PLAIN: Vocabulary = Vocabulary {
    outputs: &["output:2", "output:3", "output:3", "output:4", "output:4", "in_port"],
    terms: &["in_port=1", "in_port=2"],
    pushes_tags: true,
};

/// Most frames come in on one port, whose flows so have more masks than the kernel tries.
fn random_case(rng: &mut Rng, vocabulary: &Vocabulary, frames: usize) -> Case {
    let frame = |rng: &mut Rng| (frames::pick(rng, &[0, 0, 0, 1, PORTS - 1]), Frame::random(rng));
    Case {
        groups: vocabulary.groups(rng),
        rules: vocabulary.rules(rng),
        traffic: Vec::from_iter((0..frames).map(|_| frame(rng))),
        rounds: 6,
        share: 15,
        ..Case::default()
    }
}

fn compare_pipelines(kind: &'static str) {
    let Some(mut lab) = Lab::new(kind, "").filter(Lab::can_offload) else { return };
    let mut rng = lab.rng();
    for vlan_limit in [1, 2, 2] {
        lab.switch.vsctl(&format!("set Open_vSwitch . other_config:vlan-limit={vlan_limit}"));
        lab.compare(&random_case(&mut rng, &PLAIN, 300));
    }
}

#[test]
fn random_pipelines_at_tc() {
    compare_pipelines("system");
}

#[test]
fn random_pipelines_in_xdp() {
    compare_pipelines("afxdp");
}

/// Behind a patch port, `br1` switches by MAC address: to an access port, a trunk and a bond. The
/// bond's partner is `br2`, which sends each member's frames out of a port of their own.
fn compare_bridging(kind: &'static str) {
    let Some(mut lab) = Lab::new(kind, "").filter(Lab::can_offload) else { return };
    lab.switch.vsctl(
        "add-br br1 -- add-br br2 -- set Bridge br2 fail_mode=secure \
         -- add-port br0 to1 -- set Interface to1 type=patch options:peer=to0 ofport_request=9 \
         -- add-port br1 to0 -- set Interface to0 type=patch options:peer=to1",
    );
    lab.add_port("br1", "access", "-- set Port access tag=5");
    lab.add_port("br1", "trunk", "");
    for member in 1..=2 {
        lab.near.run(&format!("ip link add a{member} up type veth peer name b{member}"));
        lab.near.run(&format!("ip link set b{member} up"));
        lab.add_port("br2", &format!("out{member}"), "");
    }
    for (bridge, end) in [("br1", "a"), ("br2", "b")] {
        lab.switch.vsctl(&format!(
            "add-bond {bridge} bond-{end} {end}1 {end}2 bond_mode=balance-tcp lacp=active \
             other_config:bond-rebalance-interval=0 \
             -- set Interface {end}1 type={kind} -- set Interface {end}2 type={kind}"
        ));
    }
    for member in 1..=2 {
        lab.switch.ofctl(&format!("add-flow br2 in_port=b{member},actions=out{member}"));
    }
    let show = || lab.switch.appctl("bond/show");
    wait_for_text("the bonds to form", show, |it| it.matches(": enabled").count() == 4);
    // What a bridge learns depends on the order of frames, so these addresses stay where they are.
    for vlan in [0, 5, 6] {
        let second = if vlan == 5 { "access" } else { "trunk" };
        for (host, port) in (1..).zip(["a1", second, "a1", "trunk"]) {
            lab.switch.appctl(&format!("fdb/add br1 {port} {vlan} 02:00:00:00:00:0{host}"));
        }
    }
    lab.bridges.extend(["br1", "br2"]);
    let outputs = ["set_field:02:00:00:00:01:00->eth_src,output:9"];
    let mut rng = lab.rng();
    lab.compare(&random_case(&mut rng, &Vocabulary { outputs: &outputs, ..PLAIN }, 300));
}

#[test]
fn normal_patch_ports_and_bonds_at_tc() {
    compare_bridging("system");
}

#[test]
fn normal_patch_ports_and_bonds_in_xdp() {
    compare_bridging("afxdp");
}

/// The verifier asks more of a process that lacks `CAP_PERFMON` and `CAP_SYS_ADMIN`.
#[test]
fn both_programs_load_with_the_capabilities_of_the_service() {
    let unit = include_str!("../../../packaging/turnout/turnout.service");
    let names = unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let kept = names.to_lowercase().replace("cap_", ",+").replace(' ', "");
    let Some(mut lab) = Lab::new("system", &format!("setpriv --bounding-set -all{kept}")) else {
        return;
    };
    let status = fs::read_to_string(format!("/proc/{}/status", lab.switch.pid())).unwrap();
    let held = status.lines().find_map(|line| line.strip_prefix("CapEff:\t")).unwrap();
    let (sys_admin, perfmon) = (1 << 21, 1 << 38);
    assert_eq!(u64::from_str_radix(held, 16).unwrap() & (sys_admin | perfmon), 0);
    let status = lab.switch.peek("Open_vSwitch . statistics:kernel-offload-status");
    assert!(!status.contains("no effect"), "{status}");
    let mut case = random_case(&mut lab.rng(), &PLAIN, 100);
    lab.compare(&case);

    // A port gets the XDP program with its first flow. One that drops is offloaded on any kernel.
    lab.switch.vsctl("set Interface p1 type=afxdp");
    case.rules = vec!["priority=0,actions=drop".into()];
    lab.rehearse(&case);
    let state = || lab.near.run("ip -details link show p1") + &lab.switch.log();
    wait_for_text("the XDP program", state, |it| it.contains("name turnout_xdp"));
}
