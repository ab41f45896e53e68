//! A bridge's mirrors, as the control plane sets them and as translation reads them.

use std::collections::BTreeSet;
use std::sync::Arc;

use ahash::AHashMap;
use flow::{PackedMatch, PortNo};

use crate::rule::Counters;
use crate::vlan::VlanSet;

/// The most mirrors of one bridge.
pub const MAX_MIRRORS: usize = MirrorSet::BITS as usize;

/// A bit for each of a bridge's mirrors.
pub type MirrorSet = u32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MirrorTarget {
    /// The interfaces of one port, which NORMAL then leaves alone.
    Port(BTreeSet<PortNo>),
    Vlan(u16),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MirrorSettings {
    /// A mirror keeps its counters while this stays.
    pub id: u128,
    pub selects_all: bool,
    pub sources: BTreeSet<PortNo>,
    pub destinations: BTreeSet<PortNo>,
    /// None stands for all.
    pub vlans: VlanSet,
    /// What a packet must match besides.
    pub filter: PackedMatch,
    pub target: MirrorTarget,
    pub snaplen: Option<u16>,
}

pub struct Mirror {
    pub settings: MirrorSettings,
    pub counters: Arc<Counters>,
    /// The mirrors with the same target, this one among them.
    pub twins: MirrorSet,
}

/// What the mirrors make of a port.
#[derive(Clone, Copy, Default)]
pub struct Roles {
    pub arrivals: MirrorSet,
    pub departures: MirrorSet,
    pub is_target: bool,
}

pub struct Mirrors {
    pub list: Vec<Mirror>,
    ports: AHashMap<PortNo, Roles>,
    /// For the ports that no mirror names.
    others: Roles,
}

impl Mirrors {
    /// The first [`MAX_MIRRORS`] of `wanted`. Those that `old` has too keep their counters.
    pub fn new(wanted: &[MirrorSettings], old: &[Mirror]) -> Self {
        let wanted = &wanted[..wanted.len().min(MAX_MIRRORS)];
        let mirror = |settings: &MirrorSettings| {
            let known = old.iter().find(|old| old.settings.id == settings.id);
            Mirror {
                settings: settings.clone(),
                counters: known.map(|old| old.counters.clone()).unwrap_or_default(),
                twins: those(wanted.iter().map(|other| other.target == settings.target)),
            }
        };
        let list = Vec::from_iter(wanted.iter().map(mirror));
        let all = those(list.iter().map(|mirror| mirror.settings.selects_all));
        let others = Roles { arrivals: all, departures: all, is_target: false };
        let mut ports = AHashMap::new();
        for (index, Mirror { settings, .. }) in list.iter().enumerate() {
            for &port in &settings.sources {
                ports.entry(port).or_insert(others).arrivals |= 1 << index;
            }
            for &port in &settings.destinations {
                ports.entry(port).or_insert(others).departures |= 1 << index;
            }
            if let MirrorTarget::Port(members) = &settings.target {
                for &port in members {
                    ports.entry(port).or_insert(others).is_target = true;
                }
            }
        }
        Self { list, ports, others }
    }

    pub fn roles(&self, port: PortNo) -> Roles {
        self.ports.get(&port).copied().unwrap_or(self.others)
    }
}

fn those(flags: impl Iterator<Item = bool>) -> MirrorSet {
    flags.enumerate().fold(0, |set, (index, flag)| set | MirrorSet::from(flag) << index)
}
