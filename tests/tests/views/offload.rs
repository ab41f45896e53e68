//! What the views say of kernel offload, and a switch that cannot have it.

use std::net::UdpSocket;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use system_tests::{Host, Namespace, PATIENCE, Run, Switch, attach, have, wait_for_text};

use super::metrics::{GET, ask, listen};
use super::{add_rules, assert_has};

const STATUS: &str = "Open_vSwitch . statistics:kernel-offload-status";

fn two_hosts(lab: &Namespace, switch: &Switch) -> [Host; 2] {
    let hosts = [1, 2].map(|n| attach(lab, switch, n, &format!("ofport_request={n}")));
    hosts[0].ping(&hosts[1]);
    hosts
}

/// The number that follows `name`.
fn figure(text: &str, name: &str) -> u64 {
    let rest = text.split_once(name).unwrap_or_else(|| panic!("{name} is not in\n{text}")).1;
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn top_the_metrics_and_the_hits_count_offloaded_packets() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let [left, right] = two_hosts(&lab, &switch);
    let _sink = right.enter(|| UdpSocket::bind((right.ipv4(), 9))).unwrap();
    let sender = left.enter(|| UdpSocket::bind((left.ipv4(), 0))).unwrap();
    let send = || sender.send_to(&[0; 58], (right.ipv4(), 9)).unwrap();
    let (is_seen, start) = (AtomicBool::new(false), Instant::now());
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_seen.load(Relaxed) && start.elapsed() < PATIENCE {
                send();
                thread::sleep(Duration::from_millis(1));
            }
        });
        let is_all = |line: &str| line.starts_with("kernel ") && line.contains(" 100.0% ");
        let top = || switch.appctl("top --interval=0.2");
        wait_for_text("a full share", top, |text| text.lines().any(is_all));
        is_seen.store(true, Relaxed);
    });

    let address = listen(&switch);
    let read = || {
        let page = lab.enter(|| ask(&address, GET));
        let metric = |name| figure(&page, &format!("\nturnout_offload_{name} "));
        let hits = figure(&switch.appctl("dpctl/show"), "hit:");
        [metric("flows"), metric("packets_total"), metric("bytes_total"), hits]
    };
    let before = read();
    (0..100).for_each(|_| _ = send());
    let after = read();
    // The hosts send a few packets of their own.
    let [packets, bytes, hits] = [1, 2, 3].map(|at| after[at] - before[at]);
    assert!(after[0] > 0 && (100..120).contains(&packets), "{before:?} {after:?}");
    assert!((10_000..12_000).contains(&bytes) && hits >= 100, "{before:?} {after:?}");
    assert_eq!(switch.peek(STATUS), "");
}

#[test]
fn a_trace_says_whether_the_kernel_can_take_the_flow() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    let _hosts = two_hosts(&lab, &switch);
    let rules = ["udp,tp_dst=1,actions=2", "udp,tp_dst=2,actions=2,in_port"];
    add_rules(&switch, &rules);
    add_rules(&switch, &["udp,tp_dst=3,actions=ct(table=1)", "table=1,actions=2"]);
    let trace = |rest: &str| switch.appctl(&format!("ofproto/trace br0 in_port=1,udp,{rest}"));
    for rest in ["udp_dst=1", "udp_dst=1 --generate"] {
        assert_has(&trace(rest), &["\n\nKernel offload: yes\nFinal flow: "]);
    }
    assert_has(&trace("udp_dst=2"), &["\nKernel offload: no, the packet is copied"]);
    let tracked = trace("udp_dst=3");
    assert_has(&tracked, &["Kernel offload: no, the packet is not a plain one", "\nrecirc("]);
    assert_eq!(tracked.matches("Kernel offload").count(), 1, "{tracked}");

    let packet_out = switch.appctl("ofproto/trace-packet-out br0 in_port=1,udp output:2");
    let portless = switch.appctl("ofproto/trace br0 udp");
    let dummy = Switch::dummy(1).appctl("ofproto/trace br0 in_port=1,udp");
    [packet_out, portless, dummy].iter().for_each(|it| assert!(!it.contains("offload"), "{it}"));

    switch.vsctl("set Open_vSwitch . other_config:kernel-offload=false");
    assert_has(&trace("udp_dst=1"), &["\nKernel offload: no, offload is off\n"]);
}

#[test]
fn a_daemon_that_may_not_load_programs_forwards_and_says_why() {
    let Some(lab) = Namespace::new().filter(|_| have(&["setpriv"])) else { return };
    let mut switch = Switch::stopped();
    lab.enter(|| switch.start_under("setpriv --bounding-set=-bpf,-sys_admin", ""));
    switch.vsctl("add-br br0 -- set Open_vSwitch . other_config:kernel-offload=true");
    let [left, right] = two_hosts(&lab, &switch);
    left.transfer(&right, right.ipv4(), 1 << 20);
    assert_eq!(switch.log().matches("|WARN|no flow is offloaded").count(), 1, "{}", switch.log());
    assert!(!lab.run("ip link").contains(": turnout"), "there is a hook device");

    switch.await_part(STATUS, "no effect: cannot load the eBPF program: ");
    assert!(!switch.appctl("top --interval=0.1").contains("OFFLOAD"));
    assert_has(&switch.appctl("ofproto/trace br0 in_port=1,udp"), &["Kernel offload: no, "]);
    let doctor = lab.enter(|| switch.command("vswitchd doctor").outcome());
    assert_has(&doctor.stdout, &["WARN  no flow is offloaded without CAP_BPF\n        remedy: "]);
    assert_eq!(doctor.code, Some(2));

    switch.vsctl("set Open_vSwitch . other_config:kernel-offload=false");
    switch.await_value(STATUS, "");
}
