use packet::{Batch, DropReason, Drops, Packet};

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
                busy.iter().for_each(|id| shaper.lock().offer(*id, &mut frames(20), now, drops));
                shaper.lock().release(&mut Batch::new(), now, drops);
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

#[test]
fn a_stuck_queue_is_bounded_keeps_its_order_and_says_when_it_is_due() {
    let Egress::Shape(shaper) = egress(shape(0, Some(1), 0), &[]) else { panic!("a policer") };
    let (mut egress, mut drops) = (shaper.lock(), Drops::default());
    let mut passed = Batch::new();
    for number in 0..=255 {
        let mut batch = Batch::from_iter([Packet::from_slice(&[number; 1250]).unwrap()]);
        egress.offer(0, &mut batch, 0, &mut drops);
        passed.append(&mut batch);
    }
    assert_eq!((passed.len(), egress.waiting()), (2, 199));
    assert!(drops.iter().eq([(DropReason::ShaperFull, 55)]));
    for step in 0..5 {
        assert_eq!(
            egress.release(&mut passed, step * 10 * MILLISECOND, &mut drops),
            Some((step + 1) * 10 * MILLISECOND)
        );
    }
    assert!(passed.iter().map(|packet| packet.data()[0]).eq(0..6));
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
