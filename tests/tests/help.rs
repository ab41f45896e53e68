//! The help of `ofctl` and `appctl`, which needs no daemon.

use system_tests::{Run, Switch};

#[test]
fn ofctl_explains_each_command() {
    let switch = Switch::stopped();
    for (name, parts) in [
        ("dissect", ["--tree", "--first-layer=ethernet|", "--format=text|json"]),
        ("compose-packet", ["--bare", "--pcap", "last header, in hexadecimal"]),
        ("graph", ["SWITCH  ", "FLOW  ", "-m, --more"]),
        ("del-meter", ["METER  ", "the same", "delete meters"]),
    ] {
        let help = switch.ofctl(&format!("help {name}"));
        assert!(help.starts_with(&format!("usage: ofctl [OPTION]... {name} ")), "{help}");
        assert!(parts.iter().all(|part| help.contains(part)), "{help}");
        for line in [format!("{name} --help"), format!("-h -O OpenFlow13 {name} br0")] {
            assert_eq!(switch.ofctl(&line), help);
        }
    }
    assert!(switch.ofctl("--help").contains("dump-flows SWITCH [FLOW]"));
    assert!(switch.command("ofctl help disect").fail().contains("unknown command 'disect'"));
}

#[test]
fn appctl_names_its_views_and_explains_them() {
    let switch = Switch::stopped();
    let help = switch.appctl("--help");
    assert!(
        ["\n  top ", "\n  capture ", "\n  drops/show "].iter().all(|it| help.contains(it)),
        "{help}"
    );
    assert!(switch.appctl("top --help").starts_with("usage: appctl top [--once]"));
    assert!(switch.appctl("capture --help").contains("--snaplen"));
    assert!(switch.appctl("web --help").contains("--allow-changes"));
}
