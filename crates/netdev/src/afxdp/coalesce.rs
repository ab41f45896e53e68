//! Adaptive interrupt coalescing for virtual devices, which have none of their own.
//!
//! A veth runs a whole NAPI poll for every frame that it is sent. Under load it is about a quarter
//! cheaper to let frames gather; light traffic is left to go through at once.
//!
//! A poll-mode thread only measures its queue's rate, and wakes the port's owner when that crosses a
//! threshold. The owner refreshes the port, and so makes the netlink calls.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::Waker;
use std::time::{Duration, Instant};
use std::{io, mem};

use parking_lot::Mutex;

use crate::linux::napi::{self, Deferral};

/// A frame waits for at most 60 µs. Filling a veth's ring of 256 frames in this time takes 4 Mpps,
/// far more than copy mode receives. A longer wait leaves the thread idle whenever the senders wait
/// for replies, and a shorter one loses its gain to the timer in a virtual machine.
const GATHER: Deferral = Deferral { polls: 1, nanoseconds: 60_000 };
/// What earlier releases set, and so may leave behind in a takeover.
const EARLIER_GATHER: Deferral = Deferral { polls: 1, nanoseconds: 80_000 };
const WINDOW: Duration = Duration::from_millis(20);
/// Frames a second above which coalescing starts, and below which it stops.
const START_RATE: f64 = 200_000.0;
const STOP_RATE: f64 = 100_000.0;

/// A device, which coalesces while any of its queues is busy.
pub struct Coalescer {
    ifindex: u32,
    busy_queues: AtomicUsize,
    waker: Mutex<Option<Waker>>,
    /// The NAPI instances that have been changed. The settings of the others are the operator's.
    /// No poll-mode thread takes this lock, which is held across netlink calls.
    deferred: Mutex<Vec<u32>>,
}

impl Coalescer {
    pub fn new(ifindex: u32) -> Arc<Self> {
        Arc::new(Self {
            ifindex,
            busy_queues: 0.into(),
            waker: None.into(),
            deferred: Mutex::default(),
        })
    }

    /// `waker` is woken when it is time to call [`Self::apply`].
    pub fn on_change(&self, waker: Waker) {
        *self.waker.lock() = Some(waker);
        if self.busy_queues.load(SeqCst) > 0 {
            self.wake();
        }
    }

    fn wake(&self) {
        self.waker.lock().iter().for_each(Waker::wake_by_ref);
    }

    pub fn deferred(&self) -> Vec<u32> {
        self.deferred.lock().clone()
    }

    /// Takes the instances that the last daemon has changed as its own.
    pub fn inherit(&self, deferred: Vec<u32>) {
        *self.deferred.lock() = deferred;
    }

    /// Starts or stops coalescing, to suit the queues' present rates. This calls netlink.
    pub fn apply(&self) {
        let deferred = &mut *self.deferred.lock();
        let result = match self.busy_queues.load(SeqCst) {
            0 if deferred.is_empty() => Ok(()),
            0 => self.stop(&mem::take(deferred)),
            _ => self.start(deferred),
        };
        if let Err(error) = result {
            tracing::debug!("device {} cannot coalesce: {error}", self.ifindex);
        }
    }

    /// Notes that a queue has become busy, or quiet.
    #[cold]
    fn count(&self, busy: bool) {
        let is_first_or_last = match busy {
            true => self.busy_queues.fetch_add(1, SeqCst) == 0,
            false => self.busy_queues.fetch_sub(1, SeqCst) == 1,
        };
        if is_first_or_last {
            self.wake();
        }
    }

    fn start(&self, deferred: &mut Vec<u32>) -> io::Result<()> {
        self.instances_with([Deferral::default()])?
            .try_for_each(|id| napi::defer(id, GATHER).map(|()| deferred.push(id)))
    }

    fn stop(&self, deferred: &[u32]) -> io::Result<()> {
        let gathering = self.instances_with([GATHER, EARLIER_GATHER])?;
        let mut ours = gathering.filter(|id| deferred.contains(id));
        ours.try_for_each(|id| napi::defer(id, Deferral::default()))
    }

    fn instances_with<const N: usize>(
        &self,
        wanted: [Deferral; N],
    ) -> io::Result<impl Iterator<Item = u32>> {
        let instances = napi::instances(self.ifindex)?.into_iter();
        Ok(instances.filter_map(move |(id, deferral)| wanted.contains(&deferral).then_some(id)))
    }
}

/// One queue's frame rate.
struct Rate {
    since: Instant,
    frames: usize,
    busy: bool,
}

impl Rate {
    /// Returns whether the queue has become busy or quiet.
    #[inline]
    fn add(&mut self, frames: usize, now: Instant) -> Option<bool> {
        self.frames += frames;
        let passed = Some(now - self.since).filter(|passed| *passed >= WINDOW)?;
        let busy = self.frames as f64 / passed.as_secs_f64()
            > if self.busy { STOP_RATE } else { START_RATE };
        (mem::replace(self, Self { since: now, frames: 0, busy }).busy != busy).then_some(busy)
    }
}

/// Measures one queue's rate for its device's [`Coalescer`].
pub struct RateMeter {
    device: Arc<Coalescer>,
    rate: Rate,
}

impl RateMeter {
    pub fn new(device: Arc<Coalescer>) -> Self {
        Self { device, rate: Rate { since: Instant::now(), frames: 0, busy: false } }
    }

    #[inline]
    pub fn note(&mut self, frames: usize) {
        if frames > 0
            && let Some(busy) = self.rate.add(frames, Instant::now())
        {
            self.device.count(busy);
        }
    }
}

impl Drop for RateMeter {
    fn drop(&mut self) {
        if self.rate.busy {
            self.device.count(false);
        }
    }
}

#[cfg(test)]
mod tests {
    use system_tests::{Namespace, skip};

    use super::*;
    use crate::PortType;

    /// Has a meter see one whole window with `frames` in it, and the port's owner follow.
    fn pass_window(meter: &mut RateMeter, frames: usize) {
        meter.rate.since -= WINDOW;
        meter.note(frames);
        meter.device.apply();
    }

    #[test]
    fn a_veth_coalesces_while_a_queue_is_busy_and_keeps_the_operators_settings() {
        const FLOOD: usize = 1 << 30;
        let Some(lab) = Namespace::new() else { return };
        lab.run("ip link add name a numrxqueues 3 numtxqueues 3 up type veth peer name b numrxqueues 3 numtxqueues 3");
        lab.run("ip link set dev b up");
        lab.enter(|| {
            let options = [("xdp-mode", "native")].into_iter().collect();
            let port = PortType::find("afxdp").unwrap().open("a", &options).unwrap();
            let ifindex = port.link().ifindex.unwrap();
            let Ok(instances) = napi::instances(ifindex) else {
                return skip("the kernel has no settings for each NAPI instance");
            };
            let settings = || napi::instances(ifindex).unwrap().into_iter().map(|it| it.1);
            // One of the operator's settings happens to equal the switch's.
            let (off, other) = (Deferral::default(), Deferral { polls: 2, nanoseconds: 0 });
            napi::defer(instances[1].0, GATHER).unwrap();
            napi::defer(instances[2].0, other).unwrap();

            let device = Coalescer::new(ifindex);
            let [mut first, mut second] = [(); 2].map(|()| RateMeter::new(Arc::clone(&device)));
            pass_window(&mut first, FLOOD);
            pass_window(&mut second, FLOOD);
            pass_window(&mut first, 1);
            assert_eq!(Vec::from_iter(settings()), [GATHER, GATHER, other]);
            pass_window(&mut second, 1);
            assert_eq!(Vec::from_iter(settings()), [off, GATHER, other]);

            pass_window(&mut first, FLOOD);
            assert_eq!(settings().next(), Some(GATHER));
            drop(first);
            assert_eq!(settings().next(), Some(GATHER), "a meter itself calls no netlink");
            device.apply();
            assert_eq!(Vec::from_iter(settings()), [off, GATHER, other]);

            napi::defer(instances[0].0, EARLIER_GATHER).unwrap();
            device.inherit(vec![instances[0].0]);
            device.apply();
            assert_eq!(Vec::from_iter(settings()), [off, GATHER, other]);
        });
    }

    #[test]
    fn coalescing_follows_the_rate_without_flapping() {
        let start = Instant::now();
        let mut rate = Rate { since: start, frames: 0, busy: false };
        let windows = (1..).zip([3000, 5000, 3000, 1000, 3000]);
        let changes: Vec<_> =
            windows.map(|(number, frames)| rate.add(frames, start + number * WINDOW)).collect();
        assert_eq!(changes, [None, Some(true), None, Some(false), None]);
    }
}
