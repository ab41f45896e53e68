//! Adding, changing and removing ports, and their counters.

use std::sync::Arc;

use megaflow::{Counts, Port, Translate};
use netdev::Netdev;
use packet::DropReason;

use super::handle::Datapath;
use super::open_port::{OpenPort, Queue};
use crate::counters::{PortStats, Stage};
use crate::qos::{QosReport, nanoseconds};
use crate::queue::RxQueue;
use crate::settings::PortSettings;

impl<T: Translate> Datapath<T> {
    /// Adds a port, or changes its device, queues or settings. Its counters carry on. A new device can be
    /// sent to at once, and is read from [`Self::start_receiving`] on.
    pub fn set_port(&mut self, number: Port, device: Arc<dyn Netdev>, settings: PortSettings) {
        let is_same = |port: &OpenPort| {
            Arc::ptr_eq(&port.device, &device) && port.queues.len() == device.rx_queues()
        };
        let repinned = match self.ports.get(&number).filter(|port| is_same(port)) {
            Some(port) if port.settings == settings => return,
            Some(port) => Some(port.settings.affinity != settings.affinity),
            None => None,
        };
        if !settings.affinity.is_empty()
            && self.settings.cores.is_empty()
            && let Err(error) = self.set_cores(&[self.topology.default_core()])
        {
            tracing::warn!(target: "dpif_netdev", "{error}");
        }
        let (mut resources, old) = self
            .ports
            .get(&number)
            .map(|port| (port.resources.clone(), port.settings.clone()))
            .unwrap_or_default();
        if repinned.is_none() || old.private_memory != settings.private_memory {
            resources.claim_buffers(&*device, &settings);
        }
        let lost = resources.limit(&*device, &old, &settings);
        if lost > 0 {
            let counters = self.port_counters.entry(number).or_default().open();
            counters.count_drops(Stage::Transmit, DropReason::ShaperFull, lost as u64);
        }
        match self.ports.get_mut(&number).filter(|_| repinned.is_some()) {
            Some(port) => (port.settings, port.resources) = (settings, resources),
            None => {
                self.close(number);
                let queues = (0..device.rx_queues())
                    .map(|index| Queue::new(RxQueue::new(number, device.receiver(index))));
                self.ports.insert(
                    number,
                    OpenPort { queues: queues.collect(), device, settings, resources },
                );
            }
        }
        for thread in self.threads.iter() {
            self.ports[&number].connect(
                thread,
                number,
                self.port_counters.entry(number).or_default(),
            );
        }
        self.refresh_port(number);
        if repinned == Some(true) {
            self.rebalance();
        }
    }

    /// The threads have let go of the device once they have [settled](Self::settle).
    pub fn remove_port(&mut self, number: Port) {
        let egress = self.ports.get(&number).and_then(|port| port.resources.egress.as_ref());
        if let Some(waiting @ 1..) = egress.map(|egress| egress.discard()) {
            let counters = self.port_counters.entry(0).or_default().open();
            counters.count_drops(Stage::Transmit, DropReason::NoSuchPort, waiting as u64);
        }
        self.offload.set_port(number, None);
        self.close(number);
        self.untap(number);
        self.threads.retired.forget(number);
        self.port_counters.remove(&number);
        self.cleared_drops.remove(&number);
        self.threads.post(|update| update.ports.push((number, None)));
    }

    fn close(&mut self, number: Port) {
        let Some(port) = self.ports.remove(&number) else { return };
        for queue in &port.queues {
            queue.shared.assign(None);
            if let Some(thread) =
                self.threads.iter_mut().find(|thread| Some(thread.core) == queue.core)
            {
                thread.supply.queues -= 1;
                thread.supply.majors -= usize::from(port.device.is_poll_mode());
            }
        }
        if !port.settings.affinity.is_empty() {
            self.rebalance();
        }
    }

    /// Port zero has the packets of the control plane, and of ports that have gone.
    pub fn port_stats(&self, number: Port) -> PortStats {
        let Some(port_counters) = self.port_counters.get(&number) else {
            return PortStats::default();
        };
        let mut total = port_counters.total();
        self.offload.port_counts(number).into_iter().for_each(|counts| total.add_offloaded(counts));
        if let Some(shared_counters) =
            self.ports.get(&number).and_then(|port| port.device.shared_counters())
        {
            for (total, shared_counters) in
                [&mut total.rx, &mut total.tx].into_iter().zip(shared_counters)
            {
                let [packets, bytes] = shared_counters.get();
                *total += Counts { packets, bytes };
            }
        }
        total
    }

    /// The limits and queues of a port that has QoS.
    pub fn qos(&self, number: Port) -> Option<QosReport> {
        Some(self.ports.get(&number)?.resources.egress.as_ref()?.report(nanoseconds()))
    }

    /// Counts packets from a port that were dropped while they waited for something.
    pub fn count_drops(&mut self, number: Port, reason: DropReason, packets: u64) {
        let number = if self.ports.contains_key(&number) { number } else { 0 };
        self.port_counters.entry(number).or_default().open().count_drops(
            Stage::Forward,
            reason,
            packets,
        );
    }
}
