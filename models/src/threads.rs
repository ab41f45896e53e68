//! Waking a poll-mode thread, and moving a receive queue or a stream between two.

use std::sync::Arc;

use loom::thread;

use crate::queue::{QueueOwner, RxQueue};
use crate::stream::Stream;
use crate::sync::Mutex;
use crate::{Port, Receiver, check};

enum Request {
    Reconsider(Arc<RxQueue>),
    Stop,
}

/// Its update is the number of a snapshot.
type Mailbox = crate::mailbox::Mailbox<Option<u8>, Request>;

impl QueueOwner for Mailbox {
    fn reconsider(&self, queue: Arc<RxQueue>) {
        self.request(Request::Reconsider(queue));
    }
}

fn mailbox() -> Arc<Mailbox> {
    Arc::new(Mailbox::new().unwrap())
}

fn doze(mailbox: &Mailbox) {
    mailbox.sleep(|| mailbox.waker_fd().wait());
}

#[test]
fn no_mail_is_slept_through() {
    check(|| {
        let ours = mailbox();
        let (first, second) = (ours.clone(), ours.clone());
        thread::spawn(move || (1..=2).for_each(|n| first.post(|update| *update = Some(n))));
        thread::spawn(move || second.request(Request::Stop));
        let (mut snapshot, mut requests) = (None, 0);
        while (snapshot, requests) != (Some(2), 1) {
            doze(&ours);
            if ours.has_update() {
                snapshot = ours.take_update().or(snapshot);
            }
            if ours.has_requests() {
                requests += ours.take_requests().len();
            }
        }
    });
}

struct Silent;

impl Receiver for Silent {}

/// A thread, as far as one queue goes. It takes the steps of `Poller::reconsider`.
struct Poller {
    mailbox: Arc<Mailbox>,
    held: Option<Box<dyn Receiver>>,
}

impl Poller {
    fn read_mail(&mut self) {
        for request in self.mailbox.take_requests() {
            let Request::Reconsider(queue) = request else { continue };
            if !queue.belongs_to(&*self.mailbox) {
                self.held.take().into_iter().for_each(|receiver| queue.give_back(receiver));
            } else if let Some(receiver) = queue.take() {
                self.held = Some(receiver);
            }
        }
    }
}

/// Gives a queue to each of `owners` in turn, while both threads read their mail.
fn hand_over(owners: &[usize]) {
    let mailboxes = [mailbox(), mailbox()];
    let queue = RxQueue::new(Port, Box::new(Silent));
    queue.assign(Some(mailboxes[0].clone()));
    let mut pollers = mailboxes.clone().map(|mailbox| Poller { mailbox, held: None });
    pollers[0].read_mail();
    let running = pollers.map(|mut poller| {
        thread::spawn(move || {
            poller.read_mail();
            poller
        })
    });
    owners.iter().for_each(|&owner| queue.assign(Some(mailboxes[owner].clone())));
    let mut pollers = running.map(|thread| thread.join().unwrap());
    // From here on a thread does only what it has been asked to.
    while let Some(poller) = pollers.iter_mut().find(|it| it.mailbox.has_requests()) {
        poller.read_mail();
    }
    let holds = pollers.map(|poller| poller.held.is_some());
    assert_eq!(holds, [0, 1].map(|thread| owners.last() == Some(&thread)));
}

#[test]
fn a_queue_ends_up_with_its_last_owner() {
    check(|| hand_over(&[1]));
    check(|| hand_over(&[1, 0]));
}

#[test]
fn a_stream_keeps_its_order_on_two_threads() {
    check(|| {
        let (stream, sent) = (Arc::new(Stream::default()), Arc::new(Mutex::new(Vec::new())));
        let threads = [1, 2].map(|packet| {
            stream.push(packet);
            let (stream, sent) = (stream.clone(), sent.clone());
            thread::spawn(move || stream.forward_oldest(|packet| sent.lock().push(packet)))
        });
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert_eq!(*sent.lock(), [1, 2]);
    });
}
