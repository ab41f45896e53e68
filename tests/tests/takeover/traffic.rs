//! Traffic on real devices, across takeovers.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use system_tests::front_end::{EVENT_INDEX, FrontEnd, PACKED};
use system_tests::pulse::{Path, Pulse, SAFE_WINDOW};
use system_tests::{Namespace, PATIENCE, Switch, attach, wait_for};

#[track_caller]
pub fn assert_whole(pulses: impl IntoIterator<Item = Pulse>) {
    for (index, report) in pulses.into_iter().map(Pulse::finish).enumerate() {
        assert_eq!((report.lost, report.disordered), (0, 0), "stream {index}: {report:?}");
    }
}

#[test]
fn no_packet_is_lost_on_any_kind_of_port() {
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::inside(&lab);
    switch.vsctl("set-fail-mode br0 secure");
    let kinds = [
        "type=afxdp",
        "type=afxdp options:xdp-mode=generic",
        "type=tap",
        "type=system",
        "type=internal",
    ];
    let on_hosts = (1..).step_by(2).zip(kinds);
    let mut paths =
        Vec::from_iter(on_hosts.map(|(n, it)| Path::between_hosts(&lab, &switch, n, it)));
    // A flow may move between the queues of these, and so get out of order at any time.
    let queued = Path::between_hosts(&lab, &switch, 11, "type=tap options:n_rxq=3");
    let [from, mut to] = Path::front_ends(&switch, "split", 0);
    let log = to.start_logging(4096);
    paths.push(Path::over_vhost([from, to]));
    paths.push(Path::over_vhost(Path::front_ends(&switch, "packed", PACKED)));
    let idle = Path::front_ends(&switch, "idle", EVENT_INDEX);
    let _spare = attach(&lab, &switch, 13, "type=afxdp");
    switch.vsctl("add-port br0 later -- set Interface later type=dpdkvhostuser");

    let mut pulses = Vec::from_iter(paths.into_iter().map(|path| path.start(SAFE_WINDOW)));
    let queued = queued.start(SAFE_WINDOW);
    for _ in 0..3 {
        pulses.iter().for_each(Pulse::await_traffic);
        lab.enter(|| switch.take_over(""));
    }
    log.write_all_at(&[0; 4096], 0).unwrap();
    wait_for("the dirty log to be kept", || {
        let mut bits = [0; 4096];
        log.read_exact_at(&mut bits, 0).is_ok() && bits != [0; 4096]
    });
    pulses.iter().chain([&queued]).for_each(Pulse::await_traffic);
    assert_eq!(queued.finish().lost, 0);
    let packed = pulses.pop().unwrap().finish();
    assert_eq!((packed.lost, packed.disordered), (0, 0));
    assert_eq!(switch.port_counters("packed-from")[0], u64::from(packed.sent));

    // Front ends are still answered and accepted, and ports can still come and go.
    idle.iter().for_each(FrontEnd::sync);
    assert_eq!(switch.get("Interface idle-to link_resets"), "1");
    FrontEnd::new(&switch.path("later"), 0).sync();
    switch.vsctl("del-port p13 -- del-port later");
    assert!(!switch.path("later").exists() && !lab.run("ip link show p13").contains("xdp"));
    let fresh = Path::between_hosts(&lab, &switch, 21, "type=afxdp").start(SAFE_WINDOW);
    fresh.await_traffic();
    assert_whole(pulses.into_iter().chain([fresh]));
}

fn echo(stream: &mut TcpStream, peer: &mut TcpStream, seed: u8) {
    let (sent, mut back) = (Vec::from_iter((seed..=255).cycle().take(20_000)), vec![0; 20_000]);
    stream.write_all(&sent).unwrap();
    peer.read_exact(&mut back).unwrap();
    peer.write_all(&back).unwrap();
    stream.read_exact(&mut back).unwrap();
    assert!(back == sent);
}

#[test]
fn tcp_through_nat_carries_on_whenever_it_began() {
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::inside(&lab);
    let [client, server] = [1, 2].map(|number| attach(&lab, &switch, number, "type=afxdp"));
    client.run("ip link set eth0 address 02:00:00:00:00:01");
    server.run("ip neighbour add 198.18.0.100 lladdr 02:00:00:00:00:01 dev eth0");
    // A connection that was picked up anew would get another port, and be reset.
    for rule in [
        "priority=5,ip,actions=ct(nat,table=1)",
        "table=1,in_port=p1,tcp,tcp_flags=+syn,ct_state=+new,actions=ct(commit,nat(src=198.18.0.100:2000-60000,random)),p2",
        "table=1,ip,ct_state=+est,actions=normal",
    ] {
        switch.ofctl(&format!("add-flow br0 {rule}"));
    }
    let listener = server.enter(|| TcpListener::bind((server.ipv4(), 0))).unwrap();
    let is_over = AtomicBool::new(false);
    let talk = || {
        let mut connections = Vec::new();
        while !is_over.load(Relaxed) || connections.is_empty() {
            if connections.len() < 100 {
                let target = listener.local_addr().unwrap();
                let stream = TcpStream::connect_timeout(&target, PATIENCE).unwrap();
                let (peer, from) = listener.accept().unwrap();
                assert_eq!(from.ip().to_string(), "198.18.0.100");
                [&stream, &peer].iter().for_each(|it| it.set_read_timeout(Some(PATIENCE)).unwrap());
                connections.push((stream, peer));
            }
            let (stream, peer) = &mut connections[0];
            echo(stream, peer, 1);
        }
        connections.iter_mut().for_each(|(stream, peer)| echo(stream, peer, 2));
        connections
    };
    let connections = thread::scope(|scope| {
        let talker = scope.spawn(|| client.enter(talk));
        let upgrades = scope.spawn(|| (0..3).for_each(|_| lab.enter(|| switch.take_over(""))));
        let upgraded = upgrades.join();
        is_over.store(true, Relaxed);
        upgraded.and(talker.join()).unwrap()
    });
    let listed = switch.appctl("dpctl/dump-conntrack");
    assert_eq!(listed.matches("state=ESTABLISHED").count(), connections.len(), "{listed}");
}

#[test]
fn under_another_user_moved_taps_and_tunnels_carry_on() {
    let (Some(left), Some(right)) = (Namespace::new(), Namespace::new()) else { return };
    left.cable("wire", &right);
    let ends = [(1, &left, "type=tap"), (2, &right, "type=afxdp")].map(|(number, lab, kind)| {
        lab.run(&format!("ip address add 198.19.0.{number}/24 dev wire"));
        let switch = crate::security::confined(lab);
        let far = format!("options:remote_ip=198.19.0.{}", 3 - number);
        switch.vsctl(&format!("add-port br0 t0 -- set Interface t0 type=vxlan {far}"));
        (attach(lab, &switch, number, kind), switch)
    });
    let [(a, mut near), (b, mut far)] = ends;
    wait_for("the hosts to meet", || a.reaches(&b));
    let pulse = Path::over_udp([a, b]).start(SAFE_WINDOW);
    for (lab, switch) in [(&left, &mut near), (&right, &mut far)] {
        for _ in 0..2 {
            lab.enter(|| switch.take_over("--user nobody"));
            pulse.await_traffic();
        }
        let status = std::fs::read_to_string(format!("/proc/{}/status", switch.pid())).unwrap();
        assert!(status.contains("Seccomp:\t2"), "{status}");
    }
    assert_whole([pulse]);
}
