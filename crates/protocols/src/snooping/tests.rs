use etherparse::{IpNumber, PacketBuilder};

use super::*;

fn group(number: u16) -> IpAddr {
    let [high, low] = number.to_be_bytes();
    [239, 0, high, low].into()
}

fn listeners(table: &Table, number: u16) -> Vec<Port> {
    table.ports(GroupKey { vlan: 0, group: Some(group(number)) }).collect()
}

fn igmp(source: [u8; 4], mut message: Vec<u8>) -> Vec<u8> {
    let sum = packet::checksum::of(&message);
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    let mut frame = Vec::new();
    let builder = PacketBuilder::ethernet2([2; 6], [1; 6]).ipv4(source, [224, 0, 0, 22], 1);
    builder.write(&mut frame, IpNumber::IGMP, &message).unwrap();
    frame
}

#[test]
fn each_kind_of_record_has_its_meaning() {
    let mut report = vec![0x22, 0, 0, 0, 0, 0, 0, 6];
    for (number, (kind, sources)) in (0..).zip([(4, 0), (3, 0), (1, 2), (6, 1), (5, 1), (9, 0)]) {
        report.extend([kind, 1, 0, sources, 239, 0, 0, number]);
        report.extend(vec![10; 4 * usize::from(sources) + 4]);
    }
    let update = [
        Update::Join(group(0)),
        Update::Leave(group(1)),
        Update::Join(group(2)),
        Update::Join(group(4)),
    ];
    assert_eq!(parse(&igmp([10; 4], report.clone())).unwrap(), update);
    for len in 4..report.len() {
        assert_eq!(parse(&igmp([10; 4], report[..len].to_vec())), None, "{len} bytes");
    }
}

#[test]
fn only_a_sound_query_with_a_source_shows_a_router() {
    let query = |source| igmp(source, vec![0x11, 100, 0, 0, 0, 0, 0, 0]);
    assert_eq!(parse(&query([10; 4])), Some(vec![Update::Router]));
    assert_eq!(parse(&query([0; 4])), Some(vec![]));
    let mut damaged = query([10; 4]);
    damaged[35] ^= 1;
    assert_eq!(parse(&damaged), None);
}

#[test]
fn a_flood_of_joins_evicts_only_what_no_one_else_wants() {
    let mut table = Table::default();
    table.configure(Settings { limit: 10, ..Settings::default() });
    for (port, number) in [(1, 0), (2, 1), (2, 2), (2, 3), (2, 4), (1, 1)] {
        table.learn(port, 0, Update::Join(group(number)), 0);
    }
    (100..1000).for_each(|number| table.learn(2, 0, Update::Join(group(number)), number.into()));
    let found = [0, 1, 2, 999].map(|number| listeners(&table, number));
    assert_eq!((table.groups, found), (10, [vec![1], vec![1, 2], vec![], vec![2]]));
}

/// Within its limit the table is a plain map, and beyond it each group still counts against one port.
#[test]
fn the_table_agrees_with_a_plain_map() {
    for (seed, limit) in (0..12).zip([100, 10].into_iter().cycle()) {
        let (mut rng, mut table) = (fastrand::Rng::with_seed(seed), Table::default());
        table.configure(Settings { limit, aging: 100, ..Settings::default() });
        let (mut plain, mut published) = (BTreeMap::new(), BTreeMap::new());
        for now in 0..500 {
            let (port, number) = (rng.u16(1..5), rng.u16(..20));
            match rng.u8(..20) {
                0 => {
                    table.remove_port(port, None);
                    plain.retain(|(_, known), _| *known != port);
                }
                1..6 => {
                    table.learn(port, 0, Update::Leave(group(number)), now);
                    plain.remove(&(number, port));
                }
                _ => {
                    table.learn(port, 0, Update::Join(group(number)), now);
                    plain.insert((number, port), now);
                }
            }
            table.expire(now);
            plain.retain(|_, heard| *heard + 100 > now);
            for key in table.take_changes() {
                published.insert(key.group, Vec::from_iter(table.ports(key)));
            }
            assert!(table.groups == table.entries.len() && table.groups <= limit);
            for number in 0..20 {
                let ports = published.get(&Some(group(number))).cloned().unwrap_or_default();
                assert_eq!(ports, listeners(&table, number));
                let wanted = plain.keys().filter(|key| key.0 == number).map(|key| key.1);
                assert!(limit < 20 || wanted.eq(ports), "seed {seed} at {now}");
            }
        }
    }
}
