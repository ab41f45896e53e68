//! Network namespaces that have no name and vanish with the test.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::process::{self, Command};
use std::{panic, thread};

use nix::sched::{CloneFlags, setns, unshare};

use crate::{PATIENCE, Run, Switch, have, skip, wait_for_text, words};

pub struct Namespace(File);

impl Namespace {
    /// A new namespace with only a loopback device. Without root the test is [`skip`]ped.
    pub fn new() -> Option<Self> {
        let create =
            || unshare(CloneFlags::CLONE_NEWNET).map(|()| File::open("/proc/thread-self/ns/net"));
        let created = thread::spawn(create).join().unwrap();
        let file =
            created.inspect_err(|error| skip(&format!("no network namespace: {error}"))).ok()?;
        let namespace = have(&["ip", "ping"]).then(|| Self(file.unwrap()))?;
        namespace.run("ip link set lo up");
        Some(namespace)
    }

    /// What `ip link set DEVICE netns` takes to mean this namespace.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())
    }

    /// Runs `work` inside. Sockets, threads and processes that it creates stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|p| panic::resume_unwind(p))
    }

    /// Runs a command line that must succeed, and returns its output.
    pub fn run(&self, line: &str) -> String {
        self.enter(|| command(line).succeed())
    }

    pub fn succeeds(&self, line: &str) -> bool {
        self.enter(|| command(line).outcome().code == Some(0))
    }

    /// Waits until a veth device sends. Linux drops its frames for a while after its peer has come up.
    #[track_caller]
    pub fn await_link(&self, device: &str) {
        let show = || self.run(&format!("ip link show dev {device}"));
        wait_for_text(&format!("{device} to be up"), show, |it| it.contains("state UP"));
    }

    /// Joins this namespace to `other` by a working veth pair, which has the same name at both ends.
    pub fn cable(&self, name: &str, other: &Self) {
        let far = other.path();
        self.run(&format!("ip link add name {name} up type veth peer name {name} netns {far}"));
        other.run(&format!("ip link set dev {name} up"));
        [self, other].iter().for_each(|end| end.await_link(name));
    }

    /// Makes host `number` behind a new veth pair, whose near end is `device` and is up.
    pub fn add_host(&self, device: &str, number: u8) -> Host {
        self.run(&format!("ip link add name {device} up type veth peer name far"));
        let host = self.move_to_host("far", number);
        self.await_link(device);
        host
    }

    /// Makes host `number`, and moves `device` there as its `eth0`.
    pub fn move_to_host(&self, device: &str, number: u8) -> Host {
        let host = Host { namespace: Self::new().unwrap(), number };
        self.run(&format!("ip link set dev {device} netns {} name eth0", host.path()));
        host.run(&format!("ip address add {}/24 dev eth0", host.ipv4()));
        host.run(&format!("ip address add {}/64 dev eth0 nodad", host.ipv6()));
        host.run("ip link set eth0 up");
        host
    }
}

fn command(line: &str) -> Command {
    let words = words(line);
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]);
    command
}

/// A namespace with an `eth0` that has addresses and Linux's default offloads.
pub struct Host {
    namespace: Namespace,
    number: u8,
}

impl Deref for Host {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

impl Host {
    pub fn ipv4(&self) -> IpAddr {
        [198, 18, 0, self.number].into()
    }

    pub fn ipv6(&self) -> IpAddr {
        [0x2001, 2, 0, 0, 0, 0, 0, u16::from(self.number)].into()
    }

    /// Sends `other` one ping, which must be answered.
    #[track_caller]
    pub fn ping(&self, other: &Host) {
        self.run(&format!("ping -c 1 -W {} {}", PATIENCE.as_secs(), other.ipv4()));
    }

    /// Whether `other` answers a ping within a second. A busy machine may take longer.
    pub fn reaches(&self, other: &Host) -> bool {
        self.succeeds(&format!("ping -c 1 -W 1 {}", other.ipv4()))
    }

    /// Sends `len` bytes over TCP to `other`, at its `address`, and checks what arrives.
    pub fn transfer(&self, other: &Host, address: IpAddr, len: usize) {
        let pattern: Vec<u8> = (0..=250).collect();
        let data = &pattern.repeat(len.div_ceil(pattern.len()))[..len];
        let listener = other.enter(|| TcpListener::bind((address, 0))).unwrap();
        let target = listener.local_addr().unwrap();
        let mut sender = self.enter(|| TcpStream::connect_timeout(&target, PATIENCE)).unwrap();
        let (mut receiver, _) = listener.accept().unwrap();
        sender.set_write_timeout(Some(PATIENCE)).unwrap();
        receiver.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut arrived = Vec::new();
        thread::scope(|scope| {
            scope.spawn(move || sender.write_all(data).unwrap());
            receiver.read_to_end(&mut arrived).unwrap();
        });
        assert!(arrived == data, "the data was damaged on the way to {address}");
    }
}

/// Adds port `pNUMBER` with these settings, and the host behind it.
pub fn attach(lab: &Namespace, switch: &Switch, number: u8, settings: &str) -> Host {
    let port = format!("p{number}");
    let is_own = settings.contains("type=tap") || settings.contains("type=internal");
    let cabled = (!is_own).then(|| lab.add_host(&port, number));
    switch.vsctl(&format!("add-port br0 {port} -- set Interface {port} {settings}"));
    assert_eq!(switch.get(&format!("Interface {port} error")), "[]");
    cabled.unwrap_or_else(|| lab.move_to_host(&port, number))
}
