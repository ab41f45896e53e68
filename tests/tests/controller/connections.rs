//! Negotiation, probes, roles and fail modes.

use openflow::*;
use system_tests::{Switch, wait_for};

use super::frame;
use super::peer::{Peer, flow_mod, listen};

#[test]
fn only_the_bridges_versions_are_spoken() {
    let switch = Switch::dummy(0);
    let mut old = Peer::service(&switch, Version::V10);
    switch.vsctl("set Bridge br0 protocols=OpenFlow13");
    assert_eq!(old.receive(), None);

    let mut refused = Peer::silent(&switch, Version::V10);
    refused.say_hello();
    let answer = refused.receive().unwrap();
    assert_eq!(refused.errors(&[answer]), [Error::OFPHFC_INCOMPATIBLE]);
    assert_eq!(refused.receive(), None);
    Peer::service(&switch, Version::V13);
}

#[test]
fn a_silent_controller_is_probed_dropped_and_called_again() {
    let (switch, (listener, target)) = (Switch::dummy(0), listen());
    switch.vsctl(&format!("set-controller br0 {target}"));
    let mut controller = Peer::accept(&listener, Version::V13);
    wait_for("the status", || switch.get("Controller br0 is_connected") == "true");

    switch.vsctl("set Controller br0 inactivity_probe=1000");
    assert_eq!(controller.receive(), Some(Message::EchoRequest(Vec::new())));
    assert_eq!(controller.receive(), None);
    let _again = Peer::accept(&listener, Version::V13);
    wait_for("the reason", || switch.get("Controller br0 status").contains("inactivity probe"));
}

#[test]
fn the_timers_of_connections_follow_a_warp() {
    let switch = Switch::dummy(0);
    let (mut controller, mut local) =
        (Peer::controlling(&switch, Version::V13), Peer::service(&switch, Version::V13));
    switch.vsctl("set Controller br0 inactivity_probe=100000");
    switch.appctl("time/warp 1000000 50000");
    for peer in [&mut controller, &mut local] {
        assert_eq!(peer.receive(), Some(Message::EchoRequest(Vec::new())));
        assert_eq!(peer.barrier(), [], "a warp takes none of the time to answer");
    }
    let age: u64 = switch.get("Controller br0 status:sec_since_connect").parse().unwrap();
    assert!((990..1100).contains(&age), "{age}");
}

#[test]
fn a_new_primary_demotes_the_old_one() {
    let switch = Switch::dummy(0);
    let (mut first, mut second) =
        (Peer::controlling(&switch, Version::V14), Peer::service(&switch, Version::V13));
    let claim = |generation| RoleMessage { role: Role::Primary, generation: Some(generation) };
    assert_eq!(first.ask(Message::RoleRequest(claim(5))), [Message::RoleReply(claim(5))]);
    assert_eq!(second.errors_for(Message::RoleRequest(claim(4))), [Error::OFPRRFC_STALE]);
    assert_eq!(second.ask(Message::RoleRequest(claim(6))), [Message::RoleReply(claim(6))]);

    let role = RoleMessage { role: Role::Secondary, generation: Some(6) };
    assert_eq!(
        first.barrier(),
        [Message::RoleStatus(RoleStatus { role, reason: RoleReason::PrimaryRequest })]
    );
    assert_eq!(
        first.errors_for(Message::FlowMod(flow_mod("actions=1"))),
        [Error::OFPBRC_IS_SECONDARY]
    );
    wait_for("the role column", || switch.get("Controller br0 role") == "slave");
}

#[test]
fn the_normal_rule_is_there_only_when_standalone_and_uncontrolled() {
    let (switch, (_listener, target)) = (Switch::dummy(0), listen());
    let rules_after = |change: &str| {
        switch.vsctl(change);
        switch.ofctl("--no-stats dump-flows br0")
    };
    assert_eq!(rules_after("set-fail-mode br0 standalone"), " priority=0 actions=NORMAL\n");
    assert_eq!(rules_after(&format!("set-controller br0 {target}")), "");
    assert_eq!(rules_after("del-controller br0"), " priority=0 actions=NORMAL\n");
    assert_eq!(rules_after("set-fail-mode br0 secure"), "");
}

#[test]
fn only_a_standalone_bridge_takes_over_from_a_lost_controller() {
    let (listener, target) = listen();
    let [secure, standalone] = ["secure", "standalone"].map(|mode| {
        let switch = Switch::dummy(2);
        // The listener does not accept yet, so no hello comes.
        switch.vsctl(&format!(
            "set-fail-mode br0 {mode} -- set-controller br0 {target} -- set Controller br0 inactivity_probe=1000"
        ));
        switch
    });
    let forwards = |switch: &Switch| {
        let before = switch.sent("p2").len();
        switch.inject("p1", &frame());
        switch.sent("p2").len() > before
    };
    wait_for("the bridge to fail open", || forwards(&standalone));
    assert!(!forwards(&secure));

    drop((secure, listener));
    let _controller = Peer::controlling(&standalone, Version::V13);
    assert!(!forwards(&standalone));
}
