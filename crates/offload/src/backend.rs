//! The kernel as the back end of a flow table.
//!
//! The table knows megaflows, and the kernel runs [entries](Entry) that each stand for all passes of
//! a packet. Deleting any of those megaflows closes the entry's gate. The entry leaves the maps later,
//! once no program can be running it, and its other megaflows go with it.

use std::collections::BTreeSet;
use std::sync::Arc;

use ahash::AHashMap;
use conntrack::{Conntrack, Shortcut};
use flow::Match;
use megaflow::{Backend, Counts, FlowId, Millis, NewFlow, Port, StoredFlow};

use crate::entry::{Entry, Lowered, Tally, resized};
use crate::gate::Gate;
use crate::maps::{Maps, SLOTS};
use crate::masks::Masks;
use crate::records::FlowRecord;
use crate::refusal::Refusal;

struct Megaflow {
    stored: StoredFlow,
    /// The slot of its entry, from when that is added until it is removed.
    slot: Option<u32>,
    /// What the entry has counted for it, and the table has yet to take.
    counts: Counts,
}

pub struct KernelBackend {
    maps: Arc<Maps>,
    pub masks: Masks,
    megaflows: AHashMap<FlowId, Megaflow>,
    hit_flows: Vec<FlowId>,
    /// By slot.
    entries: Vec<Option<Box<Entry>>>,
    free_slots: Vec<u32>,
    serial: u64,
    by_port: BTreeSet<(Port, u32)>,
    /// The slots of the entries that are known to be closed.
    closed: BTreeSet<u32>,
    /// All that entries have counted.
    pub total: Counts,
}

impl KernelBackend {
    pub fn new(maps: Arc<Maps>) -> Self {
        let (megaflows, hit_flows, entries, free_slots, by_port, closed, total) =
            Default::default();
        Self {
            masks: Masks::new(Arc::clone(&maps)),
            maps,
            megaflows,
            hit_flows,
            entries,
            free_slots,
            serial: 0,
            by_port,
            closed,
            total,
        }
    }

    /// Every entry's slot is below this.
    pub fn slots(&self) -> u32 {
        self.entries.len() as u32
    }

    pub fn entry_count(&self) -> usize {
        self.entries.len() - self.free_slots.len()
    }

    pub fn open_count(&self) -> usize {
        self.entry_count() - self.closed.len()
    }

    fn entry(&self, slot: u32) -> Option<&Entry> {
        self.entries.get(slot as usize)?.as_deref()
    }

    pub fn slots_of(&self, port: Port) -> Vec<u32> {
        self.by_port.range((port, 0)..=(port, u32::MAX)).map(|(_, slot)| *slot).collect()
    }

    /// The gate of an entry that may be [added](Self::add), and is [given back](Self::give_back) otherwise.
    pub fn take_gate(&mut self) -> Result<Arc<Gate>, Refusal> {
        if self.free_slots.is_empty() && self.slots() < SLOTS {
            self.free_slots.push(self.slots());
            self.entries.push(None);
        }
        self.serial += 1;
        Ok(Arc::new(Gate::new(
            Arc::clone(&self.maps),
            self.free_slots.pop().ok_or(Refusal::NoRoom)?,
            self.serial,
        )))
    }

    pub fn give_back(&mut self, gate: &Gate) {
        gate.release();
        self.free_slots.push(gate.slot);
    }

    /// Puts a flow in the maps, where it does nothing until its gate is opened.
    pub fn add(&mut self, gate: &Arc<Gate>, lowered: Lowered, tally: Tally) -> Result<(), Refusal> {
        let Lowered { ifindex, matching, listener, record, ports } = lowered;
        let (claim, key) = self.masks.claim(ifindex, &matching, listener)?;
        let (slot, is_tunnelled) = (gate.slot, matching.is_tunnelled);
        // A ticket travels as a frame's priority. Only a privileged sender can give one the high bit.
        let ticket = if record.stamp_device == 0 { 0 } else { 1 << 31 | self.serial as u32 };
        let record = FlowRecord { slot, ticket, ..record };
        if let Err(error) = self.maps.add_flow(&key, is_tunnelled, &record) {
            self.masks.release(&claim);
            return Err(if error.kind() == std::io::ErrorKind::AlreadyExists {
                Refusal::Exists
            } else {
                Refusal::NoRoom
            });
        }
        self.by_port.extend(ports.iter().map(|port| (*port, slot)));
        let entry = Entry {
            gate: Arc::clone(gate),
            key,
            is_tunnelled,
            ticket,
            claim,
            ports,
            passes: Vec::new(),
            tally,
        };
        self.entries[slot as usize] = Some(Box::new(entry));
        Ok(())
    }

    /// Makes a megaflow that has just been put one of an entry's passes.
    pub fn add_pass(&mut self, slot: u32, id: FlowId, growth: i32) {
        if let Some((flow, entry)) =
            self.megaflows.get_mut(&id).zip(self.entries[slot as usize].as_mut())
        {
            flow.slot = Some(slot);
            entry.passes.push((id, growth));
        }
    }

    pub fn close(&mut self, slot: u32) {
        if let Some(entry) = self.entry(slot) {
            entry.gate.close();
            self.closed.insert(slot);
        }
    }

    pub fn closed(&self) -> &BTreeSet<u32> {
        &self.closed
    }

    /// Counts an entry's latest packets, for its megaflows and for all else.
    pub fn collect(&mut self, slot: u32, conntrack: &Conntrack, now: Millis) {
        let Some(Some(entry)) = self.entries.get_mut(slot as usize) else { return };
        let new = entry.tally.catch_up(&entry.gate, conntrack, now);
        self.total += new;
        for (id, growth) in entry.passes.iter().filter(|_| new.packets > 0) {
            let Some(flow) = self.megaflows.get_mut(id) else { continue };
            self.hit_flows.extend((flow.counts.packets == 0).then_some(*id));
            flow.counts += resized(new, *growth);
        }
    }

    /// Closes an entry whose time is over, and notes one that its connection has closed. One that
    /// has long waited to be opened is, since its port must have fallen silent.
    pub fn review(&mut self, slot: u32, conntrack: &Conntrack, max_idle: Millis, now: Millis) {
        const LONGEST_WAIT: Millis = 400;
        let Some(Entry { gate, tally, .. }) = self.entry(slot) else { return };
        if gate.is_preparing() && tally.idle_for(now) > LONGEST_WAIT {
            gate.open();
        }
        if gate.is_closed() || tally.is_over(conntrack, max_idle, now) {
            self.close(slot);
        }
    }

    /// Takes out an entry that no program is running, and returns its megaflows. Its slot and its mask
    /// are free at once, so nothing may be added until the programs that could find it have ended.
    pub fn remove(&mut self, slot: u32) -> Vec<FlowId> {
        let Some(entry) = self.entries[slot as usize].take() else { return Vec::new() };
        // That fails only for a key that is not there.
        _ = self.maps.remove_flow(&entry.key, entry.is_tunnelled, entry.ticket);
        self.masks.release(&entry.claim);
        entry.ports.iter().for_each(|port| _ = self.by_port.remove(&(*port, slot)));
        self.closed.remove(&slot);
        self.give_back(&entry.gate);
        let ids = Vec::from_iter(entry.passes.iter().map(|(id, _)| *id));
        ids.iter().for_each(|id| {
            self.megaflows.get_mut(id).into_iter().for_each(|flow| flow.slot = None)
        });
        ids
    }

    /// Whether packets may yet be counted for a megaflow.
    pub fn is_in_use(&self, id: FlowId) -> bool {
        self.entry_of(id).is_some()
    }

    fn entry_of(&self, id: FlowId) -> Option<&Entry> {
        self.entry(self.megaflows.get(&id)?.slot?)
    }
}

impl Backend for KernelBackend {
    fn put(&mut self, id: FlowId, flow: NewFlow) -> bool {
        let Some(mask) = flow.mask else { return false };
        let stored = StoredFlow {
            matching: Match::new(flow.key, mask).pack(),
            actions: flow.actions.to_vec(),
        };
        self.megaflows.insert(id, Megaflow { stored, slot: None, counts: Counts::default() });
        true
    }

    fn get(&self, id: FlowId) -> Option<StoredFlow> {
        (!self.entry_of(id)?.gate.is_closed()).then(|| self.megaflows[&id].stored.clone())
    }

    fn delete(&mut self, id: FlowId) {
        self.megaflows
            .get(&id)
            .and_then(|flow| flow.slot)
            .into_iter()
            .for_each(|slot| self.close(slot));
    }

    fn flush(&mut self) {
        (0..self.slots()).for_each(|slot| self.close(slot));
    }

    fn free(&mut self, id: FlowId) {
        self.megaflows.remove(&id);
    }

    fn set_limit(&mut self, _: usize) {}

    fn take_counts(&mut self, id: FlowId) -> Counts {
        self.megaflows.get_mut(&id).map(|flow| std::mem::take(&mut flow.counts)).unwrap_or_default()
    }

    /// Also counts what has not been collected, so that eviction spares a flow that is in use.
    fn has_counts(&self, id: FlowId) -> bool {
        self.megaflows.get(&id).is_some_and(|flow| flow.counts.packets > 0)
            || self.entry_of(id).is_some_and(|it| it.tally.is_behind(&it.gate))
    }

    fn take_hit_flows(&mut self, ids: &mut Vec<FlowId>) {
        ids.append(&mut self.hit_flows);
    }

    fn hit_flow_count(&self) -> usize {
        self.hit_flows.len()
    }
}
