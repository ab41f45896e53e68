//! A switch and its controllers at start-up: in-band control, and waiting for restored rules.

use std::net::TcpListener;

use system_tests::{Namespace, Switch, wait_for};

fn listener(bind: impl FnOnce() -> std::io::Result<TcpListener>) -> TcpListener {
    let listener = bind().unwrap();
    listener.set_nonblocking(true).unwrap();
    listener
}

#[test]
fn a_secure_bridge_reaches_its_controller_through_itself() {
    let Some(namespace) = Namespace::new() else { return };
    let switch = Switch::inside(&namespace);
    let router = namespace.add_host("v1", 1);
    router.run("ip address add 198.19.0.1/32 dev lo");
    let controller = listener(|| router.enter(|| TcpListener::bind("198.19.0.1:6653")));
    switch.vsctl(
        "add-port br0 v1 -- set-fail-mode br0 secure -- set-controller br0 tcp:198.19.0.1 \
         -- set Controller br0 max_backoff=1000 local_ip=198.18.0.9 local_gateway=198.18.0.1",
    );
    assert!(namespace.run("ip address show br0").contains("198.18.0.9/24"));
    wait_for("the switch to connect", || controller.accept().is_ok());
    assert!(!router.succeeds("ping -c 1 -W 0.3 198.18.0.9"), "only control traffic gets through");
    assert_eq!(switch.ofctl("dump-flows br0").lines().count(), 1);
    let hidden = switch.appctl("bridge/dump-flows br0");
    let rule = hidden.lines().find(|rule| rule.contains("tcp,nw_dst=198.19.0.1,tp_dst=6653"));
    assert!(rule.is_some_and(|rule| !rule.contains("n_packets=0,")), "{hidden}");
    assert!(hidden.contains("arp_spa=198.18.0.1,arp_op=1"), "{hidden}");

    switch.vsctl("set Controller br0 connection_mode=out-of-band");
    assert_eq!(switch.appctl("bridge/dump-flows br0"), "");
    assert!(!namespace.run("ip address show br0").contains("198.18.0.9"));
    switch.vsctl("set-manager tcp:198.19.0.1:6640");
    assert!(switch.appctl("bridge/dump-flows br0").contains("tp_dst=6640"));
    switch.vsctl("set Bridge br0 other_config:disable-in-band=true");
    assert_eq!(switch.appctl("bridge/dump-flows br0"), "");
}

#[test]
fn nothing_moves_until_the_rules_are_restored() {
    let (mut switch, controller) =
        (Switch::dummy(2), listener(|| TcpListener::bind("127.0.0.1:0")));
    switch.vsctl("set Open_vSwitch . other_config:flow-restore-wait=true");
    assert!(switch.log().contains("it counts when the daemon starts"));
    switch.exit("");
    switch.start("--enable-dummy");
    switch.vsctl(&format!("set-controller br0 tcp:{}", controller.local_addr().unwrap()));
    switch.ofctl("add-flow br0 actions=2");
    switch.inject("p1", &[2; 60]);
    assert!(switch.appctl("dpif/show-drops").contains("p1: forward flow_restore 1"));
    assert!(controller.accept().is_err());

    switch.vsctl("remove Open_vSwitch . other_config flow-restore-wait");
    switch.inject("p1", &[2; 60]);
    assert_eq!(switch.sent("p2").len(), 1);
    wait_for("the switch to connect", || controller.accept().is_ok());
}

#[test]
fn control_connections_carry_their_code_point() {
    let Some(namespace) = Namespace::new() else { return };
    let switch = Switch::inside(&namespace);
    let _controller = listener(|| namespace.enter(|| TcpListener::bind("127.0.0.1:6653")));
    switch.vsctl("set-controller br0 tcp:127.0.0.1 -- set-manager ptcp:6640:127.0.0.1");
    let await_classes = |classes: [&str; 2]| {
        for (filter, class) in ["dport = 6653", "sport = 6640"].into_iter().zip(classes) {
            let sockets = || namespace.run(&format!("ss -Htan --tos {filter}"));
            wait_for(class, || sockets().contains(&format!("tos:{class} ")));
        }
    };
    await_classes(["0xc0", "0xc0"]);
    switch.vsctl("set Controller br0 other_config:dscp=10 -- set Manager ptcp:6640:127.0.0.1 other_config:dscp=1");
    await_classes(["0x28", "0x4"]);
}
