use std::sync::mpsc;

use super::*;

/// Passes packets while its bucket has tokens.
#[derive(Clone, Copy)]
struct Packets {
    bucket: TokenBucket,
    passed: u64,
    is_copy: bool,
}

impl Packets {
    fn new(per_second: u64, burst: u64) -> Self {
        Self { bucket: TokenBucket::full(per_second, burst), passed: 0, is_copy: false }
    }

    fn police(&mut self, packets: u64) -> u64 {
        let passed = (0..packets).filter(|_| self.bucket.try_take(1)).count() as u64;
        self.passed += passed;
        passed
    }
}

impl Limiter for Packets {
    fn buckets(&mut self, batch: Demand) -> impl Iterator<Item = (&mut TokenBucket, u64)> {
        [(&mut self.bucket, batch.packets)].into_iter()
    }

    fn copy_without_counts(&self) -> Self {
        Self { passed: 0, is_copy: true, ..*self }
    }

    fn add_counts(&mut self, other: &Self) {
        self.passed += other.passed;
    }
}

/// Has a thread police so many packets at a time. Returns how many passed, and whether on a loan.
type Police<'a> = &'a dyn Fn(usize, u64, u64) -> (u64, bool);

/// Runs `test` with threads that do what it says, one at a time.
fn with_threads(threads: usize, shared: &Shared<Packets>, test: impl FnOnce(Police)) {
    std::thread::scope(|scope| {
        let (answer, answers) = mpsc::channel();
        let senders = Vec::from_iter((0..threads).map(|_| {
            let ((sender, batches), answer) = (mpsc::channel(), answer.clone());
            scope.spawn(move || {
                for (mut packets, now) in batches {
                    let size = |&packets: &u64| Demand { packets, bytes: 0 };
                    let police =
                        |it: &mut Packets, packets: &mut u64| (it.police(*packets), it.is_copy);
                    answer.send(shared.charge(now, &mut packets, size, police)).unwrap();
                }
            });
            sender
        }));
        test(&move |thread, packets, now| {
            senders[thread].send((packets, now)).unwrap();
            answers.recv().unwrap()
        });
    });
}

/// Offers about 16 million packets a second for 12 ms, to a shared limiter and to a plain one. Returns
/// how far what they have passed was ever apart, and the percentage of batches that took the lock.
fn compare(threads: usize, per_second: u64, burst: u64) -> (u64, u64) {
    let mut plain = Packets::new(per_second, burst);
    let (shared, mut rng) = (Shared::new(plain), fastrand::Rng::with_seed(burst));
    let (mut passed, mut apart, mut locked) = (0, 0, 0);
    with_threads(threads, &shared, |police| {
        for now in (0..12 * PERIOD).step_by(2000) {
            let packets = rng.u64(1..=64);
            plain.bucket.refill(now);
            plain.police(packets);
            let (more, is_on_loan) = police(rng.usize(..threads), packets, now);
            (passed, locked) = (passed + more, locked + u64::from(!is_on_loan));
            apart = apart.max(passed.abs_diff(plain.passed));
        }
    });
    assert_eq!(shared.edit(|it| it.passed), passed);
    (apart, locked / 60)
}

#[test]
fn one_thread_gets_what_a_plain_bucket_gives() {
    for (per_second, burst) in [(1000, 10), (8_000_000, 100_000), (100_000_000, 100_000)] {
        assert_eq!(compare(1, per_second, burst), (0, 100));
    }
}

#[test]
fn many_threads_stay_within_a_period_of_it_and_seldom_lock() {
    for per_second in [1000, 1_000_000, 8_000_000, 16_000_000, 100_000_000] {
        let (apart, locked) = compare(8, per_second, per_second / 100);
        assert!(
            apart <= per_second / 1000 + 64 && locked <= 15,
            "{per_second}: {apart}, {locked}%"
        );
    }
}

#[test]
fn a_small_burst_does_not_lower_the_rate() {
    let (apart, _) = compare(8, 4_000_000, 400);
    assert!(apart <= 400, "{apart}");
}

#[test]
fn an_edit_holds_for_the_next_batch_of_every_thread() {
    let shared = Shared::new(Packets::new(1 << 30, 1 << 30));
    with_threads(2, &shared, |police| {
        assert_eq!(
            (0..20).map(|turn| police(turn % 2, 10, 0)).fold(None, |_, it| Some(it)),
            Some((10, true))
        );
        shared.edit(|it| *it = Packets::new(0, 0));
        assert_eq!([0, 1].map(|thread| police(thread, 10, 0).0), [0, 0]);
    });
}
