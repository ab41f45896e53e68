//! `appctl capture`, and the commands that the page on troubleshooting shows.

use std::fs::{self, File};
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use system_tests::{Namespace, Run, Switch, have, wait_for};

use crate::drops::{frame, inject_all};
use crate::hosts::attach;
use crate::manual;

/// A running capture, whose output goes to files.
pub struct Capture<'a> {
    switch: &'a Switch,
    name: &'a str,
    child: Child,
}

impl<'a> Capture<'a> {
    /// Returns once the switch captures.
    pub fn start(switch: &'a Switch, name: &'a str, arguments: &str) -> Self {
        let file = |ending| File::create(switch.path(&format!("{name}.{ending}"))).unwrap();
        let mut command = switch.command(&format!("appctl {arguments}"));
        command.stdin(Stdio::null()).stdout(file("out")).stderr(file("err"));
        let capture = Self { switch, name, child: command.spawn().unwrap() };
        wait_for("the capture to start", || capture.read("err").contains('\n'));
        assert!(capture.read("err").contains("capturing on"), "{}", capture.read("err"));
        capture
    }

    fn read(&self, ending: &str) -> String {
        let bytes = fs::read(self.switch.path(&format!("{}.{ending}", self.name))).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    /// What it has printed, and its last words.
    fn wait(mut self) -> (String, String) {
        wait_for("the capture to end", || self.child.try_wait().unwrap().is_some());
        assert!(self.child.wait().unwrap().success(), "{}", self.read("err"));
        (self.read("out"), self.read("err").lines().last().unwrap().to_owned())
    }

    pub fn interrupt(self) -> (String, String) {
        self.signal(Signal::SIGINT);
        self.wait()
    }
}

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

/// Each line's port and direction, and what follows its IP header.
fn gist(text: &str) -> Vec<String> {
    let gist = |line: &str| {
        let words = Vec::from_iter(line.split(' '));
        format!("{} {} {}", words[2], words[3], line.splitn(3, " | ").last().unwrap())
    };
    text.lines().map(gist).collect()
}

fn udp(port: u16) -> Vec<u8> {
    frame(&format!("udp,udp_src=9,udp_dst={port}"), 42)
}

#[test]
fn captures_select_by_port_bridge_match_and_fate() {
    let switch = Switch::dummy(2);
    switch.ofctl("add-flow br0 udp,tp_dst=1,actions=mod_tp_dst:7,2");
    switch.ofctl("add-flow br0 udp,tp_dst=2,actions=drop");
    let [bridge, port, matching, inbound, dropped, first] = [
        ("bridge", "capture br0"),
        ("port", "capture p2"),
        ("matching", "capture br0 udp tp_dst=2/2"),
        ("inbound", "capture br0 in_port=p1,udp,tp_dst=1/1"),
        ("dropped", "capture --drops br0"),
        ("first", "--format json capture --count 1 --snaplen 20 p1"),
    ]
    .map(|(name, arguments)| Capture::start(&switch, name, arguments));
    inject_all(&switch, "p1", &[1, 2].map(udp));
    let [one, two, out] = ["p1 in udp 9 > 1", "p1 in udp 9 > 2", "p2 out udp 9 > 7"];
    assert_eq!(gist(&port.interrupt().0), [out]);
    assert_eq!(gist(&matching.interrupt().0), [two, out]);
    assert_eq!(gist(&inbound.interrupt().0), [one]);
    let why = "# dropped: rule in br0 table 0: priority=32768,udp,tp_dst=2";
    assert_eq!(gist(&dropped.interrupt().0), [format!("{two} {why}")]);
    let first: serde_json::Value = serde_json::from_str(&first.wait().0).unwrap();
    assert_eq!([&first["length"], &first["captured"]], [42, 20]);
    assert_eq!(first["layers"][1]["fault"], "truncated");

    switch.vsctl("add-port br0 p3 -- set Interface p3 type=dummy");
    wait_for("the new port to be captured", || {
        switch.inject("p3", &udp(3));
        bridge.read("out").contains(" p3 in ")
    });
    assert_eq!(gist(&bridge.interrupt().0)[..3], [one, two, out]);

    for (arguments, error) in [
        ("p9", "p9: no such bridge or port"),
        ("br0 tp_dst=1", "lacks its protocol"),
        ("br0 ct_state=+trk", "ct_state: a capture sees only"),
        ("br0 reg0=1", "reg0: a capture sees only"),
        ("br0 colour=red", "unknown keyword colour"),
        ("--snaplen 0 br0", "positive number"),
        ("--write absent/file br0", "write failed"),
    ] {
        let said = switch.command(&format!("appctl capture {arguments}")).fail();
        assert!(said.contains(error), "{arguments}: {said}");
    }
}

#[test]
fn a_capture_takes_the_spellings_that_people_guess() {
    let switch = Switch::dummy(1);
    switch.ofctl("add-flow br0 udp,actions=drop");
    let dropped = Capture::start(&switch, "dropped", "capture --drops");
    let json = Capture::start(&switch, "json", "capture p1 --filter udp,tp_dst=2 --format json");
    inject_all(&switch, "p1", &[1, 2].map(udp));
    assert_eq!(dropped.interrupt().0.matches("# dropped: rule").count(), 2);
    let only: serde_json::Value = serde_json::from_str(&json.interrupt().0).unwrap();
    assert_eq!(only["layers"][2]["fields"]["udp.dstport"], 2);
}

#[test]
fn a_capture_tells_when_its_port_goes_and_comes_back() {
    let switch = Switch::dummy(1);
    let capture = Capture::start(&switch, "port", "capture p1");
    switch.vsctl("del-port p1");
    wait_for("news of the loss", || capture.read("err").contains("p1 is gone"));
    switch.vsctl("add-port br0 p1 -- set Interface p1 type=dummy");
    wait_for("news of the return", || capture.read("err").contains("p1 is back"));
    wait_for("the port to be captured", || {
        switch.inject("p1", &udp(1));
        capture.read("out").contains(" p1 in ")
    });
    assert_eq!(capture.read("err").lines().count(), 3);
}

#[test]
fn a_slow_reader_loses_captured_packets_and_a_dead_one_its_capture() {
    const FRAMES: u64 = 30_000;
    let switch = Switch::dummy(1);
    switch.vsctl("add-port br0 sink -- set Interface sink type=null ofport_request=9");
    switch.ofctl("add-flow br0 actions=9");
    let mut writer = pcap_file::pcap::PcapWriter::new(Vec::new()).unwrap();
    let frame = udp(1);
    let packet = pcap_file::pcap::PcapPacket::new(Default::default(), 42, &frame);
    (0..FRAMES).for_each(|_| _ = writer.write_packet(&packet).unwrap());
    fs::write(switch.path("flood.pcap"), writer.into_writer()).unwrap();

    let slow = Capture::start(&switch, "slow", "capture --write slow.pcapng sink");
    slow.signal(Signal::SIGSTOP);
    let status = format!("/proc/{}/status", slow.child.id());
    wait_for("the reader to stop", || fs::read_to_string(&status).unwrap().contains("(stopped)"));
    switch.vsctl("add-port br0 flood -- set Interface flood type=pcap options:rx_pcap=flood.pcap");
    wait_for("every frame to be forwarded", || switch.port_counters("sink")[2] == FRAMES);
    slow.signal(Signal::SIGCONT);
    let (_, summary) = slow.interrupt();
    let numbers = Vec::from_iter(summary.split(' ').filter_map(|word| word.parse::<u64>().ok()));
    assert!(
        matches!(numbers[..], [kept, lost] if kept >= 16_384 && lost > 0 && kept + lost == FRAMES),
        "{summary}"
    );
    assert_eq!(switch.appctl("drops/show"), "");

    let names = ["a", "b", "c", "d", "e", "f", "g", "h"];
    let mut readers = Vec::from(names.map(|name| Capture::start(&switch, name, "capture p1")));
    // The switch answers before the file is opened.
    let try_another = || switch.command("appctl capture --write absent/file p1").fail();
    assert!(try_another().contains("at most 8 captures"));
    readers.pop();
    wait_for("the killed reader's capture to end", || try_another().contains("write failed"));
}

/// Asserts that tshark finds echo requests going one way through `port`, and replies the other.
pub fn assert_pings_captured(switch: &Switch, file: &str, port: &str) {
    let fields = "-e frame.interface_name -e frame.packet_flags_direction -e icmp.type";
    let seen = switch.command(&format!("tshark -n -r {file} -T fields {fields}")).succeed();
    let seen = std::collections::BTreeSet::from_iter(seen.lines());
    let expected = [format!("{port}\t0x00000001\t8"), format!("{port}\t0x00000002\t0")];
    assert_eq!(Vec::from_iter(seen), expected);
}

#[test]
fn tshark_reads_what_is_captured_on_af_xdp() {
    let Some(lab) = Namespace::new().filter(|_| have(&["tshark"])) else { return };
    let switch = Switch::inside(&lab);
    let [near, far] = [1, 2].map(|number| attach(&lab, &switch, number, "type=afxdp"));
    let passed = Capture::start(&switch, "passed", "capture --write - p1 icmp");
    let dropped =
        Capture::start(&switch, "dropped", "capture --drops --write dropped.pcapng any icmp");
    wait_for("the hosts to reach each other", || near.reaches(&far));
    passed.interrupt();
    assert_pings_captured(&switch, "passed.out", "p1");

    switch.ofctl("add-flow br0 priority=5,icmp,actions=drop");
    near.succeeds(&format!("ping -c 1 -W 0.1 {}", far.ipv4()));
    wait_for("the drop", || switch.appctl("drops/show p1").contains("priority=5,icmp"));
    dropped.interrupt();
    let seen = switch.command("tshark -n -r dropped.pcapng -T fields -e frame.comment").succeed();
    assert!(seen.contains("dropped: rule in br0 table 0: priority=5,icmp\n"), "{seen}");
}

/// Runs the page's commands in order. Each capture meets the packets that the page is about.
#[test]
fn the_commands_on_the_troubleshooting_page_work() {
    if !have(&["tshark"]) {
        return;
    }
    let switch = Switch::dummy(2);
    switch.ofctl("add-flow br0 priority=10,tcp,tp_dst=22,actions=drop");
    switch.ofctl("add-flow br0 priority=1,in_port=1,actions=2");
    let addresses = "nw_src=10.0.0.1,nw_dst=10.0.0.2,nw_ttl=64";
    let traffic = [22, 80].map(|port| {
        frame(&format!("tcp,{addresses},tcp_src=40000,tcp_dst={port},tcp_flags=2"), 54)
    });
    inject_all(&switch, "p1", &traffic);
    let path = manual::search_path();

    let steps = manual::steps(include_str!("../../docs/troubleshooting.md"));
    assert!(steps.len() >= 8);
    for step in steps {
        let line = &step.command;
        let printed = match line.strip_prefix("appctl capture ") {
            Some(arguments) => {
                let capture = Capture::start(&switch, "page", &format!("capture {arguments}"));
                inject_all(&switch, "p1", &traffic);
                capture.interrupt().0
            }
            None => switch.command("sh -c").arg(line).env("PATH", &path).succeed(),
        };
        assert!(step.agrees_with(&printed), "{line}: {printed}");
    }
}

#[test]
fn a_filter_may_be_tcpdumps() {
    let switch = Switch::dummy(1);
    let capture =
        Capture::start(&switch, "some", "capture p1 'not (udp or dst net 10.9)' and port 22 or 23");
    for flow in
        ["tcp,tcp_dst=22", "udp,udp_dst=22", "tcp,nw_dst=10.9.0.1,tcp_dst=22", "tcp6,tcp_src=23"]
    {
        switch.inject("p1", &frame(flow, 80));
    }
    let seen = gist(&capture.interrupt().0);
    assert!(
        seen.len() == 2 && seen[0].contains("0 > 22") && seen[1].contains("23 > 0"),
        "{seen:?}"
    );
    assert!(switch.command("appctl capture p1 host web").fail().contains("web: not an IP address"));
}
