//! The export thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, SystemTime};

use datapath::{Clock, Millis};
use parking_lot::Mutex;
use protocols::export::Time;

use super::probe::Exporter;

/// The thread pauses for this long after each round. Ringing for it then takes no system call, so
/// the poll-mode threads pay for at most one wake-up in this time.
const PAUSE: Duration = Duration::from_millis(10);

/// Asks for another round.
#[derive(Clone)]
pub(super) struct Bell(Thread);

impl Bell {
    pub fn ring(&self) {
        self.0.unpark();
    }
}

#[derive(Default)]
struct Shared {
    exporters: Mutex<Vec<Arc<dyn Exporter>>>,
    must_stop: AtomicBool,
}

/// Dropping it sends what the exporters hold.
pub(crate) struct Service {
    shared: Arc<Shared>,
    bell: Bell,
    thread: Option<JoinHandle<()>>,
}

pub(super) fn time_at(now: Millis) -> Time {
    Time { now, unix: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64 }
}

impl Service {
    pub(super) fn start(clock: Clock) -> io::Result<Self> {
        super::tray::OVERFLOW.register();
        let shared = Arc::<Shared>::default();
        let its_own = shared.clone();
        let thread =
            thread::Builder::new().name("export".into()).spawn(move || its_own.serve(&clock))?;
        Ok(Self { shared, bell: Bell(thread.thread().clone()), thread: Some(thread) })
    }

    pub(super) fn bell(&self) -> Bell {
        self.bell.clone()
    }

    /// Runs `exporter` until nothing else refers to it.
    pub(super) fn adopt<T: Exporter>(&self, exporter: T) -> Arc<T> {
        let exporter = Arc::new(exporter);
        self.shared.exporters.lock().push(exporter.clone());
        exporter
    }

    pub(super) fn tick(&self) {
        if !self.shared.exporters.lock().is_empty() {
            self.bell.ring();
        }
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.shared.must_stop.store(true, SeqCst);
        self.bell.ring();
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
        // No megaflow refers to one that has ended, so its last packet is in its tray.
        let (ended, running): (Vec<_>, _) = {
            let all = &mut *self.exporters.lock();
            (all.extract_if(.., |it| is_last || Arc::strong_count(it) == 1).collect(), all.clone())
        };
        ended.iter().for_each(|exporter| exporter.run(time_at(clock.now()), true));
        running.iter().for_each(|exporter| exporter.run(time_at(clock.now()), false));
        is_last
    }
}
