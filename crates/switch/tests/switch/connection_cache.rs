//! The connection cache is invisible: a switch with it does what one without does.

use std::collections::BTreeMap;
use std::net::UdpSocket;

use conntrack::{Dialect, Scope, Timeout, Timeouts};
use etherparse::{PacketBuilder, TcpHeader, VlanId};
use fastrand::Rng;
use flow::slot;
use openflow::CtFlush;
use packet::{Offload, Packet, checksum};
use switch::{BridgeSettings, ExportSettings, IpfixSettings};

use crate::bench::{Bench, frame, key_of};

/// Port 1 has the clients, and port 2 the servers.
const CLIENTS: u16 = 1;
const SERVERS: u16 = 2;

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

/// Actions that the cache folds, and a few that it leaves to the list or refuses.
fn edits(rng: &mut Rng) -> String {
    let choices = [
        "mod_dl_src:02:00:00:00:00:09,",
        "mod_dl_dst:02:00:00:00:00:08,",
        "dec_ttl,",
        "mod_nw_tos:32,",
        "mod_vlan_vid:7,",
        "strip_vlan,",
        "strip_vlan,mod_vlan_vid:5,",
        "strip_vlan,push_vlan:0x88a8,",
        "",
    ];
    (0..rng.u8(..3)).map(|_| pick(rng, &choices)).collect()
}

/// The last table. Some of what it sends goes on to the other side.
fn exit_rule(rng: &mut Rng, ip: &str, from: u16) -> String {
    let to = CLIENTS + SERVERS - from;
    let output = match rng.u8(..12) {
        0 => format!("output:{to},mod_dl_src:02:00:00:00:00:07,output:3"),
        1 => format!("set_queue:1,output:{to}"),
        2 => format!("output:{to},push_mpls:0x8847,output:4"),
        3 => format!("clone({}output:{to})", edits(rng)),
        4 => format!("meter:1,mod_nw_ttl:7,output:{to}"),
        5 => format!("group:{to}"),
        _ => format!("output:{to}"),
    };
    format!("add table=20,priority=1,in_port={from},{ip},actions={}{output}", edits(rng))
}

/// A firewall in each of several zones, of which the first translates. Replies take them backwards.
fn pipeline(rng: &mut Rng) -> Vec<String> {
    let (zones, mut rules) = (rng.u8(1..=4), Vec::new());
    for (ip, public) in [("ip", "192.0.2.1"), ("ipv6", "[2001:db8::1]")] {
        let nat = match rng.u8(..3) {
            0 => format!("nat(src={public}:5000-6000)"),
            1 => format!("nat(dst={public}:8080)"),
            _ => "nat".to_owned(),
        };
        for (from, stage) in
            [CLIENTS, SERVERS].into_iter().flat_map(|it| [it; 4]).zip((1..=4).cycle())
        {
            let zone = if from == CLIENTS { stage } else { (zones + 1).saturating_sub(stage) };
            let (look, judge) = (2 * stage - 2, 2 * stage - 1);
            let next = format!("goto_table:{}", if stage == zones { 20 } else { judge + 1 });
            let nat = if zone == 1 { &nat } else { "nat" };
            let again = ["".to_owned(), format!("ct(commit,zone={zone},nat),")];
            let (before, again) = (edits(rng), &again[usize::from(rng.u8(..3) == 0)]);
            let lookup = format!("{before}ct(zone={zone},nat,table={judge})");
            let mark = format!("ct(commit,zone={zone},nat,exec(load:1->ct_mark))");
            let rule = |table, rest| format!("add table={table},in_port={from},{ip},{rest}");
            rules.extend([
                rule(look, format!("actions={lookup}")),
                rule(judge, format!("priority=4,ct_state=+est,actions={again}{next}")),
                rule(
                    judge,
                    format!("priority=5,ct_state=+est,ct_mark=1,actions=mod_nw_ttl:9,{next}"),
                ),
                // A packet of this class marks its connection.
                rule(judge, format!("priority=6,ct_state=+est,ip_dscp=2,actions={mark}")),
            ]);
            let open =
                format!("priority=4,ct_state=+new,actions=ct(commit,zone={zone},{nat}),{next}");
            rules.extend((from == CLIENTS).then(|| rule(judge, open)));
        }
        rules.extend([CLIENTS, SERVERS].map(|from| exit_rule(rng, ip, from)));
        rules.push(format!("add table=20,priority=2,{ip},pkt_mark=1,actions=3"));
    }
    rules
}

/// One end's view of a conversation.
#[derive(Clone, Default)]
struct End {
    addresses: [u128; 2],
    ports: [u16; 2],
    sent: u32,
}

struct Conversation {
    is_ipv6: bool,
    is_tcp: bool,
    vlan: Option<u16>,
    /// The client and the server, who answers to wherever the last packet came from.
    ends: [End; 2],
    /// How many packets each has sent since the conversation began.
    counts: [u32; 2],
}

impl Conversation {
    fn new(rng: &mut Rng, number: u16) -> Self {
        let is_ipv6 = rng.u8(..3) == 0;
        let network = if is_ipv6 { 0xfd << 120 } else { 10 << 24 };
        let addresses = [network + rng.u128(1..4), network + 100];
        let client = End { addresses, ports: [2000 + number, 80], sent: rng.u32(..) };
        let (is_tcp, vlan) = (rng.bool(), (rng.u8(..3) == 0).then_some(5));
        Self { is_ipv6, is_tcp, vlan, ends: [client, End::default()], counts: [0; 2] }
    }

    /// Mostly sound and plain. The payload starts with `number`.
    fn frame(&mut self, rng: &mut Rng, from: usize, number: u8) -> Vec<u8> {
        let (End { addresses, ports, sent }, heard) =
            (self.ends[from].clone(), self.ends[1 - from].sent);
        let link = PacketBuilder::ethernet2([2, 0, 0, 0, 0, from as u8], [2; 6]);
        macro_rules! with_ip {
            ($link:expr) => {
                match self.is_ipv6 {
                    true => $link.ipv6(addresses[0].to_be_bytes(), addresses[1].to_be_bytes(), 64),
                    false => {
                        let [source, destination] = addresses.map(|it| (it as u32).to_be_bytes());
                        $link.ipv4(source, destination, 64)
                    }
                }
            };
        }
        let ip = match self.vlan {
            Some(id) => with_ip!(link.single_vlan(VlanId::try_new(id).unwrap())),
            None => with_ip!(link),
        };
        let (mut frame, mut payload) = (Vec::new(), vec![number; rng.usize(1..30)]);
        let oddity = rng.u16(..3000);
        if self.is_tcp {
            let offset = if oddity < 10 { 1 << 30 } else { 0 };
            let mut tcp = TcpHeader::new(ports[0], ports[1], sent.wrapping_add(offset), 60_000);
            tcp.syn = self.counts[from] == 0;
            (tcp.ack, tcp.acknowledgment_number) = (from == 1 || !tcp.syn, heard);
            (tcp.psh, tcp.fin, tcp.rst) = (tcp.ack && rng.bool(), oddity == 10, oddity == 11);
            payload.truncate(if tcp.syn { 0 } else { 30 });
            self.ends[from].sent = sent.wrapping_add(payload.len() as u32 + u32::from(tcp.syn));
            ip.tcp_header(tcp).write(&mut frame, &payload).unwrap();
        } else {
            ip.udp(ports[0], ports[1]).write(&mut frame, &payload).unwrap();
        }
        self.counts[from] += 1;
        let network = 14 + 4 * usize::from(self.vlan.is_some());
        match oddity {
            20..30 => *frame.last_mut().unwrap() ^= 1,
            30..40 if !self.is_ipv6 => frame[network + 4] ^= 1,
            40..140 if !self.is_ipv6 && !self.is_tcp => frame[network + 26..][..2].fill(0),
            140..145 if self.is_ipv6 => frame[network + 1] = 0x80,
            140..145 => {
                frame[network + 1] = 2 << 2;
                frame[network + 10..][..2].fill(0);
                let sum = checksum::of(&frame[network..][..20]);
                frame[network + 10..][..2].copy_from_slice(&sum.to_be_bytes());
            }
            160..300 => frame.extend([0; 5]),
            _ => {}
        }
        frame
    }
}

/// A frame as a port hands it over. Some get a mark, and some leave their checksum to the device.
fn packet_of(rng: &mut Rng, frame: &[u8]) -> Packet {
    let mut packet = Packet::from_slice(frame).unwrap();
    packet.set_mark(u32::from(rng.u8(..30) == 0));
    if rng.u8(..4) == 0 {
        let key = key_of(frame);
        let network = if key.get(slot::VLAN_TCI) == 0 { 14 } else { 18 };
        let start = network + if key.get(slot::ETH_TYPE) == 0x800 { 20 } else { 40 };
        let offset = if key.get(slot::NW_PROTO) == 6 { 16 } else { 6 };
        packet.set_offload(Some(Offload { start, offset, gso: None }));
    }
    packet
}

/// What a switch has sent, by port and by flow, in order.
type Sent = BTreeMap<(u16, [u128; 7]), Vec<Vec<u8>>>;

fn by_flow(output: Vec<(u16, Vec<u8>)>) -> Sent {
    use slot::*;
    let mut sent = Sent::new();
    for (port, frame) in output {
        let key = key_of(&frame);
        let flow =
            [NW_SRC, NW_DST, IPV6_SRC, IPV6_DST, TP_SRC, TP_DST, NW_PROTO].map(|it| key.get(it));
        sent.entry((port, flow)).or_default().push(frame);
    }
    // Under a label, flows cannot be told apart.
    sent.iter_mut().filter(|((_, flow), _)| *flow == [0; 7]).for_each(|(_, frames)| frames.sort());
    sent
}

/// Each connection with its mark, its stage and the time that it has left.
fn connections(bench: &Bench) -> Vec<String> {
    let switch = bench.switch.borrow();
    let (conntrack, now, mut all) =
        (switch.datapath().conntrack(), switch.clock().now(), Vec::new());
    for slots in conntrack.scan(Scope::All, now) {
        conntrack.sweep(slots, now, |it| {
            all.push(format!("{:?}", (it.original, it.mark, it.tcp_states(), it.time_left(now))));
            true
        });
    }
    all.sort();
    all
}

fn switch_with(rules: &[String], dialect: Dialect, has_cache: bool) -> Bench {
    let bench = Bench::with_marks(&[], true);
    bench.meter("meter=1,pktps,band=type=drop,rate=1000000");
    for to in [CLIENTS, SERVERS] {
        let buckets = format!("bucket=output:{to},bucket=mod_nw_ttl:5,output:{to}");
        bench.group(&format!("add group_id={to},type=select,selection_method=dp_hash,{buckets}"));
    }
    bench.bundle(&Vec::from_iter(rules.iter().map(String::as_str))).unwrap();
    bench.configure(|settings| settings.caches.connections = Some(has_cache));
    bench.edit(|bridge| {
        bridge.configure(BridgeSettings { ct_dialect: dialect, ..BridgeSettings::default() })
    });
    // Both switches are to show the same time.
    bench.switch.borrow().clock().skip_to(100_000);
    bench
}

fn hits(bench: &Bench) -> u64 {
    bench.reports().iter().map(|report| report.stats.hits.connection).sum()
}

/// Returns how many packets were sent, and how many of them took one pass.
fn compare(seed: u64, dialect: Dialect) -> [u64; 2] {
    let rng = &mut Rng::with_seed(seed);
    let rules = pipeline(rng);
    let benches = [false, true].map(|has_cache| switch_with(&rules, dialect, has_cache));
    if seed % 4 == 3 {
        // Megaflows are evicted all the time, and others take their slots.
        benches.iter().for_each(|bench| bench.configure(|settings| settings.flow_limit = 40));
    }
    let mut talks = Vec::from_iter((0..8).map(|number| Conversation::new(rng, number)));
    let mut count = 0;
    for round in 0..120 {
        let (from, port) = (round % 2, [CLIENTS, SERVERS][round % 2]);
        let mut frames = Vec::new();
        for _ in 0..if round < 4 { 30 } else { rng.u8(1..100) } {
            let number = rng.usize(..talks.len());
            let talk = &mut talks[number];
            // An end waits for the other's first packet before it sends its second.
            if talk.counts[1 - from] > 0 || from == 0 && talk.counts[0] == 0 {
                frames.extend(
                    (talk.ends[from].ports[0] != 0).then(|| talk.frame(rng, from, number as u8)),
                );
            }
            // Whether packets right behind it see a new mark depends on how the batch is grouped.
            if frames.last().is_some_and(|frame| key_of(frame).get(slot::NW_TOS) == 2 << 2) {
                break;
            }
        }
        let (event, rule) = (rng.u8(..40), exit_rule(rng, "ip", port));
        let (zone, pause) = (rng.u16(1..=2), rng.u64(..700));
        let offloads = rng.fork();
        let [expected, got] = benches.each_ref().map(|bench| {
            match event {
                0 => bench.flush_connections(&CtFlush {
                    zone: Some(zone),
                    protocol: 17,
                    ..CtFlush::default()
                }),
                1..4 => bench.bundle(&[&rule]).unwrap(),
                4 => {
                    let mut policy = Timeouts::default();
                    policy.set(Timeout::UdpMultiple, 2 + pause as u32 % 5);
                    let switch = bench.switch.borrow();
                    switch.datapath().conntrack().policies.set([(zone, policy)].into());
                }
                5 => bench.warp(5),
                6..20 => bench.warp_millis(pause),
                _ => {}
            }
            let rng = &mut offloads.clone();
            bench.inject_packets(port, 0, frames.iter().map(|it| packet_of(rng, it)).collect());
            (by_flow(bench.output()), bench.counters(), bench.drops(port), connections(bench))
        });
        let place = format!("seed {seed}, {dialect:?}, round {round}");
        assert!(expected.0 == got.0, "{place}: other frames were sent");
        assert_eq!((&expected.1, &expected.2, &expected.3), (&got.1, &got.2, &got.3), "{place}");
        count += frames.len() as u64;
        if from == 0 {
            learn_return_paths(&mut talks, &got.0);
        }
    }
    assert_eq!(hits(&benches[0]), 0);
    [count, hits(&benches[1])]
}

/// Tells each server where its client's packets come from. A SYN has no payload to tell whose it
/// is, but its sequence number does.
fn learn_return_paths(talks: &mut [Conversation], sent: &Sent) {
    for ((_, [source, destination, source6, destination6, ports @ .., _]), frames) in
        sent.iter().filter(|((port, _), _)| *port == SERVERS)
    {
        let Ok(packet) = etherparse::SlicedPacket::from_ethernet(&frames[0]) else { continue };
        let talk = match packet.transport {
            Some(etherparse::TransportSlice::Udp(udp)) => {
                talks.get_mut(usize::from(udp.payload()[0]))
            }
            Some(etherparse::TransportSlice::Tcp(tcp)) if tcp.syn() => {
                talks.iter_mut().find(|it| it.ends[0].sent == tcp.sequence_number().wrapping_add(1))
            }
            _ => None,
        };
        if let Some(talk) = talk {
            talk.ends[1].addresses = [destination | destination6, source | source6];
            talk.ends[1].ports = [ports[1] as u16, ports[0] as u16];
        }
    }
}

#[test]
fn random_firewalls_behave_the_same_with_the_connection_cache() {
    for dialect in [Dialect::Kernel, Dialect::Userspace] {
        let totals = (0..12).map(|seed| compare(seed, dialect));
        let [packets, hits] = totals.fold([0, 0], |sum, it| [sum[0] + it[0], sum[1] + it[1]]);
        assert!(2 * hits > packets, "{dialect:?}: only {hits} of {packets} took one pass");
    }
}

/// Two zones and no edits, for `count` UDP conversations that have had their replies.
fn established(count: u16) -> (Bench, Vec<Vec<u8>>) {
    let rules = [
        "add ip,actions=ct(commit,zone=1,table=1)",
        "add table=1,ip,actions=ct(commit,zone=2,table=2)",
        "add table=2,in_port=1,actions=2",
    ];
    let bench = switch_with(&rules.map(str::to_owned), Dialect::Kernel, true);
    let datagrams = |hosts: [u8; 2]| {
        Vec::from_iter((0..count).map(|number| {
            let [source, destination] = hosts.map(|host| [10, 0, 0, host]);
            let mut frame = Vec::new();
            let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(source, destination, 64);
            ip.udp(number, number).write(&mut frame, b"data").unwrap();
            frame
        }))
    };
    let requests = datagrams([1, 2]);
    requests.chunks(1000).for_each(|some| _ = bench.send(CLIENTS, some));
    datagrams([2, 1]).chunks(1000).for_each(|some| _ = bench.send(SERVERS, some));
    (bench, requests)
}

fn entries(bench: &Bench) -> usize {
    bench.reports().iter().map(|report| report.connections).sum()
}

#[test]
fn the_cache_grows_with_the_connections_and_empties_when_they_fall_silent() {
    let (bench, requests) = established(28_000);
    let round = || requests.chunks(1000).map(|some| bench.send(CLIENTS, some).len()).sum::<usize>();
    (0..14).for_each(|_| assert_eq!(round(), requests.len()));
    let before = hits(&bench);
    round();
    assert!(hits(&bench) - before > 27_000, "{} hits", hits(&bench) - before);
    assert!((27_000..=28_000).contains(&entries(&bench)));
    bench.warp(5);
    assert!((0..100_000).any(|_| entries(&bench) == 0));
}

#[test]
fn a_flush_and_a_barrier_reach_the_next_packet() {
    let (bench, requests) = established(1);
    let warm_up = || {
        let before = hits(&bench);
        (0..3).for_each(|_| _ = bench.send(CLIENTS, &vec![requests[0].clone(); 1000]));
        assert!(hits(&bench) > before);
    };
    bench.bundle(&["add table=2,priority=40000,ct_state=+new,actions=3"]).unwrap();
    warm_up();
    bench.bundle(&["add table=2,in_port=1,actions=4"]).unwrap();
    assert_eq!(bench.send(CLIENTS, &requests)[0].0, 4);
    warm_up();
    bench.flush_connections(&CtFlush { zone: Some(2), ..CtFlush::default() });
    assert_eq!(bench.send(CLIENTS, &requests)[0].0, 3);
}

/// A switch that tracks all IP in table 1, and then does `actions` with what the clients send.
fn tracker_with(actions: &str) -> Bench {
    let rules = [
        "add priority=1,actions=goto_table:1".to_owned(),
        "add table=1,priority=1,ip,actions=ct(commit,table=2)".to_owned(),
        "add table=1,priority=1,ipv6,actions=ct(commit,table=2)".to_owned(),
        format!("add table=2,in_port=1,{actions}"),
    ];
    switch_with(&rules, Dialect::Kernel, true)
}

/// Opens a connection and sends requests until some take one pass. All must come out as the first does.
fn assert_folds_alike(bench: &Bench, request: &str, reply: &str) {
    let (request, before) = (frame(request), hits(bench));
    let first = bench.send(CLIENTS, std::slice::from_ref(&request));
    bench.send(SERVERS, &[frame(reply)]);
    for _ in 0..3 {
        assert_eq!(bench.send(CLIENTS, &vec![request.clone(); 20]), vec![first[0].clone(); 20]);
    }
    assert!(hits(bench) > before);
}

#[test]
fn ipv6_addresses_of_zero_are_rewritten_like_any_others() {
    let bench = tracker_with("ipv6,actions=set_field:fd::1->ipv6_dst,2");
    assert_folds_alike(&bench, "udp6,tp_src=1,tp_dst=2", "udp6,tp_src=2,tp_dst=1");
}

#[test]
fn ports_are_rewritten_even_if_that_adds_nothing_to_the_checksum() {
    let bench = tracker_with("udp,actions=mod_tp_src:0,mod_tp_dst:0,2");
    assert_folds_alike(&bench, "udp,tp_src=65534,tp_dst=1", "udp,tp_src=1,tp_dst=65534");
}

#[test]
fn a_learned_rule_reaches_only_the_packets_behind_its_cause() {
    let bench = tracker_with("actions=2");
    let learn = "load:3->reg0,learn(table=1,priority=2,output:reg0[0..15])";
    bench.bundle(&[&format!("add priority=2,udp,tp_dst=9,actions={learn}")]).unwrap();
    let request = "udp,tp_src=1,tp_dst=2";
    assert_folds_alike(&bench, request, "udp,tp_src=2,tp_dst=1");
    let sent = bench.send(CLIENTS, &[request, "udp,tp_dst=9", request].map(frame));
    let mut ports = Vec::from_iter(sent.iter().map(|(port, _)| *port));
    ports.sort_unstable();
    assert_eq!(ports, [2, 3]);
}

/// The drop monitor would otherwise miss it.
#[test]
fn a_packet_that_is_sampled_and_dropped_keeps_its_passes() {
    let bench =
        tracker_with("ip,actions=mod_nw_tos:32,sample(probability=65535,collector_set_id=1)");
    let collector = UdpSocket::bind("127.0.0.1:0").unwrap();
    let targets = vec![collector.local_addr().unwrap()];
    let set = IpfixSettings { targets, records: Default::default(), describes_tunnels: false };
    let exports = ExportSettings { collector_sets: [(1, set)].into(), ..Default::default() };
    bench.edit(|bridge| bridge.set_exports(&exports)).unwrap();
    let requests = vec![frame("udp,tp_src=1,tp_dst=2"); 20];
    bench.send(CLIENTS, &requests);
    bench.send(SERVERS, &[frame("udp,tp_src=2,tp_dst=1")]);
    (0..3).for_each(|_| assert_eq!(bench.send(CLIENTS, &requests), []));
    assert_eq!(hits(&bench), 0);
}
