//! A group table entry.

use std::sync::Arc;

use flow::Action;
use megaflow::Millis;
use openflow::{GroupDesc, GroupType, Selection};

use crate::action_set;
use crate::rule::Counters;

pub struct Group {
    pub id: u32,
    pub kind: GroupType,
    pub selection: Selection,
    pub buckets: Vec<Bucket>,
    pub counters: Arc<Counters>,
    pub created: Millis,
    /// It is from the journal and has not been changed since, so adding it once more is no error.
    pub is_restored: bool,
}

#[derive(Clone)]
pub struct Bucket {
    pub desc: openflow::Bucket,
    /// The bucket's action set, in the order in which it runs.
    pub actions: Box<[Action]>,
    pub counters: Arc<Counters>,
}

impl From<openflow::Bucket> for Bucket {
    fn from(desc: openflow::Bucket) -> Self {
        Self { actions: action_set::in_order(&desc.actions).into(), desc, counters: Arc::default() }
    }
}

impl Group {
    pub fn desc(&self) -> GroupDesc {
        GroupDesc {
            id: self.id,
            kind: self.kind,
            selection: self.selection.clone(),
            buckets: self.buckets.iter().map(|bucket| bucket.desc.clone()).collect(),
        }
    }

    /// How many values of the hash a select group tells apart. Each needs a megaflow.
    pub fn hash_values(&self) -> u32 {
        (8 * self.buckets.len() as u32).next_power_of_two().max(256)
    }

    /// The bucket for a hash below [`Self::hash_values`]. Buckets get values in proportion to their
    /// weights, and when one dies only its own values move.
    pub fn select(&self, hash: u32, mut is_live: impl FnMut(&Bucket) -> bool) -> Option<&Bucket> {
        let values = self.hash_values();
        // A permutation for each group keeps chained groups from choosing in step.
        let hash = hash.wrapping_mul(self.id.wrapping_mul(0x9e37_79b9) >> 16 | 1) % values;
        let first_choice = weighted(self.buckets.iter(), hash, values)?;
        if is_live(first_choice) {
            return Some(first_choice);
        }
        let live: Vec<_> = self.buckets.iter().filter(|bucket| is_live(bucket)).collect();
        // Reversing the bits spreads a run of values over the whole range.
        weighted(live.into_iter(), hash.reverse_bits() >> (32 - values.ilog2()), values)
    }
}

fn weighted<'a>(
    mut buckets: impl Iterator<Item = &'a Bucket> + Clone,
    hash: u32,
    values: u32,
) -> Option<&'a Bucket> {
    let weight = |bucket: &Bucket| u64::from(bucket.desc.weight);
    let point = u64::from(hash) * buckets.clone().map(weight).sum::<u64>() / u64::from(values);
    let mut reached = 0;
    buckets.find(|bucket| {
        reached += weight(bucket);
        point < reached
    })
}

#[cfg(test)]
mod tests {
    use flow::PortNo;

    use super::*;

    #[test]
    fn weights_hold_and_a_failure_moves_only_its_own_flows() {
        let bucket = |(id, weight)| {
            let (watch_port, watch_group) = (PortNo::ANY, openflow::ANY_GROUP);
            Bucket::from(openflow::Bucket {
                id,
                weight,
                watch_port,
                watch_group,
                actions: Box::default(),
            })
        };
        let buckets = (0..).zip([2, 1, 1, 0]).map(bucket).collect();
        let group = Group {
            id: 1,
            kind: GroupType::Select,
            selection: Selection::default(),
            buckets,
            counters: Arc::default(),
            created: 0,
            is_restored: false,
        };
        let choices = |dead| -> Vec<u32> {
            (0..256)
                .map(|hash| group.select(hash, |bucket| bucket.desc.id != dead).unwrap().desc.id)
                .collect()
        };
        let shares = |choices: &[u32]| {
            [0, 1, 2, 3].map(|id| choices.iter().filter(|&&choice| choice == id).count())
        };
        let (before, after) = (choices(9), choices(0));
        assert_eq!((shares(&before), shares(&after)), ([128, 64, 64, 0], [0, 128, 128, 0]));
        assert!(before.iter().zip(&after).all(|(before, after)| *before == 0 || before == after));
    }
}
