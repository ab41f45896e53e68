//! A daemon of its own for each test.

use std::fs::{self, File};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::symlink;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{env, thread};

use pcap_file::pcap::PcapReader;
use tempfile::TempDir;

use crate::{Namespace, Run, wait_for, wait_for_text, words};

const PROGRAMS: [&str; 4] = ["vswitchd", "vsctl", "ofctl", "appctl"];
/// These make the datapath run all its implementations and log any disagreement as an error.
const AUTOVALIDATORS: [&str; 3] = [
    "dpif-netdev/miniflow-parser-set autovalidator",
    "dpif-netdev/subtable-lookup-prio-set autovalidator 9",
    "dpif-netdev/dpif-impl-set autovalidator",
];

/// The path of one of Turnout's programs: beside the tests, or in the folder `TURNOUT_PROGRAMS`.
pub fn program(name: &str) -> PathBuf {
    let beside = || env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
    let path = env::var_os("TURNOUT_PROGRAMS").map_or_else(beside, PathBuf::from).join(name);
    assert!(path.exists(), "{} is missing: run `cargo build` first", path.display());
    path
}

/// A private folder for every file of a switch, and the daemon that runs in it.
///
/// Dropping it kills the daemon, and fails the test if that had crashed or its datapath had logged
/// an error.
pub struct Switch {
    dir: TempDir,
    daemon: Option<Child>,
    notices: Option<UnixDatagram>,
}

impl Switch {
    /// Only the folder: nothing runs yet.
    pub fn stopped() -> Self {
        Self { dir: tempfile::tempdir().unwrap(), daemon: None, notices: None }
    }

    /// A daemon with dummy ports, which needs no root. It has a bridge `br0` in secure mode, with
    /// `ports` dummy ports from `p1` on that have those numbers and record what they send.
    pub fn dummy(ports: u16) -> Self {
        let mut switch = Self::stopped();
        switch.start("--enable-dummy");
        let mut line =
            "add-br br0 -- set Bridge br0 datapath_type=dummy fail_mode=secure".to_owned();
        for n in 1..=ports {
            let capture = switch.path(&format!("p{n}.pcap"));
            line += &format!(
                " -- add-port br0 p{n} -- set Interface p{n} type=dummy ofport_request={n}"
            );
            line += &format!(" options:tx_pcap={}", capture.display());
        }
        switch.vsctl(&line);
        switch
    }

    /// A daemon inside `namespace`, with a learning bridge `br0`.
    pub fn inside(namespace: &Namespace) -> Self {
        let mut switch = Self::stopped();
        namespace.enter(|| switch.start(""));
        switch.vsctl("add-br br0");
        switch
    }

    /// Starts the daemon with more `flags`, in the calling thread's namespace, and waits for it.
    pub fn start(&mut self, flags: &str) {
        self.start_under("", flags);
    }

    /// As [`Self::start`], by way of a `wrapper` that executes its arguments, such as `setpriv`.
    pub fn start_under(&mut self, wrapper: &str, flags: &str) {
        assert!(self.daemon.is_none(), "the daemon is running");
        let path = program("vswitchd");
        let line = format!("{wrapper} '{}' --pidfile --log-file -vconsole:off", path.display());
        let mut command = self.command(&format!("{line} {flags}"));
        let notices = self.listen_for_notices(&mut command);
        let mut daemon = command.stdout(Stdio::null()).spawn().unwrap();
        let socket = self.path(&format!("ovs-vswitchd.{}.ctl", daemon.id()));
        // It answers `appctl` before it has its bridges. An external database may never bring them.
        let is_up = || match flags.contains("unix:") {
            true => UnixStream::connect(&socket).is_ok(),
            false => notices.recv(&mut [0]).is_ok(),
        };
        wait_for("the daemon to start", || is_up() || daemon.try_wait().unwrap().is_some());
        (self.daemon, self.notices) = (Some(daemon), Some(notices));
        // The main loop answers this one, so it runs.
        self.appctl("memory/show");
        AUTOVALIDATORS.iter().for_each(|line| _ = self.appctl(line));
    }

    /// Stands in for systemd. The daemon's first notice says that its configuration is in force.
    fn listen_for_notices(&self, daemon: &mut Command) -> UnixDatagram {
        static STARTS: AtomicUsize = AtomicUsize::new(0);
        let name = format!("{}-{}", self.dir().display(), STARTS.fetch_add(1, Relaxed));
        let socket =
            UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
        socket.set_nonblocking(true).unwrap();
        daemon.env("NOTIFY_SOCKET", format!("@{name}"));
        socket
    }

    /// Has a new daemon with these `flags`, in the calling thread's namespace, take over.
    pub fn take_over(&mut self, flags: &str) {
        // Each takeover leaves a notice, and the socket holds few.
        while self.notices.as_ref().is_some_and(|socket| socket.recv(&mut [0]).is_ok()) {}
        let line = format!("vswitchd --takeover --pidfile --log-file -vconsole:off {flags}");
        let mut new = self.command(&line).stdout(Stdio::null()).spawn().unwrap();
        let (old, mut ends) = (self.daemon.as_mut().unwrap(), [None; 2]);
        // Each daemon bounds its own waits.
        while ends == [None; 2] {
            thread::sleep(Duration::from_millis(10));
            ends = [old.try_wait().unwrap(), new.try_wait().unwrap()];
        }
        assert!(ends[1].is_none(), "the takeover has failed");
        self.daemon = Some(new);
        assert!(ends[0].is_some_and(|end| end.success()), "{ends:?}");
        self.appctl("memory/show");
    }

    /// Ends the daemon with `appctl exit` and its `arguments`.
    pub fn exit(&mut self, arguments: &str) {
        self.appctl(&format!("exit {arguments}"));
        assert!(self.daemon.take().unwrap().wait().unwrap().success());
    }

    /// Ends the daemon with SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            daemon.kill().unwrap();
            daemon.wait().unwrap();
        }
    }

    pub fn pid(&self) -> u32 {
        self.daemon.as_ref().unwrap().id()
    }

    /// Sums over the threads whose names start so: the nanoseconds that they have run and have
    /// waited for a processor, and how often they have been given one.
    fn scheduling(&self, name: &str) -> [u64; 3] {
        let threads = fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap().flatten();
        let lines = threads.filter_map(|thread| {
            let read = |file| fs::read_to_string(thread.path().join(file)).ok();
            read("schedstat").filter(|_| read("comm").is_some_and(|it| it.starts_with(name)))
        });
        lines.fold([0; 3], |sums, line| {
            let mut numbers = line.split_whitespace().map(|word| word.parse::<u64>().unwrap());
            sums.map(|sum| sum + numbers.next().unwrap())
        })
    }

    /// The processor time of the daemon's threads, and how often they have been given a processor.
    pub fn usage(&self) -> (Duration, u64) {
        let [time, _, turns] = self.scheduling("");
        (Duration::from_nanos(time), turns)
    }

    /// How long other programs have kept the poll-mode threads from running.
    pub fn starvation(&self) -> Duration {
        Duration::from_nanos(self.scheduling("pmd")[1])
    }

    pub fn await_idleness(&self) {
        wait_for("a second with few wake-ups and little work", || {
            let (time, turns) = self.usage();
            thread::sleep(Duration::from_secs(1));
            let (time_after, turns_after) = self.usage();
            time_after < time + Duration::from_millis(10) && turns_after <= turns + 10
        });
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    /// A command line, split by [`words`], that works in and on this switch's folder. Turnout's four
    /// programs are found by their own names, and anything else, such as `ovs-vsctl`, on the path.
    pub fn command(&self, line: &str) -> Command {
        let words = words(line);
        let is_ours = PROGRAMS.contains(&words[0].as_str());
        let mut command =
            Command::new(if is_ours { program(&words[0]) } else { words[0].clone().into() });
        command.args(&words[1..]).current_dir(self.dir());
        command.envs(
            ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"]
                .map(|name| (name, self.dir())),
        );
        command.env("OVS_SYSLOG_METHOD", "null").env("OVS_CTL_TIMEOUT", "60");
        command
    }

    /// A folder of links to Turnout's programs under Open vSwitch's names.
    pub fn links(&self) -> PathBuf {
        let folder = self.path("bin");
        if fs::create_dir(&folder).is_ok() {
            PROGRAMS.iter().for_each(|name| {
                symlink(program(name), folder.join(format!("ovs-{name}"))).unwrap()
            });
        }
        folder
    }

    #[track_caller]
    pub fn vsctl(&self, arguments: &str) -> String {
        self.command(&format!("vsctl {arguments}")).succeed()
    }

    #[track_caller]
    pub fn ofctl(&self, arguments: &str) -> String {
        self.command(&format!("ofctl {arguments}")).succeed()
    }

    #[track_caller]
    pub fn appctl(&self, arguments: &str) -> String {
        self.command(&format!("appctl {arguments}")).succeed()
    }

    /// One value from the database, without quotes: `get("Interface p1 ofport")`.
    #[track_caller]
    pub fn get(&self, cell: &str) -> String {
        self.vsctl(&format!("get {cell}")).trim_end().trim_matches('"').to_owned()
    }

    /// As [`Self::get`], but a row or key that is not there yet is empty.
    #[track_caller]
    pub fn peek(&self, cell: &str) -> String {
        self.vsctl(&format!("--if-exists get {cell}")).trim_end().trim_matches('"').to_owned()
    }

    #[track_caller]
    pub fn await_value(&self, cell: &str, value: &str) {
        wait_for_text(&format!("{cell} to be {value}"), || self.peek(cell), |it| it == value);
    }

    #[track_caller]
    pub fn await_part(&self, cell: &str, part: &str) {
        wait_for_text(&format!("{part} in {cell}"), || self.peek(cell), |it| it.contains(part));
    }

    /// The packets and bytes that a port of `br0` has received, and those that it has sent.
    pub fn port_counters(&self, port: &str) -> [u64; 4] {
        let text = self.ofctl(&format!("dump-ports br0 {port}"));
        let values = text
            .split([' ', ','])
            .filter_map(|word| word.strip_prefix("pkts=").or(word.strip_prefix("bytes=")));
        Vec::from_iter(values.map(|value| value.parse().unwrap())).try_into().unwrap()
    }

    /// Has a dummy port receive a frame. It has been forwarded when this returns.
    #[track_caller]
    pub fn inject(&self, port: &str, frame: &[u8]) {
        let hex: String = frame.iter().map(|byte| format!("{byte:02x}")).collect();
        self.appctl(&format!("netdev-dummy/receive {port} {hex}"));
    }

    /// All the frames that a port of [`Switch::dummy`] has sent.
    pub fn sent(&self, port: &str) -> Vec<Vec<u8>> {
        let mut reader =
            PcapReader::new(File::open(self.path(&format!("{port}.pcap"))).unwrap()).unwrap();
        // The last record may be in the middle of being written.
        std::iter::from_fn(|| Some(reader.next_packet()?.ok()?.data.into_owned())).collect()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("ovs-vswitchd.log")).unwrap_or_default()
    }
}

impl Drop for Switch {
    fn drop(&mut self) {
        let ended = self.daemon.as_mut().and_then(|daemon| daemon.try_wait().unwrap());
        self.kill();
        let log = self.log();
        if thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            return eprintln!(
                "the log ends:\n{}",
                lines[lines.len().saturating_sub(30)..].join("\n")
            );
        }
        assert_eq!(ended, None, "the daemon ended by itself:\n{log}");
        assert!(!log.contains("|dpif_netdev|ERR|"), "the datapath logged an error:\n{log}");
    }
}
