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
