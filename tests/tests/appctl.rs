//! appctl, and what every daemon offers: detaching, pidfiles and log control.

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use system_tests::{Run, Switch, have, wait_for};

#[test]
fn prints_text_or_json_and_exits_with_2_when_refused() {
    let switch = Switch::dummy(0);
    assert!(switch.appctl("list-commands").contains("\n  vlog/set                {spec"));
    assert!(
        switch
            .appctl("--format json list-commands")
            .contains(r#""coverage/read-counter":"COUNTER""#)
    );
    let wrapped = "{\n  \"reply\": \"\",\n  \"reply-format\": \"plain\"\n}\n";
    assert_eq!(switch.appctl("--format json --pretty vlog/set info"), wrapped);

    let refused = switch.command("appctl vlog/set -vx").outcome();
    let expected = "no destination, level, or module \"-vx\"\nappctl: ovs-vswitchd: server returned an error\n";
    assert_eq!((refused.code, refused.stderr.as_str()), (Some(2), expected));
    assert!(switch.command("appctl -t nobody version").fail().contains("cannot read pidfile"));
    if have(&["ovs-appctl"]) {
        assert_eq!(switch.command("ovs-appctl vlog/list").succeed(), switch.appctl("vlog/list"));
    }
}

#[test]
fn the_log_follows_levels_patterns_and_rotation() {
    let switch = Switch::dummy(0);
    fs::rename(switch.path("ovs-vswitchd.log"), switch.path("rotated")).unwrap();
    switch.appctl("vlog/reopen");
    switch.appctl("vlog/set PATTERN:file:%c/%p/%m unixctl:file:dbg");
    switch.appctl("vlog/set unixctl:file:info");
    switch.appctl("version");
    let log = switch.log();
    assert!(log.contains("|vlog|INFO|opened log file"), "{log}");
    assert!(
        log.contains("\nunixctl/DBG/received request vlog/set") && !log.contains("version"),
        "{log}"
    );
}

#[test]
fn a_detached_daemon_is_ready_unique_and_tidy_even_at_a_long_path() {
    let switch = Switch::stopped();
    let folder = switch.path(&"long".repeat(30));
    let command = |line| {
        let mut command = switch.command(line);
        command.env("OVS_RUNDIR", &folder);
        command
    };
    let start = || command("vswitchd --enable-dummy --detach --pidfile").outcome();
    let first = start();
    let pid = fs::read_to_string(folder.join("ovs-vswitchd.pid")).unwrap().trim().parse().unwrap();
    let (answer, second) = (command("vsctl list-br").outcome(), start());
    kill(Pid::from_raw(pid), Signal::SIGTERM).unwrap();

    assert_eq!((first.code, first.stderr.as_str(), answer.code), (Some(0), "", Some(0)));
    assert!(
        second.code == Some(1) && second.stderr.contains(&format!("already running as pid {pid}")),
        "{second:?}"
    );
    wait_for("the run folder to empty", || fs::read_dir(&folder).unwrap().next().is_none());
}

#[test]
fn help_explains_a_command_or_a_family() {
    let switch = Switch::dummy(0);
    assert_eq!(switch.appctl("fdb/show --help"), "usage: appctl fdb/show [bridge...]\n");
    assert_eq!(
        switch.appctl("time --help"),
        "usage: appctl time/stop\nusage: appctl time/warp [large_msecs] msecs\n"
    );
    assert!(switch.command("appctl fdb/sho --help").fail().contains("not a valid command"));
}

#[test]
fn a_trace_from_a_recirculation_shows_what_is_restored_as_a_change() {
    let switch = Switch::dummy(2);
    switch.ofctl("add-flow br0 actions=set_tunnel:6,debug_recirc,2");
    switch.appctl("ofproto/trace in_port(1),eth_type(0x1234)");
    let trace = switch.appctl("ofproto/trace recirc_id(1),in_port(1),eth_type(0x1234)");
    let has_id = |title| trace.lines().any(|it| it.starts_with(title) && it.contains("tun_id=0x6"));
    assert!(!has_id("Flow:") && has_id("Final flow:"), "{trace}");
}

#[test]
fn the_value_of_an_option_follows_a_space_or_an_equals_sign() {
    let switch = Switch::dummy(2);
    let refusal = |line: String| switch.command(&line).fail();
    for gap in [' ', '='] {
        let top = switch.appctl(&format!("top --interval{gap}0.1 --rows{gap}1 --once"));
        assert!(top.contains("3 ports") && !top.contains("p2"), "{top}");
        assert!(refusal(format!("appctl top --rows{gap}0")).contains("not a number from 1"));
        assert!(refusal(format!("appctl capture --snaplen{gap}0 br0")).contains("positive number"));
        assert!(refusal(format!("vswitchd doctor --db{gap}unix:absent")).contains("absent"));
    }
    assert!(refusal("appctl top --interval".into()).contains("--interval needs a value"));
}

#[test]
fn the_datapath_lists_the_features_that_network_plugins_ask_for() {
    let switch = Switch::dummy(0);
    switch.vsctl("set Open_vSwitch . other_config:vlan-limit=2");
    let features = switch.appctl("dpif/show-dp-features br0");
    for line in ["CT state NAT: Yes", "Check pkt length action: Yes", "Max VLAN headers: 2"] {
        assert!(features.lines().any(|it| it == line), "{features}");
    }
    assert!(switch.command("appctl dpif/show-dp-features br1").fail().contains("no such bridge"));
}
