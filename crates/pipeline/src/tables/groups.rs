//! Carries out group-mods, and the deletion of meters, which likewise takes their rules along.

use std::collections::HashSet;
use std::sync::Arc;

use megaflow::Millis;
use openflow::{
    ALL_BUCKETS, ALL_GROUPS, ALL_METERS, Error, FIRST_BUCKET, GroupCommand, GroupDesc, GroupMod,
    GroupType, LAST_BUCKET, MAX_GROUP, RemovalReason,
};

use super::referent::Referent;
use super::transaction::Transaction;
use crate::group::{Bucket, Group};
use crate::tag::Subject;

/// The most groups in one bridge.
pub const MAX_GROUPS: usize = 1 << 20;
const MAX_BUCKETS: usize = 1 << 14;

impl Transaction {
    pub(super) fn modify_group(&mut self, request: GroupMod) -> Result<(), Error> {
        self.modify_group_at(request, self.now, false)
    }

    /// `is_restored` is for a group from the journal; see [`Group::is_restored`].
    pub fn modify_group_at(
        &mut self,
        request: GroupMod,
        now: Millis,
        is_restored: bool,
    ) -> Result<(), Error> {
        let (id, groups) = (request.group.id, &self.view.groups);
        if request.command == GroupCommand::Delete {
            let ids = if id == ALL_GROUPS { groups.keys().copied().collect() } else { vec![id] };
            ids.into_iter().for_each(|id| self.delete_group(id));
            return Ok(());
        }
        if id > MAX_GROUP {
            return Err(Error::OFPGMFC_INVALID_GROUP);
        }
        let GroupDesc { kind, selection, buckets, .. } = request.group;
        buckets.iter().try_for_each(|bucket| self.view.check_tlv_actions(&bucket.actions))?;
        let buckets = buckets.into_iter().map(Bucket::from).collect();
        let fresh = |buckets, created| Group {
            id,
            kind,
            selection,
            buckets,
            counters: Arc::default(),
            created,
            is_restored,
        };
        let edited = |old: &Group, buckets| {
            let (selection, counters) = (old.selection.clone(), Arc::clone(&old.counters));
            Group { buckets, selection, counters, is_restored, ..*old }
        };
        let group = match (request.command, groups.get(&id)) {
            (GroupCommand::Add, Some(old)) if old.is_restored => fresh(buckets, now),
            (GroupCommand::Add, Some(_)) => return Err(Error::OFPGMFC_GROUP_EXISTS),
            (GroupCommand::Add | GroupCommand::AddOrModify, None)
                if groups.size() >= MAX_GROUPS =>
            {
                return Err(Error::OFPGMFC_OUT_OF_GROUPS);
            }
            (GroupCommand::Add | GroupCommand::AddOrModify, None) => fresh(buckets, now),
            (_, None) => return Err(Error::OFPGMFC_UNKNOWN_GROUP),
            (GroupCommand::InsertBucket, Some(old)) => {
                edited(old, inserted(&old.buckets, request.command_bucket, buckets)?)
            }
            (GroupCommand::RemoveBucket, Some(old)) => {
                edited(old, removed(&old.buckets, request.command_bucket)?)
            }
            (_, Some(old)) => fresh(buckets, old.created),
        };
        if group.buckets.len() > MAX_BUCKETS {
            return Err(Error::OFPGMFC_OUT_OF_BUCKETS);
        }
        if group.kind == GroupType::Indirect && group.buckets.len() != 1 {
            return Err(Error::OFPGMFC_INVALID_GROUP);
        }
        self.view_mut().groups.insert_mut(id, Arc::new(group));
        self.touch_group(id);
        Ok(())
    }

    fn touch_group(&mut self, id: u32) {
        self.invalidations.push(Subject::Group(id).change(self.view.id));
        self.touched.push(Referent::Group(id));
    }

    fn delete_group(&mut self, id: u32) {
        if self.view_mut().groups.remove_mut(&id) {
            self.remove_referrers(Referent::Group(id), RemovalReason::GroupDelete);
            self.touch_group(id);
        }
    }

    /// `id` may stand for all.
    pub fn delete_meter(&mut self, id: u32) {
        let ids =
            if id == ALL_METERS { self.view.meters.keys().copied().collect() } else { vec![id] };
        for id in ids {
            self.view_mut().meters.remove_mut(&id);
            self.remove_referrers(Referent::Meter(id), RemovalReason::MeterDelete);
            self.touched.push(Referent::Meter(id));
            self.invalidations.push(Subject::Meter(id).change(self.view.id));
        }
    }
}

fn position(buckets: &[Bucket], id: u32) -> Result<usize, Error> {
    buckets.iter().position(|bucket| bucket.desc.id == id).ok_or(Error::OFPGMFC_UNKNOWN_BUCKET)
}

fn inserted(old: &[Bucket], place: u32, new: Vec<Bucket>) -> Result<Vec<Bucket>, Error> {
    let ids: HashSet<_> = old.iter().map(|bucket| bucket.desc.id).collect();
    if new.iter().any(|bucket| ids.contains(&bucket.desc.id)) {
        return Err(Error::OFPGMFC_BUCKET_EXISTS);
    }
    let at = match place {
        FIRST_BUCKET => 0,
        LAST_BUCKET => old.len(),
        id => position(old, id)? + 1,
    };
    Ok([&old[..at], &new, &old[at..]].concat())
}

fn removed(old: &[Bucket], which: u32) -> Result<Vec<Bucket>, Error> {
    let gone = match which {
        ALL_BUCKETS => 0..old.len(),
        FIRST_BUCKET => 0..old.len().min(1),
        LAST_BUCKET => old.len().saturating_sub(1)..old.len(),
        id => position(old, id).map(|at| at..at + 1)?,
    };
    Ok([&old[..gone.start], &old[gone.end..]].concat())
}
