//! The Debian packages, installed in a scratch root, and the scripts that they bring.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use system_tests::{Background, Namespace, Run, Stock, Switch, attach, have, program, wait_for};

use crate::takeover::Detached;

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging");

struct Root(PathBuf);

impl Root {
    fn dpkg(&self, action: &str, what: impl AsRef<Path>) -> Command {
        let mut dpkg = Command::new("dpkg");
        dpkg.arg("--root").arg(&self.0).arg("--log").arg(self.0.join("dpkg.log"));
        // The root is empty, and this machine's own settings may leave manual pages out.
        dpkg.args(["--force-depends", "--force-script-chrootless", "--path-include=*", action]);
        dpkg.arg(what.as_ref());
        dpkg
    }

    fn setting(&self, key: &str) -> String {
        let unit = fs::read_to_string(self.0.join("lib/systemd/system/turnout.service")).unwrap();
        unit.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).unwrap().into()
    }

    /// One of the unit's commands, with no capabilities but the unit's.
    fn service(&self, key: &str) -> String {
        let kept = self.setting("CapabilityBoundingSet").to_lowercase().replace(' ', "");
        let (kept, line) = (kept.replace("cap_", ",+"), self.setting(key));
        let line = line.replace("$OPTIONS", "--log-file");
        format!("setpriv --no-new-privs --bounding-set=-all{kept} {}{line}", self.0.display())
    }
}

#[test]
fn the_package_spares_open_vswitch_and_its_service_forwards_and_reloads() {
    let tools = ["dpkg-deb", "dpkg-shlibdeps", "python3", "setpriv", "zcat"];
    let Some(lab) = Namespace::new().filter(|_| have(&tools)) else { return };
    let switch = Switch::stopped();
    let (root, output) = (Root(switch.path("root")), switch.path("debs"));
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/package"));
    script.arg("--programs").arg(program("vswitchd").parent().unwrap());
    script.arg("--output").arg(&output).args(["--compression", "none"]).succeed();
    let mut debs = Vec::from_iter(fs::read_dir(output).unwrap().map(|it| it.unwrap().path()));
    debs.sort();
    let [links, stand_in, main] = &debs[..] else { panic!("{debs:?}") };

    let theirs = root.0.join("usr/bin/ovs-vsctl");
    fs::create_dir_all(root.0.join("usr/bin")).unwrap();
    fs::create_dir_all(root.0.join("var/lib/dpkg")).unwrap();
    fs::write(&theirs, "the original").unwrap();
    root.dpkg("--install", main).succeed();
    assert!(root.dpkg("--install", links).fail().contains("belongs to Open vSwitch"));
    assert_eq!(fs::read_to_string(&theirs).unwrap(), "the original");
    fs::remove_file(&theirs).unwrap();
    root.dpkg("--install", links).succeed();

    let fields = Command::new("dpkg-deb").arg("--field").arg(stand_in).succeed();
    assert!(fields.contains("Provides: openvswitch-switch (= "), "{fields}");

    let share = root.0.join("usr/share");
    for (name, typed, completed) in [
        ("vswitchd", "--takeo", "--takeover"),
        ("vsctl", "show -- add-po", "add-port"),
        ("ofctl", "dump-agg", "dump-aggregate"),
        ("appctl", "fdb/fl", "fdb/flush"),
    ] {
        let page = Command::new("zcat").arg(share.join(format!("man/man8/{name}.8.gz"))).succeed();
        assert!(page.replace("\\-", "-").contains(completed), "{page}");
        let lines = format!(
            ". bash-completion/completions/{name}; COMP_WORDS=({name} {typed}); \
             COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); _turnout_{name}; echo ${{COMPREPLY[@]}}"
        );
        let answer = Command::new("bash").args(["-c", &lines]).current_dir(&share).succeed();
        assert_eq!(answer.trim(), completed);
    }

    let first = lab.enter(|| Background::start(&mut switch.command(&root.service("ExecStart"))));
    let daemon = Detached(&switch);
    wait_for("the service", || switch.path("ovs-vswitchd.takeover").exists());
    switch.command(&format!("{} add-br br0", theirs.display())).succeed();
    let (a, b) = (attach(&lab, &switch, 1, "type=afxdp"), attach(&lab, &switch, 2, "type=tap"));
    a.transfer(&b, b.ipv4(), 1 << 20);
    lab.enter(|| switch.command(&root.service("ExecReload")).succeed());
    assert_ne!(daemon.pid(), first.pid().to_string());
    a.transfer(&b, b.ipv4(), 1 << 20);
}

/// A command line that finds Turnout's programs on the path, as on a host that has them installed.
fn installed(switch: &Switch, line: &str) -> Command {
    let folder = program("vswitchd").parent().unwrap().to_owned();
    let mut command = switch.command(line);
    command.env("PATH", format!("{}:{}", folder.display(), env::var("PATH").unwrap()));
    command
}

#[test]
fn ovs_ctl_runs_the_daemon_where_there_is_no_systemd() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::stopped();
    let ctl = |words: &str| installed(&switch, &format!("{PACKAGING}/turnout/ovs-ctl {words}"));
    assert!(ctl("status").outcome().stdout.contains("ovs-vswitchd is not running"));
    assert!(ctl("--colour start").fail().contains("--colour is not supported"));

    // Containers start the two halves one after the other.
    let half = "start --no-ovs-vswitchd --no-monitor --no-record-hostname --system-id=random";
    lab.enter(|| ctl(half).succeed());
    let daemon = Detached(&switch);
    assert!(!switch.get("Open_vSwitch . external_ids").contains("hostname"));
    ctl("start --system-id=node-1").succeed();
    let first = daemon.pid();
    lab.enter(|| ctl("start --no-ovsdb-server --system-id=random").succeed());
    assert_eq!(ctl("status").succeed().matches(&format!("is running with pid {first}")).count(), 2);
    assert_eq!(switch.get("Open_vSwitch . external_ids:system-id"), "node-1");
    assert!(!switch.get("Open_vSwitch . external_ids:hostname").is_empty());

    switch.vsctl("add-br br0 -- add-port br0 p1 other_config:transient=true -- add-port br0 p2");
    lab.enter(|| ctl("restart --no-monitor").succeed());
    assert_ne!(daemon.pid(), first);
    ctl("delete-transient-ports").succeed();
    assert_eq!(switch.vsctl("list-ports br0"), "p2\n");
    ctl("stop").succeed();
    ctl("status").fail();
    lab.enter(|| ctl("start --no-monitor --delete-bridges").succeed());
    assert_eq!(switch.vsctl("list-br"), "");
}

#[test]
fn the_move_carries_every_kind_of_table_from_open_vswitch_into_a_journal() {
    let Some(lab) = Namespace::new().filter(|_| have(&["python3", "ovs-ofctl"])) else { return };
    let Some(stock) = Stock::inside(&lab) else { return };
    let _host = lab.add_host("p1", 1);
    stock.vsctl("add-br br0 -- set Bridge br0 datapath_type=netdev -- add-port br0 p1");
    stock.vsctl("set-controller br0 tcp:127.0.0.1:1 -- set-fail-mode br0 secure");
    for line in [
        "add-tlv-map br0 {class=0x102,type=0x80,len=4}->tun_metadata3",
        "-O OpenFlow13 add-meter br0 meter=5,kbps,burst,band=type=drop,rate=10,burst_size=20",
        "-O OpenFlow13 add-group br0 group_id=9,type=select,bucket=weight:3,normal",
        "-O OpenFlow13 add-group br0 group_id=2,type=all,bucket=group:9",
        "-O OpenFlow13 add-flow br0 tun_metadata3=1,actions=meter:5,group:2,goto_table:1",
        "-O OpenFlow13 add-flow br0 table=1,actions=push_vlan:0x8100,mod_vlan_vid:3,normal",
        "add-flow br0 table=2,cookie=7,hard_timeout=900,actions=mod_vlan_vid:3,normal",
        "add-tlv-map br0 {class=0,type=0,len=4}->tun_metadata0",
        "add-flow br0 table=3,in_port=1,actions=strip_vlan,normal",
        "add-flow br0 table=3,in_port=2,actions=dec_ttl,mod_nw_src:10.0.0.1,normal",
        "add-flow br0 table=4,ip,actions=mod_tp_dst:80,normal",
        "mod-port br0 p1 no-flood",
        "set-frags br0 drop",
    ] {
        stock.folder.command(&format!("ovs-ofctl {line}")).succeed();
    }
    let tables = |switch: &Switch| {
        let dumps = ["dump-tlv-map", "dump-meters", "dump-groups", "dump-flows", "get-frags"];
        let dump = |it| format!("ovs-ofctl -O OpenFlow15 --no-stats {it} br0");
        let text = dumps.map(|it| switch.command(&dump(it)).succeed()).concat();
        BTreeSet::from_iter(text.lines().map(String::from))
    };
    let expected = tables(&stock.folder);

    let mut switch = Switch::stopped();
    let program = "import rules, sys, pathlib; files = list(map(pathlib.Path, sys.argv[1:])); \
                   rules.rehearse(files[0], rules.save(), files[1])";
    let mut python = installed(&stock.folder, "python3 -B -c");
    python.arg(program).arg("conf.db").arg(switch.path("journal"));
    python.env("PYTHONPATH", format!("{PACKAGING}/turnout-switch/move")).succeed();
    fs::copy(stock.folder.path("conf.db"), switch.path("conf.db")).unwrap();
    switch.start("--enable-dummy=override");
    assert_eq!(tables(&switch), expected);
    assert!(switch.ofctl("dump-ports-desc br0 p1").contains("NO_FLOOD"));
    // OpenFlow 1.5 shows the rules of tables 1 and 2 alike, but only one tags a frame that has a tag.
    assert_eq!(switch.appctl("bridge/dump-flows br0").matches("push_vlan").count(), 1);
    assert!(switch.appctl("bridge/dump-flows br0").contains("mod_tp_dst:80"));
}

#[test]
fn the_ifupdown_hook_takes_options_and_extras_as_hosts_write_them() {
    let switch = Switch::dummy(0);
    let hook = fs::read_to_string(format!("{PACKAGING}/turnout-switch/ifupdown")).unwrap();
    // The daemon runs already.
    fs::write(switch.path("hook"), hook.replace("/usr/lib/turnout/bin/ovs-ctl", "true")).unwrap();
    for (port, options) in [("a", "tag=5 -- set Interface a"), ("b", "-- set Interface b")] {
        let mut ifup = installed(&switch, "sh hook");
        ifup.envs([("MODE", "start"), ("IFACE", port), ("IF_OVS_TYPE", "OVSPatchPort")]);
        ifup.envs([("IF_OVS_BRIDGE", "br0"), ("IF_OVS_PATCH_PEER", "far")]);
        ifup.env("IF_OVS_OPTIONS", format!("{options} external_ids:from=options"));
        ifup.env("IF_OVS_EXTRA", "set Interface ${IFACE} external_ids:note=up($(echo 1))")
            .succeed();
        let ids = switch.get(&format!("Interface {port} external_ids"));
        assert_eq!(ids, r#"{from=options, note="up(1)"}"#);
    }
    assert_eq!(switch.get("Port a tag"), "5");
}
