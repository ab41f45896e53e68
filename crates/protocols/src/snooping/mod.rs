//! Multicast snooping (RFC 4541): which ports have listeners of a group, and which have routers.

#[cfg(test)]
mod tests;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

pub use wire::{Kind, Update, parse};

use crate::Millis;

pub type Port = u16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub aging: Millis,
    /// The most groups, in all VLANs together.
    pub limit: usize,
    /// A group without listeners goes to all ports, rather than to routers only.
    pub floods_unregistered: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { aging: 300_000, limit: 2048, floods_unregistered: true }
    }
}

/// The listeners of a group in a VLAN, or without a group, its routers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupKey {
    pub vlan: u16,
    pub group: Option<IpAddr>,
}

#[derive(Default)]
struct Entry {
    /// When each was last heard.
    ports: BTreeMap<Port, Millis>,
    /// The port that a group counts against, and when that last changed or was confirmed.
    payer: Option<(Port, Millis)>,
}

#[derive(Default)]
pub struct Table {
    settings: Settings,
    entries: BTreeMap<GroupKey, Entry>,
    by_age: BTreeSet<(Millis, GroupKey, Port)>,
    /// Each port's groups, the longest silent first. A group counts against one of its listeners
    /// that has few, so that a flood of joins evicts only the groups that no one else wants.
    accounts: BTreeMap<Port, BTreeSet<(Millis, GroupKey)>>,
    groups: usize,
    changed: BTreeSet<GroupKey>,
}

impl Table {
    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
        self.shrink_to(settings.limit);
    }

    pub fn learn(&mut self, port: Port, vlan: u16, update: Update, now: Millis) {
        match update {
            Update::Router => self.add(GroupKey { vlan, group: None }, port, now),
            Update::Join(group) => self.add(GroupKey { vlan, group: Some(group) }, port, now),
            Update::Leave(group) => self.remove(GroupKey { vlan, group: Some(group) }, port),
        }
    }

    fn add(&mut self, key: GroupKey, port: Port, now: Millis) {
        if key.group.is_some() && !self.entries.contains_key(&key) {
            self.shrink_to(self.settings.limit.saturating_sub(1));
        }
        let entry = self.entries.entry(key).or_default();
        match entry.ports.insert(port, now) {
            Some(heard) => self.by_age.remove(&(heard, key, port)),
            None => self.changed.insert(key),
        };
        self.by_age.insert((now, key, port));
        if key.group.is_some() {
            let candidates = entry.payer.map(|(payer, _)| payer).into_iter().chain([port]);
            let payer = candidates.min_by_key(|port| self.debt(*port));
            self.charge(key, payer.map(|payer| (payer, now)));
        }
    }

    fn remove(&mut self, key: GroupKey, port: Port) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        let Some(heard) = entry.ports.remove(&port) else { return };
        self.by_age.remove(&(heard, key, port));
        self.changed.insert(key);
        let Entry { ports, payer } = &self.entries[&key];
        let is_empty = ports.is_empty();
        if payer.is_some_and(|(payer, _)| payer == port) {
            let new_owner = ports.iter().min_by_key(|(port, _)| self.debt(**port));
            self.charge(key, new_owner.map(|(port, heard)| (*port, *heard)));
        }
        if is_empty {
            self.entries.remove(&key);
        }
    }

    fn debt(&self, port: Port) -> usize {
        self.accounts.get(&port).map_or(0, BTreeSet::len)
    }

    fn charge(&mut self, key: GroupKey, payer: Option<(Port, Millis)>) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        if let Some((port, since)) = std::mem::replace(&mut entry.payer, payer) {
            self.accounts.entry(port).or_default().remove(&(since, key));
            self.groups -= 1;
        }
        if let Some((port, since)) = payer {
            self.accounts.entry(port).or_default().insert((since, key));
            self.groups += 1;
        }
    }

    fn shrink_to(&mut self, groups: usize) {
        while self.groups > groups {
            let fullest = self.accounts.values().max_by_key(|account| account.len());
            let Some(&(_, key)) = fullest.and_then(BTreeSet::first) else { return };
            self.charge(key, None);
            for port in Vec::from_iter(self.ports(key)) {
                self.remove(key, port);
            }
        }
    }

    pub fn expire(&mut self, now: Millis) {
        while self.deadline() <= now
            && let Some(&(_, key, port)) = self.by_age.first()
        {
            self.remove(key, port);
        }
    }

    /// When [`Self::expire`] next has work.
    pub fn deadline(&self) -> Millis {
        self.by_age.first().map_or(Millis::MAX, |(heard, ..)| heard + self.settings.aging)
    }

    /// Forgets what is behind `port`, or takes it to be behind its `new_owner`.
    pub fn remove_port(&mut self, port: Port, new_owner: Option<Port>) {
        let own: Vec<_> = self.by_age.iter().copied().filter(|it| it.2 == port).collect();
        for (heard, key, _) in own {
            new_owner.into_iter().for_each(|new_owner| self.add(key, new_owner, heard));
            self.remove(key, port);
        }
        self.accounts.remove(&port);
    }

    pub fn flush(&mut self) {
        let mut old = std::mem::replace(self, Self { settings: self.settings, ..Self::default() });
        old.changed.extend(old.entries.keys());
        self.changed = old.changed;
    }

    /// In ascending order.
    pub fn ports(&self, key: GroupKey) -> impl Iterator<Item = Port> {
        self.entries.get(&key).into_iter().flat_map(|entry| entry.ports.keys().copied())
    }

    /// Each port of each entry, with when it was last heard.
    pub fn list(&self) -> impl Iterator<Item = (Millis, GroupKey, Port)> {
        self.by_age.iter().copied()
    }

    /// The entries whose ports have changed since the last call.
    pub fn take_changes(&mut self) -> BTreeSet<GroupKey> {
        std::mem::take(&mut self.changed)
    }

    /// The text of `mdb/show`.
    pub fn show(&self, now: Millis) -> String {
        let (groups, routers): (Vec<_>, Vec<_>) =
            self.by_age.iter().partition(|(_, key, _)| key.group.is_some());
        let line = |&(heard, GroupKey { vlan, group }, port): &(Millis, GroupKey, Port)| {
            let group = group.map_or("querier    ".to_owned(), |group| group.to_string());
            let (port, age) = (flow::PortNo(port).to_string(), now.saturating_sub(heard) / 1000);
            format!("{port:>5}  {vlan:4}  {group}         {age:3}\n")
        };
        let lines: String = groups.into_iter().chain(routers).map(line).collect();
        format!(" port  VLAN  GROUP                Age\n{lines}")
    }
}
