//! `--user`, private files, and what the database cannot make the daemon do.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::net::UnixListener;

use nix::sched::{CloneFlags, unshare};
use system_tests::guest::{Guest, SHARED_MEMORY};
use system_tests::{Namespace, Run, Switch, await_socket, have, wait_for};

use crate::guests::nic;
use crate::hosts::attach;
use crate::tls;

const NOBODY: u32 = 65534;

fn hand_over(switch: &Switch) {
    switch.command("chown -R nobody .").succeed();
}

/// A daemon under `--user`, with a learning bridge `br0`.
pub fn confined(lab: &Namespace) -> Switch {
    let mut switch = Switch::stopped();
    hand_over(&switch);
    lab.enter(|| switch.start("--user nobody:nogroup --mlockall"));
    switch.vsctl("add-br br0");
    switch
}

fn add_port(switch: &Switch, name: &str, settings: &str) -> String {
    let line = format!("vsctl add-port br0 {name} -- set Interface {name} {settings}");
    switch.command(&line).outcome();
    switch.get(&format!("Interface {name} error"))
}

#[test]
fn under_another_user_every_thread_is_confined_and_devices_still_forward() {
    let Some(lab) = Namespace::new() else { return };
    let switch = confined(&lab);
    let kinds = ["type=system", "type=afxdp", "type=tap options:n_rxq=2", "type=internal"];
    let hosts = Vec::from_iter((1..).zip(kinds).map(|(n, kind)| attach(&lab, &switch, n, kind)));
    hosts[1..].iter().for_each(|host| hosts[0].transfer(host, host.ipv4(), 1 << 18));

    // A tap in another namespace is still followed.
    switch.await_value("Interface p3 link_state", "up");
    hosts[2].run("ip link set eth0 mtu 1400 down");
    switch.await_value("Interface p3 admin_state", "down");
    switch.await_value("Interface p3 mtu", "1400");
    switch.vsctl("set Interface p4 mtu_request=1300");
    wait_for("the remedy", || switch.log().contains("change it there with `ip link set`"));
    hosts[0].ping(&hosts[3]);

    let threads = fs::read_dir(format!("/proc/{}/task", switch.pid())).unwrap();
    for status in threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("status")).ok()) {
        let ids = ["Uid", "Gid"].map(|key| format!("{key}:{}", format!("\t{NOBODY}").repeat(4)));
        let sets = ["Prm", "Eff", "Bnd"].map(|set| format!("Cap{set}:\t0000008000007c00"));
        for fact in ids.iter().chain(&sets).map(|it| &**it).chain(["NoNewPrivs:\t1", "Seccomp:\t2"])
        {
            assert!(status.contains(fact), "{fact} is not in {status}");
        }
    }
    assert!(!switch.log().contains("|ERR|"), "{}", switch.log());
}

/// Starts a daemon under `--user` that sees a `/dev/net` of its own, where `tun` is for root alone.
/// Returns it, and what that folder then holds.
fn confined_without_udev(lab: &Namespace, mount_options: &str) -> (Switch, String) {
    lab.enter(|| {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        lab.run("mount --make-rprivate /");
        lab.run("mount -t tmpfs -o mode=755 none /dev/net");
        lab.run("mknod -m 600 /dev/net/tun c 10 200");
        lab.run(&format!("mount -o remount,{mount_options} /dev/net"));
        (confined(lab), lab.run("find /dev/net -mindepth 1 -printf '%f %u %m;'"))
    })
}

#[test]
fn under_another_user_taps_need_no_udev() {
    let Some(lab) = Namespace::new() else { return };
    let (switch, nodes) = confined_without_udev(&lab, "rw");
    assert_eq!(nodes, "tun root 600;");
    let [a, b] = [1, 2].map(|number| attach(&lab, &switch, number, "type=tap"));
    a.ping(&b);

    let Some(lab) = Namespace::new() else { return };
    let (switch, _) = confined_without_udev(&lab, "ro");
    let error = add_port(&switch, "p1", "type=tap");
    assert!(error.contains("Permission denied); let the switch's user read and write"), "{error}");
}

#[test]
fn under_another_user_tunnels_cross_the_hosts_stack() {
    let (Some(left), Some(right)) = (Namespace::new(), Namespace::new()) else { return };
    left.cable("wire", &right);
    let ends = [(1, &left), (2, &right)].map(|(number, lab)| {
        lab.run(&format!("ip address add 198.19.0.{number}/24 dev wire"));
        let switch = confined(lab);
        let host = attach(lab, &switch, number, "type=system");
        host.run("ip link set eth0 mtu 1300");
        (switch, host, 3 - number)
    });
    for kind in ["vxlan", "gre"] {
        for (switch, _, far) in &ends {
            switch.vsctl("--if-exists del-port t0");
            let settings = format!("type={kind} options:remote_ip=198.19.0.{far}");
            assert_eq!(add_port(switch, "t0", &settings), "[]");
        }
        ends[0].1.transfer(&ends[1].1, ends[1].1.ipv4(), 1 << 18);
    }
}

#[test]
fn under_another_user_guests_attach() {
    let Some(lab) = Namespace::new().filter(|_| Guest::is_available()) else { return };
    let switch = confined(&lab);
    let host = attach(&lab, &switch, 1, "type=system");
    assert_eq!(add_port(&switch, "ours", "type=tap options:for-guest=true"), "[]");
    assert_eq!(add_port(&switch, "server", "type=dpdkvhostuser"), "[]");
    let flags = [
        SHARED_MEMORY,
        " -netdev tap,id=ours,ifname=ours,script=no,downscript=no",
        &nic("ours", "mq=off"),
        "-chardev socket,id=server,path=server -netdev vhost-user,id=server,chardev=server",
        &nic("server", "mq=off"),
    ];
    let mut guest = Guest::boot(&lab, &switch, &flags.concat());
    for number in 0..2 {
        guest.use_nic(number, &host);
        guest.exchange_file(&host, &switch, 1 << 16);
    }

    let front_end = UnixListener::bind(switch.path("client")).unwrap();
    let path = switch.path("client").display().to_string();
    add_port(&switch, "c", &format!("type=dpdkvhostuserclient options:vhost-server-path={path}"));
    switch.await_part("Interface c status", "permissions: ");
    hand_over(&switch);
    let (mut stream, _) = front_end.accept().unwrap();
    let get_features = [1_u32, 1, 0].map(u32::to_ne_bytes).concat();
    stream.write_all(&get_features).unwrap();
    stream.read_exact(&mut [0; 20]).unwrap();
}

#[test]
fn under_another_user_tls_names_the_log_and_the_state_work() {
    let Some(lab) = Namespace::new().filter(|_| have(&["ovs-pki"])) else { return };
    let mut switch = confined(&lab);
    tls::make_keys(&switch);
    hand_over(&switch);
    tls::trust(&switch, "controllerca");
    // A port that only the privileged may take, and a host by its name.
    switch.vsctl("set-controller br0 pssl:653:127.0.0.1 tcp:localhost:654");
    let controller = lab.enter(|| std::net::TcpListener::bind("127.0.0.1:654")).unwrap();
    controller.set_nonblocking(true).unwrap();
    wait_for("the bridge to connect", || controller.accept().is_ok());
    let add = format!("{} add-flow ssl:127.0.0.1:653 cookie=7,actions=drop", tls::CONTROLLER_KEYS);
    lab.enter(|| switch.ofctl(&add));
    for (name, settings) in [("a", "type=null"), ("b", "type=pcap options:tx_pcap=b.pcap")] {
        assert_eq!(add_port(&switch, name, settings), "[]");
    }

    fs::rename(switch.path("ovs-vswitchd.log"), switch.path("old.log")).unwrap();
    switch.appctl("vlog/reopen");
    assert!(switch.log().contains("opened log file"));
    switch.appctl("ovsdb-server/compact");
    switch.kill();
    lab.enter(|| switch.start("--user nobody"));
    assert_eq!(switch.vsctl("list-ports br0"), "a\nb\n");
    assert!(switch.ofctl("dump-flows br0").contains("cookie=0x7"));
}

#[test]
fn new_folders_go_to_the_user_and_those_of_others_do_not() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::stopped();
    let daemon = |user: &str| {
        switch.command(&format!("vswitchd --detach --monitor --pidfile --log-file --user {user}"))
    };
    assert!(daemon("no-such-user").fail().contains("no such user"));
    assert!(daemon(":no-such-group").fail().contains("no such group"));
    switch.command("chmod 755 .").succeed();
    assert!(daemon("nobody").fail().contains("hand it over with chown"));
    assert_eq!(fs::metadata(switch.dir()).unwrap().uid(), 0);

    let folders = ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"].map(|name| (name, switch.path(name)));
    lab.enter(|| daemon("65534").envs(folders.clone()).succeed());
    switch.command("appctl exit").envs(folders.clone()).succeed();
    folders.iter().for_each(|(_, path)| assert_eq!(fs::metadata(path).unwrap().uid(), NOBODY));

    let journal = switch.path("OVS_DBDIR/journal/br0.journal");
    fs::write(&journal, "root's").unwrap();
    let refusal = lab.enter(|| daemon("65534").envs(folders.clone()).fail());
    assert!(refusal.contains("br0.journal: user nobody cannot use it"), "{refusal}");
}

#[test]
fn files_are_private_and_nothing_listens_on_the_network() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    add_port(&switch, "vm", "type=dpdkvhostuser");
    add_port(&switch, "tape", "type=pcap options:tx_pcap=tape.pcap");
    let open_to_all = switch.command("find . -mindepth 1 -perm /o=rwx").succeed();
    let open_to_all = std::collections::BTreeSet::from_iter(open_to_all.lines());
    assert_eq!(open_to_all, ["./ovs-vswitchd.pid", "./ovsdb-server.pid"].into());
    assert_eq!(fs::metadata(switch.path("vm")).unwrap().mode() & 0o777, 0o770);
    assert_eq!(lab.run("ss --no-header --all --tcp --udp --raw"), "");
}

#[test]
fn paths_from_the_database_spare_unrelated_files() {
    let switch = Switch::dummy(0);
    let files = [("notes", "precious"), ("lock", "")];
    files.iter().for_each(|(name, text)| fs::write(switch.path(name), text).unwrap());
    symlink("lock", switch.path("link.pcap")).unwrap();
    symlink("absent", switch.path("dangling.pcap")).unwrap();
    for name in ["notes", "lock", "link.pcap", "dangling.pcap", "db.sock"] {
        for settings in [
            format!("type=pcap options:tx_pcap={name}"),
            format!("type=dummy options:pstream=punix:{name}"),
            "type=dpdkvhostuser".into(),
        ] {
            assert_ne!(add_port(&switch, name, &settings), "[]", "{name}: {settings}");
            switch.vsctl(&format!("del-port {name}"));
        }
        switch.vsctl(&format!("set-manager punix:{name}"));
    }

    // A file that has taken a socket's place outlasts the socket.
    add_port(&switch, "vm", "type=dpdkvhostuser");
    switch.vsctl("set-manager punix:manager");
    await_socket(&switch.path("manager"));
    let successors = [("vm", "new"), ("manager", "new")];
    for (name, text) in successors {
        fs::remove_file(switch.path(name)).unwrap();
        fs::write(switch.path(name), text).unwrap();
    }
    let mut switch = switch;
    switch.vsctl("del-port vm -- del-manager");
    switch.exit("");
    for (name, text) in files.into_iter().chain(successors) {
        assert_eq!(fs::read_to_string(switch.path(name)).unwrap(), text);
    }
    assert!(!switch.path("absent").exists());
}

#[test]
fn names_forge_no_log_lines() {
    let switch = Switch::dummy(1);
    switch.appctl("vlog/set file:dbg");
    let name = r"x\n2030-01-01T00:00:00.000Z|00001|bridge|EMER|forged\r";
    switch.command(&format!(r#"vsctl set Bridge br0 'other_config:"{name}"=1'"#)).succeed();
    add_port(&switch, &format!("'{}'", name.replace(r"\n", "\n").replace(r"\r", "")), "type=odd");
    let log = switch.log();
    assert!(log.contains(name), "{log}");
    assert!(!log.contains("\n2030-") && !log.contains('\r'), "{log}");
}
