//! Compares the classifier with a plain list.

use std::sync::Arc;

use fastrand::Rng;
use flow::{Key, Match, PackedMatch, Slot, slot};

use crate::{Classifier, Rank, Rule};

type TestRule = Arc<(PackedMatch, Rank)>;

impl Rule for TestRule {
    fn matcher(&self) -> &PackedMatch {
        &self.0
    }

    fn rank(&self) -> Rank {
        self.1
    }
}

const SLOTS: [Slot; 7] = [
    slot::ETH_DST,
    slot::NW_PROTO,
    slot::NW_SRC,
    slot::NW_DST,
    slot::TP_DST,
    slot::IPV6_DST,
    slot::REG0,
];

/// Keys come from a few clusters, so that rules overlap and get hit.
fn random_key(rng: &mut Rng) -> Key {
    let mut key = Key::ZERO;
    for slot in SLOTS {
        let cluster = Rng::with_seed(rng.u64(..4)).u128(..);
        key.set(slot, cluster ^ u128::from(rng.u8(..4)) << rng.usize(..8 * slot.len));
    }
    key
}

fn random_rule(rng: &mut Rng, serial: u64) -> TestRule {
    let (key, mut matcher) = (random_key(rng), Match::default());
    for slot in SLOTS {
        let mask = match rng.u8(..8) {
            0 | 1 => slot.ones(),
            2 | 3 => slot.ones() << rng.usize(..8 * slot.len),
            4 => rng.u128(..),
            _ => 0,
        };
        matcher.require_masked(slot, key.get(slot), mask);
    }
    Arc::new((matcher.pack(), rng.u64(1..20) << 32 | serial))
}

fn linear<'a>(rules: &'a [TestRule], key: &Key) -> Option<&'a TestRule> {
    rules.iter().filter(|rule| rule.0.matches(key)).max_by_key(|rule| rule.1)
}

fn check(classifier: &Classifier<TestRule>, rules: &[TestRule], rng: &mut Rng) {
    assert_eq!(classifier.len(), rules.len());
    for _ in 0..20 {
        let (key, mut mask) = (random_key(rng), Key::ZERO);
        let found = classifier.lookup_masking(&key, &mut mask);
        assert_eq!(found, linear(rules, &key));
        let megaflow = Match::new(&key, &mask).pack();
        assert!(found.is_none_or(|rule| rule.0.covers(&megaflow)));
        let floor = found.map_or(0, |rule| rule.1);
        assert!(!rules.iter().any(|rule| rule.1 > floor && rule.0.overlaps(&megaflow)));

        let (mut free, mut wide) = (Key::ZERO, Key::ZERO);
        SLOTS.into_iter().filter(|_| rng.u8(..3) == 0).for_each(|slot| free.fill(slot));
        classifier.rivals(&key, floor, &free, &wide).rule_out(&key, &free, &mut wide);
        let megaflow = Match::new(&key, &wide).pack();
        assert!(!rules.iter().any(|rule| rule.1 > floor && rule.0.overlaps(&megaflow)));
    }
    let area = random_rule(rng, 0);
    let mut overlapping = 0;
    classifier.for_each_overlapping(&area.0, |_| overlapping += 1);
    assert_eq!(overlapping, rules.iter().filter(|rule| rule.0.overlaps(&area.0)).count());
}

#[test]
fn agrees_with_a_list_through_changes_and_snapshots_stay_put() {
    for seed in 0..12 {
        let rng = &mut Rng::with_seed(seed);
        let (mut classifier, mut rules) = (Classifier::default(), Vec::new());
        let mut serials = 1..;
        for _ in 0..25 {
            let (snapshot, old_rules) = (classifier.clone(), rules.clone());
            for serial in serials.by_ref().take([1, 5, 30, 200][rng.usize(..4)]) {
                rules.push(random_rule(rng, serial));
                classifier.insert(rules[rules.len() - 1].clone());
            }
            for _ in 0..rng.usize(..=rules.len() / 3) {
                let rule = rules.swap_remove(rng.usize(..rules.len()));
                assert!(classifier.remove(&rule));
                assert!(!classifier.remove(&rule));
            }
            classifier.compile();
            check(&classifier, &rules, rng);
            check(&snapshot, &old_rules, rng);
        }
    }
}

fn routes(prefixes: impl Iterator<Item = (u32, u32)>) -> Classifier<TestRule> {
    let mut classifier = Classifier::default();
    for (serial, (address, len)) in prefixes.enumerate() {
        let mut matcher = Match::default();
        matcher.require(slot::ETH_TYPE, 0x0800u16);
        matcher.require_masked(slot::NW_DST, address.into(), (u32::MAX << (32 - len)).into());
        classifier.insert(Arc::new((matcher.pack(), u64::from(len) << 32 | serial as u64)));
    }
    classifier.compile();
    classifier
}

fn destination_mask(classifier: &Classifier<TestRule>, eth_type: u16, address: u32) -> u128 {
    let (mut key, mut mask) = (Key::ZERO, Key::ZERO);
    key.set(slot::ETH_TYPE, eth_type);
    key.set(slot::NW_DST, address);
    classifier.lookup_masking(&key, &mut mask);
    mask.get(slot::NW_DST)
}

#[test]
fn a_host_route_narrows_only_its_neighbourhood() {
    let classifier = routes([(0x0a00_0000, 8), (0x0a01_0203, 32)].into_iter());
    assert_eq!(destination_mask(&classifier, 0x0800, 0x0a80_0000), 0xff80_0000);
    assert_eq!(destination_mask(&classifier, 0x0800, 0x0a01_0202), 0xffff_ffff);
    assert_eq!(destination_mask(&classifier, 0x0800, 0xc000_0001), 0x8000_0000);
}

#[test]
fn rules_for_another_protocol_leave_addresses_wild() {
    let classifier = routes((0..1000).map(|n| (0x0a00_0000 + (n << 8), 24)));
    assert_eq!(destination_mask(&classifier, 0x0806, 0x0a00_0101), 0);
}

/// The mask that rules out rules with these terms, if the fields in `free` cost nothing.
fn wide_mask(rules: &[&[(Slot, u32)]], packet: &[(Slot, u32)], free: &[Slot]) -> Key {
    let mut classifier = Classifier::<TestRule>::default();
    for (terms, rank) in rules.iter().zip(1..) {
        let mut matcher = Match::default();
        terms.iter().for_each(|&(slot, value)| matcher.require(slot, value));
        classifier.insert(Arc::new((matcher.pack(), rank)));
    }
    classifier.compile();
    let (mut key, mut known, mut mask) = (Key::ZERO, Key::ZERO, Key::ZERO);
    packet.iter().for_each(|&(slot, value)| key.set(slot, value));
    free.iter().for_each(|&slot| known.fill(slot));
    classifier.rivals(&key, 0, &known, &mask).rule_out(&key, &known, &mut mask);
    mask & !known
}

#[test]
fn a_clients_port_is_the_last_resort_and_then_gives_one_bit() {
    use slot::{NW_PROTO, TP_DST, TP_SRC};
    let ports = |mask: Key| [TP_SRC, TP_DST].map(|slot| mask.get(slot));
    let dhcp: &[_] = &[(NW_PROTO, 17), (TP_SRC, 546), (TP_DST, 547)];
    let packet = |proto, from, to| [(NW_PROTO, proto), (TP_SRC, from), (TP_DST, to)];
    assert_eq!(ports(wide_mask(&[dhcp], &packet(6, 2000, 53), &[])), [0, 0]);
    assert_eq!(ports(wide_mask(&[dhcp], &packet(17, 2000, 53), &[])), [0, 0xfe00]);
    assert_eq!(ports(wide_mask(&[dhcp], &packet(17, 53, 2000), &[])), [0xfe00, 0]);
    assert_eq!(ports(wide_mask(&[&[(TP_SRC, 68)]], &packet(17, 2000, 53), &[])), [0x400, 0]);
}

#[test]
fn bits_that_are_free_or_needed_anyway_serve_for_other_rivals() {
    use slot::{NW_DST, NW_SRC, REG0};
    let both: &[_] = &[(NW_SRC, 1 << 31), (NW_DST, 1)];
    let mask = wide_mask(&[both, &[(NW_DST, 1)]], &[], &[]);
    assert_eq!([mask.get(NW_SRC), mask.get(NW_DST)], [0, 0xffff_ffff]);
    let others = Vec::from_iter((1..500).map(|n| [(REG0, 1 + n % 3), (NW_SRC, n)]));
    assert!(wide_mask(&Vec::from_iter(others.iter().map(|it| &it[..])), &[], &[REG0]).is_zero());
}

#[test]
fn rules_that_no_cut_separates_are_found_while_rebuilds_wait() {
    let rng = &mut Rng::with_seed(1);
    let (mut classifier, mut rules) = (Classifier::default(), Vec::new());
    let mut was_overdue = false;
    for serial in 1..6000 {
        // Each asks only for bits to be set, so all of them overlap.
        let (mut matcher, bits) = (Match::default(), rng.u128(..) & rng.u128(..) & rng.u128(..));
        matcher.require_masked(slot::REG0, bits, bits);
        rules.push(Arc::new((matcher.pack(), rng.u64(1..3) << 32 | serial)));
        classifier.insert(rules[rules.len() - 1].clone());
        classifier.graft();
        if serial % 3 == 0 {
            assert!(classifier.remove(&rules.swap_remove(rng.usize(..rules.len()))));
        }
        if serial % 1500 == 0 {
            was_overdue |= !classifier.is_compiled();
            check(&classifier, &rules, rng);
            classifier.compile();
            assert!(classifier.is_compiled());
            check(&classifier, &rules, rng);
            assert!(classifier.find(&rules[0].0, |it| *it == rules[0]).is_some());
        }
    }
    assert!(was_overdue);
}
