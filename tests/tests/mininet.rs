//! Debian's Mininet, unchanged, on links named `ovs-vsctl` and `ovs-ofctl`.

use std::env;

use system_tests::{Namespace, Run, Switch, have};

#[test]
fn mininet_runs_unchanged() {
    let Some(lab) = Namespace::new().filter(|_| have(&["mn", "ovs-testcontroller"])) else {
        return;
    };
    let mut switch = Switch::stopped();
    lab.enter(|| switch.start(""));
    let path = format!("{}:{}", switch.links().display(), env::var("PATH").unwrap());
    // Its processes end with their PID namespace, however the script does.
    let mut python =
        switch.command("unshare --pid --kill-child --mount-proc timeout 300 /usr/bin/python3");
    python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/mininet_scenarios.py")).env("PATH", path);
    lab.enter(|| python.succeed());
}
