//! Clients, database servers and supervisors, across takeovers.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use system_tests::{Background, PATIENCE, Run, Switch, await_socket, have, wait_for};

/// Ends whichever detached daemon has the pidfile.
pub struct Detached<'a>(pub &'a Switch);

impl Detached<'_> {
    pub fn pid(&self) -> String {
        fs::read_to_string(self.0.path("ovs-vswitchd.pid")).unwrap_or_default().trim().into()
    }
}

impl Drop for Detached<'_> {
    fn drop(&mut self) {
        // The file's lock, which this goes by, is only ever held by a live daemon.
        if self.0.command("appctl version").outcome().code == Some(0) {
            _ = self.pid().parse().map(|pid| kill(Pid::from_raw(pid), Signal::SIGKILL));
        }
    }
}

#[test]
fn no_client_is_refused() {
    let switch = Switch::stopped();
    switch.command("vswitchd --enable-dummy --detach --pidfile --log-file").succeed();
    let daemon = Detached(&switch);
    switch.vsctl("add-br br0 -- set Bridge br0 datapath_type=dummy fail_mode=secure");
    switch.vsctl("set-manager ptcp:0:127.0.0.1 -- set-controller br0 punix:br0.extra");
    let port = || {
        switch
            .vsctl("--bare --columns=status list Manager")
            .split_whitespace()
            .find_map(|it| Some(it.strip_prefix("bound_port=")?.to_owned()))
    };
    wait_for("the manager's port", || port().is_some());
    await_socket(&switch.path("br0.extra"));
    let remote = format!("--db=tcp:127.0.0.1:{}", port().unwrap());
    let (is_over, turn) = (AtomicBool::new(false), AtomicUsize::new(0));
    let repeat = |line: &dyn Fn(usize) -> String| {
        let rounds = (0..).take_while(|round| *round == 0 || !is_over.load(Relaxed));
        rounds.inspect(|round| _ = switch.command(&line(*round)).succeed()).count()
    };
    thread::scope(|scope| {
        let rules =
            scope.spawn(|| repeat(&|n| format!("ofctl add-flow br0 reg0={n},actions=drop")));
        let keys =
            scope.spawn(|| repeat(&|n| format!("vsctl set Bridge br0 external_ids:key{n}=1")));
        scope.spawn(|| {
            let lines =
                [&format!("vsctl {remote} show"), "ofctl show unix:br0.extra", "appctl version"];
            repeat(&|_| lines[turn.fetch_add(1, Relaxed) % 3].into())
        });
        let upgrades = scope.spawn(|| {
            for _ in 0..3 {
                // It takes the pidfile along without being asked to.
                let before = daemon.pid();
                switch.command("vswitchd --takeover --enable-dummy --detach --log-file").succeed();
                assert_ne!(daemon.pid(), before);
                // A daemon's control socket is served by the next one, but not by the one after.
                let present = turn.load(Relaxed);
                wait_for("the client's next command", || turn.load(Relaxed) > present);
            }
        });
        let upgraded = upgrades.join();
        is_over.store(true, Relaxed);
        upgraded.unwrap();
        let (rules, keys) = (rules.join().unwrap(), keys.join().unwrap());
        assert_eq!(switch.ofctl("dump-flows br0").matches("reg0").count(), rules);
        assert_eq!(switch.get("Bridge br0 external_ids").matches("key").count(), keys);
    });
    let second = switch.command("vswitchd --enable-dummy --detach").fail();
    assert!(second.contains("another process is listening"), "{second}");
    switch.appctl("exit");
    wait_for("every socket to go", || {
        let mut files = fs::read_dir(switch.dir()).unwrap().flatten();
        files.all(|file| file.file_type().is_ok_and(|it| it.is_file() || it.is_dir()))
    });
}

#[test]
fn an_external_databases_lock_passes_on() {
    if !have(&["ovsdb-server"]) {
        return;
    }
    let mut switch = Switch::dummy(2);
    switch.ofctl("add-flow br0 actions=2");
    switch.exit("");
    let server = "ovsdb-server --remote=punix:db.sock -vconsole:off conf.db";
    let server = Background::start(&mut switch.command(server));
    await_socket(&switch.path("db.sock"));
    let flags = "--enable-dummy unix:db.sock";
    switch.start(flags);
    for size in [100, 101] {
        switch.vsctl(&format!("--retry set Bridge br0 other_config:mac-table-size={size}"));
        switch.take_over(flags);
    }
    switch.vsctl("add-port br0 p3 -- set Interface p3 type=dummy");
    assert_eq!(switch.get("Interface p3 ofport"), "3");
    // Nor does a takeover need the server.
    drop(server);
    switch.take_over(flags);
    switch.inject("p1", &[2; 60]);
    assert_eq!(switch.sent("p2").len(), 1);
    assert!(!switch.log().contains("disabling this process"));
}

#[test]
fn systemd_hears_of_readiness_life_and_a_new_main_process() {
    let switch = Switch::stopped();
    let systemd = UnixDatagram::bind(switch.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let next = || {
        let mut message = [0; 100];
        let len = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).into_owned()
    };
    let notification =
        || std::iter::repeat_with(next).take(200).find(|it| it != "WATCHDOG=1").unwrap();
    let mut command = switch.command("vswitchd --pidfile -vconsole:off");
    command.env("NOTIFY_SOCKET", switch.path("notify")).env("WATCHDOG_USEC", "800000");
    let _first = Background::start(&mut command);
    assert_eq!(notification(), "READY=1");
    assert_eq!(next(), "WATCHDOG=1");

    let second = Background::start(&mut switch.command("vswitchd --takeover -vconsole:off"));
    assert_eq!(notification(), format!("MAINPID={}", second.pid()));
    assert_eq!(next(), "WATCHDOG=1");
    thread::scope(|scope| {
        scope.spawn(|| switch.appctl("exit"));
        assert_eq!(notification(), "STOPPING=1");
    });
}
