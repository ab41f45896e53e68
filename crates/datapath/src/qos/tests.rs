use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;

use packet::{Batch, DropReason, Drops, Packet};

use super::scheduler::Scheduler;
use super::*;

const MILLISECOND: u64 = 1_000_000;
const MEGABIT: u64 = 1_000_000;

/// Frames of 10,000 bits.
fn frames(count: usize) -> Batch {
    (0..count).map(|_| Packet::from_slice(&[0; 1250]).unwrap()).collect()
}

fn egress(port: Discipline, queues: &[Discipline]) -> Egress {
    Egress::new(None, &qos(port, queues), 1000 * MEGABIT, 0).0
}

fn qos(port: Discipline, queues: &[Discipline]) -> Qos {
    let queues =
        (0..).zip(queues).map(|(id, &discipline)| (id, QueueSettings { discipline, dscp: None }));
    Qos { kind: "test", port, queues: queues.collect() }
}

fn shape(min: u64, max: Option<u64>, priority: u32) -> Discipline {
    let (min_rate, max_rate) = (min * MEGABIT, max.map(|max| max * MEGABIT));
    Discipline::Shape(Shape { min_rate, max_rate, burst: None, priority })
}

/// Offers each of the `busy` queues 200 Mbit/s for four seconds, and returns every queue's Mbit/s.
fn rates(egress: &mut Egress, busy: &[u32], start: u64) -> Vec<u64> {
    let sent = |egress: &Egress| {
        Vec::from_iter(egress.report(0).queues.iter().map(|queue| queue.tx.packets))
    };
    let mut before = Vec::new();
    for step in 0..4000 {
        let (now, drops) = ((start + step) * MILLISECOND, &mut Drops::default());
        match egress {
            Egress::Police(policer) => {
                busy.iter().for_each(|id| policer.police(*id, &mut frames(20), now, drops));
            }
            Egress::Shape(shaper) => {
                busy.iter().for_each(|id| _ = shaper.shape(*id, &mut frames(20), now, drops));
            }
        }
        if step == 1999 {
            before = sent(egress);
        }
    }
    sent(egress)
        .into_iter()
        .zip(before)
        .map(|(after, before)| (after - before + 100) / 200)
        .collect()
}

#[test]
fn minimum_rates_hold_and_the_rest_is_shared_in_proportion() {
    let mut egress = egress(
        shape(0, Some(100), 0),
        &[shape(10, None, 0), shape(30, None, 0), shape(5, Some(20), 0)],
    );
    assert_eq!(rates(&mut egress, &[2], 0), [0, 0, 20]);
    assert_eq!(rates(&mut egress, &[0], 4000), [100, 0, 0]);
    assert_eq!(rates(&mut egress, &[0, 1], 8000), [25, 75, 0]);
    assert_eq!(rates(&mut egress, &[0, 1, 2], 12_000), [22, 67, 11]);
    assert_eq!(rates(&mut egress, &[7], 16_000), [100, 0, 0]);
}

#[test]
fn spare_bandwidth_goes_by_priority() {
    let queues = [shape(10, None, 2), shape(1, Some(50), 0), shape(1, None, 1)];
    assert_eq!(rates(&mut egress(shape(0, Some(100), 0), &queues), &[0, 1, 2], 0), [10, 50, 40]);
}

fn scheduler(megabits: u64) -> Scheduler {
    let mut scheduler = Scheduler::default();
    scheduler.configure(&qos(shape(0, Some(megabits), 0), &[]), 0, 0);
    scheduler
}

/// Has `thread` offer a frame for each of `numbers`. Returns those that it is to send, and when it is due.
fn visit(
    scheduler: &mut Scheduler,
    thread: usize,
    numbers: &[u8],
    now: u64,
    drops: &mut Drops,
) -> (Vec<u8>, Option<u64>) {
    let mut batch = numbers.iter().map(|it| Packet::from_slice(&[*it; 1250]).unwrap()).collect();
    scheduler.offer(thread, 0, &mut batch, now, drops);
    let due = scheduler.release(thread, &mut batch, now, drops);
    (batch.iter().map(|packet| packet.data()[0]).collect(), due)
}

#[test]
fn a_stuck_queue_is_bounded_keeps_its_order_and_says_when_it_is_due() {
    let (scheduler, drops) = (&mut scheduler(1), &mut Drops::default());
    let passed = Vec::from_iter((0..=255).flat_map(|it| visit(scheduler, 0, &[it], 0, drops).0));
    assert_eq!((passed, scheduler.waiting()), (vec![0, 1], 199));
    assert!(drops.iter().eq([(DropReason::ShaperFull, 55)]));
    for step in 1..5 {
        let expected = (vec![step as u8 + 1], Some((step + 1) * 10 * MILLISECOND));
        assert_eq!(visit(scheduler, 0, &[], step * 10 * MILLISECOND, drops), expected);
    }
}

#[test]
fn a_thread_sends_its_own_frames_unless_it_stays_away() {
    let (scheduler, drops) = (&mut scheduler(1), &mut Drops::default());
    let mut visit =
        |thread, numbers, ms| visit(scheduler, thread, numbers, ms * MILLISECOND, drops);
    assert_eq!(visit(0, &[1, 2, 3, 4], 0).0, [1, 2]);
    assert!(visit(1, &[5], 10).0.is_empty());
    assert_eq!(visit(0, &[], 11).0, [3]);
    assert!(visit(1, &[], 20).0.is_empty());
    assert_eq!(visit(1, &[], 30), (vec![5], Some(31 * MILLISECOND)));
    assert_eq!(visit(1, &[], 31), (vec![4], None));
}

/// The twin of several threads with their loans is one thread, which is lent nothing.
#[test]
fn threads_that_borrow_send_what_one_thread_would_and_count_it_exactly() {
    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        let queues = [shape(100, None, 1), shape(50, Some(random.u64(200..900)), 0)];
        let loads = [random.usize(1..12), random.usize(1..12)];
        let run = |threads: usize| {
            let Egress::Shape(shaper) = egress(shape(0, Some(1000), 0), &queues) else {
                panic!("a policer")
            };
            let (step, sent) = (AtomicU64::new(0), AtomicU64::new(0));
            let turns = Vec::from_iter((0..threads).map(|_| mpsc::sync_channel::<()>(1)));
            let (wakers, turns): (Vec<_>, Vec<_>) = turns.into_iter().unzip();
            wakers[0].send(()).unwrap();
            let work = |turn: mpsc::Receiver<()>, next: mpsc::SyncSender<()>| {
                for _ in 0..6000 / threads {
                    turn.recv().unwrap();
                    let now = step.fetch_add(1, Relaxed) * MILLISECOND / 10;
                    for (id, load) in (0..).zip(loads) {
                        let mut batch = frames(load);
                        shaper.shape(id, &mut batch, now, &mut Drops::default());
                        sent.fetch_add(batch.len() as u64, Relaxed);
                    }
                    _ = next.send(());
                }
            };
            thread::scope(|scope| {
                for (turn, next) in turns.into_iter().zip(wakers.iter().cycle().skip(1).cloned()) {
                    scope.spawn(|| work(turn, next));
                }
            });
            let counts = Vec::from_iter(shaper.report(0).queues.iter().map(|it| it.tx.packets));
            let unsent = counts.iter().sum::<u64>() - sent.into_inner();
            assert!(
                unsent <= 64 * (threads as u64 - 1),
                "seed {seed}: {unsent} counted but not sent"
            );
            counts
        };
        for (alone, shared) in run(1).into_iter().zip(run(3)) {
            assert!(alone.abs_diff(shared) <= alone / 50, "seed {seed}: {alone} and {shared}");
        }
    }
}

#[test]
fn tokens_are_lent_only_while_threads_share_a_queue_in_which_nothing_waits() {
    let (scheduler, drops) = (&mut scheduler(100), &mut Drops::default());
    let frame = Demand { packets: 1, bytes: 1250 };
    visit(scheduler, 0, &[0], 0, drops);
    assert!(scheduler.lend(0, 0, frame, 0).is_none());
    visit(scheduler, 1, &[0], 0, drops);
    let mut loan = scheduler.lend(1, 0, frame, 0).unwrap();
    assert_eq!((0..10).filter(|_| loan.pay(frame, 0)).count(), 5);
    scheduler.take_back(&loan);
    assert_eq!(scheduler.report(0).queues[0].tx.packets, 7);
    visit(scheduler, 1, &[0; 64], 0, drops);
    visit(scheduler, 1, &[0; 64], 0, drops);
    assert!(scheduler.waiting() > 0 && scheduler.lend(1, 0, frame, 0).is_none());
}

#[test]
fn the_port_marks_what_the_queues_have_marked() {
    // In frames of 1,236 counted bytes, a hundred a second are one Mbit/s.
    let rate = |megabits: u64| Rate { per_second: 123_600 * megabits, burst: 12_360 * megabits };
    let police =
        |committed, excess| Discipline::Police { committed: rate(committed), excess: rate(excess) };
    assert_eq!(rates(&mut egress(police(30, 0), &[]), &[0], 0), [30]);
    assert_eq!(rates(&mut egress(police(50, 50), &[police(10, 5)]), &[0], 0), [15]);
    // Yellow packets cannot have the port's committed tokens.
    assert_eq!(rates(&mut egress(police(50, 2), &[police(10, 20)]), &[0], 0), [12]);

    let mut before = egress(police(30, 0), &[]);
    rates(&mut before, &[0], 0);
    let (mut after, _) = Egress::new(Some(before.clone()), &qos(police(60, 0), &[]), 0, 0);
    assert_eq!(after.report(0).queues[0].tx, before.report(0).queues[0].tx);
    assert_eq!(rates(&mut after, &[0], 4000), [60]);
}

#[test]
fn the_stricter_ingress_limit_holds_even_with_a_tiny_burst() {
    let bits = |burst| Some(Rate { per_second: MEGABIT, burst });
    let packets = |per_second| Some(Rate { per_second, burst: 1 });
    for (bits, packets, expected) in [
        (bits(50_000), None, 104),
        (bits(1), None, 100),
        (bits(50_000), packets(50), 50),
        (bits(10_000), packets(500), 100),
    ] {
        let ingress = Ingress::new(Policing { bits, packets }).unwrap();
        let passed = (0..1000).map(|step| {
            let mut batch = frames(10);
            ingress.police(&mut batch, step * MILLISECOND, &mut Drops::default());
            batch.len()
        });
        assert_eq!(passed.sum::<usize>(), expected, "{bits:?} {packets:?}");
    }
}
