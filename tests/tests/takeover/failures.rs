//! A successor that is refused, is slow, dies or hangs.

use std::fs;
use std::io::{Read, Write};
use std::net::UdpSocket;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use system_tests::front_end::PACKED;
use system_tests::pulse::{Path, Pulse, SAFE_WINDOW};
use system_tests::{Background, Namespace, PATIENCE, Run, Switch, attach, have, wait_for};
use takeover::{Channel, SavedState, Step};

use super::traffic::assert_whole;

pub const UPGRADE_SOCKET: &str = "ovs-vswitchd.takeover";

pub fn patiently() -> impl FnMut() -> std::io::Result<()> {
    let start = Instant::now();
    move || {
        assert!(start.elapsed() < PATIENCE, "no answer");
        Ok(())
    }
}

fn has_ended(process: &Background) -> bool {
    fs::read_to_string(format!("/proc/{}/stat", process.pid())).unwrap().contains(") Z ")
}

/// Stands between the daemon and a real successor, and passes on a message at a time.
struct Relay {
    successor: Background,
    /// The process that the daemon takes for its successor, and may kill.
    stand_in: Background,
    to_daemon: Channel,
    to_successor: Channel,
}

impl Relay {
    fn new(lab: &Namespace, switch: &Switch) -> Self {
        let flags = SockFlag::SOCK_CLOEXEC;
        let stream: OwnedFd = socket(AddressFamily::Unix, SockType::Stream, flags, None).unwrap();
        let script = format!(
            "import socket, time; s = socket.socket(fileno=0); s.connect({UPGRADE_SOCKET:?}); s.close(); time.sleep(120)"
        );
        let mut python = switch.command("python3 -c");
        let stand_in = Background::start(python.arg(script).stdin(stream.try_clone().unwrap()));
        let stream = UnixStream::from(stream);
        wait_for("the connection", || stream.peer_addr().is_ok());

        let (socket, aside) = (switch.path(UPGRADE_SOCKET), switch.path("aside"));
        fs::rename(&socket, &aside).unwrap();
        let listener = UnixListener::bind(&socket).unwrap();
        let mut command =
            switch.command("vswitchd --takeover --pidfile --log-file=new.log -vconsole:off");
        let successor = lab.enter(|| Background::start(&mut command));
        let to_successor = Channel::answer(listener.accept().unwrap().0, &mut patiently()).unwrap();
        fs::rename(&aside, &socket).unwrap();
        let to_daemon = Channel::ask(stream, &mut patiently()).unwrap();
        Self { successor, stand_in, to_daemon, to_successor }
    }

    /// Relays until either side says `last`, which is kept back.
    fn until(&self, last: Step) -> SavedState {
        let said = [Step::Opening, Step::Update, Step::Pause, Step::Closing];
        let turns = [
            (&self.to_daemon, &said[..], &self.to_successor),
            (&self.to_successor, &[Step::Ready, Step::Go], &self.to_daemon),
        ];
        for (from, expected, to) in turns.into_iter().cycle() {
            let (step, state) = from.receive(expected, &mut patiently()).unwrap();
            if step == last {
                return state;
            }
            to.send(step, &state, &mut patiently()).unwrap();
        }
        unreachable!()
    }

    /// The successor is dead before the daemon hears of it.
    fn kill(self) {
        drop(self.successor);
        drop((self.to_daemon, self.to_successor, self.stand_in));
    }
}

fn busy_switch(lab: &Namespace) -> (Switch, [Pulse; 4]) {
    let switch = Switch::inside(lab);
    switch.vsctl("set-fail-mode br0 secure");
    let paths = [
        Path::between_hosts(lab, &switch, 1, "type=afxdp"),
        Path::between_hosts(lab, &switch, 3, "type=tap"),
        Path::over_vhost(Path::front_ends(&switch, "split", 0)),
        Path::over_vhost(Path::front_ends(&switch, "packed", PACKED)),
    ];
    (switch, paths.map(|path| path.start(SAFE_WINDOW)))
}

/// Every way of reaching the daemon works, and reaches the same one.
#[track_caller]
fn assert_runs(switch: &Switch, pulses: &[Pulse], mark: usize) {
    switch.vsctl(&format!("set Bridge br0 other_config:mac-table-size={}", 100 + mark));
    switch.ofctl(&format!("add-flow br0 table=9,reg0={mark},actions=drop"));
    switch.appctl("memory/show");
    let pidfile = fs::read_to_string(switch.path("ovs-vswitchd.pid")).unwrap();
    assert_eq!(pidfile.trim(), switch.pid().to_string());
    pulses.iter().for_each(Pulse::await_traffic);
}

#[test]
fn a_successor_that_dies_or_hangs_before_it_has_the_ports_costs_no_packet() {
    let Some(lab) = Namespace::new().filter(|_| have(&["python3"])) else { return };
    let (mut switch, pulses) = busy_switch(&lab);
    for (mark, last) in
        [Step::Opening, Step::Ready, Step::Update, Step::Pause].into_iter().enumerate()
    {
        let relay = Relay::new(&lab, &switch);
        let kept_back = relay.until(last);
        pulses.iter().for_each(Pulse::await_traffic);
        if last == Step::Pause {
            // It wakes too late, twice, and must leave the ports alone.
            for _ in 0..2 {
                relay.to_successor.send(last, &kept_back, &mut patiently()).unwrap();
                relay.to_successor.receive(&[Step::Ready], &mut patiently()).unwrap();
            }
            pulses.iter().for_each(Pulse::await_traffic);
        }
        drop(kept_back);
        relay.kill();
        assert_runs(&switch, &pulses, mark);
    }
    // This one sets everything up, and then fails of its own accord.
    let relay = Relay::new(&lab, &switch);
    drop(relay.until(Step::Update));
    relay.to_successor.refuse("not today");
    relay.to_successor.await_end(&mut patiently()).unwrap();
    wait_for("it to tidy up", || has_ended(&relay.successor));
    relay.kill();
    assert_runs(&switch, &pulses, 9);
    assert!(switch.path("split-from").exists());

    lab.enter(|| switch.take_over(""));
    assert_runs(&switch, &pulses, 10);
    assert_whole(pulses);
}

#[test]
fn the_ports_come_back_from_a_successor_that_dies_or_hangs_with_them() {
    let Some(lab) = Namespace::new().filter(|_| have(&["python3"])) else { return };
    let (mut switch, pulses) = busy_switch(&lab);
    for mark in 0..2 {
        let relay = Relay::new(&lab, &switch);
        if mark == 0 {
            relay.until(Step::Go);
            pulses.iter().for_each(Pulse::await_traffic);
            wait_for("the daemon to kill it", || has_ended(&relay.stand_in));
        } else {
            let counters = relay.until(Step::Closing);
            relay.to_successor.send(Step::Closing, &counters, &mut patiently()).unwrap();
            relay.to_successor.receive(&[Step::Ready], &mut patiently()).unwrap();
        }
        relay.kill();
        assert_runs(&switch, &pulses, mark);
    }
    lab.enter(|| switch.take_over(""));
    assert_runs(&switch, &pulses, 2);
}

/// Says hello to whoever connects, and answers echo requests.
fn control(listener: UnixListener) {
    for mut stream in listener.incoming().flatten() {
        let mut message = [4, 0, 0, 8, 0, 0, 0, 0];
        _ = stream.write_all(&message);
        while stream.read_exact(&mut message).is_ok() {
            let mut body = vec![0; usize::from(u16::from_be_bytes([message[2], message[3]])) - 8];
            if stream.read_exact(&mut body).is_ok() && message[1] == 2 {
                message[1] = 3;
                _ = stream.write_all(&[&message[..], &body].concat());
            }
        }
    }
}

#[test]
fn a_takeover_that_outlasts_the_wait_for_a_controller_keeps_the_rules() {
    let Some(lab) = Namespace::new().filter(|_| have(&["python3"])) else { return };
    let mut switch = Switch::inside(&lab);
    let listener = UnixListener::bind(switch.path("controller")).unwrap();
    thread::spawn(|| control(listener));
    switch.vsctl("--inactivity-probe=2000 set-controller br0 unix:controller");
    switch.await_value("Controller br0 is_connected", "true");
    switch.ofctl("add-flow br0 in_port=1,actions=drop");

    let relay = Relay::new(&lab, &switch);
    relay.until(Step::Ready);
    thread::sleep(Duration::from_secs(7));
    relay.to_daemon.send(Step::Ready, &SavedState::new(), &mut patiently()).unwrap();
    let counters = relay.until(Step::Closing);
    relay.to_successor.send(Step::Closing, &counters, &mut patiently()).unwrap();
    relay.to_successor.receive(&[Step::Ready], &mut patiently()).unwrap();
    relay.to_daemon.send(Step::Ready, &SavedState::new(), &mut patiently()).unwrap();
    relay.to_daemon.await_end(&mut patiently()).unwrap();
    switch.kill();
    drop(relay.to_successor);

    let log = || fs::read_to_string(switch.path("new.log")).unwrap();
    wait_for("the controller", || log().contains("unix:controller: connected"));
    assert!(switch.ofctl("dump-flows br0").contains("in_port=1"), "{}", log());
}

#[test]
fn what_packets_teach_during_a_takeover_is_passed_on() {
    let Some(lab) = Namespace::new().filter(|_| have(&["python3"])) else { return };
    let mut switch = Switch::inside(&lab);
    let [a, b] = [1, 2].map(|number| attach(&lab, &switch, number, "type=system"));
    let learn = "learn(table=5,eth_type=0x800,nw_proto=17,udp_src)";
    switch.ofctl(&format!("add-flow br0 udp,udp_dst=9,actions={learn},ct(commit),normal"));
    let sink = b.enter(|| UdpSocket::bind((b.ipv4(), 9))).unwrap();
    sink.set_read_timeout(Some(PATIENCE)).unwrap();
    let send = |round: u16| {
        a.run(&format!("ip link set eth0 address 02:00:00:00:0a:0{round}"));
        let source = a.enter(|| UdpSocket::bind((a.ipv4(), 5000 + round))).unwrap();
        source.send_to(&[0], sink.local_addr().unwrap()).unwrap();
        sink.recv(&mut [0]).unwrap();
    };
    let relay = Relay::new(&lab, &switch);
    for (round, step) in (0..).zip([Step::Opening, Step::Update, Step::Pause, Step::Closing]) {
        let kept_back = relay.until(step);
        send(round);
        relay.to_successor.send(step, &kept_back, &mut patiently()).unwrap();
        relay.to_successor.receive(&[Step::Ready], &mut patiently()).unwrap();
        relay.to_daemon.send(Step::Ready, &SavedState::new(), &mut patiently()).unwrap();
    }
    relay.to_daemon.await_end(&mut patiently()).unwrap();
    switch.kill();
    drop(relay.to_successor);

    let rules = switch.ofctl("dump-flows br0");
    let [connections, stations] =
        ["dpctl/dump-conntrack", "fdb/show br0"].map(|command| switch.appctl(command));
    assert!(rules.contains("n_packets=4,"), "{rules}");
    for round in 0..4 {
        assert!(rules.contains(&format!("tp_src=500{round}")), "{rules}");
        assert!(connections.contains(&format!("sport=500{round}")), "{connections}");
        assert!(stations.contains(&format!("02:00:00:00:0a:0{round}")), "{stations}");
    }
}

#[test]
fn refusals_say_why_and_change_nothing() {
    let nobody = Switch::stopped().command("vswitchd --takeover --detach").fail();
    assert!(nobody.contains("no daemon listens on"), "{nobody}");

    let mut switch = Switch::dummy(2);
    switch.ofctl("add-flow br0 actions=2");
    for (flags, reason) in [
        ("--enable-dummy unix:elsewhere", "the running daemon's database is"),
        ("--enable-dummy --pidfile=conf.db/pid", "create failed"),
        ("", "datapath type"),
    ] {
        let error = switch.command(&format!("vswitchd --takeover --detach {flags}")).fail();
        assert!(error.contains(reason), "{error}");
    }

    let greeting = |versions: &[u32]| {
        let numbers = versions.iter().flat_map(|version| version.to_le_bytes());
        Vec::from_iter(b"TURNOUTH".iter().copied().chain(numbers))
    };
    for (said, answer) in [(greeting(&[7, 9]), greeting(&[1])), (b"nonsense".into(), Vec::new())] {
        let (mut stream, mut heard) =
            (UnixStream::connect(switch.path(UPGRADE_SOCKET)).unwrap(), Vec::new());
        stream.write_all(&said).unwrap();
        stream.read_to_end(&mut heard).unwrap();
        assert_eq!(heard, answer);
    }
    wait_for("the reason", || switch.log().contains("the new one reads versions 7 to 9"));

    let later = Switch::stopped();
    let listener = UnixListener::bind(later.path(UPGRADE_SOCKET)).unwrap();
    std::thread::scope(|scope| {
        let successor = scope.spawn(|| later.command("vswitchd --takeover").fail());
        let (mut stream, _) = listener.accept().unwrap();
        stream.write_all(&greeting(&[2])).unwrap();
        let error = successor.join().unwrap();
        assert!(error.contains("writes version 2 of the hand-over format"), "{error}");
    });

    switch.inject("p1", &[2; 60]);
    switch.take_over("--enable-dummy");
    switch.inject("p1", &[2; 60]);
    assert_eq!(switch.sent("p2").len(), 2);
}

#[test]
fn another_user_is_refused_even_with_access_to_the_socket() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    lab.run(&format!("chown -R nobody {}", switch.dir().display()));
    let error = lab.enter(|| switch.command("vswitchd --takeover --user nobody").fail());
    assert!(error.contains("may not take over a daemon of user 0"), "{error}");
    switch.vsctl("add-br br1");
}

#[test]
fn a_daemon_that_stalls_without_the_ports_leaves_them_when_it_wakes() {
    let Some(lab) = Namespace::new().filter(|_| have(&["python3"])) else { return };
    let mut switch = Switch::inside(&lab);
    let relay = Relay::new(&lab, &switch);
    let counters = relay.until(Step::Closing);
    // To the successor, the relay is the daemon.
    switch.kill();
    relay.to_successor.send(Step::Closing, &counters, &mut patiently()).unwrap();
    switch.vsctl("add-br br1");
    assert!(fs::read_to_string(switch.path("new.log")).unwrap().contains("has not exited"));
    // A daemon takes the ports back if it cannot send this, and exits if it has the answer.
    relay.to_successor.send(Step::Closing, &counters, &mut patiently()).unwrap();
    relay.to_successor.receive(&[Step::Ready], &mut patiently()).unwrap();
}
