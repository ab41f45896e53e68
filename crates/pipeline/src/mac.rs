//! The MAC learning table. Threads read it without a lock, and lock it only to learn.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use flow::PortNo;
use megaflow::{Change, Millis};
use parking_lot::Mutex;
use rpds::HashTrieMapSync;
use serde::{Deserialize, Serialize};

use crate::bridge_id::BridgeId;
use crate::tag::Subject;

/// Misses whose sender has a static entry on another port.
pub static STATIC_NOT_MOVED: AtomicU64 = AtomicU64::new(0);

/// How long the echo of a gratuitous ARP may take.
const ECHO_TIME: Millis = 5000;

/// A MAC address in a VLAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Station(u64);

impl Station {
    pub fn new(mac: u64, vlan: u16) -> Self {
        Self(u64::from(vlan) << 48 | mac)
    }

    pub fn mac(self) -> [u8; 6] {
        let [_, _, mac @ ..] = self.0.to_be_bytes();
        mac
    }

    pub fn vlan(self) -> u16 {
        (self.0 >> 48) as u16
    }

    pub fn subject(self) -> Subject {
        Subject::Mac(self.0)
    }
}

pub struct Entry {
    pub port: PortNo,
    pub is_static: bool,
    /// Orders entries that were learned in the same millisecond.
    pub serial: u64,
    /// When the station last sent a packet.
    pub heard: AtomicU64,
    /// Its time in [`Writer::queues`], which catches up with `heard` on reaching the front.
    queued: AtomicU64,
    /// Until when a gratuitous ARP from a bond is taken for the echo of the station's last one.
    echoes_until: AtomicU64,
    /// The sender's address in its last ARP packet that was translated, or zero. It is only shown to
    /// people: forwarding never reads it.
    address: AtomicU32,
}

impl Entry {
    pub fn note_address(&self, address: u32) {
        // A probe for a duplicate address comes from zero.
        if address != 0 && self.address.load(Relaxed) != address {
            self.address.store(address, Relaxed);
        }
    }

    pub fn address(&self) -> Option<Ipv4Addr> {
        Some(Ipv4Addr::from_bits(self.address.load(Relaxed))).filter(|it| !it.is_unspecified())
    }

    pub fn note_announcement(&self, now: Millis) {
        self.echoes_until.store(now + ECHO_TIME, Relaxed);
    }

    pub fn has_just_announced(&self, now: Millis) -> bool {
        now < self.echoes_until.load(Relaxed)
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct MacStats {
    pub learned: u64,
    pub expired: u64,
    pub evicted: u64,
    pub moved: u64,
}

type Entries = HashTrieMapSync<Station, Arc<Entry>, ahash::RandomState>;

pub struct MacTable {
    bridge: BridgeId,
    published: ArcSwap<Entries>,
    writer: Mutex<Writer>,
}

pub struct Writer {
    entries: Entries,
    /// Each port's learned stations, the longest silent first.
    queues: BTreeMap<PortNo, BTreeSet<(Millis, Station)>>,
    statics: BTreeMap<PortNo, BTreeSet<Station>>,
    changed: Vec<Station>,
    /// During a takeover, the stations that have changed since the last update.
    unsent: Option<BTreeSet<Station>>,
    pub limit: usize,
    pub stats: MacStats,
}

impl MacTable {
    pub fn new(bridge: BridgeId, limit: usize) -> Self {
        let entries = Entries::new_with_hasher_and_ptr_kind(ahash::RandomState::new());
        let published = ArcSwap::from_pointee(entries.clone());
        let writer = Writer {
            entries,
            queues: BTreeMap::new(),
            statics: BTreeMap::new(),
            changed: Vec::new(),
            unsent: None,
            limit,
            stats: MacStats::default(),
        };
        Self { bridge, published, writer: Mutex::new(writer) }
    }

    pub fn get(&self, station: Station) -> Option<Arc<Entry>> {
        self.published.load().get(&station).cloned()
    }

    pub fn size(&self) -> usize {
        self.published.load().size()
    }

    pub fn entries(&self) -> Vec<(Station, Arc<Entry>)> {
        self.published.load().iter().map(|(station, entry)| (*station, Arc::clone(entry))).collect()
    }

    /// Runs `edit`, and adds what it changed to `changes`.
    pub fn edit<R>(&self, changes: &mut Vec<Change>, edit: impl FnOnce(&mut Writer) -> R) -> R {
        let mut writer = self.writer.lock();
        let result = edit(&mut writer);
        if !writer.changed.is_empty() {
            self.published.store(Arc::new(writer.entries.clone()));
            let Writer { unsent, changed, .. } = &mut *writer;
            unsent.iter_mut().for_each(|unsent| unsent.extend(&*changed));
            changes.extend(
                writer.changed.drain(..).map(|station| station.subject().change(self.bridge)),
            );
        }
        result
    }
}

impl Writer {
    /// Notes that `station` is behind `port`. Nothing if the table is full of static entries.
    pub fn learn(
        &mut self,
        station: Station,
        port: PortNo,
        is_static: bool,
        now: Millis,
    ) -> Option<Arc<Entry>> {
        match self.entries.get(&station).cloned() {
            Some(known) if !is_static && (known.is_static || known.port == port) => {
                return Some(known);
            }
            Some(known) => {
                self.stats.moved += u64::from(known.port != port);
                self.remove(station);
            }
            None if !self.shrink_to(self.limit.saturating_sub(1)) => return None,
            None => self.stats.learned += 1,
        }
        Some(self.insert(station, port, is_static, now))
    }

    fn insert(
        &mut self,
        station: Station,
        port: PortNo,
        is_static: bool,
        now: Millis,
    ) -> Arc<Entry> {
        let entry = Arc::new(Entry {
            port,
            is_static,
            serial: self.stats.learned + self.stats.moved,
            heard: now.into(),
            queued: now.into(),
            echoes_until: 0.into(),
            address: 0.into(),
        });
        if is_static {
            self.statics.entry(port).or_default().insert(station);
        } else {
            self.queues.entry(port).or_default().insert((now, station));
        }
        self.entries.insert_mut(station, Arc::clone(&entry));
        self.changed.push(station);
        entry
    }

    /// Every station counts as changed at first.
    pub fn follow_changes(&mut self, is_on: bool) {
        self.unsent = is_on.then(|| self.entries.keys().copied().collect());
    }

    /// The stations that have changed, each with its entry unless it is gone, the oldest first.
    pub fn take_unsent(&mut self) -> Vec<(Station, Option<Arc<Entry>>)> {
        let stations = self.unsent.as_mut().map(std::mem::take).into_iter().flatten();
        let mut list = Vec::from_iter(stations.map(|it| (it, self.entries.get(&it).cloned())));
        list.sort_by_key(|(_, entry)| entry.as_ref().map(|entry| entry.serial));
        list
    }

    /// Removes an entry unless it is static.
    pub fn unlearn(&mut self, station: Station) {
        if self.entries.get(&station).is_some_and(|entry| !entry.is_static) {
            self.remove(station);
        }
    }

    pub fn remove(&mut self, station: Station) {
        let Some(entry) = self.entries.get(&station) else { return };
        if let Some(queue) = self.queues.get_mut(&entry.port) {
            queue.remove(&(entry.queued.load(Relaxed), station));
        }
        if let Some(statics) = self.statics.get_mut(&entry.port) {
            statics.remove(&station);
        }
        self.entries.remove_mut(&station);
        self.changed.push(station);
    }

    /// Evicts from the port with the most entries, so that a flood of addresses hurts only its own
    /// port. Returns whether that was enough.
    pub fn shrink_to(&mut self, len: usize) -> bool {
        while self.entries.size() > len {
            let fullest =
                self.queues.iter().max_by_key(|(_, queue)| queue.len()).map(|(port, _)| *port);
            let Some(station) = fullest.and_then(|port| self.longest_silent(port, Millis::MAX))
            else {
                return false;
            };
            self.remove(station);
            self.stats.evicted += 1;
        }
        true
    }

    /// The station of `port` that has been silent longest, if it has been so since `deadline`.
    fn longest_silent(&mut self, port: PortNo, deadline: Millis) -> Option<Station> {
        let queue = self.queues.get_mut(&port)?;
        loop {
            let &(queued, station) = queue.first().filter(|first| first.0 <= deadline)?;
            let entry = self.entries.get(&station)?;
            let heard = entry.heard.load(Relaxed);
            if heard <= queued {
                return Some(station);
            }
            queue.pop_first();
            queue.insert((heard, station));
            entry.queued.store(heard, Relaxed);
        }
    }

    /// Whether a station may have been silent since `deadline`, as far as counters have come in.
    pub fn has_silent(&mut self, deadline: Millis) -> bool {
        self.ports().into_iter().any(|port| self.longest_silent(port, deadline).is_some())
    }

    pub fn expire(&mut self, deadline: Millis) {
        for port in self.ports() {
            while let Some(station) = self.longest_silent(port, deadline) {
                self.remove(station);
                self.stats.expired += 1;
            }
        }
    }

    fn ports(&mut self) -> Vec<PortNo> {
        self.queues.retain(|_, queue| !queue.is_empty());
        self.queues.keys().copied().collect()
    }

    /// Forgets what was learned on `port`.
    pub fn flush_port(&mut self, port: PortNo) {
        self.queues
            .remove(&port)
            .into_iter()
            .flatten()
            .for_each(|(_, station)| self.remove(station));
    }

    fn stations(&self, port: PortNo) -> Vec<Station> {
        let learned = self.queues.get(&port).into_iter().flatten().map(|(_, station)| station);
        learned.chain(self.statics.get(&port).into_iter().flatten()).copied().collect()
    }

    /// Forgets the static entries of `port` as well. Returns all that were there.
    pub fn remove_port(&mut self, port: PortNo) -> Vec<Station> {
        let stations = self.stations(port);
        stations.iter().for_each(|station| self.remove(*station));
        self.statics.remove(&port);
        stations
    }

    /// Takes all that is behind `port` to be behind `new_port`.
    pub fn move_port(&mut self, port: PortNo, new_port: PortNo) {
        for station in self.stations(port) {
            let Some(old) = self.entries.get(&station).cloned() else { continue };
            self.remove(station);
            self.insert(station, new_port, old.is_static, old.heard.load(Relaxed));
        }
    }

    /// Forgets everything but the static entries.
    pub fn flush(&mut self) {
        self.ports().into_iter().for_each(|port| self.flush_port(port));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn learn(table: &MacTable, mac: u64, port: u16, now: Millis) -> usize {
        let mut changes = Vec::new();
        table.edit(&mut changes, |writer| {
            writer.learn(Station::new(mac, 0), PortNo(port), false, now)
        });
        changes.len()
    }

    fn port_of(table: &MacTable, mac: u64) -> Option<u16> {
        table.get(Station::new(mac, 0)).map(|entry| entry.port.0)
    }

    #[test]
    fn a_flood_of_addresses_evicts_only_its_own_port() {
        let table = MacTable::new(BridgeId(1), 10);
        learn(&table, 1, 1, 1);
        (100..200).for_each(|mac| _ = learn(&table, mac, 2, mac));
        assert_eq!(
            (table.entries().len(), port_of(&table, 1), port_of(&table, 199)),
            (10, Some(1), Some(2))
        );
    }

    #[test]
    fn static_entries_outlast_a_flush_but_not_their_port() {
        let table = MacTable::new(BridgeId(1), 10);
        table.edit(&mut Vec::new(), |writer| {
            for (mac, port) in [(1, 1), (2, 1), (2, 2)] {
                writer.learn(Station::new(mac, 0), PortNo(port), true, 1);
            }
            writer.flush();
            writer.remove_port(PortNo(1));
        });
        assert_eq!((port_of(&table, 1), port_of(&table, 2)), (None, Some(2)));
    }

    #[test]
    fn stations_move_and_the_silent_expire() {
        let table = MacTable::new(BridgeId(1), 10);
        assert_eq!(
            [learn(&table, 1, 1, 1), learn(&table, 2, 1, 1), learn(&table, 1, 1, 2)],
            [1, 1, 0]
        );
        assert!(learn(&table, 1, 3, 5) > 0);
        table.get(Station::new(1, 0)).unwrap().heard.store(50, Relaxed);
        table.edit(&mut Vec::new(), |writer| writer.expire(20));
        assert_eq!((port_of(&table, 1), port_of(&table, 2)), (Some(3), None));
    }
}
