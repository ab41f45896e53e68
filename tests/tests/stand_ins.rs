//! What a host expects of Open vSwitch's other programs: `ovsdb-server`, `ovs-dpctl` and the root row.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use system_tests::{Run, Switch, await_socket, have, program, wait_for};

/// `appctl` under another name.
fn called(switch: &Switch, name: &str, arguments: &str) -> Command {
    let link = switch.links().join(name);
    _ = symlink(program("appctl"), &link);
    switch.command(&format!("{} {arguments}", link.display()))
}

#[test]
fn the_database_server_has_a_pidfile_and_commands_also_after_a_takeover() {
    if !have(&["ovs-appctl"]) {
        return;
    }
    let mut switch = Switch::dummy(0);
    let ask = |switch: &Switch, line: &str| {
        switch.command(&format!("ovs-appctl -t ovsdb-server {line}")).outcome()
    };
    assert!(ask(&switch, "version").stdout.starts_with("ovsdb-server (Open vSwitch) "));
    assert_eq!(ask(&switch, "ovsdb-server/list-dbs").stdout, "Open_vSwitch\n_Server\n");
    assert_eq!(ask(&switch, "ovsdb-server/compact Open_vSwitch").code, Some(0));
    assert!(
        ask(&switch, "ovsdb-server/compact Other").stderr.starts_with("no database by that name")
    );
    assert_eq!(
        ask(&switch, "ovsdb-server/get-db-storage-status Open_vSwitch").stdout,
        "status: ok"
    );
    assert!(ask(&switch, "exit").stderr.contains("part of the switch"));
    assert_eq!(ask(&switch, "ovsdb-server/add-remote nonsense").code, Some(2));
    assert_eq!(ask(&switch, "ovsdb-server/add-remote punix:second.sock").code, Some(0));
    await_socket(&switch.path("second.sock"));

    let earlier = switch.path(&format!("ovsdb-server.{}.ctl", switch.pid()));
    switch.take_over("--enable-dummy");
    // For a client that has just read the old pidfile.
    switch.appctl(&format!("-t {} ovsdb-server/list-dbs", earlier.display()));
    let pid = fs::read_to_string(switch.path("ovsdb-server.pid")).unwrap();
    assert_eq!(pid.trim(), switch.pid().to_string());
    assert!(ask(&switch, "ovsdb-server/list-remotes").stdout.contains("punix:second.sock\n"));
    assert_eq!(switch.vsctl("--db=unix:second.sock list-br"), "br0\n");
    assert_eq!(ask(&switch, "ovsdb-server/remove-remote punix:second.sock").code, Some(0));
    wait_for("the socket to go", || !switch.path("second.sock").exists());
    switch.exit("");
    assert!(!switch.path("ovsdb-server.pid").exists());
}

#[test]
fn the_root_row_has_the_versions_and_a_system_id_that_lasts() {
    let (mut switch, id) = (Switch::stopped(), "Open_vSwitch . external_ids:system-id");
    switch.start("");
    let version = switch.vsctl("--version");
    assert!(version.contains(switch.get("Open_vSwitch . ovs_version").trim_matches('"')));
    for column in ["db_version", "system_type", "system_version"] {
        assert_ne!(switch.get(&format!("Open_vSwitch . {column}")), "[]");
    }
    assert_eq!(switch.get("Open_vSwitch . external_ids"), "{}");

    switch.take_over("--system-id=random");
    let (made, file) = (switch.get(id), switch.path("openvswitch/system-id.conf"));
    assert_eq!(fs::read_to_string(&file).unwrap().trim(), made.trim_matches('"'));
    fs::write(&file, "\u{feff}from-file\r\n").unwrap();
    switch.take_over("--system-id=random");
    assert_eq!(switch.get(id), made);
    switch.vsctl("remove Open_vSwitch . external_ids system-id");
    switch.take_over("");
    assert_eq!(switch.get(id), "from-file");
    switch.take_over("--system-id=given");
    assert_eq!(switch.get(id), "given");
}

#[test]
fn keys_of_other_software_are_not_logged_for_each_port() {
    let switch = Switch::dummy(3);
    for port in ["p1", "p2", "p3"] {
        switch.vsctl(&format!(
            "set Port {port} other_config:net_uuid=n other_config:tag=5 other_config:mine=1"
        ));
        assert_eq!(
            switch.get(&format!("Port {port} status")),
            r#"{"other_config:mine"="no effect: not supported"}"#
        );
    }
    assert_eq!(switch.log().matches("other_config:").count(), 1, "{}", switch.log());
}

/// Connections from 10.0.0.1 and 10.0.0.2, each in zones 1 and 2.
fn tracking() -> Switch {
    let switch = Switch::dummy(1);
    switch.ofctl("add-flow br0 udp,actions=ct(commit,zone=1),ct(commit,zone=2)");
    for host in [1, 2] {
        switch.appctl(&format!(
            "netdev-dummy/receive p1 eth_type(0x0800),ipv4(src=10.0.0.{host},dst=10.0.0.9,proto=17,ttl=9),udp(src=5,dst=53)"
        ));
    }
    switch
}

#[test]
fn ovs_dpctl_asks_the_daemon() {
    let mut switch = tracking();
    let dpctl = |switch: &Switch, line: &str| called(switch, "ovs-dpctl", line).outcome();
    assert_eq!(dpctl(&switch, "-s show").stdout, switch.appctl("dpctl/show -s"));
    assert_eq!(dpctl(&switch, "-m dump-dps").stdout, switch.appctl("dpctl/dump-dps"));
    assert!(dpctl(&switch, "dump-flows --names").stdout.contains("in_port(p1)"));
    assert_eq!(dpctl(&switch, "flush-conntrack zone=1").code, Some(0));
    assert_eq!(dpctl(&switch, "dump-conntrack").stdout.lines().count(), 2);
    let unknown = dpctl(&switch, "frob");
    assert_eq!(
        (unknown.code, &*unknown.stderr),
        (Some(1), "ovs-dpctl: unknown command 'frob'; use --help for help\n")
    );
    switch.exit("");
    assert!(dpctl(&switch, "show").stderr.contains("cannot read pidfile"));
}

#[test]
fn conntrack_deletes_in_the_switch_and_then_runs_the_real_program() {
    let switch = tracking();
    let real = switch.path("conntrack.distrib");
    fs::write(&real, "#!/bin/sh\necho \"$@\"; exit 1\n").unwrap();
    fs::set_permissions(&real, fs::Permissions::from_mode(0o755)).unwrap();
    let path = format!("{}:{}", switch.links().display(), switch.dir().display());
    for (line, left, complains) in [
        ("-L -w 1", "4", false),
        ("-D -p tcp -f ipv4 -s 10.0.0.1 -w 1", "4", false),
        ("-D -w 1 --state ESTABLISHED", "4", true),
        ("-D -f ipv6", "4", true),
        ("-D -s 0.0.0.0", "4", true),
        ("-D -p udp --dport 0", "4", true),
        ("-D -w 1 -p udp -s 10.0.0.9 -d 10.0.0.1 --sport 53 --dport 5", "4", false),
        ("-D -p udp -f ipv4 -s 10.0.0.1 -w 1 --dport 53", "3", false),
        ("-D -p udp -s 10.0.0.1 -d 10.0.0.9 --sport 5 --dport 53", "2", false),
        ("--delete -q 10.0.0.2 -w 2", "1", false),
        ("-F", "0", false),
    ] {
        let outcome = called(&switch, "conntrack", line).env("PATH", &path).outcome();
        assert_eq!((outcome.code, outcome.stdout.trim()), (Some(1), line));
        assert_eq!(
            outcome.stderr.contains("the switch keeps its connections"),
            complains,
            "{outcome:?}"
        );
        assert_eq!(switch.appctl("dpctl/ct-get-nconns").trim(), left, "{line}");
    }
}
