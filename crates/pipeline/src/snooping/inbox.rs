//! Carries joins, leaves and queries from the poll-mode threads to the control thread.

use std::collections::BTreeMap;
use std::sync::Arc;

use datapath::{Consume, Sink};
use flow::PortNo;
use packet::DropReason;
use parking_lot::Mutex;
use protocols::snooping::{self, News};

use crate::links::{Agenda, Ready, Task};

/// The most news that waits from one port, so that a flood there keeps out no other's.
const MAX_WAITING: usize = 4096;

/// For each port, its news with their VLANs.
type Waiting = BTreeMap<PortNo, Vec<(u16, News)>>;

pub(crate) struct Inbox {
    waiting: Mutex<Waiting>,
    task: Task,
    ready: Arc<Ready>,
}

impl Inbox {
    pub fn new(task: Task, agenda: &Agenda) -> Arc<Self> {
        Arc::new(Self { waiting: Mutex::default(), task, ready: agenda.ready.clone() })
    }

    /// For the messages that come in on `port` and are in `vlan`.
    pub fn sink(self: &Arc<Self>, port: PortNo, vlan: u16) -> Sink {
        Sink(Arc::new(Tap { inbox: self.clone(), port, vlan }))
    }

    pub(super) fn take(&self) -> Waiting {
        std::mem::take(&mut self.waiting.lock())
    }
}

struct Tap {
    inbox: Arc<Inbox>,
    port: PortNo,
    vlan: u16,
}

impl Consume for Tap {
    fn consume(&self, frame: &[u8]) -> Result<(), DropReason> {
        let news = snooping::parse(frame).ok_or(DropReason::BadControlFrame)?;
        let Inbox { waiting, task, ready } = &*self.inbox;
        let waiting = &mut *waiting.lock();
        if waiting.is_empty() {
            ready.insert(*task);
        }
        let queue = waiting.entry(self.port).or_default();
        if queue.len() + news.len() > MAX_WAITING {
            return Err(DropReason::ControlFlood);
        }
        queue.extend(news.into_iter().map(|news| (self.vlan, news)));
        Ok(())
    }

    fn describe(&self) -> String {
        "userspace(pid=0,slow_path(snooping))".to_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::BridgeId;

    #[test]
    fn so_many_joins_wait_from_each_port() {
        let mut ip = [0x45, 0, 0, 28, 0, 0, 0, 0, 1, 2, 0, 0, 10, 0, 0, 1, 239, 0, 0, 1];
        let mut report = [0x16, 0, 0, 0, 239, 0, 0, 1];
        for (header, at) in [(&mut ip[..], 10), (&mut report[..], 2)] {
            let sum = packet::checksum::of(header);
            header[at..at + 2].copy_from_slice(&sum.to_be_bytes());
        }
        let join = [&[1, 0, 0x5e, 0, 0, 1][..], &[2; 6], &[8, 0], &ip, &report].concat();

        let inbox = Inbox::new(Task::Port((BridgeId(1), PortNo(1))), &Agenda::default());
        for port in [1, 2] {
            let tap = inbox.sink(PortNo(port), 0).0;
            (0..4096).for_each(|_| tap.consume(&join).unwrap());
            assert_eq!(tap.consume(&join), Err(DropReason::ControlFlood));
        }
        assert!(inbox.take().values().map(Vec::len).eq([4096; 2]));
    }
}
