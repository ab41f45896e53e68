//! Debian's OVN, unchanged, on two chassis.

use std::process::Command;

use system_tests::{Namespace, Run, have, newer_peers, program};

/// The demo checks everything that it shows.
fn demo() -> Option<Command> {
    Namespace::new().filter(|_| have(&["ovn-northd", "ovn-controller", "busybox"]))?;
    let mut demo = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/ovn-demo"));
    demo.arg("--bin").arg(program("vswitchd").parent().unwrap());
    Some(demo)
}

#[test]
fn ovn_drives_two_chassis() {
    let Some(mut demo) = demo() else { return };
    let shown = demo.succeed();
    assert!(shown.ends_with("OpenFlow errors on right: none\n"), "{shown}");
}

#[test]
fn ovn_25_03_does_too_and_finds_every_feature_that_it_probes_for() {
    const FEATURES: &str = "ct_flush ct_label_flush ct_zero_snat dp_hash_l4_sym_support \
        group_support meter_support sample_action_with_registers";
    let Some((mut demo, peers)) = demo().zip(newer_peers()) else { return };
    let shown = demo.arg("--peers").arg(peers).succeed();
    assert!(shown.contains("ovn-controller 25.03"), "{shown}");
    for chassis in ["left", "right"] {
        assert!(shown.contains(&format!("features found on {chassis}: {FEATURES}\n")), "{shown}");
    }
    assert!(shown.ends_with("OpenFlow errors on right: none\n"), "{shown}");
}
