//! What the control side keeps for a port: its device, receive queues and counters.

use std::sync::Arc;

use megaflow::{Port, Translate};
use netdev::Netdev;

use super::load::History;
use super::threads::Thread;
use crate::counters::{PortCounters, PortStats};
use crate::ports::TxPort;
use crate::queue::RxQueue;
use crate::resources::Resources;
use crate::settings::PortSettings;

/// A receive queue, with the core that polls it and the cycles that it has taken of late.
pub(super) struct Queue {
    pub shared: Arc<RxQueue>,
    pub core: Option<usize>,
    pub history: History,
    /// Its cycles at the last call of [`Self::take_growth`].
    taken: u64,
}

impl Queue {
    pub fn new(shared: Arc<RxQueue>) -> Self {
        Self { shared, core: None, history: History::starting_at(0), taken: 0 }
    }

    /// The cycles that it has taken since the last call.
    pub fn take_growth(&mut self) -> u64 {
        let cycles = self.shared.cycles.get();
        cycles.saturating_sub(std::mem::replace(&mut self.taken, cycles))
    }

    pub fn give_to<T: Translate>(&mut self, thread: &Thread<T>) {
        if self.core.replace(thread.core) != Some(thread.core) {
            self.shared.assign(Some(thread.mailbox.clone()));
        }
    }

    pub fn load(&self) -> u64 {
        self.history.growth(self.shared.cycles.get())
    }
}

pub(super) struct OpenPort {
    pub device: Arc<dyn Netdev>,
    pub settings: PortSettings,
    pub resources: Resources,
    pub queues: Vec<Queue>,
}

impl OpenPort {
    /// Gives `thread` its transmit queues on this port, with counters of its own.
    pub fn connect<T: Translate>(
        &self,
        thread: &Thread<T>,
        number: Port,
        port_counters: &mut CounterSets,
    ) {
        let tx = Box::new(TxPort::new(
            number,
            &*self.device,
            &self.settings,
            self.resources.clone(),
            thread.number,
            port_counters.open(),
        ));
        thread.mailbox.post(|update| update.ports.push((number, Some(tx))));
    }
}

/// A port's counters: a set for each thread that may write one, and the sum of the sets that no
/// thread has any more.
#[derive(Default)]
pub(super) struct CounterSets {
    open: Vec<Arc<PortCounters>>,
    pub closed: PortStats,
}

impl CounterSets {
    /// A new set, for one writer.
    pub fn open(&mut self) -> Arc<PortCounters> {
        for counters in self.open.extract_if(.., |counters| Arc::get_mut(counters).is_some()) {
            counters.add_to(&mut self.closed);
        }
        let counters = Arc::default();
        self.open.push(Arc::clone(&counters));
        counters
    }

    pub fn total(&self) -> PortStats {
        let mut total = self.closed.clone();
        self.open.iter().for_each(|counters| counters.add_to(&mut total));
        total
    }
}
