//! Carries one port's frames of one protocol from the poll-mode threads to the control thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use megaflow::{PuntCause, PuntHandler, PuntTarget};
use packet::DropReason;
use parking_lot::Mutex;
use protocols::Mac;

use crate::timers::{Protocol, Scheduler};

/// The most frames that wait from the trusted sender, and from all others.
const MAX_WAITING: usize = 16;

/// Malformed frames go no further, and the present peer has a queue of its own. So no flood from
/// another sender, port or protocol keeps its frames out.
pub struct PuntQueue {
    is_sound: fn(&[u8]) -> bool,
    task: Protocol,
    scheduler: Scheduler,
    malformed: AtomicU64,
    queues: Mutex<Queues>,
}

#[derive(Default)]
struct Queues {
    peer: Option<Mac>,
    from_peer: Vec<Vec<u8>>,
    from_others: Vec<Vec<u8>>,
}

fn sender(frame: &[u8]) -> Option<Mac> {
    frame.get(6..)?.first_chunk().copied()
}

impl PuntQueue {
    /// Frames that are sound wake `task`. That test runs on a poll-mode thread.
    pub(crate) fn new(
        is_sound: fn(&[u8]) -> bool,
        task: Protocol,
        scheduler: &Scheduler,
    ) -> Arc<Self> {
        let (scheduler, malformed, queues) = (scheduler.clone(), 0.into(), Mutex::default());
        Arc::new(Self { is_sound, task, scheduler, malformed, queues })
    }

    pub fn target(self: &Arc<Self>) -> PuntTarget {
        PuntTarget(self.clone())
    }

    /// How many frames were not sound.
    pub fn malformed(&self) -> u64 {
        self.malformed.load(Relaxed)
    }

    /// Hands over what waits. The last sender for whom `receive` says true is the peer.
    pub fn drain(&self, mut receive: impl FnMut(&[u8]) -> bool) {
        let frames = {
            let queues = &mut *self.queues.lock();
            [&mut queues.from_others, &mut queues.from_peer].map(std::mem::take)
        };
        if let Some(frame) =
            frames.iter().flatten().fold(None, |last, it| receive(it).then_some(it).or(last))
        {
            self.queues.lock().peer = sender(frame);
        }
    }
}

impl PuntHandler for PuntQueue {
    fn punt(&self, frame: &[u8], _: PuntCause) -> Result<(), DropReason> {
        if !(self.is_sound)(frame) {
            self.malformed.fetch_add(1, Relaxed);
            return Err(DropReason::BadControlFrame);
        }
        let Queues { peer, from_peer, from_others } = &mut *self.queues.lock();
        let was_empty = from_peer.is_empty() && from_others.is_empty();
        let queue = if *peer == sender(frame) { from_peer } else { from_others };
        if queue.len() >= MAX_WAITING {
            return Err(DropReason::ControlFlood);
        }
        queue.push(frame.to_vec());
        if was_empty {
            self.scheduler.wake(self.task);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use pipeline::BridgeId;

    use super::*;
    use crate::timers::TimerQueue;

    #[test]
    fn a_flood_is_bounded_and_does_not_keep_the_peer_out() {
        let (mut timers, task) = (TimerQueue::default(), Protocol::Stp);
        let scheduler = timers.scheduler(BridgeId(1));
        let queue = PuntQueue::new(|frame| frame.len() == 14, task, &scheduler);
        let from_peer = |frame: &[u8]| frame == [1; 14];
        queue.punt(&[1; 14], PuntCause::Bfd).unwrap();
        queue.drain(from_peer);
        for _ in 0..2 {
            let taken = (2..=255)
                .filter(|sender| queue.punt(&[*sender; 14], PuntCause::Bfd).is_ok())
                .count();
            assert_eq!(queue.punt(&[1; 15], PuntCause::Bfd), Err(DropReason::BadControlFrame));
            assert_eq!((taken, queue.punt(&[1; 14], PuntCause::Bfd)), (MAX_WAITING, Ok(())));
            assert_eq!(timers.take_due(0), [(task, BridgeId(1))].into());
            queue.drain(from_peer);
        }
        assert_eq!(queue.malformed(), 2);
    }
}
