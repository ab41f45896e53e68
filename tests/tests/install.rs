//! The Debian packages, installed in a scratch root.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use system_tests::{Background, Namespace, Run, Switch, attach, have, program, wait_for};

use crate::takeover::Detached;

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
    let [links, main] = &debs[..] else { panic!("{debs:?}") };

    let theirs = root.0.join("usr/bin/ovs-vsctl");
    fs::create_dir_all(root.0.join("usr/bin")).unwrap();
    fs::create_dir_all(root.0.join("var/lib/dpkg")).unwrap();
    fs::write(&theirs, "the original").unwrap();
    root.dpkg("--install", main).succeed();
    assert!(root.dpkg("--install", links).fail().contains("belongs to Open vSwitch"));
    assert_eq!(fs::read_to_string(&theirs).unwrap(), "the original");
    fs::remove_file(&theirs).unwrap();
    root.dpkg("--install", links).succeed();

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
