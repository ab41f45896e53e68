use flow::text::{Names, parse_flow};

use super::*;

const UDP: &str = "udp,nw_src=10.0.0.1,nw_dst=10.0.0.2,udp_dst=9";

fn key(text: &str) -> flow::Key {
    parse_flow(text, Names::NONE).unwrap().0
}

fn at(now: Millis) -> Time {
    Time { now, unix: 1_700_000_000_000 + now }
}

fn usage(packets: u64, bytes: u64, now: Millis) -> Usage {
    Usage { packets, bytes, first: now, last: now, tcp_flags: 0 }
}

fn collect(work: impl FnOnce(DatagramSink)) -> Vec<Vec<u8>> {
    let mut datagrams = Vec::new();
    work(&mut |datagram| datagrams.push(datagram.to_vec()));
    assert!(datagrams.iter().all(|datagram| datagram.len() <= MAX_DATAGRAM));
    datagrams
}

fn collect_ipfix(work: impl FnOnce(ipfix::MessageSink)) -> Vec<Vec<u8>> {
    collect(|out| {
        work(&mut |message| {
            out(message);
            true
        })
    })
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

fn netflow(active_timeout: Option<Millis>) -> netflow::Exporter {
    let (engine_type, engine_id, marks_interfaces) = (1, 3, true);
    netflow::Exporter::new(netflow::Settings {
        engine_type,
        engine_id,
        active_timeout,
        marks_interfaces,
    })
}

/// The packets and bytes of each record.
fn netflow_counts(datagrams: &[Vec<u8>]) -> Vec<(u64, u64)> {
    let records = datagrams.iter().flat_map(|datagram| datagram[24..].chunks(48));
    records.map(|record| (number(&record[16..20]), number(&record[20..24]))).collect()
}

#[test]
fn netflow_reports_a_flow_when_it_is_idle_or_old() {
    let flow = netflow::Flow::of(&key(UDP), [1, 2]).unwrap();
    for (active_timeout, expected) in
        [(None, vec![(30, 40)]), (Some(20_000), vec![(21, 20), (9, 40)])]
    {
        let (mut exporter, mut reported) = (netflow(active_timeout), Vec::new());
        for second in 0..60 {
            let datagrams = collect(|out| {
                if second < 30 {
                    exporter.add(flow, usage(1, 100, 1000 * second), at(1000 * second), out);
                }
                // A flow's last packet is at second 29, and the sweep of second 39 is left out.
                if second != 39 {
                    exporter.run(at(1000 * second), false, out);
                }
            });
            reported.extend(netflow_counts(&datagrams).iter().map(|counts| (counts.0, second)));
        }
        assert_eq!(reported, expected);
    }
}

#[test]
fn netflow_loses_no_count_to_its_narrow_fields() {
    let mut exporter = netflow(None);
    let datagrams = collect(|out| {
        let flow = netflow::Flow::of(&key("icmp,icmp_type=8,icmp_code=1"), [5, 6]).unwrap();
        exporter.add(flow, usage(1_000_000_007, 200 << 30, 1), at(1), out);
        exporter.run(at(2), true, out);
    });
    let counts = netflow_counts(&datagrams);
    let total = counts.iter().fold((0, 0), |sum, part| (sum.0 + part.0, sum.1 + part.1));
    assert_eq!((counts.len(), total), (51, (1_000_000_007, 200 << 30)));
    // The second datagram counts the records of the first.
    assert_eq!(number(&datagrams[1][16..20]), number(&datagrams[0][2..4]));
    let record = &datagrams[0][24..];
    assert_eq!([number(&record[12..14]), number(&record[34..36])], [3 << 9 | 5, 0x0801]);
    assert_eq!(netflow::Flow::of(&key("ipv6"), [1, 2]), None);
}

fn ipfix_flow(text: &str, domain: u32) -> ipfix::Flow {
    ipfix::Flow {
        domain,
        point: 0,
        is_egress: false,
        interfaces: [1, 2],
        interface_name: "p1".into(),
        headers: ipfix::Headers::of(&key(text)),
        tunnel: None,
    }
}

/// Each message's domain, sequence number and set IDs.
fn ipfix_outline(messages: &[Vec<u8>]) -> Vec<(u64, u64, Vec<u64>)> {
    let outline = |message: &Vec<u8>| {
        assert_eq!(number(&message[2..4]), message.len() as u64);
        let (mut rest, mut sets) = (&message[16..], Vec::new());
        while !rest.is_empty() {
            sets.push(number(&rest[..2]));
            rest = &rest[number(&rest[2..4]) as usize..];
        }
        (number(&message[12..16]), number(&message[8..12]), sets)
    };
    messages.iter().map(outline).collect()
}

#[test]
fn ipfix_sends_each_domain_a_template_before_its_records_and_now_and_then() {
    let mut exporter = ipfix::Exporter::new(ipfix::Settings::default());
    let later = ipfix::TEMPLATE_INTERVAL + 1;
    let messages = collect_ipfix(|out| {
        for (text, domain, now) in [(UDP, 1, 1), (UDP, 1, 1), ("arp", 2, 1), (UDP, 1, 2)] {
            exporter.add(ipfix_flow(text, domain), usage(1, 50, now), at(now), out);
        }
        exporter.run(at(2), false, out);
        exporter.add(ipfix_flow(UDP, 1), usage(1, 50, later), at(later), out);
        exporter.run(at(later), false, out);
    });
    let outline = ipfix_outline(&messages);
    let (udp, arp) = (outline[0].2[1], outline[1].2[1]);
    assert_ne!(udp, arp);
    assert_eq!(
        outline,
        [(1, 0, vec![2, udp]), (2, 0, vec![2, arp]), (1, 2, vec![udp]), (1, 3, vec![2, udp])]
    );
}

#[test]
fn the_ipfix_cache_keeps_to_its_size_and_its_timeout() {
    let label = Some("x".repeat(1000));
    let mut exporter = ipfix::Exporter::new(ipfix::Settings {
        active_timeout: 5000,
        max_flows: 10,
        label,
        ..Default::default()
    });
    collect_ipfix(|out| {
        for port in (0..100).flat_map(|port| [port; 2]) {
            let flow = ipfix_flow(&format!("tcp6,tcp_src={port}"), 0);
            exporter.add(flow, usage(1, 50, 1), at(1), out);
        }
        exporter.run(at(5000), false, out);
    });
    let statistics = exporter.statistics();
    assert_eq!((statistics.flows, statistics.cached, statistics.described), (100, 10, [0, 200]));
    assert!(!collect_ipfix(|out| exporter.run(at(5001), false, out)).is_empty());
    assert_eq!(exporter.statistics().cached, 0);
}

#[test]
fn sflow_fills_datagrams_and_counts_their_samples() {
    let mut agent = sflow::Agent::new("2001:db8::1".parse().unwrap(), 1);
    let (source, destination) = ([192, 0, 2, 1].into(), [192, 0, 2, 2].into());
    let tunnel = Tunnel { kind: TunnelKind::Gre, key: 1, source, destination, destination_port: 0 };
    let datagrams = collect(|out| {
        for len in (0..2000).step_by(20) {
            let sample = sflow::PacketSample {
                rate: 10,
                lost: 0,
                input: 1,
                output: sflow::Output::Dropped,
                len: 2000,
                header: &[7; 2000][..len],
                output_tci: 0,
                tunnels: [Some(tunnel); 2],
            };
            agent.add_packet(&sample, at(1), out);
        }
        agent.flush(at(1), out);
    });
    let mut seen = 0;
    for (sequence, datagram) in (1..).zip(&datagrams) {
        assert_eq!(number(&datagram[28..32]), sequence);
        let mut rest = &datagram[40..];
        for _ in 0..number(&datagram[36..40]) {
            seen += 1;
            assert_eq!([number(&rest[8..12]), number(&rest[20..24])], [seen, 10 * seen]);
            rest = &rest[8 + number(&rest[4..8]) as usize..];
        }
        assert!(rest.is_empty());
    }
    assert_eq!(seen, 100);
}

#[test]
fn so_many_netflow_flows_wait_to_end() {
    let (mut exporter, key) = (netflow(None), key(UDP));
    let mut reported_of = |flows: std::ops::Range<u32>| {
        netflow_counts(&collect(|out| {
            for number in flows {
                let flow = netflow::Flow::of(&key, [(number >> 16) as u16, number as u16]).unwrap();
                exporter.add(flow, usage(1, number.into(), 1), at(1), out);
            }
            exporter.run(at(1), false, out);
        }))
    };
    assert_eq!(reported_of(0..524_288), []);
    assert_eq!(reported_of(524_287..524_289), [(1, 524_288)]);
}

#[test]
fn the_ipfix_cache_holds_so_many_flows_whatever_its_settings_say() {
    let settings =
        ipfix::Settings { active_timeout: 5000, max_flows: usize::MAX, ..Default::default() };
    let (mut exporter, flow) = (ipfix::Exporter::new(settings), ipfix_flow(UDP, 0));
    let mut add = |points: std::ops::Range<u32>| {
        let datagrams = collect_ipfix(|out| {
            for point in points {
                exporter.add(ipfix::Flow { point, ..flow.clone() }, usage(1, 50, 1), at(1), out);
            }
            exporter.run(at(1), false, out);
        });
        (exporter.statistics().cached, !datagrams.is_empty())
    };
    assert_eq!([0..262_144, 262_144..262_145].map(&mut add), [(262_144, false), (262_144, true)]);
}

#[test]
fn ipfix_reports_what_it_could_not_send() {
    let settings = ipfix::Settings { statistics_interval: 1000, ..Default::default() };
    let mut exporter = ipfix::Exporter::new(settings);
    for is_sent in [false, true, false] {
        exporter.add(ipfix_flow(UDP, 1), usage(3, 50, 1), at(1), &mut |_| is_sent);
        exporter.run(at(1), false, &mut |_| is_sent);
    }
    assert!(collect_ipfix(|out| exporter.run(at(1000), false, out)).is_empty());
    let messages = collect_ipfix(|out| exporter.run(at(1001), false, out));
    assert_eq!(ipfix_outline(&messages), [(0, 0, vec![3, 0x8000])]);
    assert_eq!(Vec::from_iter(messages[0].rchunks(8).take(3).map(number)), [100, 6, 2]);
}
