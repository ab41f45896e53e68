//! Runs a group's buckets.

use flow::action::{HashFields, Parsed};
use flow::{Action, PacketInReason, PortNo, Subfield, slot};
use openflow::{ANY_GROUP, GroupType, Selection, SelectionMethod};
use packet::DropReason;

use super::choice::mix;
use super::continuation::{Between, Freeze};
use super::copies::without_exit;
use super::trace::Kind;
use super::walk::{Flow, ITEMS_PER_WORK, Stop, Walk};
use super::xlate_cache::Entry;
use crate::group::{Bucket, Group};
use crate::tag::Subject;

/// How far a bucket's liveness follows groups that watch groups.
const MAX_WATCH_DEPTH: usize = 32;

impl<'a> Walk<'a> {
    fn find_group(&mut self, id: u32) -> Option<&'a Group> {
        self.depend(Subject::Group(id));
        self.bridge.groups.get(&id).map(|group| &**group)
    }

    pub fn group(&mut self, id: u32) -> Flow {
        let Some(group) = self.find_group(id) else {
            self.refuse(DropReason::NoLiveBucket, "output to nonexistent group");
            return Ok(());
        };
        let chosen = match group.kind {
            GroupType::All | GroupType::Indirect => &group.buckets[..],
            GroupType::FastFailover => {
                only(group.buckets.iter().find(|bucket| self.is_live(bucket, 0)))
            }
            GroupType::Select if group.buckets.len() < 2 => {
                only(group.select(0, |bucket| self.is_live(bucket, 0)))
            }
            GroupType::Select if group.selection.method == SelectionMethod::Hash => {
                if self.progress.parsed < Parsed::All {
                    self.frames.push((self.origin, Box::new([Action::Group(id)])));
                    return Err(Stop::Freeze(Freeze::Reparse));
                }
                let hash = self.hash_selection(&group.selection);
                self.out.work += group.buckets.len() / ITEMS_PER_WORK;
                only(group.select(hash as u32, |bucket| self.is_live(bucket, 0)))
            }
            // Matching a few bits of a hash takes far fewer megaflows than matching what it hashes.
            GroupType::Select if self.fields.now.key.get(slot::DP_HASH) == 0 => {
                return self.hash_first(id);
            }
            GroupType::Select => {
                self.out.work += group.buckets.len() / ITEMS_PER_WORK;
                let hash = self.fields.read_masked(slot::DP_HASH, (group.hash_values() - 1).into());
                let hash = (hash as u32).wrapping_add(group.selection.parameter as u32);
                only(group.select(hash, |bucket| self.is_live(bucket, 0)))
            }
        };
        self.xlate_cache.entries.push(Entry::Counters(group.counters.clone()));
        if chosen.is_empty() {
            self.reason = DropReason::NoLiveBucket;
        }
        if let GroupType::Select | GroupType::FastFailover = group.kind {
            self.note(Kind::Detail, |_| match chosen {
                [bucket, ..] => format!("using bucket {}", bucket.desc.id),
                [] => "no live bucket".into(),
            });
        }
        self.nested(true, |walk| chosen.iter().try_for_each(|bucket| walk.bucket(bucket)))
    }

    #[inline(never)]
    fn hash_selection(&mut self, selection: &Selection) -> u64 {
        let basis = mix(0, selection.parameter.into());
        if selection.fields.is_empty() {
            return mix(basis, self.hash_fields(HashFields::SymmetricL4, 0).into());
        }
        selection.fields.iter().fold(basis, |hash, &(field, mask)| match field.tlv_index() {
            _ if !self.fields.has(field) => hash,
            Some(_) => mix(hash, self.read_wide(Subfield::whole(field)).get(0, 128) & mask),
            None => mix(hash, self.fields.read_masked(field.info().slot, field.slot_mask(mask))),
        })
    }

    /// Sends a copy round to meet the group again with a hash. Its recirculation id tells the
    /// megaflows with a hash from those without.
    fn hash_first(&mut self, id: u32) -> Flow {
        self.note(Kind::Detail, |_| "selection method in use is dp_hash, recirculating".into());
        let action_set = std::mem::take(&mut self.progress.action_set);
        self.frames.push((self.origin, Box::new([Action::Group(id)])));
        self.recirculate(Between::Hash);
        self.progress.action_set = action_set;
        Ok(())
    }

    /// Once the work has run out the answer does not matter, as the group will not run.
    fn is_live(&mut self, bucket: &Bucket, depth: usize) -> bool {
        if self.spend().is_err() {
            return true;
        }
        let (port, group) = (bucket.desc.watch_port, bucket.desc.watch_group);
        let port_is_live = match port {
            PortNo::ANY => group == ANY_GROUP,
            PortNo::CONTROLLER => self.interest().connected,
            _ => self.is_port_live(port),
        };
        let is_live = port_is_live
            || (group != ANY_GROUP && depth < MAX_WATCH_DEPTH)
                && self.find_group(group).is_some_and(|group| {
                    group.buckets.iter().any(|bucket| self.is_live(bucket, depth + 1))
                });
        if !is_live && depth == 0 {
            self.note(Kind::Detail, |names| {
                let watched = [
                    (port != PortNo::ANY).then(|| format!("port {}", names.port(port))),
                    (group != ANY_GROUP).then(|| format!("group {group}")),
                ];
                let watched: Vec<_> = watched.into_iter().flatten().collect();
                format!("bucket {}: not live due to {}", bucket.desc.id, watched.join(" and "))
            });
        }
        is_live
    }

    /// Runs a bucket on what amounts to a copy of the packet.
    fn bucket(&mut self, bucket: &Bucket) -> Flow {
        self.spend()?;
        self.xlate_cache.entries.push(Entry::Counters(bucket.counters.clone()));
        let body = |walk: &mut Self| {
            walk.progress.action_set.clear();
            walk.origin.reason = PacketInReason::Group;
            let flow = walk.run(&bucket.actions);
            without_exit(walk.settle(flow))
        };
        self.under(
            Kind::Bucket,
            |_| format!("bucket {}", bucket.desc.id),
            |walk| walk.on_copy(body),
        )
    }
}

fn only(bucket: Option<&Bucket>) -> &[Bucket] {
    bucket.map_or(&[], std::slice::from_ref)
}
