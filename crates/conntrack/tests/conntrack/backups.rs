use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use conntrack::{BLOCK_SLOTS, BLOCK_WORDS, Backup, Dialect, Helper, Masked, Request, Restored};
use conntrack::{Scope, Seed};
use flow::action::NatSide::{Destination, Source};
use flow::field::ct_state::*;

use crate::lab::*;

const BLOCKS: u32 = 64;
const BOOT: u128 = 7;
const PUBLIC: &str = "192.0.2.1:40000";

/// A tracker with a backup.
struct Kept {
    lab: Lab,
    memory: Arc<Vec<AtomicU64>>,
    backup: Arc<Backup>,
}

impl Kept {
    fn with_blocks(blocks: u32) -> Self {
        let words = (0..BLOCKS as usize * BLOCK_WORDS).map(|_| AtomicU64::new(0));
        let (lab, memory) = (Lab::default(), Arc::new(Vec::from_iter(words)));
        let backup = Arc::new(Backup::new(memory.clone(), Seed::new(BOOT)));
        backup.extend(blocks);
        lab.conntrack.set_backup(Some(backup.clone()));
        Self { lab, memory, backup }
    }

    fn new() -> Self {
        Self::with_blocks(BLOCKS)
    }

    fn words(&self) -> Vec<u64> {
        self.memory.iter().map(|word| word.load(Relaxed)).collect()
    }

    fn restart_after(&self, downtime: u32) -> Lab {
        let (lab, count) = restore(&self.words(), BOOT, downtime);
        assert_eq!(count, Restored { connections: lab.conntrack.limits.count(), damaged: 0 });
        lab
    }

    fn restart(&self) -> Lab {
        self.restart_after(0)
    }
}

fn restore(words: &[u64], boot: u128, downtime: u32) -> (Lab, Restored) {
    let (lab, mut count) = (Lab { now: 1000, ..Lab::default() }, Restored::default());
    for block in words.as_chunks().0 {
        lab.conntrack.restore(block, Seed::new(boot), (lab.now, downtime), &mut count);
    }
    (lab, count)
}

/// All that a restart must keep.
fn contents(lab: &Lab) -> Vec<String> {
    let describe = |it: &conntrack::Connection| {
        let marks = (it.mark, it.label(), it.helper, it.parent());
        format!("{:?}", (it.original, it.reply(), it.nat, marks, it.tcp_states()))
    };
    let mut all = Vec::from_iter(lab.connections().iter().filter(|it| !it.is_over()).map(describe));
    all.sort();
    all
}

fn hide(dialect: Dialect) -> Request {
    Request { dialect, ..translate(Source, PUBLIC, None) }
}

fn shake_hands(lab: &Lab, request: &Request, server: &str) {
    lab.state(&tcp(CLIENT, server, "SW", [99, 0], b""), request);
    lab.state(&tcp(server, PUBLIC, "SAW", [499, 100], b""), request);
    lab.state(&tcp(CLIENT, server, "A", [100, 500], b""), request);
}

fn open_udp(lab: &Lab, numbers: std::ops::Range<u32>) {
    for number in numbers {
        let client = format!("10.1.{}.1:{}", number >> 12, 1 + number % 4096);
        lab.state(&udp(&client, SERVER, b""), &commit());
    }
}

#[test]
fn random_traffic_is_restored_as_it_was() {
    for seed in 0..10 {
        let (kept, mut entropy) = (Kept::new(), fastrand::Rng::with_seed(seed));
        for _ in 0..2000 {
            let (host, port, is_ipv6) = (entropy.u8(1..4), entropy.u16(1..6), entropy.bool());
            let (client, server, public) = match is_ipv6 {
                true => (format!("[fd00::1:{host}]:{port}"), SERVER6, "[2001:db8::1]:0"),
                false => (format!("10.0.0.{host}:{port}"), SERVER, PUBLIC),
            };
            let request = Request {
                zone: entropy.u16(..2) * 0x1234,
                dialect: if seed % 2 == 0 { Dialect::Kernel } else { Dialect::Userspace },
                force: entropy.u8(..20) == 0,
                mark: Masked { value: entropy.u32(..), mask: u32::MAX * entropy.u32(..2) },
                label: Masked { value: entropy.u128(..), mask: u128::MAX * entropy.u128(..2) },
                ..match entropy.u8(..6) {
                    0 => translate(Source, public, Some((1000, 1030))),
                    1 => translate(Destination, public, Some((80, 80))),
                    2 | 3 => commit(),
                    _ => look(),
                }
            };
            let (from, to) = if entropy.bool() { (&*client, server) } else { (server, &*client) };
            let flags = entropy.choice(["S", "SA", "A", "A", "FA", "R"]).unwrap();
            let frame = match entropy.u8(..6) {
                0 => udp(from, to, b""),
                1 => echo(from, to, entropy.bool(), port),
                2 => sctp(from, to, 5, entropy.choice([0, 1, 2, 6, 7, 10]).unwrap(), 5),
                _ => tcp(from, to, flags, [100, 101], b""),
            };
            kept.lab.verdict(&frame, &request);
            if entropy.u8(..200) == 0 {
                kept.lab.sweep(Scope::All, |_| entropy.bool());
            }
        }
        assert!(contents(&kept.lab).len() > 10);
        assert_eq!(contents(&kept.restart()), contents(&kept.lab), "seed {seed}");
    }
}

#[test]
fn ordinary_packets_write_nothing() {
    for dialect in [Dialect::Kernel, Dialect::Userspace] {
        let kept = Kept::new();
        let request = Request { mark: Masked { value: 5, mask: !0 }, ..hide(dialect) };
        shake_hands(&kept.lab, &request, SERVER);
        kept.lab.state(&udp(CLIENT, SERVER, b""), &request);
        kept.lab.state(&udp(SERVER, PUBLIC, b""), &request);
        kept.memory.iter().for_each(|word| word.store(0, Relaxed));
        kept.lab.state(&tcp(CLIENT, SERVER, "A", [100, 500], b"x"), &request);
        kept.lab.state(&tcp(SERVER, PUBLIC, "A", [500, 101], b"y"), &request);
        kept.lab.state(&udp(CLIENT, SERVER, b""), &request);
        assert!(kept.words().iter().all(|word| *word == 0));
    }
}

#[test]
fn tcp_goes_on_from_any_numbers_and_learns_them() {
    for dialect in [Dialect::Kernel, Dialect::Userspace] {
        for (ours, theirs) in [(100, 500), (3 << 30, 1 << 31), (u32::MAX, 1 << 30)] {
            let (kept, look) = (Kept::new(), Request { dialect, ..look() });
            shake_hands(&kept.lab, &hide(dialect), SERVER);
            let (lab, whole) = (kept.restart_after(1_000_000), kept.lab.seconds_left());
            assert_eq!(lab.seconds_left(), whole);

            let ours = |offset: u32| offset.wrapping_add(ours);
            let back = |to, ack| tcp(SERVER, to, "A", [theirs, ours(ack)], b"");
            let there = |from, at| tcp(from, SERVER, "A", [ours(at), theirs], b"x");
            let answers = |ack| {
                let state = ESTABLISHED | REPLY | DESTINATION_NAT;
                lab.expect(&back(PUBLIC, ack), &look, state, &back(CLIENT, ack));
            };
            let sends = |at| {
                lab.expect(&there(CLIENT, at), &look, ESTABLISHED | SOURCE_NAT, &there(PUBLIC, at));
            };
            // A retransmission fills a hole, behind which the server has much that went by unseen.
            answers(0);
            sends(0);
            answers(100_000);
            sends(100_000);
            answers(100_001);
            assert_eq!(lab.seconds_left(), whole);

            let reset = |at: u32| tcp(CLIENT, SERVER, "R", [ours(at), 0], b"");
            assert_ne!(lab.state(&reset(50_000), &look) & INVALID, 0);
            if dialect == Dialect::Userspace {
                assert_ne!(lab.state(&there(CLIENT, 1 << 26), &look) & INVALID, 0);
            }
            assert_eq!(lab.state(&reset(100_001), &look), ESTABLISHED | SOURCE_NAT);
            assert!(lab.seconds_left() <= 30);
        }
    }
}

#[test]
fn a_reset_that_cannot_be_checked_passes_but_closes_nothing() {
    let kept = Kept::new();
    shake_hands(&kept.lab, &hide(Dialect::Kernel), SERVER);
    let lab = kept.restart();
    let reset = tcp(CLIENT, SERVER, "R", [12345, 0], b"");
    assert_eq!(lab.state(&reset, &look()), ESTABLISHED | SOURCE_NAT);
    assert_eq!(lab.connections()[0].tcp_states().unwrap()[2], "ESTABLISHED");
}

#[test]
fn a_handshake_goes_on_across_restarts() {
    for dialect in [Dialect::Kernel, Dialect::Userspace] {
        let (kept, look) = (Kept::new(), Request { dialect, ..look() });
        kept.lab.state(&tcp(CLIENT, SERVER, "SW", [3 << 30, 0], b""), &hide(dialect));
        let (lab, next) = (kept.restart(), (3 << 30) + 1);
        let answer = tcp(SERVER, PUBLIC, "SAW", [499, next], b"");
        assert_eq!(lab.state(&answer, &look), ESTABLISHED | REPLY | DESTINATION_NAT);
        kept.lab.state(&answer, &look);
        for lab in [lab, kept.restart()] {
            let last = tcp(CLIENT, SERVER, "A", [next, 500], b"");
            assert_eq!(lab.state(&last, &look), ESTABLISHED | SOURCE_NAT);
            lab.state(&tcp(SERVER, PUBLIC, "A", [500, next], b""), &look);
            assert!(lab.seconds_left() >= 86_400);
        }
    }
}

#[test]
fn downtime_counts_only_for_connections_that_are_not_open() {
    let kept = Kept::new();
    kept.lab.state(&udp(CLIENT, SERVER, b""), &commit());
    assert_eq!(kept.restart_after(20).seconds_left(), 40);
    assert!(kept.restart_after(60).connections().is_empty());
    kept.lab.state(&udp(SERVER, CLIENT, b""), &look());
    let lab = kept.restart_after(1000);
    assert_eq!(lab.seconds_left(), 120);
    assert_eq!(
        (lab.state(&udp(CLIENT, SERVER, b""), &look()), lab.seconds_left()),
        (ESTABLISHED, 120)
    );
}

#[test]
fn an_expired_connection_does_not_displace_the_one_that_has_its_tuple_now() {
    let mut kept = Kept::new();
    kept.lab.state(&udp(CLIENT, SERVER, b""), &commit());
    kept.lab.now += 100_000;
    kept.lab.state(&udp(CLIENT, SERVER, b""), &hide(Dialect::Kernel));
    assert_eq!(kept.restart().connections()[0].nat, Some(Source));
}

#[test]
fn ftp_keeps_its_moved_sequence_numbers_and_its_data_connection() {
    const FTP: &str = "10.0.1.1:21";
    let (kept, request) =
        (Kept::new(), Request { helper: Some(Helper::Ftp), ..hide(Dialect::Kernel) });
    shake_hands(&kept.lab, &request, FTP);
    kept.lab.state(&tcp(CLIENT, FTP, "A", [100, 500], b"PORT 10,0,0,1,4,1\r\n"), &look());
    let data = tcp("10.0.1.1:20", "192.0.2.1:1025", "S", [1, 0], b"");
    assert_eq!(kept.lab.state(&data, &commit()), NEW | RELATED | DESTINATION_NAT);
    let lab = kept.restart();
    assert_eq!(contents(&lab), contents(&kept.lab));
    let next = |from, at| tcp(from, FTP, "A", [at, 500], b"LIST\r\n");
    lab.expect(&next(CLIENT, 119), &look(), ESTABLISHED | SOURCE_NAT, &next(PUBLIC, 120));
}

#[test]
fn any_changed_bit_costs_one_record_and_another_boot_all() {
    let kept = Kept::new();
    open_udp(&kept.lab, 0..2);
    kept.lab.state(&udp(CLIENT6, SERVER6, b""), &commit());
    let mut words = kept.words()[..BLOCK_WORDS].to_vec();
    for index in Vec::from_iter((0..BLOCK_WORDS).filter(|index| words[*index] != 0)) {
        for bit in 0..64 {
            words[index] ^= 1 << bit;
            assert_eq!(restore(&words, BOOT, 0).1, Restored { connections: 2, damaged: 1 });
            words[index] ^= 1 << bit;
        }
    }
    assert_eq!(restore(&words, BOOT + 1, 0).1, Restored { connections: 0, damaged: 3 });
}

#[test]
fn records_follow_a_table_that_grows_and_shrinks() {
    let kept = Kept::with_blocks(1);
    let conntrack = &kept.lab.conntrack;
    open_udp(&kept.lab, 0..40_000);
    assert_eq!(kept.restart().conntrack.limits.count(), BLOCK_SLOTS);
    kept.backup.extend(BLOCKS);
    conntrack.back_up(BLOCK_SLOTS..BLOCKS * BLOCK_SLOTS);
    assert_eq!(kept.restart().conntrack.limits.count(), 40_000);

    kept.lab.sweep(Scope::All, |connection| connection.original.source_port % 100 == 0);
    assert!(!conntrack.confine_backup(&kept.backup, 24));
    while conntrack.shrink() {}
    assert!(conntrack.confine_backup(&kept.backup, 24));
    assert_eq!(
        contents(&restore(&kept.words()[..24 * BLOCK_WORDS], BOOT, 0).0),
        contents(&kept.lab)
    );
    kept.lab.sweep(Scope::All, |_| false);
    assert!(kept.restart().connections().is_empty());
}
