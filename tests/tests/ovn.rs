//! Debian's OVN, unchanged, on two chassis.

use std::process::Command;

use system_tests::{Namespace, Run, have, program};

/// The demo checks everything that it shows.
#[test]
fn ovn_drives_two_chassis() {
    if Namespace::new().is_none() || !have(&["ovn-northd", "ovn-controller", "busybox"]) {
        return;
    }
    let mut demo = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/ovn-demo"));
    let shown = demo.arg("--bin").arg(program("vswitchd").parent().unwrap()).succeed();
    assert!(shown.ends_with("OpenFlow errors on right: none\n"), "{shown}");
}
