//! What the first release wrote must stay readable. The recording is never to be made again.

use std::fs;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;

use system_tests::{Background, Switch, wait_for};
use takeover::{Channel, SavedState, Step};

use super::failures::{UPGRADE_SOCKET, patiently};

fn recording(part: &str) -> Vec<u8> {
    fs::read(format!("{}/data/handover-v1/{part}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

#[test]
fn a_daemon_of_version_1_can_be_taken_over() {
    let switch = Switch::stopped();
    let socket = UnixListener::bind(switch.path(UPGRADE_SOCKET)).unwrap();
    let line =
        "vswitchd --takeover --enable-dummy --pidfile --log-file -vconsole:off unix:/nonexistent";
    let _successor = Background::start(&mut switch.command(line));
    let (mut stream, _) = socket.accept().unwrap();
    assert_eq!(takeover::VERSION, 1, "greet as version 1 did");
    let channel = Channel::answer(stream.try_clone().unwrap(), &mut patiently()).unwrap();
    stream.write_all(&recording("before-pause")).unwrap();

    let ((token, mut writer), mut pause) = (io::pipe().unwrap(), SavedState::new());
    writer.write_all(&[0]).unwrap();
    pause.put_with("token", &(), [token.as_fd()]).unwrap();
    channel.send(Step::Pause, &pause, &mut patiently()).unwrap();
    while channel.receive(&[Step::Ready, Step::Go], &mut patiently()).unwrap().0 != Step::Go {}
    stream.write_all(&recording("closing")).unwrap();
    channel.receive(&[Step::Ready], &mut patiently()).unwrap();
    drop((channel, stream, socket));
    wait_for("the successor", || switch.log().contains("took over from pid 1"));

    assert!(switch.ofctl("dump-flows a tcp").contains("n_packets=1, n_bytes=118"));
    assert!(switch.ofctl("dump-flows a table=5").contains("dl_dst=02:00:00:00:00:01"));
    for (command, expected) in [
        ("dpctl/ipf-get-status", "min v6 frag size: 0\n"),
        ("dpctl/dump-conntrack", "dst=192.0.2.7,sport=21,dport=5),zone=4,mark=7"),
        ("dpctl/ct-get-limits zone=4", "limit=9,count=1"),
        ("fdb/show a", "02:00:00:00:00:01"),
        ("mdb/show a", "239.1.1.1"),
        ("ovs/route/show", "203.0.113.0/24"),
        ("tnl/neigh/show", "02:00:00:00:00:99"),
        ("stp/show", "designated forwarding"),
        ("rstp/show", "Designated Forwarding"),
        ("bond/show abond", "lacp_status: negotiated"),
        ("bfd/show a1", "Local Session State: up"),
        ("cfm/show a2", "Remote MPID 98"),
    ] {
        let answer = switch.appctl(command);
        assert!(answer.contains(expected), "{command}: {answer}");
    }
    assert!(!switch.log().contains("|takeover|WARN|"));
}
