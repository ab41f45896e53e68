//! Where rules and groups send packets, and how many have gone each way.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use flow::Action;
use openflow::{FlowStats, GroupDesc, GroupStats, GroupType, TableStats, UNKNOWN_COUNT};
use views::places::{Place, Way, target};

/// The most ports, and the most groups, that are drawn one by one.
const MAX_CROWD: usize = 8;

#[derive(Default)]
pub struct Table {
    /// From the busiest down.
    pub rules: Vec<FlowStats>,
    pub missed: u64,
}

#[derive(Default)]
pub struct Pipeline {
    pub tables: BTreeMap<u8, Table>,
    /// The type and the number of buckets.
    pub groups: BTreeMap<u32, (GroupType, usize)>,
    /// The packets that have taken each.
    pub edges: BTreeMap<(Place, Place, Way), u64>,
}

pub fn packets(rule: &FlowStats) -> u64 {
    known(rule.counts.packets)
}

fn known(count: u64) -> u64 {
    if count == UNKNOWN_COUNT { 0 } else { count }
}

pub fn total(counts: impl Iterator<Item = u64>) -> u64 {
    counts.fold(0, u64::saturating_add)
}

impl Pipeline {
    pub fn new(mut rules: Vec<FlowStats>) -> Self {
        let mut pipeline = Self::default();
        rules.sort_by_key(|rule| (Reverse(packets(rule)), Reverse(rule.priority)));
        for rule in rules {
            pipeline.follow(Place::Table(rule.table), &rule.actions, packets(&rule));
            pipeline.tables.entry(rule.table).or_default().rules.push(rule);
        }
        pipeline
    }

    /// A packet counts once for a place, however many of the actions lead there.
    fn follow(&mut self, from: Place, actions: &[Action], packets: u64) {
        let mut targets = BTreeSet::new();
        Action::any(actions, &mut |action| {
            targets.extend(target(action, from));
            false
        });
        for (to, way) in targets {
            if let Place::Table(table) = to {
                self.tables.entry(table).or_default();
            }
            self.add((from, to, way), packets);
        }
    }

    fn add(&mut self, edge: (Place, Place, Way), packets: u64) {
        let sum = self.edges.entry(edge).or_default();
        *sum = sum.saturating_add(packets);
    }

    pub fn uses_groups(&self) -> bool {
        self.edges.keys().any(|(_, to, _)| matches!(to, Place::Group(_)))
    }

    pub fn count_misses(&mut self, stats: &TableStats) {
        if let Some(table) = self.tables.get_mut(&stats.table) {
            table.missed = known(stats.lookups).saturating_sub(stats.matches);
        }
    }

    /// Adds those that something leads to.
    pub fn add_groups(&mut self, groups: &[GroupDesc], stats: &[GroupStats]) {
        let mut unseen = BTreeMap::from_iter(groups.iter().map(|group| (group.id, group)));
        let stats = BTreeMap::from_iter(stats.iter().map(|it| (it.id, &it.buckets)));
        loop {
            let reached = Vec::from_iter(self.edges.keys().filter_map(|edge| match edge.1 {
                Place::Group(id) => unseen.remove(&id),
                _ => None,
            }));
            if reached.is_empty() {
                return;
            }
            for group in reached {
                self.groups.insert(group.id, (group.kind, group.buckets.len()));
                for (index, bucket) in group.buckets.iter().enumerate() {
                    let counts = stats.get(&group.id).and_then(|buckets| buckets.get(index));
                    let packets = counts.map_or(0, |counts| known(counts.packets));
                    self.follow(Place::Group(group.id), &bucket.actions, packets);
                }
            }
        }
    }

    /// The packets that have come to each place.
    pub fn arrivals(&self) -> BTreeMap<Place, u64> {
        let mut arrivals = BTreeMap::<_, u64>::new();
        for ((_, to, _), packets) in &self.edges {
            let sum = arrivals.entry(*to).or_default();
            *sum = sum.saturating_add(*packets);
        }
        arrivals
    }

    /// Where there are too many ports or groups to draw, only the busiest stay apart.
    pub fn merge_crowds(&mut self) {
        self.merge(|it| matches!(it, Place::Group(_)), Place::OtherGroups);
        self.merge(|it| matches!(it, Place::Port(port) if !port.is_reserved()), Place::OtherPorts);
    }

    fn merge(&mut self, belongs: fn(Place) -> bool, others: fn(usize) -> Place) {
        let mut crowd = Vec::from_iter(self.arrivals().into_iter().filter(|it| belongs(it.0)));
        if crowd.len() <= MAX_CROWD {
            return;
        }
        crowd.sort_by_key(|(_, packets)| Reverse(*packets));
        let busy = crowd.iter().take(MAX_CROWD / 2).filter(|(_, packets)| *packets > 0).count();
        let merged = BTreeSet::from_iter(crowd[busy..].iter().map(|(place, _)| *place));
        let stand_in = |place| if merged.contains(&place) { others(merged.len()) } else { place };
        for ((from, to, way), packets) in std::mem::take(&mut self.edges) {
            self.add((stand_in(from), stand_in(to), way), packets);
        }
    }
}
