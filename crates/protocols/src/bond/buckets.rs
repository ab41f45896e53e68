//! Traffic is hashed into buckets, and each bucket belongs to a member.

use serde::{Deserialize, Serialize};

use super::MemberId;
use crate::Mac;

pub const BUCKETS: usize = 256;
/// A bucket with less load than this is not in use, so that moving it reorders nothing.
const IDLE: u64 = 1024;
/// The least difference in load between two members that is worth a move, which may reorder
/// packets.
const LEAST_GAP: u64 = 100_000;

pub type Owners = [Option<MemberId>; BUCKETS];

/// The bucket of an SLB bond for a sender. It is the same in every run.
pub fn source_bucket(mac: Mac, vlan: u16, basis: u32) -> u8 {
    let station = mac.into_iter().fold(u64::from(vlan), |sum, byte| sum << 8 | u64::from(byte));
    let stir = |value: u64| (value ^ value >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (stir(stir(station) ^ u64::from(basis)) >> 56) as u8
}

#[derive(Serialize, Deserialize)]
pub(super) struct Buckets {
    members: Vec<MemberId>,
    #[serde(with = "listed")]
    owners: Owners,
    /// Each bucket's load in bytes. It is halved at each rebalancing.
    #[serde(skip, default = "idle")]
    loads: [u64; BUCKETS],
    #[serde(skip, default = "idle")]
    totals: [u64; BUCKETS],
}

fn idle() -> [u64; BUCKETS] {
    [0; BUCKETS]
}

/// Serializes the buckets as a list, since serde has no support for arrays this long.
mod listed {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::Owners;

    pub fn serialize<S: Serializer>(owners: &Owners, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(owners)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Owners, D::Error> {
        Vec::deserialize(from)?.try_into().map_err(|_| Error::custom("wrong number of buckets"))
    }
}

impl Default for Buckets {
    fn default() -> Self {
        Self { members: Vec::new(), owners: [None; BUCKETS], loads: idle(), totals: idle() }
    }
}

impl Buckets {
    pub fn owners(&self) -> &Owners {
        &self.owners
    }

    pub fn assign(&mut self, bucket: u8, member: MemberId) {
        self.owners[usize::from(bucket)] = Some(member);
    }

    /// A member's buckets, with their loads.
    pub fn of(&self, member: MemberId) -> impl Iterator<Item = (usize, u64)> {
        let loads = self.loads.iter().copied().enumerate();
        loads.filter(move |(bucket, _)| self.owners[*bucket] == Some(member))
    }

    fn load(&self, member: MemberId) -> u64 {
        self.of(member).map(|(_, load)| load).sum()
    }

    pub fn count(&mut self, totals: &[u64; BUCKETS]) {
        for ((load, known), total) in self.loads.iter_mut().zip(&mut self.totals).zip(totals) {
            *load += total.wrapping_sub(std::mem::replace(known, *total));
        }
    }

    /// Hands the buckets of lost members to the others, and gives new members their share: only
    /// of the idle buckets if rebalancing will see to the rest. Returns whether any were lost.
    pub fn share(&mut self, members: &[MemberId], rebalances: bool) -> bool {
        if self.members == members {
            return false;
        }
        let has_lost = self.members.iter().any(|old| !members.contains(old));
        let has_gained = members.iter().any(|new| !self.members.contains(new));
        self.members = members.to_vec();
        for owner in &mut self.owners {
            owner.take_if(|owner| !members.contains(owner));
        }
        if has_gained {
            for &member in members {
                let excess =
                    self.of(member).count().saturating_sub(BUCKETS.div_ceil(members.len()));
                let movable = self.of(member).filter(|(_, load)| !rebalances || *load < IDLE);
                let given: Vec<_> = movable.take(excess).collect();
                given.into_iter().for_each(|(bucket, _)| self.owners[bucket] = None);
            }
        }
        self.place_orphans(rebalances);
        has_lost
    }

    fn place_orphans(&mut self, by_load: bool) {
        let mut orphans = Vec::from_iter((0..BUCKETS).filter(|at| self.owners[*at].is_none()));
        orphans.sort_by_key(|bucket| std::cmp::Reverse(self.loads[*bucket]));
        let share = |&member| (member, self.load(member), self.of(member).count());
        let mut shares: Vec<_> = self.members.iter().map(share).collect();
        for bucket in orphans {
            let is_busy = by_load && self.loads[bucket] >= IDLE;
            let least = shares.iter_mut().min_by_key(|it| (if is_busy { it.1 } else { 0 }, it.2));
            let Some((member, load, count)) = least else { return };
            self.owners[bucket] = Some(*member);
            (*load, *count) = (*load + self.loads[bucket], *count + 1);
        }
    }

    pub fn rebalance(&mut self) {
        for _ in 0..BUCKETS {
            let Some((bucket, member)) = self.best_move() else { break };
            self.owners[bucket] = Some(member);
        }
        self.loads.iter_mut().for_each(|load| *load /= 2);
    }

    /// From the busiest member that has a bucket to spare, to the least busy one.
    fn best_move(&self) -> Option<(usize, MemberId)> {
        let mut loads: Vec<_> = self.members.iter().map(|&it| (self.load(it), it)).collect();
        loads.sort_unstable();
        let &(least, taker) = loads.first()?;
        let uneven = loads.iter().rev().map(|&(load, giver)| (load - least, giver));
        uneven.take_while(|(gap, _)| *gap >= LEAST_GAP.max(least / 16)).find_map(|(gap, giver)| {
            let gaps = self.of(giver).map(|(bucket, load)| (gap.abs_diff(2 * load), bucket));
            let (left, bucket) = gaps.min()?;
            (left < gap - gap / 128).then_some((bucket, taker))
        })
    }
}
