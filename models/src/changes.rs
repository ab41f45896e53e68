//! The change log, which keeps the promise that a barrier means done. Here it holds two changes.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

use loom::thread;

use crate::change_log::{ChangeLog, Follower};
use crate::check;
use crate::sync::AtomicBool;

/// Its update is the number of the snapshot for which the ports are right.
type Mailbox = crate::mailbox::Mailbox<u8, ()>;

/// A poll-mode thread. Snapshots and changes are numbers.
struct Worker {
    mailbox: Arc<Mailbox>,
    log: Follower<u8, u8>,
    snapshot: u8,
    ports: u8,
    changes: Vec<u8>,
    is_flushed: bool,
}

impl Worker {
    fn new(log: &Arc<ChangeLog<u8, u8>>) -> Self {
        let mailbox = Arc::new(Mailbox::new().unwrap());
        let woken = mailbox.clone();
        let (log, snapshot) = log.follow(move || woken.post(|_| ()));
        Self { mailbox, log, snapshot, ports: 0, changes: Vec::new(), is_flushed: false }
    }

    /// The steps of `Worker::check_for_update`.
    fn check_for_update(&mut self) {
        if self.mailbox.has_update() || self.log.is_behind() {
            let take_mail = || self.mailbox.has_update().then(|| self.mailbox.take_update());
            let (unread, ports) = self.log.read(take_mail);
            self.snapshot = unread.snapshot.unwrap_or(self.snapshot);
            self.ports = self.ports.max(ports.unwrap_or(0));
            self.changes.extend(unread.changes.concat());
            self.is_flushed |= unread.is_overrun;
        }
    }

    fn has_applied(&self, change: u8) -> bool {
        self.is_flushed || self.changes.contains(&change)
    }
}

#[test]
fn a_packet_that_follows_a_change_never_meets_the_state_before_it() {
    check(|| {
        let log = ChangeLog::new(0);
        let [mut worker, learner] = [(); 2].map(|()| Worker::new(&log));
        let packets = Arc::new([AtomicBool::default(), AtomicBool::default()]);
        let (after_barrier, reply) = (packets.clone(), packets.clone());
        thread::spawn(move || {
            log.append(Some(1), &[1]);
            after_barrier[0].store(true, Release);
        });
        thread::spawn(move || {
            learner.log.append(&[2, 3]);
            reply[1].store(true, Release);
        });
        for _ in 0..2 {
            let received = [0, 1].map(|sender| packets[sender].load(Acquire));
            worker.check_for_update();
            assert!(!received[0] || worker.snapshot == 1 && worker.has_applied(1));
            assert!(!received[1] || worker.has_applied(2));
        }
    });
}

#[test]
fn ports_and_snapshots_are_seen_in_the_order_in_which_they_were_sent() {
    check(|| {
        let log = ChangeLog::new(0);
        let mut worker = Worker::new(&log);
        let mailbox = worker.mailbox.clone();
        thread::spawn(move || {
            for number in 1..=2 {
                mailbox.post(|ports| *ports = number);
                log.append(Some(number), &[]);
            }
        });
        for _ in 0..2 {
            worker.check_for_update();
            assert!((worker.snapshot..=worker.snapshot + 1).contains(&worker.ports));
        }
    });
}

#[test]
fn no_reminder_is_slept_through() {
    check(|| {
        let log = ChangeLog::new(0);
        let mut worker = Worker::new(&log);
        thread::spawn(move || {
            for number in 1..=2 {
                log.append(Some(number), &[number]);
                log.remind();
            }
        });
        while worker.snapshot != 2 {
            worker.mailbox.sleep(|| worker.mailbox.waker_fd().wait());
            worker.check_for_update();
        }
        assert_eq!((worker.changes, worker.is_flushed), (vec![1, 2], false));
    });
}
