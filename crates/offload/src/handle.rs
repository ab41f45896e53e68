//! How the control thread and the poll-mode threads reach the offloaded flows.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use conntrack::Conntrack;
use ebpf::Program;
use flow::PackedMatch;
use megaflow::{Change, Clock, Megaflow, Port, RuleDrop, Translate};
use netdev::Shield;

use crate::hooks::Hooks;
use crate::maps::Maps;
use crate::offers::Offer;
use crate::ports::{PortCounts, PortProfile};
use crate::program;
use crate::refusal::Refusal;
use crate::stamp_device::StampDevice;
use crate::table::{Settings, Summary, Table};
use crate::thread::{SLICE, Shared, Worker};

/// Empty maps, and the hook device's program over them.
pub struct Kernel {
    maps: Arc<Maps>,
    pub program: Program,
}

impl Kernel {
    /// Nothing is attached yet.
    pub fn load() -> io::Result<Self> {
        let maps = Arc::new(Maps::new()?);
        Ok(Self { program: program::load_for_hook(&maps)?, maps })
    }
}

/// Clones are handles on the same flows. Until it is [started](Self::start), it has none and ignores
/// what it is told. Dropping it leaves the kernel's flows running.
pub struct Offload<T: Translate>(Arc<Shared<T>>);

impl<T: Translate> Default for Offload<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T: Translate> Clone for Offload<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: Translate> Offload<T> {
    /// Starts the thread. The caller then gives it the ports and the settings.
    pub fn start(
        &self,
        kernel: &Kernel,
        shield: Arc<Shield>,
        snapshot: T::Snapshot,
        conntrack: Arc<Conntrack>,
        clock: Clock,
    ) -> io::Result<()> {
        let (shared, maps) = (Arc::downgrade(&self.0), Arc::clone(&kernel.maps));
        let worker = Worker {
            stamp_device: StampDevice::new(shield.hook_name()),
            hooks: Hooks::new(Arc::clone(&maps), shield),
            maps: Arc::clone(&maps),
        };
        // Translation recurses, as it does on a poll-mode thread.
        let builder = std::thread::Builder::new().name("offload".into()).stack_size(8 << 20);
        _ = self.0.thread.set(builder.spawn(move || worker.run(&shared))?.thread().clone());
        self.0.set_table(Table::new(maps, snapshot, conntrack, clock));
        Ok(())
    }

    pub fn is_started(&self) -> bool {
        self.0.thread.get().is_some()
    }

    /// Once this returns, no packet takes a flow that `change` has closed.
    fn change(&self, change: impl FnOnce(&mut Table<T>)) {
        let has_closed = self.0.with(|table| {
            let before = table.flows.backend.closed().len();
            change(table);
            table.flows.backend.closed().len() > before
        });
        if has_closed == Some(true) {
            self.0.wake();
        }
    }

    pub fn configure(&self, settings: Settings) {
        self.change(|table| table.configure(settings));
    }

    /// Closes the flows that `changes` affect. Later ones are made from `snapshot`, if there is one.
    pub fn invalidate(&self, snapshot: Option<&T::Snapshot>, changes: &[Change]) {
        self.change(|table| table.invalidate(snapshot, changes));
    }

    pub fn delete_flows(&self, matches: &[PackedMatch]) {
        self.change(|table| table.flows.delete_matching(matches));
    }

    /// None removes the port.
    pub fn set_port(&self, port: Port, profile: Option<PortProfile>) {
        self.change(|table| table.set_port(port, profile));
    }

    /// Leaves the packets of just these ports to the threads, which show them to captures.
    pub fn set_captured(&self, ports: BTreeSet<Port>) {
        self.change(|table| table.set_captured(ports));
    }

    /// For [`OfferFilter::wants`](crate::OfferFilter::wants).
    #[inline]
    pub fn epoch(&self) -> u32 {
        self.0.epoch.load(Relaxed)
    }

    /// Never waits. An offer that finds the queue full is not made.
    pub fn offer(&self, offer: impl FnOnce() -> Offer) {
        if !self.0.offers.is_full() && self.0.offers.push(offer()).is_ok() {
            self.0.wake();
        }
    }

    /// To be called when a thread has polled a queue, before it forwards what it has got.
    #[inline]
    pub fn note_poll(&self, port: Port, was_empty: bool) {
        self.0.openings.note_poll(port, was_empty);
    }

    /// Whether the kernel can take the flow of a packet.
    pub fn explain(&self, offer: &Offer) -> Result<(), Refusal> {
        self.0.with(|table| table.explain(offer)).unwrap_or(Err(Refusal::Off))
    }

    /// Pushes the statistics of every packet so far, and expires idle flows.
    pub fn sync_counters(&self) {
        self.0.sweep();
    }

    /// With every packet so far.
    pub fn port_counts(&self, port: Port) -> Option<PortCounts> {
        self.0.with(|table| table.port_counts(port))
    }

    pub fn rule_drops(&self) -> Vec<(RuleDrop, u64)> {
        self.sync_counters();
        self.0.with(|table| table.flows.rule_drops.list()).unwrap_or_default()
    }

    /// One for each pass of each flow.
    pub fn megaflows(&self) -> Vec<Megaflow> {
        self.sync_counters();
        let (end, mut dump) =
            (self.0.with(|table| table.flows.slots().end).unwrap_or(0), Vec::new());
        for start in (0..end).step_by(SLICE) {
            self.0.with(|table| table.dump(start..end.min(start + SLICE as u32), &mut dump));
        }
        dump
    }

    /// None until it is started.
    pub fn summary(&self) -> Option<Summary> {
        self.sync_counters();
        self.0.with(|table| table.summary())
    }
}
