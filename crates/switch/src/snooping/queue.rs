//! Carries joins, leaves and queries from the poll-mode threads to the control thread.

use std::collections::BTreeMap;
use std::sync::Arc;

use flow::PortNo;
use megaflow::{PuntCause, PuntHandler};
use packet::DropReason;
use parking_lot::Mutex;
use protocols::snooping::{self, Update};

use crate::timers::{Protocol, Scheduler};

/// The most messages that wait from one port, so that a flood there keeps out no other's.
const MAX_WAITING: usize = 4096;

/// For each port, its messages with their VLANs.
type Waiting = BTreeMap<PortNo, Vec<(u16, Update)>>;

pub(crate) struct MessageQueue {
    waiting: Mutex<Waiting>,
    scheduler: Scheduler,
}

impl MessageQueue {
    pub fn new(scheduler: Scheduler) -> Arc<Self> {
        Arc::new(Self { waiting: Mutex::default(), scheduler })
    }

    pub(super) fn take(&self) -> Waiting {
        std::mem::take(&mut self.waiting.lock())
    }
}

impl PuntHandler for MessageQueue {
    fn punt(&self, frame: &[u8], cause: PuntCause) -> Result<(), DropReason> {
        let PuntCause::Snooping { port, vlan } = cause else {
            return Err(DropReason::BadControlFrame);
        };
        let messages = snooping::parse(frame).ok_or(DropReason::BadControlFrame)?;
        let MessageQueue { waiting, scheduler } = self;
        let waiting = &mut *waiting.lock();
        if waiting.is_empty() {
            scheduler.wake(Protocol::Snooping);
        }
        let from_port = waiting.entry(port).or_default();
        if from_port.len() + messages.len() > MAX_WAITING {
            return Err(DropReason::ControlFlood);
        }
        from_port.extend(messages.into_iter().map(|message| (vlan, message)));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::timers::TimerQueue;

    #[test]
    fn so_many_joins_wait_from_each_port() {
        let mut ip = [0x45, 0, 0, 28, 0, 0, 0, 0, 1, 2, 0, 0, 10, 0, 0, 1, 239, 0, 0, 1];
        let mut report = [0x16, 0, 0, 0, 239, 0, 0, 1];
        for (header, at) in [(&mut ip[..], 10), (&mut report[..], 2)] {
            let sum = packet::checksum::of(header);
            header[at..at + 2].copy_from_slice(&sum.to_be_bytes());
        }
        let join = [&[1, 0, 0x5e, 0, 0, 1][..], &[2; 6], &[8, 0], &ip, &report].concat();

        let queue = MessageQueue::new(TimerQueue::default().scheduler(pipeline::BridgeId(1)));
        for port in [1, 2] {
            let cause = PuntCause::Snooping { port: PortNo(port), vlan: 0 };
            (0..4096).for_each(|_| queue.punt(&join, cause).unwrap());
            assert_eq!(queue.punt(&join, cause), Err(DropReason::ControlFlood));
        }
        assert!(queue.take().values().map(Vec::len).eq([4096; 2]));
    }
}
