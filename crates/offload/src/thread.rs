//! The offload thread: it installs the flows that are offered, collects their counters, and removes
//! those that are closed. It alone changes the kernel's hash maps, and it sleeps while there are no flows.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;
use megaflow::Translate;
use parking_lot::{Mutex, MutexGuard};

use crate::hooks::{Hooks, Needs};
use crate::maps::Maps;
use crate::offers::Offer;
use crate::opening::Openings;
use crate::refusal::Refusal;
use crate::stamp_device::StampDevice;
use crate::table::Table;

const MAX_OFFERS: usize = 256;
/// How often counters are collected, if nobody asks for them.
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
/// How many flows are worked on in one hold of the lock.
pub const SLICE: usize = 128;
/// The thread rests for twice as long as installing has taken, and so keeps to a third of a core.
const REST: u32 = 2;

/// What the thread shares with the others.
pub struct Shared<T: Translate> {
    /// None until the thread is started.
    table: Mutex<Option<Table<T>>>,
    pub offers: ArrayQueue<Offer>,
    pub openings: Openings,
    /// Counts the times at which flows have been removed.
    pub epoch: AtomicU32,
    pub thread: OnceLock<Thread>,
}

impl<T: Translate> Default for Shared<T> {
    fn default() -> Self {
        Self {
            table: Mutex::new(None),
            offers: ArrayQueue::new(MAX_OFFERS),
            openings: Openings::default(),
            epoch: 0.into(),
            thread: OnceLock::new(),
        }
    }
}

impl<T: Translate> Shared<T> {
    pub fn set_table(&self, table: Table<T>) {
        *self.table.lock() = Some(table);
    }

    /// Whoever waits for the lock gets it next, so that no long work in slices holds a change up.
    pub fn with<R>(&self, work: impl FnOnce(&mut Table<T>) -> R) -> Option<R> {
        let mut table = self.table.lock();
        let result = table.as_mut().map(work);
        MutexGuard::unlock_fair(table);
        result
    }

    pub fn wake(&self) {
        self.thread.get().into_iter().for_each(Thread::unpark);
    }

    /// Counts every packet that the kernel has had so far, and closes the flows whose time is over.
    pub fn sweep(&self) {
        let end = self.with(|table| table.flows.backend.slots()).unwrap_or(0);
        for start in (0..end).step_by(SLICE) {
            self.with(|table| table.sweep(start..end.min(start + SLICE as u32)));
        }
    }
}

impl<T: Translate> Drop for Shared<T> {
    fn drop(&mut self) {
        self.wake();
    }
}

pub struct Worker {
    pub maps: Arc<Maps>,
    pub hooks: Hooks,
    pub stamp_device: StampDevice,
}

impl Worker {
    pub fn run<T: Translate>(mut self, shared: &Weak<Shared<T>>) {
        let mut swept_at = None::<Instant>;
        while let Some(shared) = shared.upgrade() {
            let is_due = swept_at.is_none_or(|time| time.elapsed() >= SWEEP_INTERVAL);
            if is_due {
                swept_at = Some(Instant::now());
                shared.sweep();
                shared.openings.prune();
                follow_xdp_targets(&shared);
                if self.stamp_device.forget_if_broken() {
                    shared.with(|table| table.set_stamp_device(None));
                }
            }
            let has_removed = self.remove_closed(&shared);
            let (start, has_installed) = (Instant::now(), install(&shared, &mut self.stamp_device));
            let rest = start.elapsed() * REST;
            if (is_due || has_removed || has_installed)
                && let Some(needs) = shared.with(|table| Needs::of(table))
            {
                self.hooks.meet(needs);
            }
            packet::return_spare_buffers();
            let has_flows =
                shared.with(|table| table.flows.backend.entry_count() > 0) == Some(true);
            drop(shared);
            thread::sleep(rest);
            match swept_at.filter(|_| has_flows) {
                Some(time) => thread::park_timeout(SWEEP_INTERVAL.saturating_sub(time.elapsed())),
                None => thread::park(),
            }
        }
    }

    /// Says whether there were any. The first wait is for the programs that are running those flows, whose
    /// packets must still be counted. The second is for those that have just found them closed, since the
    /// kernel gives their memory to the next flow.
    fn remove_closed<T: Translate>(&self, shared: &Shared<T>) -> bool {
        let closed =
            shared.with(|table| Vec::from_iter(table.flows.backend.closed().iter().copied()));
        let Some(closed) = closed.filter(|it| !it.is_empty()) else { return false };
        self.await_programs();
        closed.chunks(SLICE).for_each(|slots| _ = shared.with(|table| table.remove(slots)));
        shared.openings.prune();
        shared.epoch.fetch_add(1, Relaxed);
        self.await_programs();
        true
    }

    fn await_programs(&self) {
        // It can fail only for want of memory.
        while self.maps.grace_period.wait().is_err() {
            thread::sleep(SWEEP_INTERVAL);
        }
    }
}

/// Says whether any flow was installed.
fn install<T: Translate>(shared: &Shared<T>, stamp_device: &mut StampDevice) -> bool {
    let offers = std::iter::from_fn(|| shared.offers.pop()).take(MAX_OFFERS);
    let installed = offers.filter(|offer| {
        let mut result = shared.with(|table| table.install(offer));
        if let Some(Err(Refusal::NoStampDevice)) = result
            && let Some(index) = stamp_device.open()
        {
            shared.with(|table| table.set_stamp_device(Some(index)));
            result = shared.with(|table| table.install(offer));
        }
        let result = result.map(|it| it.map(|gate| shared.openings.add(offer.port, gate)));
        if let Some(Err(refusal)) = result {
            tracing::debug!(target: "offload", "a flow from port {} is not offloaded: {refusal}", offer.port);
        }
        result == Some(Ok(()))
    });
    installed.count() > 0
}

fn follow_xdp_targets<T: Translate>(shared: &Shared<T>) {
    let needs = shared.with(|table| Needs::of(table));
    for (port, is_target) in needs.iter().flat_map(Needs::xdp_targets) {
        shared.with(|table| match is_target {
            true => _ = table.ports.xdp_targets.insert(port),
            false if table.ports.xdp_targets.remove(&port) => table.close_flows_of(port),
            false => {}
        });
    }
}
