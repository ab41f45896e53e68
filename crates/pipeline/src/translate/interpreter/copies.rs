//! Work on a copy of the packet: `clone`, groups, patch ports and underlay bridges.

use flow::{Action, Block, NETWORK, PacketInReason, PortNo, Slot, slot};
use openflow::GroupType;
use packet::DropReason;
use packet::rewrite::Edit;
use tunnel::Patch;

use super::Interpreter;
use crate::bridge_id::BridgeId;
use crate::group::Bucket;
use crate::snapshot::BridgeView;
use crate::tag::Subject;
use crate::translate::context::ITEMS_PER_WORK;
use crate::translate::continuation::BetweenPasses;
use crate::translate::event::Event;
use crate::translate::origin::Origin;
use crate::translate::packet_state::fields::Version;
use crate::translate::packet_state::{Packet, Progress};
use crate::translate::stages::buckets;
use crate::translate::stages::buckets::Lacks;
use crate::translate::stages::tunnel::send::OuterPacket;
use crate::translate::stop::{Outcome, Stop};
use crate::translate::xlate_cache::Entry;

impl<'a> Interpreter<'a> {
    /// Runs `body`, which must deal with its own [`Stop::Freeze`], and then puts the packet back.
    ///
    /// The datapath's copies are dear, so one is made only if it must be. If all that `body` did to the packet
    /// can be undone by more edits, its actions stay in line and only the key is put back: the next commit then
    /// emits the edits that undo them. Otherwise its actions are wrapped in a clone.
    pub fn on_copy(&mut self, body: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        let saved = self.save();
        let (origin, rule, start) =
            (self.cursor.origin, self.cursor.rule, self.packet.actions.len());
        let outcome = body(self);
        (self.cursor.origin, self.cursor.rule) = (origin, rule);
        self.put_back(saved, start);
        outcome
    }

    /// Kept off the stack, since copies nest deeply.
    #[inline(never)]
    fn save(&mut self) -> Box<(Version, Version, Progress)> {
        self.cx.out.work += self.packet.progress.action_set.len();
        let saved = (
            self.packet.fields.now.clone(),
            self.packet.fields.sent.clone(),
            self.packet.progress.clone(),
        );
        (self.packet.progress.irreversible, self.packet.progress.undo) = (false, None);
        Box::new(saved)
    }

    #[inline(never)]
    fn put_back(&mut self, saved: Box<(Version, Version, Progress)>, start: usize) {
        let copy = std::mem::replace(&mut self.packet.progress, saved.2);
        if copy.irreversible {
            self.packet.end_actions(start, self.cx.drop.reason);
            let actions = self.packet.actions.drain(start..).collect();
            self.packet.actions.push(megaflow::Action::Clone(actions));
            self.packet.fields.sent = saved.1;
        } else if let Some(undo) = copy.undo {
            let pops = undo.eth_types.iter().rev().map(|&eth_type| Edit::PopMpls { eth_type });
            self.packet.actions.extend(pops.map(megaflow::Action::Edit));
            let hidden = NETWORK.iter().chain(&slot::MPLS).chain(&[slot::ETH_TYPE]);
            hidden.for_each(|slot| self.packet.fields.sent.take(&undo.before, *slot));
        }
        self.packet.fields.restore(saved.0);
    }

    pub fn run_clone(&mut self, actions: &[Action]) -> Outcome {
        let stack = self.stack.clone();
        self.cx.out.work += stack.len() / ITEMS_PER_WORK;
        let outcome = self.nested(false, |this| {
            this.on_copy(|this| {
                let outcome = this.run(actions);
                this.finish_copy(outcome)
            })
        });
        self.stack = stack;
        outcome
    }

    pub fn group(&mut self, id: u32) -> Outcome {
        let Some(group) = self.cx.find_group(id) else {
            self.cx.refuse(DropReason::NoLiveBucket, "output to nonexistent group");
            return Ok(());
        };
        let chosen = match buckets::choose_buckets(&mut self.cx, &mut self.packet, group) {
            Ok(chosen) => chosen,
            Err(Lacks::Hash) => return self.hash_first(id),
            Err(Lacks::Headers) => return self.reparse_for(Action::Group(id)),
        };
        self.cx.credit(Entry::Counters(group.counters.clone()));
        if chosen.is_empty() {
            self.cx.drop.reason = DropReason::NoLiveBucket;
        }
        if let GroupType::Select | GroupType::FastFailover = group.kind {
            self.cx.note(|| Event::BucketChosen(chosen.first().map(|bucket| bucket.desc.id)));
        }
        self.nested(true, |this| chosen.iter().try_for_each(|bucket| this.bucket(bucket)))
    }

    /// Sends a copy round to meet the group again with a hash. Its recirculation id tells the
    /// megaflows with a hash from those without.
    fn hash_first(&mut self, id: u32) -> Outcome {
        self.cx.note(|| Event::NeedsHash);
        let action_set = std::mem::take(&mut self.packet.progress.action_set);
        self.cursor.frames.push((self.cursor.origin, Box::new([Action::Group(id)])));
        self.recirculate(BetweenPasses::Hash);
        self.packet.progress.action_set = action_set;
        Ok(())
    }

    /// Runs a bucket on what amounts to a copy of the packet.
    fn bucket(&mut self, bucket: &Bucket) -> Outcome {
        self.cx.spend()?;
        self.cx.credit(Entry::Counters(bucket.counters.clone()));
        let body = |this: &mut Self| {
            this.packet.progress.action_set.clear();
            this.cursor.origin.reason = PacketInReason::Group;
            let outcome = this.run(&bucket.actions);
            without_exit(this.end_copy(outcome))
        };
        self.under(|| Event::Bucket(bucket.desc.id), |this| this.on_copy(body))
    }

    pub fn send_to_patch(&mut self, patch: &Patch) -> Outcome {
        self.cx.out.tags.push(Subject::patch(&patch.peer).tag(BridgeId::default()));
        let far_end = self.cx.snapshot.patches.get(&patch.peer).and_then(|(bridge, number)| {
            let bridge = self.cx.snapshot.bridges.get(bridge)?;
            let peer =
                bridge.ports.get(number)?.patch.as_ref().filter(|peer| peer.peer == patch.name)?;
            Some((bridge, *number, peer))
        });
        let Some((bridge, number, peer)) = far_end else {
            self.cx.refuse(DropReason::NoPatchPeer, "patch port has no peer, dropping");
            return Ok(());
        };
        self.cx.credit(Entry::VirtualPort(patch.sent.clone()));
        self.cx.credit(Entry::VirtualPort(peer.received.clone()));
        self.enter(bridge, number, |_| ())
    }

    /// Gives the outer packet to the underlay bridge, as if the host had sent it.
    pub fn enter_underlay(&mut self, OuterPacket { local, native, mark }: OuterPacket) -> Outcome {
        let Some(bridge) = self.cx.snapshot.bridges.get(&local.bridge) else {
            return self.cx.dropped(DropReason::NoRoute);
        };
        let growth = native.headers.growth() as i16;
        self.cx.credit(Entry::Growth(growth));
        let outcome = self.with_own_steps(|this| {
            this.enter(bridge, local.number, |packet| packet.become_outer(native, mark))
        });
        self.cx.credit(Entry::Growth(-growth));
        outcome
    }

    /// Gives a copy to `bridge` as if it had come in on `in_port`. Of its metadata only the mark,
    /// the queue and the packet type go along; `prepare` may then change anything.
    pub fn enter(
        &mut self,
        bridge: &'a BridgeView,
        in_port: PortNo,
        prepare: impl FnOnce(&mut Packet),
    ) -> Outcome {
        const KEPT: [Slot; 3] = [slot::PKT_MARK, slot::SKB_PRIORITY, slot::PACKET_TYPE];
        let (outer, stack) = (self.cx.bridge, std::mem::take(&mut self.stack));
        let (mirrored, egress) = (self.mirroring.done, self.sampler.egress);
        if bridge.id != outer.id {
            self.mirroring.done = 0;
        }
        self.cx.switch_to(bridge);
        let body = |this: &mut Self| {
            let kept = KEPT.map(|slot| this.packet.fields.now.key.get(slot));
            this.packet.fields.set_registers(&flow::Key::BLANK);
            KEPT.into_iter()
                .zip(kept)
                .for_each(|(slot, value)| this.packet.fields.now.key.set(slot, value));
            this.packet.fields.clear_block(Block::Conntrack);
            this.packet.fields.clear_block(Block::Tunnel);
            this.packet.fields.write(slot::IN_PORT, in_port.0);
            (this.packet.progress.action_set, this.packet.progress.first_rule) = (Vec::new(), None);
            this.cursor.origin = Origin::NO_RULE;
            prepare(&mut this.packet);
            let outcome = this.receive();
            this.finish_copy(outcome)
        };
        let outcome = self.nested(true, |this| {
            this.under(|| Event::Bridge(bridge.name.clone()), |this| this.on_copy(body))
        });
        self.cx.switch_to(outer);
        (self.stack, self.sampler.egress) = (stack, egress);
        if bridge.id != outer.id {
            self.mirroring.done = mirrored;
        }
        without_exit(outcome)
    }
}

/// For a copy whose `exit` does not concern the original.
pub(super) fn without_exit(outcome: Outcome) -> Outcome {
    if let Err(Stop::Exit) = outcome { Ok(()) } else { outcome }
}
