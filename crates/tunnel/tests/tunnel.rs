use std::collections::BTreeSet;
use std::net::IpAddr;

use packet::{DropReason, Gso, GsoKind, Packet};
use tunnel::*;

/// UDP from 10.0.0.1 to 10.0.0.2.
const INNER: &str =
    "02000000000202000000000108004500001e00000000401166cd0a0000010a00000212340035000a0000abcd";
const OPTION: [u8; 8] = [1, 2, 0x80, 1, 0, 0, 0, 9];

fn bytes(hex: &str) -> Vec<u8> {
    flow::text::parse_hex_bytes(hex).unwrap()
}

fn config(text: &str) -> Result<Config, String> {
    let (kind, options) = text.split_once(' ').unwrap_or((text, ""));
    let pairs = "remote_ip=flow"
        .split(' ')
        .chain(options.split(' '))
        .filter_map(|pair| pair.split_once('='));
    Config::parse(
        Kind::from_name(kind).unwrap(),
        &pairs.map(|(key, value)| (key.into(), value.into())).collect(),
    )
}

fn metadata(config: &Config, ends: [&str; 2], extra_flags: u16) -> Metadata {
    let [source, destination] = ends.map(|end| end.parse().unwrap());
    let keyed = config.kind != Kind::BareUdp;
    let mut metadata = Metadata {
        source,
        destination,
        tos: 0x12,
        ttl: 9,
        flags: extra_flags,
        ..Metadata::default()
    };
    (metadata.id, metadata.gbp_id) =
        (if keyed { 0x123 } else { 0 }, if config.gbp { 77 } else { 0 });
    metadata.set(flags::KEY, keyed);
    metadata.erspan = match config.erspan.map(|erspan| erspan.version) {
        Some(Choice::Fixed(1)) => Erspan { version: 1, index: 3, ..Erspan::default() },
        Some(_) => Erspan { version: 2, index: 0, direction: 1, hardware: 7 },
        None => Erspan::default(),
    };
    metadata
}

fn wrap(config: &Config, metadata: Metadata, inner: &[u8]) -> Packet {
    let framing = Framing {
        macs: [[2; 6], [4; 6]],
        bare: (config.mode == PacketMode::Bare).then_some(0x0800),
        options: &OPTION,
        source_ports: SourcePorts::default(),
    };
    let mut packet = Packet::from_slice(inner).unwrap();
    let numbering = Numbering { ip_id: 1, sequence: Some(&Sequence::default()) };
    Encapsulation::new(config, metadata, framing)
        .unwrap()
        .apply(&mut packet, &numbering, 0)
        .unwrap();
    packet
}

/// Each with the bytes between the IP or UDP header and the payload, from its specification.
const TUNNELS: [(&str, &str); 11] = [
    ("vxlan", "0800000000012300"),
    ("vxlan exts=gbp", "8800004d00012300"),
    ("vxlan exts=gpe", "0c00000300012300"),
    ("vxlan exts=gpe packet_type=legacy_l3", "0c00000100012300"),
    ("geneve", "02406558000123000102800100000009"),
    ("gre", "2000655800000123"),
    ("gre seq=true packet_type=legacy_l3", "300008000000012300000000"),
    ("erspan erspan_ver=1", "100088be000000001000012300000003"),
    ("erspan erspan_ver=2", "100022eb00000000200001230000000000000078"),
    ("gtpu", "30ff001e00000123"),
    ("bareudp dst_port=6635 payload_type=ip", ""),
];
const IPV4: [&str; 2] = ["192.0.2.1", "192.0.2.2"];
const IPV6: [&str; 2] = ["fd00::1", "fd00::2"];

#[test]
fn headers_are_as_specified_and_come_off_again() {
    for (text, header) in TUNNELS {
        let (config, mut inner) = (config(text).unwrap(), bytes(INNER));
        let (is_bare, is_udp) = (config.mode == PacketMode::Bare, config.kind.is_udp());
        let plain = wrap(&config, metadata(&config, IPV4, 0), &inner);
        let expected = [&bytes(header)[..], &inner[if is_bare { 14 } else { 0 }..]].concat();
        assert_eq!(plain.data()[if is_udp { 42 } else { 34 }..], expected, "{text}");
        inner[..if is_bare { 12 } else { 0 }].fill(0);
        let checksum = if config.kind.is_erspan() { 0 } else { flags::CHECKSUM };
        for mut sent in
            [metadata(&config, IPV4, flags::DONT_FRAGMENT), metadata(&config, IPV6, checksum)]
        {
            let (mut packet, mut options) = (wrap(&config, sent, &inner), Vec::new());
            packet.pad_to(packet.len() + if is_udp || is_bare { 3 } else { 0 }).unwrap();
            let received =
                decapsulate(&mut packet, config.listener.protocol, |raw| options = raw.to_vec());
            sent.set(flags::BARE, is_bare);
            if config.kind == Kind::Gtpu {
                (sent.gtpu_flags, sent.gtpu_type) = (0x30, 255);
            }
            assert_eq!((received, packet.data()), (Ok(sent), &inner[..]), "{text}");
            assert_eq!(options == OPTION, config.kind == Kind::Geneve);
        }
    }
}

#[test]
fn damage_is_refused_and_never_panics() {
    let mut rng = fastrand::Rng::with_seed(5);
    for (text, _) in TUNNELS {
        let config = config(text).unwrap();
        let open = |frame: &[u8]| {
            decapsulate(&mut Packet::from_slice(frame).unwrap(), config.listener.protocol, |_| {})
        };
        let whole =
            wrap(&config, metadata(&config, IPV6, flags::CHECKSUM), &bytes(INNER)).data().to_vec();
        (0..whole.len())
            .for_each(|len| assert_eq!(open(&whole[..len]), Err(DropReason::BadTunnel)));
        let mut flipped = whole.clone();
        flipped[whole.len() - 1] ^= 1;
        assert_eq!(
            open(&flipped).err(),
            (!config.kind.is_erspan()).then_some(DropReason::TunnelChecksum)
        );
        for _ in 0..3000 {
            let mut frame = whole.clone();
            (0..3).for_each(|_| {
                frame[rng.usize(12..whole.len().min(80))] = rng.u8(..) >> rng.u8(..8)
            });
            open(&frame).ok();
        }
    }
}

/// The segments, of up to 1,000 bytes, of a TCP packet with ACK and PSH.
fn tcp_segments(ipv6: bool, len: usize) -> Vec<Vec<u8>> {
    let (text, kind) = if ipv6 { ("tcp6", GsoKind::TcpV6) } else { ("tcp", GsoKind::TcpV4) };
    let text = format!("{text},nw_ttl=9,tcp_src=1,tcp_dst=2,tcp_flags=0x18");
    let key = flow::text::parse_key(&text, flow::text::Names::NONE).unwrap();
    let payload = Vec::from_iter((0..=250).cycle().take(len));
    let mut whole = Packet::from_slice(&packet::compose_with(&key, Some(&payload))).unwrap();
    whole.reopen_tcp_checksum(Some(Gso { kind, size: 1000, ecn: false })).unwrap();
    frames_of(whole)
}

fn frames_of(packet: Packet) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    packet.finish(|segment| frames.push(segment.data().to_vec())).unwrap();
    frames
}

/// Each frame with its tunnel header.
fn messages(config: &Config, extra_flags: u16, frames: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let outer = if config.kind.is_udp() { 42 } else { 34 };
    let wrapped = frames.iter().map(|it| wrap(config, metadata(config, IPV4, extra_flags), it));
    wrapped.map(|packet| packet.data()[outer..].to_vec()).collect()
}

fn run_len(config: &Config, messages: &[Vec<u8>]) -> usize {
    let messages = Vec::from_iter(messages.iter().map(Vec::as_slice));
    SegmentRun::find(config.listener.protocol, &messages).map_or(1, |run| run.segments())
}

#[test]
fn merged_segments_come_apart_as_they_were() {
    for (text, ipv6) in [("vxlan", false), ("vxlan", true), ("geneve", false), ("gre", true)] {
        let (config, segments) = (config(text).unwrap(), tcp_segments(ipv6, 4500));
        let messages = messages(&config, 0, &segments);
        let messages = Vec::from_iter(messages.iter().map(Vec::as_slice));
        let run = SegmentRun::find(config.listener.protocol, &messages).unwrap();
        let like = wrap(&config, metadata(&config, IPV4, 0), &vec![0; segments[0].len() + 3500]);
        let mut merged = run.merge(&like.data()[..like.len() - run.merged_len()]).unwrap();
        decapsulate(&mut merged, config.listener.protocol, |_| {}).unwrap();
        assert_eq!(frames_of(merged), segments, "{text}");
    }
}

#[test]
fn a_run_of_segments_ends_at_any_difference() {
    let vxlan = config("vxlan").unwrap();
    for ipv6 in [false, true] {
        let sound = messages(&vxlan, 0, &tcp_segments(ipv6, 5000));
        for (segment, expected) in [(0, 1), (2, 2)] {
            for at in (0..100).chain([sound[0].len() - 1]) {
                let mut changed = sound.clone();
                changed[segment][at] ^= 4;
                assert_eq!(run_len(&vxlan, &changed), expected, "byte {at}");
                changed[segment].truncate(at);
                assert_eq!(run_len(&vxlan, &changed), expected, "{at} bytes");
            }
        }
        let order = |places: [usize; 4]| run_len(&vxlan, &places.map(|at| sound[at].clone()));
        assert_eq!([[0, 1, 3, 4], [0, 1, 1, 2], [2, 3, 4, 0]].map(order), [2, 2, 3]);
    }
    // These have valid checksums, and so only comparing the headers can tell them apart.
    let mut segments = tcp_segments(false, 5000);
    for at in [15, 19, 22, 29, 35, 41, 45, 47, 49, 53] {
        let saved = segments[2].clone();
        let mut changed = Packet::from_slice(&saved).unwrap();
        changed.data_mut()[at] ^= 1;
        let header = &mut changed.data_mut()[14..34];
        header[10..12].fill(0);
        packet::layout::write16(header, 10, packet::checksum::of(header));
        changed.reopen_tcp_checksum(None).unwrap();
        segments[2] = frames_of(changed).remove(0);
        assert_eq!(run_len(&vxlan, &messages(&vxlan, 0, &segments)), 2, "byte {at}");
        segments[2] = saved;
    }
    for (text, extra_flags) in [("gre", flags::CHECKSUM), ("erspan erspan_ver=1", 0), ("gtpu", 0)] {
        let config = config(text).unwrap();
        assert_eq!(run_len(&config, &messages(&config, extra_flags, &segments)), 1, "{text}");
    }
}

#[test]
fn flows_spread_over_source_ports() {
    let (config, mut inner) = (config("vxlan").unwrap(), bytes(INNER));
    let mut port_of = |flow: u8, payload: u8| {
        (inner[35], inner[42]) = (flow, payload);
        packet::layout::read16(wrap(&config, metadata(&config, IPV4, 0), &inner).data(), 34)
            .unwrap()
    };
    assert_eq!(port_of(1, 1), port_of(1, 2));
    let ports: BTreeSet<_> = (0..100).map(|flow| port_of(flow, 0)).collect();
    assert!(ports.len() > 95 && ports.iter().all(|port| (32768..=61000).contains(port)));
}

#[test]
fn bad_options_are_named() {
    for (text, complaint) in [
        ("vxlan remote_ip=224.0.0.1", "options:remote_ip=224.0.0.1 is not a unicast"),
        ("gre remote_ip=0.0.0.0", "requires valid 'remote_ip'"),
        ("geneve key=0x1000000", "options:key=0x1000000 is not a 24-bit"),
        ("gre remote_ip=1.1.1.1 local_ip=fd00::1", "same address family"),
        ("gre tos=3", "options:tos=3"),
        ("vxlan packet_type=legacy_l3", "exts=gpe"),
        ("bareudp payload_type=ip", "requires valid 'dst_port'"),
    ] {
        assert!(config(text).unwrap_err().contains(complaint), "{text}");
    }
}

#[test]
fn the_longest_prefix_with_the_packets_mark_wins() {
    let (mut routes, source) = (Routes::default(), IpAddr::from([1; 4]));
    for (prefix, mark, device) in [
        ("0.0.0.0/0", 0, "a"),
        ("10.1.2.3/16", 0, "b"),
        ("10.0.0.0/8", 0, "c"),
        ("10.1.0.0/24", 7, "d"),
    ] {
        routes.insert(Route {
            table: table::MAIN,
            prefix: prefix.parse().unwrap(),
            mark,
            device: device.into(),
            gateway: None,
            source,
        });
    }
    let via = |to: &str, mark| {
        routes.lookup(table::MAIN, to.parse().unwrap(), mark).map_or("", |route| &route.device)
    };
    assert_eq!(
        [
            via("10.1.0.1", 0),
            via("10.2.0.1", 0),
            via("8.8.8.8", 0),
            via("10.1.0.1", 7),
            via("::1", 0)
        ],
        ["b", "c", "a", "d", ""]
    );
}

#[test]
fn only_a_neighbour_in_use_is_renewed() {
    let table = Neighbours::default();
    let [busy, idle] =
        [1, 2].map(|host| Neighbour { address: [10, 0, 0, host].into(), bridge: "br0".into() });
    assert!(
        table.learn(&busy, [2; 6], 0)
            && table.learn(&idle, [4; 6], 0)
            && !table.learn(&idle, [4; 6], 0)
    );
    assert_eq!((table.age(894_000).0.len(), table.age(896_000).0.len()), (0, 2));
    assert_eq!(table.resolve(&busy), Some([2; 6]));
    assert_eq!(table.age(897_000).1, std::slice::from_ref(&busy));
    table.learn(&busy, [2; 6], 897_001);
    table.age(900_000);
    assert_eq!(table.list(), [(busy, [2; 6])]);
}

#[test]
fn a_geneve_header_holds_so_many_bytes_of_options() {
    let config = config("geneve").unwrap();
    let refusal = |last: usize| {
        let mut options = Vec::new();
        for (kind, len) in [(1, 124), (2, last)] {
            GeneveOption { class: 1, kind, data: &vec![0; len] }.write(&mut options);
        }
        let framing = Framing {
            macs: [[2; 6], [4; 6]],
            bare: None,
            options: &options,
            source_ports: SourcePorts::default(),
        };
        Encapsulation::new(&config, metadata(&config, IPV6, 0), framing).err()
    };
    // With a header of 4 bytes for each option, these make 252 and 256.
    assert_eq!([120, 124].map(refusal), [None, Some(DropReason::TunnelPayload)]);
}

fn neighbour(number: u32) -> Neighbour {
    Neighbour { address: number.to_be_bytes().into(), bridge: "br0".into() }
}

#[test]
fn there_are_so_many_routes_and_neighbours() {
    let (mut routes, source) = (Routes::default(), IpAddr::from([1; 4]));
    let prefix = "10.0.0.0/8".parse().unwrap();
    let mut insert = |mark| {
        routes.insert(Route {
            table: table::MAIN,
            prefix,
            mark,
            device: "a".into(),
            gateway: None,
            source,
        })
    };
    assert_eq!((0..5000).find(|mark| !insert(*mark)), Some(4096));
    assert!(insert(0), "a full table still takes a replacement");

    let table = Neighbours::default();
    assert_eq!((0..70_000).find(|n| !table.learn(&neighbour(*n), [2; 6], 0)), Some(65_536));
    assert!(table.learn(&neighbour(0), [4; 6], 0), "a full table still takes a change");
}

#[test]
fn so_many_packets_wait_for_their_next_hops() {
    let room = |len: usize, next_hop: fn(u32) -> u32| {
        let unresolved = UnresolvedQueue::default();
        (0..100_000).find(|number| {
            let packet = HeldPacket { frame: vec![0; len], port: 1, mark: 0 };
            !unresolved.hold(&neighbour(next_hop(*number)), IpAddr::from([1; 4]), packet, 0)
        })
    };
    assert_eq!(room(60, |_| 1), Some((4 << 20) / 60));
    assert_eq!(room(60, |number| number), Some(16_384));
    assert_eq!(room(8192, |number| number), Some((16 << 20) / 8192));
}

#[test]
fn a_key_of_zero_is_still_a_key() {
    let keys = |text| config(text).map(|config| (config.in_key, config.out_key)).unwrap();
    assert_eq!(keys("gre key=0"), (Some(Choice::Fixed(0)), Some(Choice::Fixed(0))));
    assert_eq!(keys("gre"), (None, None));
}

#[test]
fn each_flow_has_its_own_ipv6_flow_label() {
    for text in ["gre", "geneve"] {
        let (config, mut inner) = (config(text).unwrap(), bytes(INNER));
        let mut first_word = |flow: u8, payload: u8| {
            (inner[35], inner[42]) = (flow, payload);
            let outer = wrap(&config, metadata(&config, IPV6, 0), &inner);
            u32::from_be_bytes(*outer.data()[14..].first_chunk().unwrap())
        };
        assert_eq!(first_word(1, 1), first_word(1, 2));
        let words: BTreeSet<_> = (0..100).map(|flow| first_word(flow, 0)).collect();
        assert!(words.len() > 95 && words.iter().all(|it| it >> 20 == 0x612 && it << 12 != 0));
    }
}

fn frame(text: &str, payload: usize) -> Vec<u8> {
    let text = format!("dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02,{text}");
    let key = flow::text::parse_key(&text, flow::text::Names::NONE).unwrap();
    packet::compose_with(&key, Some(&vec![7; payload]))
}

const LIMIT: PathLimit =
    PathLimit { mtu: 1500, keeps_frames: false, errors: Some(ReturnPath { port: 3, key: 4 }) };

/// The outer packets and the ICMP errors that come of a frame, in VXLAN over IPv4.
fn fitted(inner: &[u8], flags: u16, limit: PathLimit) -> [Vec<Vec<u8>>; 2] {
    let config = config("vxlan").unwrap();
    let framing = Framing {
        macs: [[2; 6], [4; 6]],
        bare: None,
        options: &[],
        source_ports: SourcePorts::default(),
    };
    let headers = Encapsulation::new(&config, metadata(&config, IPV4, flags), framing).unwrap();
    let [mut sent, mut errors] = [Vec::new(), Vec::new()];
    let packet = Packet::from_slice(inner).unwrap();
    headers.limited(Some(limit)).encapsulate(packet, &mut Numbering::default(), 0, |outcome| {
        match outcome {
            Outcome::Send(outer) => sent.push(outer.data().to_vec()),
            Outcome::TooBig { error, .. } => errors.push(error.data().to_vec()),
            Outcome::Drop(reason, _) => panic!("{reason}"),
        }
    });
    assert!(sent.iter().all(|outer| outer.len() <= usize::from(limit.mtu) + 14));
    [sent, errors]
}

#[test]
fn a_packet_that_is_too_long_is_cut_fragmented_or_answered() {
    const V4: &str = "nw_src=10.0.0.1,nw_dst=10.0.0.2";
    const V6: &str = "ipv6_src=fd00::1,ipv6_dst=fd00::2";
    let with_df = |mut frame: Vec<u8>| {
        frame[20] |= 0x40;
        frame
    };
    let remedy = |inner: &[u8], flags, limit| match fitted(inner, flags, limit) {
        [_, errors] if !errors.is_empty() => "error",
        [sent, _] if sent.len() == 1 => "whole",
        [sent, _] if sent[0][20] & 0x20 != 0 => "outer fragments",
        [sent, _] if sent[0][50 + 20] & 0x20 != 0 => "inner fragments",
        _ => "segments",
    };
    let (udp, udp6) = (frame(&format!("udp,{V4}"), 1472), frame(&format!("udp6,{V6}"), 1452));
    let (tcp, df) =
        (with_df(frame(&format!("tcp,{V4},tcp_flags=ack"), 1460)), flags::DONT_FRAGMENT);
    for (inner, flags, limit, expected) in [
        (with_df(frame(&format!("udp,{V4}"), 1422)), df, LIMIT, "whole"),
        (with_df(frame(&format!("udp,{V4}"), 1423)), df, LIMIT, "error"),
        (tcp.clone(), df, LIMIT, "segments"),
        (tcp, df, PathLimit { keeps_frames: true, ..LIMIT }, "outer fragments"),
        (udp.clone(), df, LIMIT, "inner fragments"),
        (with_df(udp), 0, LIMIT, "outer fragments"),
        (udp6.clone(), df, LIMIT, "error"),
        (udp6.clone(), df, PathLimit { errors: None, ..LIMIT }, "outer fragments"),
        (udp6, df, PathLimit { mtu: 1300, ..LIMIT }, "outer fragments"),
        (frame("udp6,ipv6_src=fd00::1,ipv6_dst=ff02::1", 1452), df, LIMIT, "outer fragments"),
        (with_df(frame(&format!("icmp,{V4},icmp_type=3"), 1472)), df, LIMIT, "outer fragments"),
        ([&[2; 12][..], &[0x88, 0xb5], &[0; 1500]].concat(), df, LIMIT, "outer fragments"),
    ] {
        assert_eq!(remedy(&inner, flags, limit), expected, "{:02x?}", &inner[12..60]);
    }
}

#[test]
fn whatever_a_long_frame_holds_it_leaves_within_the_mtu_or_is_answered() {
    let mut rng = fastrand::Rng::with_seed(6);
    let kinds =
        ["tcp,nw_src=1.1.1.1,nw_dst=1.1.1.2", "udp,dl_vlan=3", "icmp6,ipv6_src=::2,ipv6_dst=::3"];
    for kind in kinds.repeat(2000) {
        let mut inner = frame(kind, rng.usize(500..3000));
        (0..rng.u8(..4)).for_each(|_| inner[rng.usize(12..70)] = rng.u8(..) >> rng.u8(..8));
        let limit = PathLimit { mtu: rng.u16(576..2000), ..LIMIT };
        let [sent, errors] = fitted(&inner, flags::DONT_FRAGMENT * rng.u16(..2), limit);
        assert_ne!(sent.is_empty(), errors.is_empty());
    }
}

#[test]
fn the_icmp_error_keeps_the_tag_and_allows_for_it() {
    let inner = frame("udp6,dl_vlan=5,ipv6_src=fd00::1,ipv6_dst=fd00::2", 1452);
    let [_, errors] = fitted(&inner, flags::DONT_FRAGMENT, LIMIT);
    let error = &errors[0];
    assert_eq!(error[..18], [&inner[6..12], &inner[..6], &inner[12..18]].concat());
    assert_eq!(error[26..58], [&inner[42..58], &inner[26..42]].concat());
    assert_eq!((error.len(), &error[66..]), (18 + 1280, &inner[18..18 + 1232]));
    assert_eq!(reported_mtu(&error[58..], true), Some((IPV6[1].parse().unwrap(), 1446)));
}

#[test]
fn a_policy_concerns_the_flows_that_it_may_match() {
    let exactly = |value| Masked { value, mask: 0xffff };
    let [local, remote] = IPV4.map(|end| end.parse().unwrap());
    let vxlan = OuterFlow {
        local: Some(local),
        remote,
        protocol: 17,
        ports: [None, Some(4789)],
        mark: Some(0),
    };
    let any = Selector {
        local: "0.0.0.0/0".parse().unwrap(),
        remote: Prefix::host(remote),
        protocol: 0,
        ports: Default::default(),
        mark: Masked::default(),
    };
    let only = |selector| {
        let mut selectors = Selectors::default();
        selectors.insert(selector);
        selectors
    };
    for (selector, expected) in [
        (any, true),
        (Selector { remote: "192.0.2.0/24".parse().unwrap(), ..any }, true),
        (Selector { remote: "::/0".parse().unwrap(), ..any }, false),
        (Selector { local: "10.0.0.0/8".parse().unwrap(), ..any }, false),
        (Selector { protocol: 6, ..any }, false),
        (Selector { ports: [exactly(40_000), exactly(4789)], ..any }, true),
        (Selector { ports: [Masked::default(), exactly(6081)], ..any }, false),
        (Selector { mark: exactly(1), ..any }, false),
    ] {
        assert_eq!(only(selector).may_match(&vxlan), expected, "{selector:?}");
    }
    let gre = OuterFlow { protocol: GRE, ports: [Some(0), Some(5)], ..vxlan };
    assert!(only(Selector { ports: [exactly(0), exactly(5)], ..any }).match_only_by_gre_key(&gre));
    assert!(!only(any).match_only_by_gre_key(&gre));
}

#[test]
fn rules_choose_tables_by_source_in_order_and_are_limited() {
    let mut routes = Routes::default();
    let rule = |priority, from: &str, is_inverted, table| RouteRule {
        priority,
        from: from.parse().unwrap(),
        is_inverted,
        table,
    };
    for rule in [
        rule(40_000, "0.0.0.0/0", false, 4),
        rule(9, "10.0.0.0/8", true, 2),
        rule(9, "10.1.0.0/16", false, 3),
        rule(5, "::/0", false, 6),
    ] {
        routes.insert_rule(rule);
    }
    let tables = |to: &str, from: &str| {
        Vec::from_iter(routes.tables(to.parse().unwrap(), from.parse().ok()))
    };
    assert_eq!(tables("1.1.1.1", "10.1.0.1"), [255, 3, 254, 253, 4]);
    assert_eq!(tables("1.1.1.1", "unknown"), [255, 2, 254, 253, 4]);
    assert_eq!(tables("fd00::1", "unknown"), [255, 6, 254]);
    assert_eq!(routes.next_priority(), 4);
    assert_eq!((4..300).find(|_| !routes.insert_rule(rule(1, "::/0", false, 1))), Some(256));
}

#[test]
fn srv6_lists_its_segments_backwards_and_ends_only_at_the_last() {
    let open = |frame: &[u8]| {
        let mut packet = Packet::from_slice(frame).unwrap();
        decapsulate(&mut packet, Protocol::Srv6, |_| {}).map(|_| packet.data()[12..].to_vec())
    };
    let send = |text| {
        let config = config(text).unwrap();
        wrap(&config, metadata(&config, IPV6, 0), &bytes(INNER)).data().to_vec()
    };
    let (direct, routed) = (send("srv6"), send("srv6 srv6_segs=fd00::2,fd00::3"));
    let segments =
        "0404040101000000fd000000000000000000000000000003fd000000000000000000000000000002";
    assert_eq!((routed[20], &routed[54..94]), (43, &bytes(segments)[..]));
    assert_eq!(open(&routed), Err(DropReason::BadTunnel));
    assert_eq!(open(&direct), Ok(bytes(INNER)[12..].to_vec()));
    (0..direct.len()).for_each(|len| assert_eq!(open(&direct[..len]), Err(DropReason::BadTunnel)));
    let mut rng = fastrand::Rng::with_seed(6);
    for _ in 0..3000 {
        let mut frame = direct.clone();
        (0..3).for_each(|_| frame[rng.usize(12..80)] = rng.u8(..) >> rng.u8(..8));
        open(&frame).ok();
    }
    for bad in [
        "remote_ip=192.0.2.1",
        "remote_ip=fd00::1 srv6_segs=fd00::2",
        "srv6_segs=::1,::2,::3,::4,::5,::6,::7",
        "srv6_flowlabel=7",
        "packet_type=legacy_l2",
    ] {
        assert!(config(&format!("srv6 {bad}")).is_err(), "{bad}");
    }
}
