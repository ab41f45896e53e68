//! The export thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, SystemTime};

use megaflow::{Clock, Millis};
use parking_lot::Mutex;
use protocols::export::Time;

/// An exporter's work on this thread.
pub(super) trait Flush: Send + Sync + 'static {
    /// Sends what is due, or with `is_last` all that it holds.
    fn flush(&self, time: Time, is_last: bool);
}

/// The thread pauses for this long after each round. Waking it then takes no system call, so
/// the poll-mode threads pay for at most one wake-up in this time.
const PAUSE: Duration = Duration::from_millis(10);

/// Asks for another round.
#[derive(Clone)]
pub(super) struct ThreadWaker(Thread);

impl ThreadWaker {
    pub fn wake(&self) {
        self.0.unpark();
    }
}

#[derive(Default)]
struct Shared {
    exporters: Mutex<Vec<Arc<dyn Flush>>>,
    must_stop: AtomicBool,
}

/// Dropping it sends what the exporters hold.
pub(crate) struct ExportThread {
    shared: Arc<Shared>,
    waker: ThreadWaker,
    thread: Option<JoinHandle<()>>,
}

pub(super) fn time_at(now: Millis) -> Time {
    Time { now, unix: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64 }
}

impl ExportThread {
    pub(super) fn start(clock: Clock) -> io::Result<Self> {
        super::buffers::OVERFLOW.register();
        let shared = Arc::<Shared>::default();
        let its_own = shared.clone();
        let thread =
            thread::Builder::new().name("export".into()).spawn(move || its_own.serve(&clock))?;
        Ok(Self { shared, waker: ThreadWaker(thread.thread().clone()), thread: Some(thread) })
    }

    pub(super) fn waker(&self) -> ThreadWaker {
        self.waker.clone()
    }

    /// Runs `exporter` until nothing else refers to it.
    pub(super) fn adopt<T: Flush>(&self, exporter: T) -> Arc<T> {
        let exporter = Arc::new(exporter);
        self.shared.exporters.lock().push(exporter.clone());
        exporter
    }

    pub fn tick(&self) {
        if !self.shared.exporters.lock().is_empty() {
            self.waker.wake();
        }
    }
}

impl Drop for ExportThread {
    fn drop(&mut self) {
        self.shared.must_stop.store(true, SeqCst);
        self.waker.wake();
        self.thread.take().map(JoinHandle::join);
    }
}

impl Shared {
    fn serve(&self, clock: &Clock) {
        while !self.round(clock) {
            thread::sleep(PAUSE);
            thread::park();
        }
    }

    /// Returns whether it was the last.
    fn round(&self, clock: &Clock) -> bool {
        let is_last = self.must_stop.load(SeqCst);
        // No megaflow refers to one that has ended, so its last packet is in its buffer.
        let (ended, running): (Vec<_>, _) = {
            let all = &mut *self.exporters.lock();
            (all.extract_if(.., |it| is_last || Arc::strong_count(it) == 1).collect(), all.clone())
        };
        ended.iter().for_each(|exporter| exporter.flush(time_at(clock.now()), true));
        running.iter().for_each(|exporter| exporter.flush(time_at(clock.now()), false));
        is_last
    }
}
