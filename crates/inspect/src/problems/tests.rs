use views::metrics::{self, Drops};

use super::*;
use crate::network::{Bond, Lacp, LastRun, Member};

fn ids(earlier: &Status, now: &Status) -> Vec<(String, Severity)> {
    find(earlier, now).into_iter().map(|problem| (problem.id, problem.severity)).collect()
}

fn dropping(uptime: f64, counts: [u64; 5]) -> Status {
    let port = |(n, count)| metrics::Port {
        name: format!("p{n}"),
        drops: vec![("vlan".into(), count)],
        ..Default::default()
    };
    let mut status = Status { uptime, ..Status::default() };
    let ports = counts.into_iter().enumerate().map(port).collect();
    status.metrics.bridges.push(metrics::Bridge { ports, ..Default::default() });
    let packets = counts.iter().sum();
    status.metrics.drops.push(Drops { reason: "vlan".into(), meaning: "why".into(), packets });
    status
}

#[test]
fn only_drops_that_rise_are_a_problem() {
    let earlier = dropping(1.0, [900, 0, 0, 0, 0]);
    assert_eq!(ids(&earlier, &earlier), []);
    assert_eq!(ids(&earlier, &dropping(2.0, [0; 5])), [], "the counts were cleared");
    let [problem] = &find(&earlier, &dropping(11.0, [900, 1, 2, 4, 3]))[..] else { panic!() };
    assert_eq!(problem.text, "10 packets dropped at p3, p4, p2 and 1 more in 10 s: why");
}

#[test]
fn a_bond_fails_with_its_last_member() {
    let judge = |lacp, enabled: [bool; 2]| {
        let member =
            |enabled| Member { name: "eth".into(), enabled, active: false, lacp_current: None };
        let bond = Bond { name: "b".into(), mode: None, lacp, members: enabled.map(member).into() };
        links::of_bond(&bond).map(|problem| problem.severity)
    };
    assert_eq!(judge(Lacp::Negotiated, [true, true]), None);
    assert_eq!(judge(Lacp::Off, [true, false]), Some(Severity::Warning));
    assert_eq!(judge(Lacp::Off, [false, false]), Some(Severity::Failure));
    assert_eq!(judge(Lacp::Configured, [true, true]), Some(Severity::Warning));
}

#[test]
fn a_crash_fades_to_a_note() {
    let judge = |uptime, clean| {
        let mut status = Status { uptime, ..Status::default() };
        status.daemon.last_run = Some(LastRun { text: String::new(), clean });
        ids(&status, &status).pop().map(|(_, severity)| severity)
    };
    assert_eq!(judge(1.0, true), None);
    assert_eq!(judge(1.0, false), Some(Severity::Warning));
    assert_eq!(judge(RECENT, false), Some(Severity::Note));
}

#[test]
fn a_name_in_a_remedy_is_one_word() {
    assert_eq!(quoted("tap-1.5"), "tap-1.5");
    assert_eq!(quoted("a'; `b`\n"), r"$'a\x27; \x60b\x60\x0a'");
}
