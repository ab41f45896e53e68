//! Tracked connections outlive the daemon.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{FileExt, MetadataExt};

use system_tests::{Namespace, PATIENCE, Run, Switch, wait_for};

use crate::conntrack::{Firewall, connect, count, open, udp};

const FILE: &str = "ovs-vswitchd.conntrack";
const HEADER: u64 = 4096;
const WARNING: &str = "connections may not survive a restart";

fn tracking() -> Switch {
    let switch = Switch::dummy(2);
    switch.ofctl("add-flow br0 udp,actions=ct(commit,zone=3,nat(src=10.9.9.9)),2");
    switch
}

fn dump(switch: &Switch) -> Vec<String> {
    let mut lines = Vec::from_iter(switch.appctl("dpctl/dump-conntrack").lines().map(Into::into));
    lines.sort();
    lines
}

fn count_after_a_crash(switch: &mut Switch) -> usize {
    switch.kill();
    switch.start("--enable-dummy");
    count(switch)
}

fn exchange(near: &mut TcpStream, far: &mut TcpStream) {
    let send = |from: &mut TcpStream, to: &mut TcpStream| {
        let (data, mut arrived) = (vec![7; 1 << 20], vec![0; 1 << 20]);
        std::thread::scope(|scope| {
            scope.spawn(|| from.write_all(&data).unwrap());
            to.read_exact(&mut arrived).unwrap();
        });
        assert!(arrived == data);
    };
    // The server goes first: only a known connection lets its packets in.
    send(far, near);
    send(near, far);
}

#[test]
fn connections_through_nat_carry_on_after_a_crash_and_after_an_exit() {
    for datapath in ["system", "netdev"] {
        let Some(mut firewall) = Firewall::new() else { return };
        let families = firewall.families();
        let Firewall { switch, client, server, lab } = &mut firewall;
        switch.vsctl(&format!("set Bridge br0 datapath_type={datapath}"));
        switch.ofctl("add-flows br0 rules");
        let mut connections = families.map(|(own, public, address)| {
            let listener = server.enter(|| TcpListener::bind((address, 80))).unwrap();
            let near = connect(client, (address, 80).into());
            let (far, peer) = listener.accept().unwrap();
            assert_eq!(peer.ip(), public);
            [&near, &far].iter().for_each(|it| it.set_write_timeout(Some(PATIENCE)).unwrap());
            far.set_read_timeout(Some(PATIENCE)).unwrap();
            let (asker, answerer) = (udp(client, own, 0), udp(server, address, 53));
            asker.send_to(b"?", (address, 53)).unwrap();
            answerer.connect(answerer.recv_from(&mut [0]).unwrap().1).unwrap();
            (near, far, asker, answerer)
        });
        for stop in [Switch::kill, |switch: &mut Switch| switch.exit(""), Switch::kill] {
            stop(switch);
            lab.enter(|| switch.start(""));
            for (near, far, asker, answerer) in &mut connections {
                exchange(near, far);
                answerer.send(b"!").unwrap();
                assert_eq!(asker.recv(&mut [0]).unwrap(), 1);
            }
        }
        assert!(!server.reaches(client));
    }
}

#[test]
fn what_was_flushed_or_cleaned_up_stays_gone() {
    let mut switch = tracking();
    open(&switch, 1..11);
    assert_eq!(fs::metadata(switch.path(FILE)).unwrap().mode() & 0o777, 0o600);
    switch.ofctl("ct-flush br0 ct_nw_proto=17,ct_tp_src=1");
    let before = dump(&switch);
    assert_eq!(count_after_a_crash(&mut switch), 9);
    assert_eq!(dump(&switch), before);
    assert!(switch.appctl("dpctl/ct-get-limits zone=3").contains("count=9"));
    switch.appctl("dpctl/flush-conntrack");
    assert_eq!(count_after_a_crash(&mut switch), 0);

    open(&switch, 1..11);
    switch.exit("--cleanup");
    assert!(!switch.path(FILE).exists());
}

#[test]
fn the_setting_turns_it_off_and_on() {
    let mut switch = tracking();
    open(&switch, 1..4);
    switch.vsctl("set Open_vSwitch . other_config:ct-persist=false");
    assert!(!switch.path(FILE).exists());
    assert_eq!(count_after_a_crash(&mut switch), 0);

    open(&switch, 1..2);
    switch.vsctl("remove Open_vSwitch . other_config ct-persist");
    wait_for("the record", || records(&switch).len() == 1);
    assert_eq!(count_after_a_crash(&mut switch), 1);
}

/// Where the records of the first block are.
fn records(switch: &Switch) -> Vec<u64> {
    let (file, mut bytes) = (File::open(switch.path(FILE)).unwrap(), vec![0; 1 << 16]);
    file.read_exact_at(&mut bytes, HEADER).unwrap();
    (HEADER..).step_by(64).zip(bytes.chunks(64)).filter(|it| it.1[0] != 0).map(|it| it.0).collect()
}

#[test]
fn damage_costs_only_the_records_that_it_touches() {
    let mut switch = tracking();
    open(&switch, 1..11);
    let restart_with = |switch: &mut Switch, damage: &dyn Fn(&File, &[u64])| {
        switch.kill();
        damage(&File::options().write(true).open(switch.path(FILE)).unwrap(), &records(switch));
        count_after_a_crash(switch)
    };
    assert_eq!(restart_with(&mut switch, &|file, _| file.write_all_at(&[9; 99], 0).unwrap()), 10);
    let scribble = |file: &File, at: &[u64]| file.write_all_at(b"xyz", at[4] + 20).unwrap();
    assert_eq!(restart_with(&mut switch, &scribble), 9);
    assert!(switch.log().contains("1 damaged records are left out"));
    assert_eq!(restart_with(&mut switch, &|file, at| file.set_len(at[8] + 10).unwrap()), 8);

    switch.kill();
    fs::write(switch.path(FILE), vec![0xff; 300_000]).unwrap();
    assert_eq!(count_after_a_crash(&mut switch), 0);
    open(&switch, 1..3);
    assert_eq!(count_after_a_crash(&mut switch), 2);
}

#[test]
fn a_file_that_fails_under_the_daemon_is_replaced() {
    let mut switch = tracking();
    open(&switch, 1..3);
    File::options().write(true).open(switch.path(FILE)).unwrap().set_len(HEADER).unwrap();
    open(&switch, 3..5);
    assert_eq!(switch.sent("p2").len(), 4);
    wait_for("the warning", || switch.log().contains(WARNING));
    wait_for("another file", || switch.path(FILE).exists() && records(&switch).len() == 4);
    assert_eq!(count_after_a_crash(&mut switch), 4);
}

#[test]
fn a_full_run_folder_stops_no_packet_and_undoes_no_flush() {
    let Some(_lab) = Namespace::new() else { return };
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    let mut switch = tracking();
    switch.exit("");
    for line in ["mount --make-rprivate /", "mkdir run", "mount -t tmpfs -o size=2m tmpfs run"] {
        switch.command(line).succeed();
    }
    let in_folder = |line: &str| {
        let mut command = switch.command(line);
        command.env("OVS_RUNDIR", switch.path("run"));
        command
    };
    let start = || {
        let line = "vswitchd --enable-dummy --pidfile --log-file -vconsole:off";
        let daemon = system_tests::Background::start(&mut in_folder(line));
        wait_for("the bridge", || in_folder("ofctl show br0").outcome().code == Some(0));
        daemon
    };
    let send = |port: u16| {
        let flow = "eth_type(0x0800),ipv4(src=10.0.0.1,dst=10.0.0.2,proto=17,ttl=9)";
        in_folder(&format!("appctl netdev-dummy/receive p1 {flow},udp(src={port},dst=53)"))
            .succeed()
    };
    let daemon = start();
    send(1);
    fs::write(switch.path("run/ballast"), vec![0; 2 << 20]).unwrap_err();
    // A page holds 64 records.
    (2..=70).for_each(|port| _ = send(port));
    in_folder("ofctl ct-flush br0 ct_nw_proto=17,ct_tp_src=1").succeed();
    assert!(!switch.path("run").join(FILE).exists());
    wait_for("the warning", || switch.log().contains(WARNING));
    assert_eq!(switch.sent("p2").len(), 70);
    assert_eq!(switch.log().matches(WARNING).count(), 1);
    drop(daemon);
    switch.command("umount --lazy run").succeed();
}

#[test]
fn a_successor_keeps_what_it_took_over_and_one_that_fails_changes_nothing() {
    let mut switch = tracking();
    open(&switch, 1..4);
    switch.take_over("--enable-dummy");
    switch.ofctl("ct-flush br0 ct_nw_proto=17,ct_tp_src=1");
    open(&switch, 4..6);
    assert_eq!(count_after_a_crash(&mut switch), 4);

    // Without dummies, it cannot open the ports.
    switch.command("vswitchd --takeover").fail();
    open(&switch, 6..8);
    assert!(!switch.path(&format!("{FILE}.new")).exists());
    assert_eq!(count_after_a_crash(&mut switch), 6);
}
