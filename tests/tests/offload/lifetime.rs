//! What becomes of the kernel's flows when the daemon stops, and when others touch the hook device.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use system_tests::Run;
use system_tests::pulse::{Path, SAFE_WINDOW};

use super::*;

fn hook_device(lab: &Namespace) -> Option<String> {
    let links = lab.run("ip -br link");
    links.split_whitespace().find(|word| word.starts_with("turnout")).map(String::from)
}

#[test]
fn flows_outlive_the_daemon_until_the_next_replaces_them() {
    let Some(mut pair) = Pair::new("") else { return };
    let (stream, Pair { switch, lab, .. }) = (pair.stream(), &mut pair);
    stream.await_offload(&[switch]);
    let pid = Pid::from_raw(switch.pid().cast_signed());
    kill(pid, Signal::SIGSTOP).unwrap();
    stream.exchange(100);
    switch.kill();
    stream.exchange(100);

    lab.enter(|| switch.start(""));
    stream.await_offload(&[switch]);
    switch.exit("");
    stream.exchange(100);
    lab.enter(|| switch.start(""));
    switch.ofctl("add-flow br0 udp,actions=drop");
    assert!(!stream.carries(0, SILENCE));
}

#[test]
fn a_takeover_keeps_the_counters_and_offloads_again() {
    let Some(mut pair) = Pair::new("") else { return };
    let (stream, Pair { switch, lab, .. }) = (pair.stream(), &mut pair);
    switch.ofctl("add-flow br0 udp,in_port=1,actions=normal");
    let mut rounds = stream.await_offload(&[switch]);
    lab.enter(|| switch.take_over(""));
    rounds += stream.await_offload(&[switch]);
    assert_eq!(number_after("n_packets=", &switch.ofctl("dump-flows br0 udp")), rounds as u64);
    switch.ofctl("add-flow br0 udp,in_port=1,actions=drop");
    assert!(!stream.carries(0, SILENCE));
}

#[test]
fn nothing_is_left_behind() {
    let endings: [fn(&mut Switch, &Namespace); 3] = [
        |switch, _| _ = switch.vsctl("del-br br0"),
        |switch, _| switch.exit("--cleanup"),
        |switch, lab| {
            switch.kill();
            lab.enter(|| switch.command("vswitchd unshield").succeed());
        },
    ];
    for end in endings {
        let Some(mut pair) = Pair::new("") else { return };
        let stream = pair.stream();
        stream.await_offload(&[&pair.switch]);
        end(&mut pair.switch, &pair.lab);
        assert!(!stream.carries(0, SILENCE));
        assert_eq!(
            (hook_device(&pair.lab), pair.lab.run("nft list ruleset")),
            (None, String::new())
        );
    }
}

#[test]
fn a_damaged_hook_is_put_back() {
    let Some(pair) = Pair::new("") else { return };
    let (stream, device) = (pair.stream(), hook_device(&pair.lab).unwrap());
    for damage in [
        "tc filter del dev {} egress",
        "tc qdisc del dev {} clsact",
        "ip link set {} down",
        "ip link del {}",
        "nft flush ruleset",
    ] {
        pair.lab.run(&damage.replace("{}", &device));
        wait_for(damage, || stream.carries(0, SILENCE) && stream.carries(1, SILENCE));
        stream.await_offload(&[&pair.switch]);
    }
}

#[test]
fn other_programs_filters_act_first() {
    let Some(pair) = Pair::new("") else { return };
    let stream = pair.stream();
    stream.await_offload(&[&pair.switch]);
    pair.lab.run("tc qdisc add dev p1 ingress");
    pair.lab.run("tc filter add dev p1 ingress protocol ip u32 match u32 0 0 flowid :1");
    stream.exchange(10);
    pair.lab.run("ip link add sink up type veth");
    pair.lab.run("tc filter add dev p1 ingress pref 1 protocol ip u32 match u32 0 0 action mirred egress redirect dev sink");
    assert!(!stream.carries(0, SILENCE));
}

#[test]
fn a_port_that_is_shaped_through_an_ifb_device_still_works() {
    let Some(pair) = Pair::new("") else { return };
    let stream = pair.stream();
    stream.await_offload(&[&pair.switch]);
    pair.lab.run("ip link add shaper type ifb");
    pair.lab.run("tc qdisc add dev p1 ingress");
    pair.lab.run(
        "tc filter add dev p1 ingress u32 match u32 0 0 action mirred egress redirect dev shaper",
    );
    pair.lab.run("ip link set shaper up");
    wait_for("the port to work", || stream.carries(0, SILENCE));
    stream.assert_with_the_threads(&pair.switch, "an ifb device");
    pair.lab.run("tc qdisc del dev p1 ingress");
    wait_for("the hook to be back", || {
        stream.carries(0, SILENCE) && offloaded(&pair.switch).contains("in_port")
    });
    stream.await_offload(&[&pair.switch]);
}

/// A daemon that may not load programs has the sockets of a release without offload.
#[test]
fn a_socket_that_is_taken_over_moves_to_the_hook_without_a_loss() {
    let Some(lab) = Namespace::new().filter(|_| have(&["setpriv"])) else { return };
    let mut switch = Switch::stopped();
    lab.enter(|| switch.start_under("setpriv --bounding-set=-bpf,-sys_admin", ""));
    switch.vsctl("add-br br0 -- set-fail-mode br0 secure");
    let pulse = Path::between_hosts(&lab, &switch, 1, "type=system").start(SAFE_WINDOW);
    pulse.await_traffic();
    lab.enter(|| switch.take_over(""));
    wait_for("the kernel to take the flow", || offloaded(&switch).contains("in_port"));
    assert_eq!(pulse.finish().lost, 0);
}
