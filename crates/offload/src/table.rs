//! The offloaded flows, with the translator that makes them. One lock guards all of it.
//!
//! That lock is what makes a barrier mean done. A flow is translated and installed in one hold of it,
//! and a change brings its snapshot and its invalidations in another. So a flow is either made from
//! the new snapshot, or is there to be invalidated.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use conntrack::{Conntrack, SegmentNumbers, Shortcut};
use megaflow::{Change, Clock, Counts, FlowTable, Megaflow, Millis, Port, StatsSweep, Translate};

use crate::backend::KernelBackend;
use crate::entry::{self, Lowered, Tally};
use crate::fold::{Folder, Pass};
use crate::gate::Gate;
use crate::maps::{Maps, SLOTS};
use crate::offers::Offer;
use crate::ports::{PortCounts, PortProfile, Ports};
use crate::records::flags;
use crate::refusal::Refusal;

/// The most megaflows. The other slots are for entries that have been evicted and not yet removed.
pub const MAX_FLOWS: usize = SLOTS as usize - 2048;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// Zero turns offload off.
    pub flow_limit: usize,
    pub max_idle: Millis,
    /// How many VLAN tags a key holds.
    pub vlan_limit: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    /// Each stands for all passes of its packets.
    pub flows: usize,
    /// All that the kernel has forwarded or dropped.
    pub counts: Counts,
}

pub struct Table<T: Translate> {
    translator: T,
    pub flows: FlowTable<T::XlateCache, KernelBackend>,
    stats: StatsSweep,
    pub ports: Ports,
    /// Its index, once it has been made.
    stamp_device: Option<u32>,
    settings: Settings,
    conntrack: Arc<Conntrack>,
    clock: Clock,
}

impl<T: Translate> Table<T> {
    /// It is off until it is configured.
    pub fn new(
        maps: Arc<Maps>,
        snapshot: T::Snapshot,
        conntrack: Arc<Conntrack>,
        clock: Clock,
    ) -> Self {
        let (stats, ports, settings) = Default::default();
        Self {
            translator: T::new(snapshot),
            flows: FlowTable::new(KernelBackend::new(maps)),
            stats,
            ports,
            stamp_device: None,
            settings,
            conntrack,
            clock,
        }
    }

    pub fn configure(&mut self, settings: Settings) {
        if settings.vlan_limit != self.settings.vlan_limit {
            self.flows.flush();
        }
        self.flows.set_limit(settings.flow_limit.min(MAX_FLOWS));
        self.settings = settings;
    }

    pub fn invalidate(&mut self, snapshot: Option<&T::Snapshot>, changes: &[Change]) {
        snapshot.into_iter().for_each(|snapshot| self.translator.update(snapshot.clone()));
        self.translator.invalidate(changes);
        if !self.flows.is_empty() {
            changes.iter().for_each(|change| self.flows.invalidate(change));
        }
    }

    /// None removes the port. Any change closes the flows that pass through it.
    pub fn set_port(&mut self, port: Port, profile: Option<PortProfile>) {
        match profile {
            Some(profile) if !self.ports.set(port, profile.clone()) => return,
            Some(_) => {}
            None => {
                self.ports.remove(port);
                self.flows.rule_drops.forget(&[port].into());
            }
        }
        self.close_flows_of(port);
    }

    pub fn set_stamp_device(&mut self, index: Option<u32>) {
        if std::mem::replace(&mut self.stamp_device, index).is_some() {
            self.flows.flush();
        }
    }

    pub fn set_captured(&mut self, ports: BTreeSet<Port>) {
        ports.iter().for_each(|port| self.close_flows_of(*port));
        self.ports.captured = ports;
    }

    pub fn close_flows_of(&mut self, port: Port) {
        let backend = &mut self.flows.backend;
        backend.slots_of(port).into_iter().for_each(|slot| backend.close(slot));
    }

    /// Puts the flow of a packet in the kernel, and returns its gate for the caller to have opened.
    pub fn install(&mut self, offer: &Offer) -> Result<Arc<Gate>, Refusal> {
        let gate = self.flows.backend.take_gate()?;
        let added = self.add_entry(offer, &gate);
        let passes = added.inspect_err(|_| self.flows.backend.give_back(&gate))?;
        let now = self.clock.now();
        for Pass { key, mut translation, xlate_cache, growth } in passes {
            let id = self.flows.install(&key, &mut translation, xlate_cache, true, now);
            if !self.flows.is_installed(id) {
                self.flows.backend.close(gate.slot);
                return Err(Refusal::NoRoom);
            }
            self.flows.backend.add_pass(gate.slot, id, growth);
        }
        Ok(gate)
    }

    fn add_entry(
        &mut self,
        offer: &Offer,
        gate: &Arc<Gate>,
    ) -> Result<Vec<Pass<T::XlateCache>>, Refusal> {
        let mut passes = Vec::new();
        let (mut lowered, tally) = self.prepare(offer, &(Arc::clone(gate) as _), &mut passes)?;
        if lowered.record.flags & flags::OUTER_CHECKSUM != 0 {
            lowered.record.stamp_device = self.stamp_device.ok_or(Refusal::NoStampDevice)?;
        }
        self.flows.backend.add(gate, lowered, tally).map(|()| passes)
    }

    fn prepare(
        &mut self,
        offer: &Offer,
        shortcut: &Arc<dyn Shortcut>,
        passes: &mut Vec<Pass<T::XlateCache>>,
    ) -> Result<(Lowered, Tally), Refusal> {
        let (Settings { flow_limit, max_idle, vlan_limit }, now) =
            (self.settings, self.clock.now());
        if flow_limit == 0 {
            return Err(Refusal::Off);
        }
        let folder = Folder { conntrack: &self.conntrack, shortcut, vlan_limit, now };
        let (mut folded, exit) = folder.fold(offer, &mut self.translator, passes)?;
        let lowered = entry::lower(&mut folded, &exit, &self.ports)?;
        let tally = Tally::new(folded, &exit, &self.ports, now);
        if tally.is_over(&self.conntrack, max_idle, now) {
            Err(Refusal::Connection)
        } else {
            Ok((lowered, tally))
        }
    }

    /// Whether the kernel can take the flow of a packet. Nothing is installed.
    pub fn explain(&mut self, offer: &Offer) -> Result<(), Refusal> {
        self.prepare(offer, &(Arc::new(NoShortcut) as _), &mut Vec::new()).map(drop)
    }

    /// Counts the latest packets of the entries in `slots`, and closes those whose time is over.
    pub fn sweep(&mut self, slots: Range<u32>) {
        let (backend, now) = (&mut self.flows.backend, self.clock.now());
        for slot in slots {
            backend.collect(slot, &self.conntrack, now);
            backend.review(slot, &self.conntrack, self.settings.max_idle, now);
        }
        self.push_stats(now);
    }

    fn push_stats(&mut self, now: Millis) {
        let round = self.stats.next_round();
        while !self.stats.advance_to(round, &mut self.flows, now) {}
    }

    /// Removes closed entries that no program is running any more; see [`KernelBackend::remove`].
    pub fn remove(&mut self, slots: &[u32]) {
        let now = self.clock.now();
        for &slot in slots {
            self.flows.backend.collect(slot, &self.conntrack, now);
            self.flows.backend.remove(slot).into_iter().for_each(|id| self.flows.delete(id));
        }
        self.flows.free_deleted_unless(KernelBackend::is_in_use, now);
    }

    pub fn port_counts(&mut self, port: Port) -> PortCounts {
        let (backend, now) = (&mut self.flows.backend, self.clock.now());
        backend
            .slots_of(port)
            .into_iter()
            .for_each(|slot| backend.collect(slot, &self.conntrack, now));
        self.ports.counts(port).lock().clone()
    }

    pub fn dump(&mut self, slots: Range<u32>, dump: &mut Vec<Megaflow>) {
        self.flows.dump(slots, self.clock.now(), dump);
    }

    pub fn summary(&self) -> Summary {
        Summary { flows: self.flows.backend.open_count(), counts: self.flows.backend.total }
    }
}

/// For a flow that is only explained.
struct NoShortcut;

impl Shortcut for NoShortcut {
    fn close(&self) {}

    fn is_gone(&self) -> bool {
        true
    }

    fn last_segment(&self) -> Option<SegmentNumbers> {
        None
    }
}
