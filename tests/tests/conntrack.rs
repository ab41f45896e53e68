//! Hosts that talk through a stateful firewall with NAT.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};

use system_tests::{Host, Namespace, PATIENCE, Run, Switch, wait_for};

/// Longer than the client's own, so that rewritten FTP commands grow.
const PUBLIC: [&str; 2] = ["198.18.0.100", "2001:2::100:100"];

/// The client may open connections, which are translated, and the server only related ones.
pub struct Firewall {
    pub switch: Switch,
    pub client: Host,
    pub server: Host,
    pub lab: Namespace,
}

impl Firewall {
    pub fn new() -> Option<Self> {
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
        Some(Self { switch, client, server, lab })
    }

    pub fn families(&self) -> [(IpAddr, IpAddr, IpAddr); 2] {
        let [v4, v6] = PUBLIC.map(|address| address.parse().unwrap());
        [(self.client.ipv4(), v4, self.server.ipv4()), (self.client.ipv6(), v6, self.server.ipv6())]
    }
}

pub fn connect(from: &Host, to: SocketAddr) -> TcpStream {
    let stream = from.enter(|| TcpStream::connect_timeout(&to, PATIENCE)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

pub fn udp(host: &Host, address: IpAddr, port: u16) -> UdpSocket {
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
    lab.client.ping(&lab.server);
    assert!(!lab.server.reaches(&lab.client));
    let dump = lab.switch.appctl("dpctl/dump-conntrack zone=7");
    assert!(dump.contains("reply=(src=198.18.0.2,dst=198.18.0.100,sport=5000,"), "{dump}");
    // Seven fragments each way.
    let status = lab.switch.appctl("dpctl/ipf-get-status");
    assert!(status.contains("v6 frags completed: 14"), "{status}");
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

#[test]
fn passive_ftp_reaches_a_server_behind_nat() {
    let Some(lab) = Firewall::new() else { return };
    let (own, public, server) = lab.families()[0];
    lab.client.run(&format!("ip neighbour add {public} lladdr 02:00:00:00:00:02 dev eth0"));
    lab.switch.ofctl(&format!(
        "add-flow br0 table=1,priority=10,tcp,tp_dst=21,ct_state=+new,actions=ct(commit,zone=7,nat(dst={server}),alg=ftp),2"
    ));
    let door = lab.server.enter(|| TcpListener::bind((server, 21))).unwrap();
    let mut control = BufReader::new(connect(&lab.client, (public, 21).into()));
    let mut served = door.accept().unwrap().0;
    served.set_read_timeout(Some(PATIENCE)).unwrap();
    for _transfer in 0..3 {
        let listener = lab.server.enter(|| TcpListener::bind((server, 0))).unwrap();
        let port = listener.local_addr().unwrap().port();
        let offer = |address: IpAddr| {
            let address = address.to_string().replace('.', ",");
            format!("227 Passive ({address},{},{})\r\n", port >> 8, port & 0xff)
        };
        control.get_mut().write_all(b"PASV\r\n").unwrap();
        served.read_exact(&mut [0; 6]).unwrap();
        served.write_all(offer(server).as_bytes()).unwrap();
        let mut line = String::new();
        control.read_line(&mut line).unwrap();
        assert_eq!(line, offer(public));
        let data = connect(&lab.client, (public, port).into());
        let (mut sender, client) = listener.accept().unwrap();
        assert_eq!(client.ip(), own);
        std::thread::spawn(move || sender.write_all(&vec![b'x'; 1 << 19]));
        assert_eq!(std::io::read_to_string(data).unwrap().len(), 1 << 19);
    }
}

#[test]
fn two_threads_share_a_range_of_addresses_and_ports() {
    let Some(lab) = Firewall::new() else { return };
    let (own, _, server) = lab.families()[0];
    if std::thread::available_parallelism().unwrap().get() > 1 {
        lab.switch.vsctl("set Open_vSwitch . other_config:pmd-cpu-mask=3");
        for core in [0, 1] {
            let port = core + 1;
            lab.switch
                .vsctl(&format!("set Interface p{port} other_config:pmd-rxq-affinity=0:{core}"));
        }
    }
    lab.client.transfer(&lab.server, server, 4 << 20);
    lab.server.run("ip neighbour add 198.18.0.101 lladdr 02:00:00:00:00:01 dev eth0");
    lab.switch.ofctl(
        "add-flow br0 table=1,priority=10,udp,ct_state=+new,actions=ct(commit,zone=7,nat(src=198.18.0.100-198.18.0.101:7000-7009)),2",
    );
    let (far, clients) =
        (udp(&lab.server, server, 5000), [(); 21].map(|()| udp(&lab.client, own, 0)));
    let mut senders = std::collections::BTreeSet::new();
    for (number, near) in (0..20).zip(&clients) {
        let mut data = [number];
        near.send_to(&data, (server, 5000)).unwrap();
        let (_, sender) = far.recv_from(&mut data).unwrap();
        assert!(senders.insert(sender) && (7000..7010).contains(&sender.port()), "{sender}");
        far.send_to(&data, sender).unwrap();
        near.recv(&mut data).unwrap();
        assert_eq!(data, [number]);
    }
    clients[20].send_to(b"?", (server, 5000)).unwrap();
    wait_for("the drop", || lab.switch.appctl("dpif/show-drops").contains("nat_exhausted 1 "));
}

pub fn open(switch: &Switch, ports: std::ops::Range<u16>) {
    let flow = |port| {
        format!(
            "eth_type(0x0800),ipv4(src=10.0.0.1,dst=10.0.0.2,proto=17,ttl=9),udp(src={port},dst=53) "
        )
    };
    switch.appctl(&format!("netdev-dummy/receive p1 {}", ports.map(flow).collect::<String>()));
}

pub fn count(switch: &Switch) -> usize {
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
fn one_setting_gives_the_timeouts_of_all_zones() {
    let switch = Switch::dummy(1);
    switch.ofctl("add-flow br0 ip,actions=ct(commit,zone=3),ct(commit,zone=4)");
    switch.vsctl(r#"set Open_vSwitch . 'other_config:ct-timeouts="generic=5,udp_first=500"'"#);
    switch.appctl("time/stop");
    open(&switch, 1..2);
    switch.appctl(
        "netdev-dummy/receive p1 eth_type(0x0800),ipv4(src=10.0.0.1,dst=10.0.0.2,proto=50,ttl=9)",
    );
    let left = [0, 7, 400, 100].map(|seconds| {
        switch.appctl(&format!("time/warp {}", 1000 * seconds + 1));
        count(&switch)
    });
    assert_eq!(left, [4, 2, 2, 0]);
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

#[test]
fn what_only_a_commit_could_do_is_refused_without_one() {
    let switch = Switch::dummy(0);
    for arguments in ["exec(set_field:1->ct_mark)", "nat(src=10.0.0.1)", "nat(dst)"] {
        let error =
            switch.command(&format!("ofctl add-flow br0 ip,actions=ct({arguments})")).fail();
        assert!(error.contains("OFPBAC_BAD_ARGUMENT"), "{error}");
    }
    assert_eq!(switch.ofctl("--no-stats dump-flows br0"), "");
}

#[test]
fn no_port_is_translated_to_zero() {
    let switch = Switch::dummy(2);
    switch.ofctl("add-flow br0 udp,actions=ct(commit,nat(src=10.9.9.9:0)),2");
    open(&switch, 4000..4001);
    assert_eq!(switch.sent("p2")[0][34..36], 4000u16.to_be_bytes());
    let line = "ofctl add-flow br0 udp,actions=ct(commit,nat(src=10.9.9.9:0-5))";
    assert!(switch.command(line).fail().contains("invalid nat range"));
}

#[test]
fn a_flush_spares_the_protocols_that_lack_its_fields() {
    let switch = Switch::dummy(1);
    switch.ofctl("add-flow br0 ip,actions=ct(commit)");
    open(&switch, 1..3);
    switch.appctl(
        "netdev-dummy/receive p1 eth_type(0x0800),ipv4(src=10.0.0.1,dst=10.0.0.2,proto=1,ttl=9),icmp(type=8,code=0)",
    );
    assert!(switch.command("ofctl ct-flush br0 ct_tp_src=1").fail().contains("without protocol"));
    switch.ofctl("ct-flush br0 ct_nw_proto=1,ct_tp_src=1");
    switch.ofctl("ct-flush br0 icmp_id=77");
    assert_eq!(count(&switch), 3);
    switch.ofctl("ct-flush br0 icmp_type=8");
    assert_eq!(count(&switch), 2);
}

#[test]
fn a_flush_finds_a_connection_by_either_tuple() {
    let switch = Switch::dummy(1);
    switch.ofctl("add-flow br0 udp,actions=clone(ct(commit,zone=3)),ct(commit,nat(src=10.9.9.9))");
    open(&switch, 1..5);
    let reply = |to, port| {
        format!("ct_nw_src=10.0.0.2,ct_nw_dst={to},ct_nw_proto=17,ct_tp_src=53,ct_tp_dst={port}")
    };
    for (arguments, left) in [
        (reply("10.0.0.1", 1), 8),
        (reply("10.9.9.9", 1), 7),
        (format!("zone=3 {}", reply("10.0.0.1", 1)), 6),
        (format!("'' {}", reply("10.0.0.1", 2)), 5),
        (format!("ct_nw_src=10.0.0.7 {}", reply("10.9.9.9", 2)), 5),
        (format!("ct_nw_src=10.0.0.1 {}", reply("10.9.9.9", 2)), 4),
    ] {
        switch.appctl(&format!("dpctl/flush-conntrack {arguments}"));
        assert_eq!(count(&switch), left, "{arguments}");
    }
    switch.ofctl(&format!("ct-flush br0 {}", reply("10.9.9.9", 3)));
    assert_eq!(count(&switch), 3);
}

#[test]
fn a_large_flush_is_over_when_it_is_answered() {
    let switch = Switch::dummy(1);
    let zones = Vec::from_iter((0..100).map(|zone| format!("ct(commit,zone={zone})")));
    switch.ofctl(&format!("add-flow br0 udp,actions={}", zones.join(",")));
    for flush in ["appctl dpctl/flush-conntrack", "ofctl ct-flush br0"] {
        open(&switch, 1..301);
        assert_eq!(count(&switch), 30_000);
        let json = switch.appctl("--format json dpctl/dump-conntrack");
        let json: serde_json::Value = serde_json::from_str(&json).unwrap();
        assert_eq!(json["reply"].as_str().unwrap().lines().count(), 30_000);
        switch.command(flush).succeed();
        assert!(switch.appctl("dpctl/ct-bkts").contains("Current Connections: 0\n"));
    }
}

#[test]
fn the_type_of_a_bridge_says_which_tracker_it_follows() {
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::stopped();
    lab.enter(|| switch.start("--enable-dummy"));
    for (bridge, kind, expected) in [("k", "system", 0), ("u", "netdev", 1)] {
        switch.vsctl(&format!(
            "add-br {bridge} -- set Bridge {bridge} datapath_type={kind} \
             -- add-port {bridge} {bridge}1 -- set Interface {bridge}1 type=dummy"
        ));
        // Only the userspace datapath picks a connection up at its FIN.
        let fin = "eth_type(0x0800),ipv4(src=10.0.0.1,dst=10.0.0.2,proto=6,ttl=9),tcp(src=1,dst=2),tcp_flags(fin|ack)";
        switch.ofctl(&format!("add-flow {bridge} tcp,actions=ct(commit)"));
        switch.appctl(&format!("netdev-dummy/receive {bridge}1 {fin}"));
        assert_eq!(count(&switch), expected, "{kind}");
    }
}

#[test]
fn the_deepest_copies_can_be_forwarded_traced_and_printed() {
    let switch = Switch::dummy(2);
    // The datapath must make each copy, since it is tracked and has more to do after the inner one.
    let nest = |inner| (0..98).fold(inner, |inner, _| format!("clone(ct(commit),{inner},2)"));
    for table in 0..10 {
        let actions = nest(format!("resubmit(,{})", table + 1));
        switch.ofctl(&format!("add-flow br0 table={table},ip,actions={actions}"));
    }
    switch.appctl("time/stop");
    open(&switch, 1..2);
    assert_eq!(switch.sent("p2").len(), 980);
    assert_eq!(switch.appctl("dpctl/dump-flows").matches("clone(").count(), 979);
    assert!(switch.appctl("ofproto/trace br0 in_port=1,udp").contains("Datapath actions: ct("));
    switch.ofctl("del-flows br0");
    assert!(!switch.appctl("dpctl/dump-flows").contains("clone("));
}
