//! Flows that the kernel forwards: that they get there, and that nobody can tell.

mod connections;
mod flows;
mod lifetime;
mod tunnels;

use std::io::ErrorKind;
use std::net::UdpSocket;
use std::time::Duration;

use system_tests::{Host, Namespace, PATIENCE, Switch, attach, have, wait_for};

const PORT: u16 = 7000;
/// Long enough for a datagram that is on its way to arrive.
const SILENCE: Duration = Duration::from_millis(200);

/// Two hosts on ports 1 and 2 of a learning bridge.
struct Pair {
    switch: Switch,
    lab: Namespace,
    hosts: [Host; 2],
}

impl Pair {
    fn new(settings: &str) -> Option<Self> {
        let lab = Namespace::new().filter(|_| have(&["nft", "tc", "ethtool"]))?;
        // The flag lets tests move the time.
        let mut switch = Switch::stopped();
        lab.enter(|| switch.start("--enable-dummy"));
        switch.vsctl("add-br br0");
        let hosts =
            [1, 2].map(|n| attach(&lab, &switch, n, &format!("ofport_request={n} {settings}")));
        introduce(&hosts);
        Some(Self { switch, lab, hosts })
    }

    fn stream(&self) -> Stream {
        Stream::between(&self.hosts, PORT)
    }
}

/// Tells two hosts each other's address, and keeps them from sending anything of their own accord.
fn introduce(hosts: &[Host; 2]) {
    for (index, host) in hosts.iter().enumerate() {
        let (own, other) = (index + 1, 2 - index);
        host.run("sysctl -qw net.ipv6.conf.eth0.disable_ipv6=1");
        host.run(&format!("ip link set eth0 address 02:00:00:00:00:0{own}"));
        host.run(&format!(
            "ip neigh replace {} lladdr 02:00:00:00:00:0{other} dev eth0",
            hosts[1 - index].ipv4()
        ));
    }
}

/// A UDP socket on each host, connected to the other.
struct Stream([UdpSocket; 2]);

impl Stream {
    fn between(hosts: &[Host; 2], port: u16) -> Self {
        Self([0, 1].map(|end| {
            let socket = hosts[end].enter(|| UdpSocket::bind(("0.0.0.0", port))).unwrap();
            socket.connect((hosts[1 - end].ipv4(), port)).unwrap();
            socket
        }))
    }

    /// Whether a datagram from end `from` arrives within `patience`. Its frame has 142 bytes.
    fn carries(&self, from: usize, patience: Duration) -> bool {
        self.0[from].send(&[7; 100]).unwrap();
        self.0[1 - from].set_read_timeout(Some(patience)).unwrap();
        self.receive(1 - from) == Some(100)
    }

    /// The length of the next datagram, unless the socket's timeout passes.
    fn receive(&self, end: usize) -> Option<usize> {
        loop {
            match self.0[end].recv(&mut [0; 2000]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
                result => return Some(result.unwrap()),
            }
        }
    }

    #[track_caller]
    fn exchange(&self, rounds: usize) {
        assert!((0..rounds).all(|_| self.carries(0, PATIENCE) && self.carries(1, PATIENCE)));
    }

    /// Returns how many rounds it took until the threads of these switches saw none of a round's packets.
    #[track_caller]
    fn await_offload(&self, switches: &[&Switch]) -> usize {
        let (seen, mut rounds) =
            (|| Vec::from_iter(switches.iter().map(|it| seen_by_threads(it))), 0);
        wait_for("the kernel to take the flow", || {
            let before = seen();
            self.exchange(4);
            rounds += 4;
            seen() == before
        });
        rounds
    }

    #[track_caller]
    fn assert_with_the_threads(&self, switch: &Switch, why: &str) {
        for _ in 0..5 {
            let before = seen_by_threads(switch);
            self.exchange(20);
            assert!(seen_by_threads(switch) >= before + 20, "{why}");
        }
    }
}

fn seen_by_threads(switch: &Switch) -> u64 {
    number_after("packets received: ", &switch.appctl("dpif-netdev/pmd-stats-show"))
}

fn offloaded(switch: &Switch) -> String {
    switch.appctl("dpctl/dump-flows type=offloaded")
}

#[track_caller]
fn number_after(label: &str, text: &str) -> u64 {
    let (_, rest) = text.split_once(label).unwrap_or_else(|| panic!("no {label} in {text}"));
    rest.split(|it: char| !it.is_ascii_digit()).next().unwrap().parse().unwrap()
}
