//! sFlow, NetFlow and IPFIX, as nfdump's collectors and Wireshark read them.

use std::fs::{self, File};
use std::net::UdpSocket;
use std::process::Stdio;
use std::time::Duration;

use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use system_tests::{Background, Namespace, PATIENCE, Run, Switch, have, newer, wait_for};

fn tcp(source_port: u16, payload: usize) -> Vec<u8> {
    let mut frame = Vec::new();
    let builder = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2])
        .ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64)
        .tcp(source_port, 80, 0, 0);
    if payload == 0 { builder.syn() } else { builder.psh() }
        .write(&mut frame, &vec![0; payload])
        .unwrap();
    frame
}

fn hex(frame: &[u8]) -> String {
    frame.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// How many packets each exporter of an IPFIX statistics reply has sampled.
fn sampled(reply: &str) -> Vec<u64> {
    let counts = reply.split("sampled pkts=").skip(1);
    counts.map(|rest| rest.split(',').next().unwrap().parse().unwrap()).collect()
}

/// A socket that stands in for a collector, and has Wireshark read what it gets.
struct Collector(UdpSocket);

impl Collector {
    fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    fn targets(&self) -> String {
        format!("targets=\"{}\"", self.0.local_addr().unwrap())
    }

    fn receive(&self) -> Vec<u8> {
        let mut buffer = [0; 2000];
        let len = self.0.recv(&mut buffer).expect("a datagram");
        buffer[..len].to_vec()
    }

    /// Each field's values in all that has come, sorted. The port tells Wireshark the protocol.
    fn dissect(&self, switch: &Switch, port: u16, fields: &[&str]) -> Vec<String> {
        let mut writer =
            PcapWriter::new(File::create(switch.path("export.pcap")).unwrap()).unwrap();
        let mut buffer = [0; 2000];
        self.0.set_nonblocking(true).unwrap();
        while let Ok(len) = self.0.recv(&mut buffer) {
            let mut frame = Vec::new();
            let builder =
                PacketBuilder::ethernet2([2; 6], [2; 6]).ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64);
            builder.udp(50_000, port).write(&mut frame, &buffer[..len]).unwrap();
            writer
                .write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame))
                .unwrap();
        }
        let options: String = fields.iter().map(|field| format!(" -e {field}")).collect();
        let line = format!("tshark -n -r export.pcap -T fields{options} -e _ws.malformed");
        let text = switch.command(&line).succeed();
        let column = |index| {
            let cells = text.lines().filter_map(|line| line.split('\t').nth(index));
            let mut values: Vec<_> = cells.flat_map(|cell| cell.split_terminator(',')).collect();
            values.sort_by_key(|value| (value.len(), *value));
            values.join(" ")
        };
        assert_eq!(column(fields.len()), "");
        (0..fields.len()).map(column).collect()
    }
}

#[test]
fn netflow_tells_apart_the_flows_of_one_megaflow() {
    if !have(&["tshark"]) {
        return;
    }
    let (mut switch, collector) = (Switch::dummy(2), Collector::new());
    switch.ofctl("add-flow br0 in_port=1,actions=mod_nw_src:10.9.9.9,2");
    let row = format!("create NetFlow {} engine_id=7", collector.targets());
    switch.vsctl(&format!("-- --id=@n {row} -- set Bridge br0 netflow=@n"));
    for (port, payload) in [(1000, 0), (2000, 0), (1000, 60), (1000, 60)] {
        switch.inject("p1", &tcp(port, payload));
    }
    assert_eq!(switch.appctl("dpctl/dump-flows").matches("packets:").count(), 1);
    switch.inject("p2", &tcp(3000, 0));
    switch.appctl("time/warp 11000");
    collector.0.peek(&mut [0]).unwrap();
    switch.exit("");
    let fields = ["srcport", "packets", "octets", "tcpflags", "outputint", "srcaddr", "engine_id"];
    let fields = fields.map(|field| format!("cflow.{field}"));
    assert_eq!(
        collector.dissect(&switch, 2055, &fields.each_ref().map(String::as_str)),
        [
            "1000 2000 3000",
            "1 1 3",
            "40 40 240",
            "0x02 0x02 0x0a",
            "2 2 65533",
            "10.0.0.1 10.0.0.1 10.0.0.1",
            "7"
        ]
    );
}

#[test]
fn sflow_reports_where_packets_went() {
    if !have(&["tshark"]) {
        return;
    }
    let (mut switch, collector) = (Switch::dummy(3), Collector::new());
    switch.ofctl("add-flow br0 in_port=1,ip,actions=mod_vlan_vid:5,2");
    switch.ofctl("add-flow br0 in_port=2,ip,actions=ct(table=1)");
    switch.ofctl("add-flow br0 table=1,actions=1");
    let row = format!("create sFlow {} sampling=1 header=64 polling=0", collector.targets());
    switch.vsctl(&format!("-- --id=@s {row} -- set Bridge br0 sflow=@s"));
    for (port, payload) in [("p1", 100), ("p2", 10), ("p3", 0)] {
        switch.inject(port, &tcp(1000, payload));
    }
    assert_eq!([switch.sent("p1").len(), switch.sent("p2").len()], [1, 1]);
    switch.exit("");
    let fields = [
        "sflow_245.header.frame_length",
        "sflow_245.header.sampled_header_length",
        "sflow.flow_sample.input_interface",
        "sflow.flow_sample.output_interface",
        "sflow_245.vlan.out",
        "tcp.srcport",
    ];
    assert_eq!(
        collector.dissect(&switch, 6343, &fields),
        [
            "58 68 158",
            "54 64 64",
            "8388609 8388610 8388611",
            "0x00000000 0x00800002 0x40000100",
            "0 0 5",
            "1000 1000 1000",
        ]
    );
}

/// Wireshark 4.0 cannot skip the records that name a port, so this test reads them itself.
#[test]
fn sflow_polls_the_ports() {
    let (switch, collector) = (Switch::dummy(1), Collector::new());
    let row = format!("create sFlow {} sampling=0 agent=192.0.2.7", collector.targets());
    switch.vsctl(&format!("-- --id=@s {row} -- set Bridge br0 sflow=@s"));
    collector.receive();
    switch.inject("p1", &tcp(1000, 10));
    switch.appctl("time/warp 30000");
    let datagram = collector.receive();
    let words: Vec<_> = datagram.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect();
    assert_eq!((words[2], words[6]), (0xc000_0207, 2), "the agent and its number of samples");
    let (start, records) = words[7..].split_at(5);
    assert_eq!(start, [2, 144, 2, 0x80_0001, 3]);
    assert_eq!(records[8..11], [0, 64, 1], "the bytes and packets received");
    assert_eq!(records[28..33], [1, 1005, 8, 2, u32::from_be_bytes(*b"p1\0\0")]);
}

#[test]
fn ipfix_reports_what_the_sample_action_picks() {
    if !have(&["tshark"]) {
        return;
    }
    let (mut switch, collector) = (Switch::dummy(2), Collector::new());
    switch.vsctl(&format!(
        "-- --id=@b get Bridge br0 -- --id=@i create IPFIX {} cache_active_timeout=60 cache_max_flows=9 \
         -- create Flow_Sample_Collector_Set id=4 bridge=@b ipfix=@i \
         -- add-port br0 t -- set Interface t type=vxlan ofport_request=9 options:remote_ip=192.0.2.9 options:key=5",
        collector.targets()
    ));
    let sample = "sample(probability=65535,collector_set_id=4,obs_domain_id=8";
    switch.ofctl(&format!(
        "add-flow br0 in_port=1,actions=mod_vlan_vid:3,{sample},obs_point_id=1),2"
    ));
    switch
        .ofctl(&format!("add-flow br0 in_port=2,actions={sample},obs_point_id=2,sampling_port=9)"));
    for port in ["p1", "p1", "p2"] {
        switch.inject(port, &tcp(1000, 10));
    }
    let statistics = switch.ofctl("dump-ipfix-flow br0");
    assert!(
        statistics.contains("4: flows=2, current flows=2, sampled pkts=3, ipv4 ok=3"),
        "{statistics}"
    );
    assert_eq!(switch.sent("p2").len(), 2);
    assert!(switch.appctl("dpif/show-drops").contains("p2: forward rule 1"));
    switch.exit("");
    let fields = [
        "cflow.od_id",
        "cflow.observation_point_id",
        "cflow.packets",
        "cflow.octets",
        "cflow.vlanid",
        "cflow.direction",
        "cflow.if_name",
        "cflow.enterprise_private_entry",
    ];
    let found = collector.dissect(&switch, 4739, &fields);
    assert_eq!(found[..7], ["8", "1 2", "1 2", "50 100", "3", "0 1", "p1 p2"]);
    assert!(found[7].contains("000005") && found[7].contains("c0000209"), "{}", found[7]);
}

#[test]
fn a_share_of_the_packets_is_sampled_and_bad_settings_are_reported() {
    let (switch, collector) = (Switch::dummy(2), Collector::new());
    switch.ofctl("add-flow br0 actions=2");
    let row = format!("create IPFIX {},nowhere sampling=10", collector.targets());
    switch.vsctl(&format!(
        "-- --id=@i {row} other_config:enable-output-sampling=false -- set Bridge br0 ipfix=@i"
    ));
    assert!(switch.get("Bridge br0 status").contains("'nowhere' is not IP:PORT"));
    let frames = format!(" {}", hex(&tcp(1, 0))).repeat(100);
    (0..40).for_each(|_| _ = switch.appctl(&format!("netdev-dummy/receive p1{frames}")));
    assert_eq!(collector.receive()[..2], [0, 10]);
    let counts = sampled(&switch.ofctl("dump-ipfix-bridge br0"));
    // That is six standard deviations.
    assert!(matches!(counts[..], [286..=514]), "{counts:?}");

    drop(collector);
    switch.appctl(&format!("netdev-dummy/receive p1{frames}"));
    assert_eq!(switch.port_counters("p2")[2], 4100);
}

#[test]
fn each_flow_of_a_batch_is_sampled_at_its_own_rate() {
    let (switch, collector) = (Switch::dummy(2), Collector::new());
    switch.ofctl("add-flow br0 priority=0,actions=2");
    for (id, probability) in [(1, 65535), (2, 6554)] {
        switch.vsctl(&format!(
            "-- --id=@b get Bridge br0 -- --id=@i create IPFIX {} \
             -- create Flow_Sample_Collector_Set id={id} bridge=@b ipfix=@i",
            collector.targets()
        ));
        let sample = format!("sample(probability={probability},collector_set_id={id})");
        switch.ofctl(&format!("add-flow br0 tcp,tcp_src={id},actions={sample},2"));
    }
    let frames = [1, 2, 3, 2].map(|port| format!(" {}", hex(&tcp(port, 0)))).concat().repeat(50);
    (0..10).for_each(|_| _ = switch.appctl(&format!("netdev-dummy/receive p1{frames}")));
    let counts = sampled(&switch.ofctl("dump-ipfix-flow br0"));
    assert!(matches!(counts[..], [500, 43..=157]), "{counts:?}");
    assert_eq!(switch.port_counters("p2")[2], 2000);
}

#[test]
fn nfdump_collects_all_three_from_real_traffic() {
    let Some(namespace) = Namespace::new().filter(|_| have(&["nfcapd", "sfcapd"])) else { return };
    let mut switch = Switch::inside(&namespace);
    let [a, b] = [1, 2].map(|number| namespace.add_host(&format!("v{number}"), number));
    switch.vsctl("add-port br0 v1 -- add-port br0 v2");
    wait_for("the hosts to reach each other", || a.reaches(&b));
    let exporters = [
        ("netflow", "NetFlow", "nfcapd", 2055),
        ("ipfix", "IPFIX sampling=1 other_config:enable-output-sampling=false", "nfcapd", 4739),
        ("sflow", "sFlow sampling=1", "sfcapd", 6343),
    ];
    let collectors = exporters.map(|(column, row, program, port)| {
        fs::create_dir(switch.path(column)).unwrap();
        let mut command = switch.command(&format!("{program} -b 127.0.0.1 -p {port} -w {column}"));
        let collector = namespace.enter(|| Background::start(command.stderr(Stdio::null())));
        wait_for(program, || namespace.run("ss -uln").contains(&format!(":{port} ")));
        let row = format!("create {row} targets=\"127.0.0.1:{port}\"");
        switch.vsctl(&format!("-- --id=@e {row} -- set Bridge br0 {column}=@e"));
        collector
    });
    let sender = a.enter(|| UdpSocket::bind((a.ipv4(), 5000))).unwrap();
    let receiver = b.enter(|| UdpSocket::bind((b.ipv4(), 6000))).unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    for _ in 0..25 {
        sender.send_to(&[0; 172], receiver.local_addr().unwrap()).unwrap();
        receiver.recv(&mut [0]).unwrap();
    }
    switch.exit("");
    wait_for("the collectors to read", || {
        namespace.run("ss -Huln").lines().all(|line| line.split_whitespace().nth(1) == Some("0"))
    });
    // A signal would make one forget the datagram that it has just read.
    for stat in collectors.iter().map(|it| format!("/proc/{}/stat", it.pid())) {
        wait_for("a collector to sleep", || fs::read_to_string(&stat).unwrap().contains(") S "));
    }

    // sFlow counts whole frames, and the others IP packets.
    for ((collector, (column, ..)), each) in collectors.iter().zip(exporters).zip([200, 200, 218]) {
        namespace.run(&format!("kill {}", collector.pid()));
        let line = format!(
            "nfdump -q -N -R {column} -A srcip,dstip,dstport -o 'fmt:%sa %da %dp %pkt %byt' 'port 6000'"
        );
        let expected = format!("{} {} 6000 25 {}", a.ipv4(), b.ipv4(), 25 * each);
        wait_for(&format!("{column} to show {expected}"), || {
            let text = switch.command(&line).outcome().stdout;
            text.split_whitespace().eq(expected.split(' '))
        });
    }
}

#[test]
fn an_exporter_has_so_many_collectors() {
    let (switch, collectors) = (Switch::dummy(0), [(); 65].map(|()| Collector::new()));
    let targets = collectors.each_ref().map(|it| format!("\"{}\"", it.0.local_addr().unwrap()));
    let is_refused = |count: usize| {
        let row = format!("create NetFlow 'targets={}'", targets[..count].join(","));
        switch.vsctl(&format!("-- --id=@n {row} -- set Bridge br0 netflow=@n"));
        switch.get("Bridge br0 status").contains("only the first 64 are used")
    };
    assert_eq!([64, 65].map(is_refused), [false, true]);
}

#[test]
fn a_sample_takes_its_observation_ids_from_fields() {
    let Some(theirs) = newer("ovs-ofctl").filter(|_| have(&["tshark"])) else { return };
    let (mut switch, collector) = (Switch::dummy(2), Collector::new());
    switch.vsctl(&format!(
        "-- --id=@b get Bridge br0 -- --id=@i create IPFIX {} \
         -- create Flow_Sample_Collector_Set id=4 bridge=@b ipfix=@i",
        collector.targets()
    ));
    let rule = "tcp actions=load:0x90->NXM_NX_REG3[],sample(probability=65535,collector_set_id=4,\
        obs_domain_id=NXM_NX_REG3[4..19],obs_point_id=NXM_OF_TCP_SRC[]),\
        sample(probability=65535,collector_set_id=5,obs_domain_id=7,obs_point_id=NXM_NX_CT_LABEL[96..127],sampling_port=2,egress)";
    switch.command(&format!("{theirs} add-flow br0 '{rule}'")).succeed();
    switch.take_over("--enable-dummy");
    for ofctl in ["ofctl", &theirs] {
        assert_eq!(
            switch.command(&format!("{ofctl} --no-stats dump-flows br0")).succeed().trim(),
            rule
        );
    }
    [1000, 2000, 1000].into_iter().for_each(|port| switch.inject("p1", &tcp(port, 0)));
    for (bad, why) in [
        ("ip,actions=sample(probability=1,obs_point_id=ct_label)", "exceeds maximum"),
        ("actions=sample(probability=1,obs_point_id=nw_src)", ""),
    ] {
        assert!(
            switch.command(&format!("ofctl -O OpenFlow13 add-flow br0 {bad}")).fail().contains(why)
        );
    }
    switch.exit("");
    let found = collector.dissect(&switch, 4739, &["cflow.od_id", "cflow.observation_point_id"]);
    assert!(found[0].split(' ').all(|domain| domain == "9"), "{found:?}");
    assert_eq!(found[1], "1000 1000 2000");
}

#[test]
fn ipfix_repeats_templates_and_statistics_at_their_intervals() {
    if !have(&["tshark"]) {
        return;
    }
    let (switch, collector) = (Switch::dummy(2), Collector::new());
    switch.appctl("time/stop");
    let row = format!(
        "create IPFIX {} sampling=1 template_interval=5 stats_interval=20",
        collector.targets()
    );
    switch.vsctl(&format!("-- --id=@i {row} -- set Bridge br0 ipfix=@i"));
    let has_template = [0, 4000, 2000].map(|pause| {
        (pause > 0).then(|| switch.appctl(&format!("time/warp {pause}")));
        switch.inject("p1", &tcp(1000, 0));
        collector.receive()[16..18] == [0, 2]
    });
    assert_eq!(has_template, [true, false, true]);
    switch.appctl("time/warp 15000");
    collector.0.peek(&mut [0]).unwrap();
    let fields = [
        "cflow.flow_exporter",
        "cflow.notsent_flows",
        "cflow.notsent_packets",
        "cflow.notsent_octets",
    ];
    assert_eq!(collector.dissect(&switch, 4739, &fields), ["1", "0", "0", "0"]);
}
