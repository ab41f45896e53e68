//! A real Linux guest under QEMU, with a shell on its serial port.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::{Host, Namespace, Run, Switch, have, program, skip, wait_for};

const QEMU: &str = "qemu-system-x86_64";
const PATIENCE: Duration = Duration::from_secs(90);
/// The address that [`Guest::use_nic`] gives.
pub const GUEST_ADDRESS: &str = "198.18.0.99";
/// The flags for memory that a vhost-user back end can map. If its size were a multiple of 256 KiB,
/// QEMU before 9.0 would lose some of an emulated processor's writes in a migration.
pub const SHARED_MEMORY: &str =
    "-object memory-backend-memfd,id=mem,size=196616K,share=on -machine memory-backend=mem";

/// Dropping it kills QEMU.
pub struct Guest {
    qemu: Child,
    lines: Receiver<String>,
    monitor: PathBuf,
}

fn image(file: &str) -> PathBuf {
    program("vswitchd").ancestors().nth(2).unwrap().join("guest").join(file)
}

impl Guest {
    /// Whether there is a guest to boot; [`skip`]s if not.
    pub fn is_available() -> bool {
        if !image("initramfs").exists() {
            skip("there is no guest: run scripts/guest-image");
            return false;
        }
        have(&[QEMU])
    }

    /// Starts QEMU with more `flags`, in `lab` and in the folder of `switch`.
    pub fn start(lab: &Namespace, switch: &Switch, flags: &str) -> Self {
        let monitor = switch.path("monitor");
        fs::remove_file(&monitor).ok();
        let mut command = switch.command(&format!(
            "{QEMU} -accel tcg -m 196616K -nodefaults -display none -no-reboot -serial stdio \
             -monitor unix:monitor,server=on,wait=off -kernel {} -initrd {} \
             -append 'console=ttyS0 loglevel=1 panic=-1 no_timer_check cryptomgr.notests' {flags}",
            image("vmlinuz").display(),
            image("initramfs").display(),
        ));
        let log = fs::File::create(switch.path("qemu.log")).unwrap();
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log);
        let mut qemu = lab.enter(|| command.spawn()).unwrap();
        let (output, (sender, lines)) =
            (BufReader::new(qemu.stdout.take().unwrap()), mpsc::channel());
        thread::spawn(move || {
            let mut lines = output.split(b'\n').map_while(Result::ok);
            lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
        });
        Self { qemu, lines, monitor }
    }

    /// Starts QEMU, and waits until the guest has its driver.
    pub fn boot(lab: &Namespace, switch: &Switch, flags: &str) -> Self {
        let mut guest = Self::start(lab, switch, flags);
        guest.finish();
        guest
    }

    /// Starts a shell command, whose end [`Guest::finish`] waits for.
    pub fn begin(&mut self, line: &str) {
        println!("guest$ {line}");
        writeln!(self.qemu.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    /// The output of the last command, which must succeed.
    #[track_caller]
    pub fn finish(&mut self) -> String {
        let (mut output, deadline) = (String::new(), Instant::now() + PATIENCE);
        loop {
            let Ok(line) =
                self.lines.recv_timeout(deadline.saturating_duration_since(Instant::now()))
            else {
                let log = fs::read_to_string(self.monitor.with_file_name("qemu.log")).unwrap();
                let end = self.qemu.try_wait();
                panic!("the guest has not finished after:\n{output}\nQEMU ({end:?}) said:\n{log}");
            };
            if let Some((_, status)) = line.split_once("<done ") {
                assert_eq!(status.trim(), "0>", "{output}");
                return output;
            }
            output += &format!("{}\n", line.trim_end());
        }
    }

    #[track_caller]
    pub fn run(&mut self, line: &str) -> String {
        self.begin(line);
        self.finish()
    }

    /// Gives QEMU's monitor a command, and returns what that prints.
    pub fn order(&self, line: &str) -> String {
        let mut stream = None;
        wait_for("QEMU's monitor", || {
            UnixStream::connect(&self.monitor).map(|it| stream = Some(it)).is_ok()
        });
        let mut stream = stream.unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        writeln!(stream, "{line}").unwrap();
        let (mut text, mut buffer) = (String::new(), [0; 4096]);
        while text.matches("(qemu) ").count() < 2 {
            let len = stream.read(&mut buffer).unwrap();
            assert!(len > 0, "QEMU has gone after {text}");
            text += &String::from_utf8_lossy(&buffer[..len]);
        }
        text
    }

    /// Makes NIC `number` the only one that is up, and waits until it reaches `host`.
    #[track_caller]
    pub fn use_nic(&mut self, number: usize, host: &Host) {
        self.run(
            "for n in $(ls /sys/class/net); do ip -4 addr flush dev $n; ip link set $n down; done",
        );
        self.run(&format!(
            "ip addr add {GUEST_ADDRESS}/24 dev eth{number} && ip link set eth{number} up"
        ));
        host.run("ip neigh flush all");
        self.ping(host, "");
    }

    /// Waits until `host` answers a ping with these `flags`.
    #[track_caller]
    pub fn ping(&mut self, host: &Host, flags: &str) {
        let ping = format!("ping -q -c 1 -W 1 {flags} {}", host.ipv4());
        self.run(&format!("(for n in $(seq 30); do {ping} && exit; usleep 100000; done; exit 1)"));
    }

    /// Moves a file from `host` to the guest and back, and compares the digests.
    #[track_caller]
    pub fn exchange_file(&mut self, host: &Host, switch: &Switch, len: u64) {
        let (data, digest) = random_file(switch, len);
        let (listener, target) = listen(host);
        self.begin(&format!("nc {target} -e sh -c 'cat >/tmp/file'; md5sum /tmp/file"));
        accept(&listener).write_all(&data).unwrap();
        assert!(self.finish().contains(&digest), "the file was damaged on its way to the guest");
        self.begin(&format!("nc {target} -e cat /tmp/file"));
        let mut returned = Vec::new();
        accept(&listener).read_to_end(&mut returned).unwrap();
        self.finish();
        assert!(returned == data, "the file was damaged on its way from the guest");
    }
}

/// Random bytes, and their MD5 digest.
pub fn random_file(switch: &Switch, len: u64) -> (Vec<u8>, String) {
    let mut data = Vec::new();
    fs::File::open("/dev/urandom").unwrap().take(len).read_to_end(&mut data).unwrap();
    fs::write(switch.path("file"), &data).unwrap();
    (data, switch.command("md5sum file").succeed()[..32].to_owned())
}

/// A listener on `host`, and its address as `nc` takes it.
pub fn listen(host: &Host) -> (TcpListener, String) {
    let listener = host.enter(|| TcpListener::bind((host.ipv4(), 0))).unwrap();
    listener.set_nonblocking(true).unwrap();
    let target = format!("{} {}", host.ipv4(), listener.local_addr().unwrap().port());
    (listener, target)
}

pub fn accept(listener: &TcpListener) -> TcpStream {
    let mut accepted = None;
    wait_for("the guest to connect", || {
        listener.accept().map(|(stream, _)| accepted = Some(stream)).is_ok()
    });
    let stream = accepted.unwrap();
    stream.set_read_timeout(Some(PATIENCE)).and(stream.set_write_timeout(Some(PATIENCE))).unwrap();
    stream
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.qemu.kill().ok();
        self.qemu.wait().ok();
    }
}
