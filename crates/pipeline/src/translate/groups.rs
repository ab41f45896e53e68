//! Runs a group's buckets.

use flow::{Action, PacketInReason, PortNo, slot};
use openflow::{ANY_GROUP, GroupType};
use packet::DropReason;

use super::Step;
use super::ledger::Entry;
use super::walk::{Flow, ITEMS_PER_WORK, Origin, Progress, Stop, Walk};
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
            // Matching a few bits of a hash takes far fewer megaflows than matching what it hashes.
            GroupType::Select if self.fields.now.key.get(slot::DP_HASH) == 0 => {
                return self.hash_first(id);
            }
            GroupType::Select => {
                self.out.work += group.buckets.len() / ITEMS_PER_WORK;
                let hash = self.fields.read_masked(slot::DP_HASH, (group.hash_values() - 1).into());
                only(group.select(hash as u32, |bucket| self.is_live(bucket, 0)))
            }
        };
        self.ledger.entries.push(Entry::Counters(group.counters.clone()));
        if chosen.is_empty() {
            self.refuse(DropReason::NoLiveBucket, "no live bucket");
        }
        self.nested(true, |walk| chosen.iter().try_for_each(|bucket| walk.bucket(bucket)))
    }

    /// Sends a copy round to meet the group again with a hash. Its recirculation id tells the
    /// megaflows with a hash from those without.
    fn hash_first(&mut self, id: u32) -> Flow {
        self.note(|| Step::Detail("recirculating to hash the packet"));
        let action_set = std::mem::take(&mut self.progress.action_set);
        self.frames.push((self.origin, Box::new([Action::Group(id)])));
        self.recirculate(true);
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
            _ => {
                self.depend(Subject::Liveness(port));
                self.bridge.ports.get(&port).is_some_and(|port| port.live)
            }
        };
        port_is_live
            || (group != ANY_GROUP && depth < MAX_WATCH_DEPTH)
                && self.find_group(group).is_some_and(|group| {
                    group.buckets.iter().any(|bucket| self.is_live(bucket, depth + 1))
                })
    }

    /// Runs a bucket on what amounts to a copy of the packet.
    fn bucket(&mut self, bucket: &Bucket) -> Flow {
        self.spend()?;
        self.note(|| Step::Bucket(bucket.desc.id));
        self.ledger.entries.push(Entry::Counters(bucket.counters.clone()));
        let (now, sent) = (self.fields.now.clone(), self.fields.sent.clone());
        let copy = Progress { action_set: Vec::new(), irreversible: false, ..self.progress };
        let progress = std::mem::replace(&mut self.progress, copy);
        let (origin, start) = (self.origin, self.out.actions.len());
        self.origin = Origin { reason: PacketInReason::Group, ..origin };
        match self.run(&bucket.actions) {
            Ok(()) | Err(Stop::Exit) => {}
            Err(Stop::Reparse) => self.recirculate(false),
            Err(abort) => return Err(abort),
        }
        if self.progress.irreversible {
            self.end_actions(start);
            let actions = self.out.actions.drain(start..).collect();
            self.out.actions.push(datapath::Action::Clone(actions));
            self.fields.sent = sent;
        }
        self.fields.restore(now);
        (self.origin, self.progress) = (origin, progress);
        Ok(())
    }
}

fn only(bucket: Option<&Bucket>) -> &[Bucket] {
    bucket.map_or(&[], std::slice::from_ref)
}
