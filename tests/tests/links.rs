//! BFD, CFM and LLDP, with stock Open vSwitch and lldpd at the far end.

use std::fs::{self, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;
use std::time::{Duration, Instant};

use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockType, sendto, setsockopt, socket};
use nix::{libc, setsockopt_impl, sockopt_impl};
use system_tests::{Background, Namespace, Run, Stock, Switch, have, wait_for};

const BFD: &str = "bfd:enable=true bfd:min_tx=100 bfd:min_rx=100 bfd:mult=20";

/// Our switch and its namespace, and the namespace at the other end of `wire`.
fn cabled() -> Option<(Switch, Namespace, Namespace)> {
    let (ours, theirs) = (Namespace::new()?, Namespace::new()?);
    ours.cable("wire", &theirs);
    Some((Switch::inside(&ours), ours, theirs))
}

/// Has port 1 be the first choice of a fast-failover group and of `bundle`, and port 2 the second.
fn add_failover(switch: &Switch) {
    switch.vsctl(
        "add-port br0 spare -- set Interface spare type=patch options:peer=x ofport_request=2",
    );
    switch.ofctl(
        "-O OpenFlow13 add-group br0 group_id=1,type=ff,bucket=watch_port:1,output:1,\
         bucket=watch_port:2,output:2",
    );
    switch.ofctl(
        "add-flow br0 in_port=LOCAL,actions=group:1,\
         bundle_load(eth_src,0,active_backup,ofport,reg1,members:1,2)",
    );
}

#[track_caller]
fn await_choice(switch: &Switch, port: u16) {
    wait_for(&format!("port {port} to be chosen"), || {
        let trace = switch.appctl("ofproto/trace br0 in_port=LOCAL");
        let state = switch.ofctl("-O OpenFlow15 dump-ports-desc br0 1");
        trace.contains(&format!("using bucket {}", port - 1))
            && trace.contains(&format!("reg1=0x{port}"))
            && state.contains("LIVE") == (port == 1)
    });
}

sockopt_impl!(
    /// Keeps what a packet socket sends from the other sockets on its device.
    QdiscBypass,
    SetOnly,
    libc::SOL_PACKET,
    libc::PACKET_QDISC_BYPASS,
    bool
);

/// Sends `frames` out of `wire` for longer than a session lasts without its own. The switch sets the
/// pace and the far end sees nothing, since a socket that overflowed would lose the good frames too.
fn flood(switch: &Switch, lab: &Namespace, frames: &[Vec<u8>]) {
    const BURST: u64 = 900;
    lab.enter(|| {
        let wires = nix::ifaddrs::getifaddrs().unwrap().filter(|it| it.interface_name == "wire");
        let wire = wires.filter_map(|it| it.address?.as_link_addr().copied()).next().unwrap();
        let raw =
            socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None).unwrap();
        setsockopt(&raw, QdiscBypass, &true).unwrap();
        let (end, received) =
            (Instant::now() + Duration::from_secs(3), || switch.port_counters("1")[0]);
        while Instant::now() < end {
            let before = received();
            for frame in frames.iter().cycle().take(BURST as usize) {
                sendto(raw.as_raw_fd(), frame, &wire, MsgFlags::empty()).unwrap();
            }
            wait_for("the burst to be read", || received() >= before + BURST);
        }
    });
}

#[test]
fn bfd_and_cfm_with_stock_open_vswitch_drive_failover_and_ignore_a_flood() {
    let Some((switch, _ours, theirs)) = cabled() else { return };
    let Some(stock) = Stock::inside(&theirs) else { return };
    let cfm = "other_config:cfm_extended=true other_config:cfm_interval=600";
    stock.vsctl(&format!(
        "add-br br0 -- set Bridge br0 datapath_type=netdev -- add-port br0 wire \
         -- set Interface wire {BFD} {cfm} cfm_mpid=100000"
    ));
    switch.vsctl(&format!(
        "add-port br0 wire -- set Interface wire ofport_request=1 {BFD} {cfm} cfm_mpid=1 \
         other_config:cfm_ccm_vlan=random lldp:enable=true"
    ));
    add_failover(&switch);
    stock.await_value("Interface wire bfd_status:forwarding", "true");
    stock.await_value("Interface wire cfm_remote_mpids", "[1]");
    switch.await_value("Interface wire cfm_remote_mpids", "[100000]");
    switch.await_value("Interface wire bfd_status:forwarding", "true");
    switch.await_value("Interface wire cfm_fault", "false");
    await_choice(&switch, 1);

    let flaps = || switch.get("Interface wire bfd_status:flap_count cfm_flap_count");
    let before = flaps();
    let junk =
        |to: [u8; 6], kind: u16| [&to[..], &[2; 6], &kind.to_be_bytes(), &[0xff; 46]].concat();
    let udp = flow::text::parse_key("udp,udp_dst=3784", flow::text::Names::NONE).unwrap();
    let cfm_junk = junk([1, 0x23, 0x20, 0, 0, 0x30], 0x8902);
    flood(
        &switch,
        &theirs,
        &[packet::compose(&udp, None), cfm_junk, junk([1, 0x80, 0xc2, 0, 0, 14], 0x88cc)],
    );
    assert_eq!(flaps(), before);
    assert!(switch.appctl("dpif/show-drops").contains("bad_control_frame"));
    assert!(!switch.appctl("autoattach/statistics").contains("discarded cnt: 0\n"));

    // Either protocol can vouch for the link.
    stock.vsctl("set Interface wire bfd:enable=false");
    switch.await_value("Interface wire bfd_status:state", "down");
    await_choice(&switch, 1);
    stock.vsctl("set Interface wire other_config:cfm_opstate=down");
    await_choice(&switch, 2);

    let standard = "set Interface wire other_config={cfm_interval=100}";
    stock.vsctl(&format!("{standard} cfm_mpid=2"));
    switch.vsctl(standard);
    switch.await_value("Interface wire cfm_remote_mpids", "[2]");
    stock.await_value("Interface wire cfm_fault", "false");
    await_choice(&switch, 1);
    drop(stock);
    switch.await_value("Interface wire cfm_fault_status", "[recv]");
    await_choice(&switch, 2);
}

#[test]
fn bfd_in_a_tunnel_to_stock_open_vswitch_drives_failover() {
    let Some((switch, ours, theirs)) = cabled().filter(|_| have(&["ethtool"])) else { return };
    let Some(stock) = Stock::inside(&theirs) else { return };
    let tunnel = |remote| {
        format!(
            "add-port br0 t0 -- set Interface t0 type=geneve ofport_request=1 options:key=flow \
             options:remote_ip=198.19.0.{remote} {BFD} bfd:mult=10"
        )
    };
    // Its userspace datapath cannot take unfinished checksums.
    ours.run("ethtool -K wire tx off");
    ours.run("ip address add 198.19.0.1/24 dev wire");
    switch.vsctl(&tunnel(2));
    add_failover(&switch);
    await_choice(&switch, 2);
    stock.vsctl(
        "add-br under -- set Bridge under datapath_type=netdev -- add-port under wire \
         -- add-br br0 -- set Bridge br0 datapath_type=netdev",
    );
    theirs.run("ip address add 198.19.0.2/24 dev under");
    theirs.run("ip link set under up");
    stock.vsctl(&tunnel(1));
    await_choice(&switch, 1);
    stock.await_value("Interface t0 bfd_status:forwarding", "true");
    theirs.run("ip link set wire down");
    await_choice(&switch, 2);
    switch.await_value("Interface t0 bfd_status:diagnostic", "Control Detection Time Expired");
}

#[test]
fn a_trace_shows_which_tunnel_packets_are_for_bfd() {
    let switch = Switch::dummy(0);
    switch.vsctl(
        "add-port br0 t0 -- set Interface t0 type=geneve options:remote_ip=192.0.2.1 \
         options:key=flow bfd:enable=true bfd:check_tnl_key=true",
    );
    let is_bfd = |key: u8| {
        let trace = switch.appctl(&format!(
            "ofproto/trace tunnel(tun_id={key},src=192.0.2.1,dst=192.0.2.2,tp_dst=6081,flags(key)),\
             in_port(6081),eth_type(0x0800),ipv4(proto=17/0xff),udp(dst=3784) --generate"
        ));
        trace.contains("Consists of BFD packets")
    };
    assert_eq!([0, 1].map(is_bfd), [true, false]);
}

#[test]
fn lldpd_and_the_switch_find_and_forget_each_other() {
    let Some((switch, _ours, theirs)) = cabled().filter(|_| have(&["lldpd", "lldpcli"])) else {
        return;
    };
    // Both programs give up root.
    fs::set_permissions(switch.dir(), Permissions::from_mode(0o755)).unwrap();
    let socket = switch.path("lldpd.sock").display().to_string();
    let mut command = switch.command(&format!("lldpd -d -u {socket} -I wire -S far-end"));
    let lldpd = theirs.enter(|| Background::start(command.stderr(Stdio::null())));
    let client =
        |line: &str| switch.command(&format!("lldpcli -u {socket} -f keyvalue {line}")).outcome();
    wait_for("lldpd", || client("show interfaces").stdout.contains("lldp.wire."));
    switch.vsctl(
        "--id=@a create AutoAttach system_name=near-end mappings:1000=10 -- set Bridge br0 \
         auto_attach=@a -- add-port br0 wire -- set Interface wire lldp:enable=true",
    );
    let known = || client("show neighbors details").stdout;
    wait_for("lldpd to hear us", || known().contains("chassis.name=near-end\n"));
    assert!(known().contains("port.ifname=wire\n") && known().contains("Bridge.enabled=on\n"));
    client("update");
    wait_for("us to hear lldpd", || switch.appctl("lldp/show").contains("Description: far-end\n"));

    switch.vsctl("set Interface wire lldp:enable=false");
    wait_for("lldpd to forget us", || !known().contains("near-end"));
    switch.command(&format!("kill {}", lldpd.pid())).succeed();
    wait_for("lldpd to end", || !switch.path("lldpd.sock").exists());
}

#[test]
fn auto_attach_trunks_the_mapped_vlans_and_shows_the_servers_answer() {
    let switch = Switch::dummy(2);
    switch.appctl("time/stop");
    switch.ofctl("add-flow br0 actions=normal");
    switch.vsctl("set Interface p1 lldp:enable=true -- set Port p1 trunks=5");
    switch.vsctl("add-aa-mapping br0 1000 10");
    switch.vsctl("set AutoAttach br0 system_name=rack7");
    let carries = |vlan: u16| {
        let trace = switch.appctl(&format!("ofproto/trace br0 in_port=1,dl_vlan={vlan}"));
        !trace.contains("disallowed VLAN")
    };
    assert_eq!([5, 10, 20].map(carries), [true, true, false]);
    switch.appctl("time/warp 100");
    // A server's answer is the request with a status, which is in the last mapping's first bits.
    let mut answer = switch.sent("p1").pop().unwrap();
    let status = answer.len() - 7;
    answer[status] |= 2 << 4;
    switch.inject("p1", &answer);
    assert!(
        switch
            .appctl("autoattach/show-isid br0")
            .ends_with("1000     10   Switch      Active     \n")
    );
    assert!(switch.appctl("autoattach/status").contains("Server Descr: Turnout"));
    assert!(switch.appctl("lldp/show").contains("Name: rack7\n"));
    assert!(switch.sent("p2").is_empty());
    switch.appctl("time/warp 120000");
    assert_eq!(switch.appctl("autoattach/status"), "LLDP: p1\n");
    switch.vsctl("del-aa-mapping br0 1000 10");
    assert!(!carries(10));
}

#[test]
fn bad_settings_are_reported_and_the_port_stays_live() {
    let switch = Switch::dummy(1);
    switch.vsctl(
        "set Interface p1 cfm_mpid=9000 other_config:cfm_demand=true other_config:cfm_ccm_vlan=x \
         lldp:enable=maybe bfd:min_rx=0",
    );
    let status = switch.get("Interface p1 status");
    for setting in ["cfm_mpid", "cfm_demand", "cfm_ccm_vlan", "lldp:enable", "bfd:min_rx"] {
        assert!(status.contains(setting), "{status}");
    }
    assert!(switch.ofctl("-O OpenFlow15 dump-ports-desc br0 1").contains("LIVE"));
    assert!(switch.command("appctl cfm/show p1").fail().contains("no such CFM object"));
}
