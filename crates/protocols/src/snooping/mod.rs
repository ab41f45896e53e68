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
pub struct Audience {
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
    entries: BTreeMap<Audience, Entry>,
    by_age: BTreeSet<(Millis, Audience, Port)>,
    /// Each port's groups, the longest silent first. A group counts against one of its listeners
    /// that has few, so that a flood of joins evicts only the groups that no one else wants.
    accounts: BTreeMap<Port, BTreeSet<(Millis, Audience)>>,
    groups: usize,
    changed: BTreeSet<Audience>,
}

impl Table {
    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
        self.shrink_to(settings.limit);
    }

    pub fn learn(&mut self, port: Port, vlan: u16, update: Update, now: Millis) {
        match update {
            Update::Router => self.add(Audience { vlan, group: None }, port, now),
            Update::Join(group) => self.add(Audience { vlan, group: Some(group) }, port, now),
            Update::Leave(group) => self.remove(Audience { vlan, group: Some(group) }, port),
        }
    }

    fn add(&mut self, audience: Audience, port: Port, now: Millis) {
        if audience.group.is_some() && !self.entries.contains_key(&audience) {
            self.shrink_to(self.settings.limit.saturating_sub(1));
        }
        let entry = self.entries.entry(audience).or_default();
        match entry.ports.insert(port, now) {
            Some(heard) => self.by_age.remove(&(heard, audience, port)),
            None => self.changed.insert(audience),
        };
        self.by_age.insert((now, audience, port));
        if audience.group.is_some() {
            let candidates = entry.payer.map(|(payer, _)| payer).into_iter().chain([port]);
            let payer = candidates.min_by_key(|port| self.debt(*port));
            self.charge(audience, payer.map(|payer| (payer, now)));
        }
    }

    fn remove(&mut self, audience: Audience, port: Port) {
        let Some(entry) = self.entries.get_mut(&audience) else { return };
        let Some(heard) = entry.ports.remove(&port) else { return };
        self.by_age.remove(&(heard, audience, port));
        self.changed.insert(audience);
        let Entry { ports, payer } = &self.entries[&audience];
        let is_empty = ports.is_empty();
        if payer.is_some_and(|(payer, _)| payer == port) {
            let new_owner = ports.iter().min_by_key(|(port, _)| self.debt(**port));
            self.charge(audience, new_owner.map(|(port, heard)| (*port, *heard)));
        }
        if is_empty {
            self.entries.remove(&audience);
        }
    }

    fn debt(&self, port: Port) -> usize {
        self.accounts.get(&port).map_or(0, BTreeSet::len)
    }

    fn charge(&mut self, audience: Audience, payer: Option<(Port, Millis)>) {
        let Some(entry) = self.entries.get_mut(&audience) else { return };
        if let Some((port, since)) = std::mem::replace(&mut entry.payer, payer) {
            self.accounts.entry(port).or_default().remove(&(since, audience));
            self.groups -= 1;
        }
        if let Some((port, since)) = payer {
            self.accounts.entry(port).or_default().insert((since, audience));
            self.groups += 1;
        }
    }

    fn shrink_to(&mut self, groups: usize) {
        while self.groups > groups {
            let fullest = self.accounts.values().max_by_key(|account| account.len());
            let Some(&(_, audience)) = fullest.and_then(BTreeSet::first) else { return };
            self.charge(audience, None);
            for port in Vec::from_iter(self.ports(audience)) {
                self.remove(audience, port);
            }
        }
    }

    pub fn expire(&mut self, now: Millis) {
        while self.deadline() <= now
            && let Some(&(_, audience, port)) = self.by_age.first()
        {
            self.remove(audience, port);
        }
    }

    /// When [`Self::expire`] next has work.
    pub fn deadline(&self) -> Millis {
        self.by_age.first().map_or(Millis::MAX, |(heard, ..)| heard + self.settings.aging)
    }

    /// Forgets what is behind `port`, or takes it to be behind its `new_owner`.
    pub fn remove_port(&mut self, port: Port, new_owner: Option<Port>) {
        let own: Vec<_> = self.by_age.iter().copied().filter(|it| it.2 == port).collect();
        for (heard, audience, _) in own {
            new_owner.into_iter().for_each(|new_owner| self.add(audience, new_owner, heard));
            self.remove(audience, port);
        }
        self.accounts.remove(&port);
    }

    pub fn flush(&mut self) {
        let mut old = std::mem::replace(self, Self { settings: self.settings, ..Self::default() });
        old.changed.extend(old.entries.keys());
        self.changed = old.changed;
    }

    /// In ascending order.
    pub fn ports(&self, audience: Audience) -> impl Iterator<Item = Port> {
        self.entries.get(&audience).into_iter().flat_map(|entry| entry.ports.keys().copied())
    }

    /// Each port of each audience, with when it was last heard.
    pub fn list(&self) -> impl Iterator<Item = (Millis, Audience, Port)> {
        self.by_age.iter().copied()
    }

    /// The audiences whose ports have changed since the last call.
    pub fn take_changes(&mut self) -> BTreeSet<Audience> {
        std::mem::take(&mut self.changed)
    }

    /// The text of `mdb/show`.
    pub fn show(&self, now: Millis) -> String {
        let (groups, routers): (Vec<_>, Vec<_>) =
            self.by_age.iter().partition(|(_, audience, _)| audience.group.is_some());
        let line = |&(heard, Audience { vlan, group }, port): &(Millis, Audience, Port)| {
            let group = group.map_or("querier    ".to_owned(), |group| group.to_string());
            let (port, age) = (flow::PortNo(port).to_string(), now.saturating_sub(heard) / 1000);
            format!("{port:>5}  {vlan:4}  {group}         {age:3}\n")
        };
        let lines: String = groups.into_iter().chain(routers).map(line).collect();
        format!(" port  VLAN  GROUP                Age\n{lines}")
    }
}
