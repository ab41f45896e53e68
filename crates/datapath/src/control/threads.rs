//! The poll-mode threads as the control side sees them, and the ways to reach them.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_channel::oneshot;
use megaflow::Translate;
use nix::time::ClockId;
use nix::unistd::Pid;

use super::assign::Supply;
use super::retired::{Retired, ThreadEnd};
use crate::worker::{Request, Update, Worker, WorkerMailbox};

pub(super) struct Thread<T: Translate> {
    pub core: usize,
    /// Small and unique among the threads; picks the transmit queues.
    pub number: usize,
    /// The kernel's, once the thread has pinned itself.
    pub id: Arc<OnceLock<Pid>>,
    pub mailbox: Arc<WorkerMailbox<T>>,
    pub supply: Supply,
    pub end: ThreadEnd,
}

impl<T: Translate> Thread<T> {
    pub fn cpu_time(&self) -> Option<Duration> {
        // This is how Linux numbers the clock of one thread's time on a processor.
        let clock = ClockId::from_raw((!self.id.get()?.as_raw() << 3) | 6);
        clock.now().ok().map(Duration::from)
    }
}

impl<T: Translate> Drop for Thread<T> {
    fn drop(&mut self) {
        self.mailbox.request(Request::Stop);
    }
}

/// Dereferences to the running threads, in order of core.
pub(super) struct Threads<T: Translate> {
    running: Vec<Thread<T>>,
    pub retired: Retired,
}

impl<T: Translate> Deref for Threads<T> {
    type Target = [Thread<T>];

    fn deref(&self) -> &[Thread<T>] {
        &self.running
    }
}

impl<T: Translate> DerefMut for Threads<T> {
    fn deref_mut(&mut self) -> &mut [Thread<T>] {
        &mut self.running
    }
}

impl<T: Translate> Threads<T> {
    pub fn new() -> Self {
        Self { running: Vec::new(), retired: Retired::default() }
    }

    /// Adds the `started` threads, and returns those that are on none of `cores`. They stop when
    /// they are dropped.
    pub fn replace(&mut self, cores: &[usize], started: Vec<Thread<T>>) -> Vec<Thread<T>> {
        let leaving: Vec<_> =
            self.running.extract_if(.., |thread| !cores.contains(&thread.core)).collect();
        self.running.extend(started);
        self.running.sort_by_key(|thread| thread.core);
        self.retired.add(leaving.iter().map(|thread| thread.end.clone()));
        leaving
    }

    /// Posts an update to every thread.
    pub fn post(&self, add: impl Fn(&mut Update)) {
        self.running.iter().for_each(|thread| thread.mailbox.post(&add));
    }

    /// Has one core's thread, or every thread, do `work` between two batches.
    pub fn call(
        &self,
        core: Option<usize>,
        work: impl FnOnce(&mut Worker<T>) + Clone + Send + 'static,
    ) {
        for thread in self.running.iter().filter(|thread| core.is_none_or(|it| it == thread.core)) {
            thread.mailbox.request(Request::Call(Box::new(work.clone())));
        }
    }

    /// Asks every thread at once. The future only collects the answers, each with its thread's core.
    pub fn ask<R: Send + 'static>(
        &self,
        question: fn(&mut Worker<T>) -> R,
    ) -> impl Future<Output = Vec<(usize, R)>> + use<T, R> {
        self.collect(move |worker, answer| _ = answer.send(question(worker)))
    }

    /// For a question whose cost grows with the cache. What `begin` returns is called between batches,
    /// for a slice of the work each time, until it has the answer.
    pub fn ask_in_slices<R, S>(
        &self,
        begin: fn(&mut Worker<T>) -> S,
    ) -> impl Future<Output = Vec<(usize, R)>> + use<T, R, S>
    where
        R: Send + 'static,
        S: FnMut(&mut Worker<T>) -> Option<R> + 'static,
    {
        self.collect(move |worker, answer| {
            let (mut slice, mut answer) = (begin(worker), Some(answer));
            worker.start(Box::new(move |worker| {
                slice(worker).and_then(|it| Some(answer.take()?.send(it))).is_some()
            }));
        })
    }

    fn collect<R, C>(&self, call: C) -> impl Future<Output = Vec<(usize, R)>> + use<T, R, C>
    where
        R: Send + 'static,
        C: FnOnce(&mut Worker<T>, oneshot::Sender<R>) + Copy + Send + 'static,
    {
        let mut pending = Vec::new();
        for thread in &self.running {
            let (answer, receiver) = oneshot::channel();
            thread.mailbox.request(Request::Call(Box::new(move |worker| call(worker, answer))));
            pending.push((thread.core, receiver));
        }
        let retired = self.retired.clone();
        async move {
            // A thread that is on its way out still has statistics to push and queues to pass on.
            retired.counts().await;
            let mut answers = Vec::new();
            for (core, receiver) in pending {
                answers.extend(receiver.await.ok().map(|answer| (core, answer)));
            }
            answers
        }
    }

    /// Has every thread do `work`, and ends when all have.
    pub fn broadcast(&self, work: fn(&mut Worker<T>)) -> impl Future<Output = ()> + use<T> {
        let done = self.ask(work);
        async move { _ = done.await }
    }
}
