//! What becomes of the kernel's flows when the daemon stops, and when others touch the hook device.

use std::time::Instant;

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

/// Does what CNI's bandwidth plugin does to the traffic that a container sends.
fn shape_through_ifb(lab: &Namespace, device: &str, rate: &str) {
    lab.run("ip link add shaper up type ifb");
    lab.run(&format!("tc qdisc add dev shaper root tbf rate {rate} burst 16k limit 1m"));
    lab.run(&format!("tc qdisc add dev {device} ingress"));
    let action = "action mirred egress redirect dev shaper";
    lab.run(&format!("tc filter add dev {device} ingress u32 match u32 0 0 {action}"));
}

fn return_device(lab: &Namespace) -> Option<String> {
    let links = lab.run("ip -br link show up type macvlan");
    links.split_once('@').map(|(name, _)| name.to_owned())
}

#[test]
fn a_port_that_is_shaped_through_an_ifb_device_still_works() {
    const DATAGRAMS: usize = 60;
    let Some(mut pair) = Pair::new("") else { return };
    let (stream, Pair { switch, lab, hosts }) = (pair.stream(), &mut pair);
    stream.await_offload(&[switch]);
    // The host would take these datagrams too, if it saw them.
    lab.run("ip link set p1 address 02:00:00:00:00:02");
    lab.run(&format!("ip address add {}/24 dev p1", hosts[1].ipv4()));
    let service = lab.enter(|| UdpSocket::bind(("0.0.0.0", PORT))).unwrap();
    service.set_nonblocking(true).unwrap();
    let sender = hosts[0].enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    sender.set_broadcast(true).unwrap();
    hosts[0].run("ip route add default dev eth0");
    let receiver = hosts[1].enter(|| UdpSocket::bind(("0.0.0.0", PORT + 1))).unwrap();
    let listener = lab.enter(|| UdpSocket::bind(("0.0.0.0", PORT + 1))).unwrap();
    listener.set_nonblocking(true).unwrap();
    let assert_shaped = |to: &str| {
        let start = Instant::now();
        (0..DATAGRAMS).for_each(|_| _ = sender.send_to(&[0; 958], (to, PORT + 1)).unwrap());
        receiver.set_read_timeout(Some(PATIENCE)).unwrap();
        (0..DATAGRAMS).for_each(|_| assert_eq!(receiver.recv(&mut [0; 2000]).unwrap(), 958));
        // What is over the burst takes 5 ms a frame.
        assert!(start.elapsed() > Duration::from_millis(200), "no shaping of frames to {to}");
        receiver.set_read_timeout(Some(SILENCE)).unwrap();
        assert!(receiver.recv(&mut [0]).is_err(), "a frame to {to} came twice");
        assert!(listener.recv(&mut [0]).is_err(), "the host got a frame to {to}");
    };

    shape_through_ifb(lab, "p1", "200kbps");
    wait_for("the return device", || return_device(lab).is_some());
    let received = switch.port_counters("p1")[0];
    ["198.18.0.2", "198.18.0.255", "224.0.0.1"].into_iter().for_each(assert_shaped);
    assert_eq!(switch.port_counters("p1")[0] - received, 3 * DATAGRAMS as u64);
    hosts[0].transfer(&hosts[1], hosts[1].ipv4(), 100_000);
    stream.await_offload(&[switch]);
    switch.kill();
    stream.exchange(100);
    lab.enter(|| switch.start(""));
    assert_shaped("198.18.0.2");

    for damage in ["ip link set {} down", "ip link del {}", "nft flush ruleset"] {
        lab.run(&damage.replace("{}", &return_device(lab).unwrap()));
        wait_for(damage, || return_device(lab).is_some() && stream.carries(0, SILENCE));
    }
    assert!(service.recv(&mut [0]).is_err(), "the host got a datagram");
    lab.run("tc qdisc del dev p1 ingress");
    wait_for("the return device to go", || return_device(lab).is_none());
    stream.await_offload(&[switch]);
}

#[test]
fn a_filter_and_an_ifb_device_that_are_unrelated_change_nothing() {
    let Some(pair) = Pair::new("") else { return };
    let (stream, Pair { switch, lab, .. }) = (pair.stream(), &pair);
    lab.run("ip link add other up type veth");
    shape_through_ifb(lab, "other", "1kbps");
    lab.run("tc qdisc add dev p1 ingress");
    lab.run("tc filter add dev p1 ingress protocol ip u32 match u32 0 0 flowid :1");
    wait_for("the switch to see the filter", || return_device(lab).is_some());
    stream.await_offload(&[switch]);
    stream.0[1].set_read_timeout(Some(SILENCE)).unwrap();
    assert_eq!(stream.receive(1), None, "a datagram came twice");

    // A macvlan would go on taking the frames of a device that has left.
    let elsewhere = Namespace::new().unwrap();
    lab.run(&format!("ip link set p1 netns {}", elsewhere.path()));
    wait_for("the return device to go", || lab.run("ip -br link show type macvlan").is_empty());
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
