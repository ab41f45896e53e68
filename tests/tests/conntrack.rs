//! Hosts that talk through a stateful firewall with NAT.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use system_tests::{Host, Namespace, Run, Switch, wait_for};

const PATIENCE: Duration = Duration::from_secs(10);
/// Longer than the client's own, so that rewritten FTP commands grow.
const PUBLIC: [&str; 2] = ["198.18.0.100", "2001:2::100:100"];

/// The client may open connections, which are translated, and the server only related ones.
struct Firewall {
    switch: Switch,
    client: Host,
    server: Host,
    _lab: Namespace,
}

impl Firewall {
    fn new() -> Option<Self> {
        let lab = Namespace::new()?;
        let switch = Switch::inside(&lab);
        let [client, server] = [1, 2].map(|number| {
            let host = lab.add_host(&format!("p{number}"), number);
            switch.vsctl(&format!(
                "add-port br0 p{number} -- set Interface p{number} ofport_request={number}"
            ));
            host.run(&format!("ip link set eth0 address 02:00:00:00:00:0{number}"));
            host
        });
        let mut rules = String::from("priority=9,icmp6,icmp_type=135,actions=normal\n");
        rules += "priority=9,icmp6,icmp_type=136,actions=normal\n";
        for ((ip, tcp, udp), public) in
            [("ip", "tcp", "udp"), ("ipv6", "tcp6", "udp6")].into_iter().zip(PUBLIC)
        {
            server.run(&format!("ip neighbour add {public} lladdr 02:00:00:00:00:01 dev eth0"));
            let hide = format!("commit,zone=7,nat(src={public})");
            rules += &format!(
                "priority=5,{ip},actions=ct(zone=7,nat,table=1)
                 table=1,priority=9,{ip},ct_state=+new+rel,actions=ct(commit,zone=7,nat),normal
                 table=1,priority=8,in_port=1,{tcp},tp_dst=21,ct_state=+new,actions=ct({hide},alg=ftp),2
                 table=1,priority=8,in_port=1,{udp},tp_dst=69,ct_state=+new,actions=ct({hide},alg=tftp),2
                 table=1,priority=7,in_port=1,{ip},ct_state=+new,actions=ct({hide}),2
                 table=1,priority=6,{ip},ct_state=-new-inv,actions=normal\n"
            );
        }
        std::fs::write(switch.path("rules"), rules).unwrap();
        switch.ofctl("add-flows br0 rules");
        Some(Self { switch, client, server, _lab: lab })
    }

    fn families(&self) -> [(IpAddr, IpAddr, IpAddr); 2] {
        let [v4, v6] = PUBLIC.map(|address| address.parse().unwrap());
        [(self.client.ipv4(), v4, self.server.ipv4()), (self.client.ipv6(), v6, self.server.ipv6())]
    }
}

fn connect(from: &Host, to: SocketAddr) -> TcpStream {
    let stream = from.enter(|| TcpStream::connect_timeout(&to, PATIENCE)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn udp(host: &Host, address: IpAddr, port: u16) -> UdpSocket {
    let socket = host.enter(|| UdpSocket::bind((address, port))).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

#[test]
fn bulk_tcp_fragments_and_errors_cross_nat() {
    let Some(lab) = Firewall::new() else { return };
    for (own, public, server) in lab.families() {
        lab.client.transfer(&lab.server, server, 4 << 20);
        let (near, far, data) =
            (udp(&lab.client, own, 0), udp(&lab.server, server, 5000), [7; 9000]);
        near.send_to(&data, (server, 5000)).unwrap();
        let mut arrived = [0; 10_000];
        let (len, sender) = far.recv_from(&mut arrived).unwrap();
        assert_eq!((len, sender.ip()), (data.len(), public));
        far.send_to(&data, sender).unwrap();
        assert_eq!(near.recv(&mut arrived).map(|len| arrived[..len] == data).ok(), Some(true));

        near.connect((server, 9)).unwrap();
        near.send(b"anybody?").unwrap();
        assert_eq!(
            near.recv(&mut arrived).unwrap_err().kind(),
            std::io::ErrorKind::ConnectionRefused
        );
    }
    assert!(lab.client.reaches(&lab.server) && !lab.server.reaches(&lab.client));
    let dump = lab.switch.appctl("dpctl/dump-conntrack zone=7");
    assert!(dump.contains("reply=(src=198.18.0.2,dst=198.18.0.100,sport=5000,"), "{dump}");
    assert!(lab.switch.appctl("dpctl/ipf-get-status").contains("v6 frags completed: 14"));
}

#[test]
fn the_helpers_let_data_connections_in() {
    let Some(lab) = Firewall::new() else { return };
    for (own, public, server) in lab.families() {
        let door = lab.server.enter(|| TcpListener::bind((server, 21))).unwrap();
        let mut control = connect(&lab.client, (server, 21).into());
        let mut served = BufReader::new(door.accept().unwrap().0);
        served.get_ref().set_read_timeout(Some(PATIENCE)).unwrap();
        for _transfer in 0..3 {
            let listener = lab.client.enter(|| TcpListener::bind((own, 0))).unwrap();
            let (port, family) =
                (listener.local_addr().unwrap().port(), if own.is_ipv4() { 1 } else { 2 });
            control.write_all(format!("EPRT |{family}|{own}|{port}|\r\n").as_bytes()).unwrap();
            let mut line = String::new();
            served.read_line(&mut line).unwrap();
            assert_eq!(line, format!("EPRT |{family}|{public}|{port}|\r\n"));
            served.get_mut().write_all(b"200\r\n").unwrap();
            control.read_exact(&mut [0; 5]).unwrap();
            connect(&lab.server, (public, port).into()).write_all(b"file").unwrap();
            assert_eq!(std::io::read_to_string(listener.accept().unwrap().0).unwrap(), "file");
        }

        let (near, known, other) =
            (udp(&lab.client, own, 0), udp(&lab.server, server, 69), udp(&lab.server, server, 0));
        near.send_to(b"\0\x01file\0octet\0", (server, 69)).unwrap();
        other.send_to(b"\0\x03\0\x01", known.recv_from(&mut [0; 64]).unwrap().1).unwrap();
        near.send_to(b"\0\x04\0\x01", near.recv_from(&mut [0; 64]).unwrap().1).unwrap();
        assert_eq!(other.recv_from(&mut [0; 64]).unwrap().1.ip(), public);
    }
}

fn open(switch: &Switch, ports: std::ops::Range<u16>) {
    let flow = |port| {
        format!(
            "eth_type(0x0800),ipv4(src=10.0.0.1,dst=10.0.0.2,proto=17,ttl=9),udp(src={port},dst=53) "
        )
    };
    switch.appctl(&format!("netdev-dummy/receive p1 {}", ports.map(flow).collect::<String>()));
}

fn count(switch: &Switch) -> usize {
    switch.appctl("dpctl/dump-conntrack").lines().count()
}

#[test]
fn limits_and_flushes_hold() {
    let switch = Switch::dummy(2);
    switch.ofctl("add-flow br0 udp,actions=ct(commit,zone=3),2");
    switch.appctl("dpctl/ct-set-limits zone=3,limit=4");
    open(&switch, 1..7);
    open(&switch, 1..2);
    assert_eq!(switch.sent("p2").len(), 5);
    assert_eq!(switch.appctl("dpctl/ct-get-limits"), "default limit=0\nzone=3,limit=4,count=4\n");
    assert!(switch.appctl("dpif/show-drops").contains("p1: forward ct_zone_limit 2 "));

    switch.ofctl("ct-flush-zone br0 2");
    switch.ofctl("ct-flush br0 ct_nw_proto=17,ct_tp_src=1");
    switch.appctl("dpctl/flush-conntrack zone=3 '' ct_nw_src=10.0.0.2,ct_nw_proto=17,ct_tp_dst=2");
    assert_eq!(count(&switch), 2);
    switch.appctl("dpctl/ct-set-maxconns 2");
    open(&switch, 8..9);
    assert!(switch.appctl("dpif/show-drops").contains("p1: forward ct_table_full 1 "));
    switch.ofctl("ct-flush-zone br0 3");
    assert_eq!(switch.appctl("dpctl/ct-get-nconns"), "0\n");
    assert!(
        switch
            .command("appctl dpctl/ct-set-limits zone=3")
            .fail()
            .contains("failed to parse zone limit")
    );
}

#[test]
fn the_database_gives_policies_and_takes_capabilities() {
    let switch = Switch::dummy(1);
    switch.ofctl("add-flow br0 udp,actions=ct(commit,zone=3),ct(commit,zone=4)");
    let row = switch.vsctl("-- --id=@row create Datapath datapath_version=0 -- set Open_vSwitch . datapaths:dummy=@row");
    switch.vsctl("add-zone-tp dummy zone=3 udp_first=5");
    assert_eq!(switch.get(&format!("Datapath {} capabilities:ct_zero_snat", row.trim())), "true");
    switch.appctl("time/stop");
    open(&switch, 1..2);
    assert_eq!(count(&switch), 2);
    switch.appctl("time/warp 6000");
    wait_for("the sweep", || switch.appctl("dpctl/ct-get-limits zone=3").contains("count=0"));
    assert_eq!(count(&switch), 1);
}

#[test]
fn endless_recirculation_ends() {
    let switch = Switch::dummy(1);
    switch.ofctl("add-flow br0 udp,actions=ct(table=0)");
    open(&switch, 1..2);
    assert!(switch.appctl("dpif/show-drops").contains("p1: forward too_deep 1 "));
}

#[test]
fn a_connection_follows_its_packet_round_without_a_megaflow_of_its_own() {
    let switch = Switch::dummy(3);
    for rule in [
        "udp,actions=ct(commit,exec(set_field:5->ct_mark),table=1)",
        "table=1,actions=clone(ct_clear,debug_recirc,resubmit(,2)),debug_recirc,resubmit(,2)",
        "table=2,udp,ct_state=+new,ct_mark=5,ct_nw_proto=17,ct_tp_src=0/1,actions=2",
        "table=2,ct_state=-trk,ct_mark=0,actions=3",
    ] {
        switch.ofctl(&format!("add-flow br0 {rule}"));
    }
    open(&switch, 1..41);
    assert_eq!([switch.sent("p2").len(), switch.sent("p3").len()], [20, 40]);
    assert!(switch.appctl("dpctl/dump-flows").lines().count() < 10);
}
