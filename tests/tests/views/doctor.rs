use system_tests::{Namespace, Outcome, Run, Switch, have, program};

use super::assert_has;

fn doctor(lab: &Namespace, switch: &Switch, arguments: &str) -> Outcome {
    lab.enter(|| switch.command(&format!("vswitchd doctor {arguments}")).outcome())
}

#[test]
fn without_a_daemon_it_judges_itself_and_changes_nothing() {
    let Some(lab) = Namespace::new() else { return };
    if !have(&["setpriv", "prlimit"]) {
        return;
    }
    let switch = Switch::stopped();
    lab.run("ip link add name left type veth peer name right");
    let devices = lab.run("ip -details link");
    let Outcome { code, stdout, .. } = doctor(&lab, &switch, "");
    assert_has(
        &stdout,
        &[
            "default settings",
            "ok    CAP_NET_ADMIN",
            "ok    the kernel takes the eBPF",
            "left (veth, ",
            "\n0 failures",
        ],
    );
    assert_eq!(code, Some(if stdout.ends_with(" 0 warnings\n") { 0 } else { 2 }), "{stdout}");
    assert_eq!(lab.run("ip -details link"), devices);
    assert_eq!(lab.run("tc filter show dev lo egress"), "");
    assert_eq!(std::fs::read_dir(switch.dir()).unwrap().count(), 0);

    assert!(!doctor(&lab, &switch, "right").stdout.contains("left ("));
    for bad in ["absent", "--db=unix:absent", "--absent"] {
        let Outcome { code, stderr, .. } = doctor(&lab, &switch, bad);
        assert!(code == Some(1) && stderr.contains("absent"), "{stderr}");
    }

    let line = "prlimit --memlock=65536 setpriv --bounding-set=-all --inh-caps=-all";
    let weak = lab.enter(|| switch.command(line).arg(program("vswitchd")).arg("doctor").outcome());
    assert_has(
        &weak.stdout,
        &["FAIL  no CAP_NET_RAW", "WARN  64 KiB; the AF_XDP", "may not try it"],
    );
    assert_eq!(weak.code, Some(3));
    let lines = Vec::from_iter(weak.stdout.lines());
    for pair in lines.windows(2) {
        let is_finding = ["  note", "  WARN", "  FAIL"].iter().any(|it| pair[0].starts_with(it));
        assert_eq!(pair[1].contains("remedy: "), is_finding, "{pair:?}");
    }
}

#[test]
fn with_a_daemon_it_judges_the_ports_and_the_cores() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::inside(&lab);
    lab.run("ip link add name fast up type veth peer name slow");
    switch.vsctl(
        "add-port br0 fast -- set Interface fast type=afxdp options:xdp-mode=native \
         -- add-port br0 slow -- set Interface slow type=afxdp options:xdp-mode=generic",
    );
    let Outcome { code, stdout, .. } = doctor(&lab, &switch, "");
    assert_has(&stdout, &[&format!("pid {}", switch.pid()), "ok    fast (veth", "mode native\n"]);
    assert_has(&stdout, &["WARN  slow (veth", "in XDP mode generic"]);
    assert_eq!(code, Some(2), "{stdout}");
    // To a doctor that knows nothing of this switch, its program is a stranger's.
    assert_has(&doctor(&lab, &Switch::stopped(), "fast").stdout, &["another XDP program"]);

    switch.vsctl("add-port br0 gone -- set Open_vSwitch . other_config:pmd-cpu-mask=many");
    let Outcome { code, stdout, .. } = doctor(&lab, &switch, "");
    assert_has(
        &stdout,
        &["FAIL  gone: ", "remedy: create the device", "FAIL  pmd-cpu-mask 'many'"],
    );
    assert_eq!(code, Some(3));
    let remedy = stdout.rsplit("`vsctl ").next().and_then(|rest| rest.split('`').next());
    switch.vsctl(&format!("del-port gone -- {}", remedy.unwrap()));
    assert_has(&doctor(&lab, &switch, "").stdout, &["\n0 failures"]);
}
