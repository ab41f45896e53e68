//! A port's frames reach the host only through the bridge.

use std::io::Write;
use std::net::UdpSocket;
use std::process::{Command, Stdio};
use std::time::Duration;

use system_tests::{Host, Namespace, PATIENCE, Run, Switch, have, wait_for, wait_for_text};

const PORT_MAC: &str = "00:00:5e:00:53:01";
const PORT_LINK_LOCAL: &str = "fe80::1";

fn lab() -> Option<Namespace> {
    Namespace::new().filter(|_| have(&["nft", "tc"]))
}

/// A guest that aims datagrams at the device `p1` itself, and the host's service that they are for.
struct Intruder {
    guest: Host,
    service: UdpSocket,
}

impl Intruder {
    fn new(lab: &Namespace) -> Self {
        let guest = lab.add_host("p1", 1);
        lab.run(&format!("ip link set p1 address {PORT_MAC}"));
        lab.run(&format!("ip address add {PORT_LINK_LOCAL}/64 dev p1 nodad"));
        lab.run("ip address add 198.18.0.100/32 dev lo");
        lab.run("sysctl -qw net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.p1.rp_filter=0");
        for address in ["198.18.0.100", PORT_LINK_LOCAL] {
            guest.run(&format!("ip neigh replace {address} lladdr {PORT_MAC} dev eth0"));
        }
        guest.run("ip address add fe80::2/64 dev eth0 nodad");
        Self { guest, service: lab.enter(|| UdpSocket::bind("[::]:7000")).unwrap() }
    }

    /// How many of two datagrams, over IPv4 and link-local IPv6, arrive within `patience`.
    fn arrivals(&self, patience: Duration) -> usize {
        self.guest.enter(|| {
            let scope = nix::net::if_::if_nametoindex("eth0").unwrap();
            let socket = UdpSocket::bind("[::]:0").unwrap();
            for to in ["198.18.0.100:7000".into(), format!("[{PORT_LINK_LOCAL}%{scope}]:7000")] {
                socket.send_to(b"x", to).unwrap();
            }
        });
        self.service.set_read_timeout(Some(patience)).unwrap();
        (0..2).take_while(|_| self.service.recv(&mut [0]).is_ok()).count()
    }

    #[track_caller]
    fn assert_kept_out(&self, when: &str) {
        assert_eq!(self.arrivals(Duration::from_millis(200)), 0, "{when}");
    }

    #[track_caller]
    fn assert_gets_in(&self, when: &str) {
        assert_eq!(self.arrivals(PATIENCE), 2, "{when}");
    }
}

fn secure_switch(lab: &Namespace) -> Switch {
    let switch = Switch::inside(lab);
    switch.vsctl("set-fail-mode br0 secure");
    switch
}

#[test]
fn every_kind_of_port_is_shielded_until_it_is_deleted() {
    let Some(lab) = lab() else { return };
    let (intruder, mut switch) = (Intruder::new(&lab), secure_switch(&lab));
    lab.run("ip link add name p2 type veth");
    lab.run("ip link property add dev p1 altname alias");
    intruder.assert_gets_in("before it is a port");
    for (port, command) in [
        ("p1", "add-port br0 p1 tag=7"),
        ("p1", "add-port br0 p1 -- set Interface p1 type=afxdp"),
        ("alias", "add-port br0 alias"),
        ("bond", "add-bond br0 bond p1 p2"),
        (
            "d",
            "add-port br0 d -- set Interface d type=dpdk options:dpdk-devargs='\"net_af_packet0,iface=p1\"'",
        ),
    ] {
        switch.vsctl(command);
        intruder.assert_kept_out(command);
        switch.kill();
        intruder.assert_kept_out(&format!("without a daemon, after {command}"));
        lab.enter(|| switch.start(""));
        switch.vsctl(&format!("del-port {port}"));
        intruder.assert_gets_in(&format!("after undoing {command}"));
        // The one that is left is the bridge's own port's.
        assert_eq!(lab.run("nft list ruleset netdev").matches("chain ").count(), 1);
        assert!(!lab.run("nft list ruleset").contains("\"p1\""));
    }
    switch.vsctl("add-port br0 vm -- set Interface vm type=tap options:for-guest=true");
    assert!(lab.run("nft list ruleset").contains("chain vm"));
}

#[test]
fn the_shield_outlasts_exits_and_takeovers_but_not_a_clean_up() {
    let Some(lab) = lab() else { return };
    let (intruder, mut switch) = (Intruder::new(&lab), secure_switch(&lab));
    switch.vsctl("add-port br0 p1");
    lab.enter(|| switch.take_over(""));
    intruder.assert_kept_out("after a takeover");
    switch.exit("");
    intruder.assert_kept_out("after an exit");
    lab.enter(|| switch.command("vswitchd unshield").succeed());
    intruder.assert_gets_in("after unshield");

    lab.enter(|| switch.start(""));
    intruder.assert_kept_out("after a start");
    switch.exit("--cleanup");
    intruder.assert_gets_in("after a clean-up");
    assert_eq!(lab.run("nft list ruleset"), "");

    lab.enter(|| switch.start(""));
    switch.kill();
    std::fs::remove_file(switch.path("conf.db")).unwrap();
    lab.enter(|| switch.start(""));
    intruder.assert_gets_in("after a start without the port");
}

#[test]
fn other_programs_can_neither_remove_nor_bypass_the_shield() {
    let Some(lab) = lab() else { return };
    let (intruder, switch) = (Intruder::new(&lab), secure_switch(&lab));
    switch.vsctl("add-port br0 p1");
    // Chains and the elements of sets that are put back may come in another order.
    let ruleset = || {
        let listing = lab.run("nft list ruleset");
        let mut lines = Vec::from_iter(listing.split(['\n', ',', '{', '}']).map(str::trim));
        lines.sort();
        lines.join("\n")
    };
    let intact = ruleset();
    let table = lab.run("nft list tables netdev").trim().replace("table ", "");
    let [inet, arp] = ["inet", "arp"].map(|family| table.replace("netdev", family));
    for damage in [
        "flush ruleset".into(),
        format!("flush chain {table} p1"),
        format!("insert rule {table} p1 accept"),
        format!("add table {table} {{ flags dormant; }}"),
        format!("add table {inet} {{ flags dormant; }}"),
        format!("insert rule {inet} backstop accept"),
        format!("delete element {inet} ports {{ p1 }}"),
        format!("flush chain {arp} backstop"),
        format!("delete table {arp}"),
    ] {
        lab.run(&format!("nft '{damage}'"));
        wait_for_text(&damage, ruleset, |now| now == intact);
        intruder.assert_kept_out(&damage);
    }
    // libvirt limits a guest's rate so, and what conforms is accepted.
    lab.run("tc qdisc add dev p1 ingress");
    lab.run("tc filter add dev p1 parent ffff: protocol all u32 match u32 0 0 flowid :1");
    intruder.assert_kept_out("behind a tc filter");
}

#[test]
fn frames_that_return_from_an_ifb_device_are_kept_out_even_without_a_daemon() {
    let Some(lab) = lab() else { return };
    let (intruder, mut switch) = (Intruder::new(&lab), secure_switch(&lab));
    let assert_kept_out = |when: &str| {
        intruder.assert_kept_out(when);
        let guest = &intruder.guest;
        guest.enter(|| {
            let scope = nix::net::if_::if_nametoindex("eth0").unwrap();
            let socket = UdpSocket::bind("[::]:0").unwrap();
            socket.set_broadcast(true).unwrap();
            for to in ["198.18.0.255:7000", "224.0.0.1:7000", &format!("[ff02::1%{scope}]:7000")] {
                socket.send_to(b"x", to).unwrap();
            }
            // The guest asks for this address by ARP.
            socket.send_to(b"x", "198.18.0.101:7000").unwrap();
        });
        assert!(intruder.service.recv(&mut [0]).is_err(), "to a group, {when}");
        assert!(!guest.run("ip neigh show 198.18.0.101").contains("lladdr"), "ARP, {when}");
        guest.run("ip neigh flush 198.18.0.101");
    };
    lab.run("ip address add 198.18.0.101/24 dev p1");
    intruder.guest.run("ip route add default dev eth0");
    switch.vsctl("add-port br0 p1");
    switch.kill();
    lab.run("ip link add shaper up type ifb");
    lab.run("tc qdisc add dev p1 ingress");
    lab.run(
        "tc filter add dev p1 ingress u32 match u32 0 0 action mirred egress redirect dev shaper",
    );
    assert_kept_out("before the switch has heard of the filter");
    lab.enter(|| switch.start(""));
    assert_kept_out("with a daemon");
    switch.kill();
    assert_kept_out("after a crash");

    let endings: [fn(&mut Switch, &Namespace); 3] = [
        |switch, _| _ = switch.vsctl("del-port p1"),
        |switch, _| switch.exit("--cleanup"),
        |switch, lab| {
            switch.kill();
            lab.run("nft flush ruleset");
            lab.enter(|| switch.command("vswitchd unshield").succeed());
        },
    ];
    for (index, end) in endings.into_iter().enumerate() {
        if index != 1 {
            lab.enter(|| switch.start(""));
        }
        switch.vsctl("--may-exist add-port br0 p1");
        assert_eq!(lab.run("ip -br link show type macvlan").lines().count(), 1);
        end(&mut switch, &lab);
        assert_eq!(lab.run("ip -br link show type macvlan").trim(), "");
        intruder.assert_gets_in("once it is no port");
    }
}

#[test]
fn a_device_that_is_made_again_is_shielded_again() {
    let Some(lab) = lab() else { return };
    let switch = secure_switch(&lab);
    lab.run("ip link add name p1 type veth");
    switch.vsctl("add-port br0 p1");
    lab.run("ip link del p1");
    switch.await_value("Interface p1 ofport", "-1");
    let intruder = Intruder::new(&lab);
    switch.await_value("Interface p1 ofport", "1");
    intruder.assert_kept_out("on the new device");
}

#[test]
fn a_port_that_cannot_be_shielded_does_not_open() {
    let Some(lab) = lab() else { return };
    let switch = secure_switch(&lab);
    lab.run("ip link add name p1 type veth");
    switch.vsctl("add-port br0 p1");
    let table = lab.run("nft list tables netdev").trim().to_owned();
    switch.vsctl("del-br br0");

    // Nobody else may change a table for as long as its owner runs.
    let mut nft = Command::new("nft");
    let mut owner =
        lab.enter(|| nft.arg("-i").stdin(Stdio::piped()).stdout(Stdio::null()).spawn()).unwrap();
    writeln!(owner.stdin.as_ref().unwrap(), "add {table} {{ flags owner; }}").unwrap();
    wait_for("the rival's table", || !lab.run("nft list tables").is_empty());
    switch.vsctl("add-br br0 -- add-port br0 p1");
    assert_eq!(switch.get("Interface p1 ofport"), "-1");
    assert!(switch.get("Interface p1 error").contains("cannot shield the host"));
    owner.wait().unwrap();
}

#[test]
fn the_host_gets_each_packet_once_and_is_told_of_a_stranded_address() {
    let Some(lab) = lab() else { return };
    let (intruder, switch) = (Intruder::new(&lab), Switch::inside(&lab));
    switch.vsctl("add-port br0 p1");
    assert_eq!(switch.peek("Interface p1 status:address"), "");
    lab.run("ip address add 198.18.0.100/24 dev p1");
    switch.await_part("Interface p1 status:address", "has 198.18.0.100");
    lab.run("ip address del 198.18.0.100/24 dev p1");
    switch.await_value("Interface p1 status:address", "");

    // The bridge has taken the port's MAC address.
    lab.run("ip link set br0 up");
    lab.run("ip address add 198.18.0.100/24 dev br0");
    lab.run(&format!("ip address add {PORT_LINK_LOCAL}/64 dev br0 nodad"));
    intruder.assert_gets_in("through the bridge");
    intruder.service.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    assert!(intruder.service.recv(&mut [0]).is_err(), "a datagram came twice");
}
