//! Work on a copy of the packet: `clone`, buckets and patch ports.
//!
//! The datapath copies nothing where further edits can undo what was done.

use flow::{Block, NETWORK, PortNo, Slot, slot};
use megaflow::Action;
use netdev::Patch;
use packet::DropReason;
use packet::rewrite::Edit;

use super::fields::Version;
use super::trace::Kind;
use super::walk::{Flow, ITEMS_PER_WORK, Origin, Progress, Stop, Walk};
use super::xlate_cache::Entry;
use crate::bridge_id::BridgeId;
use crate::snapshot::BridgeView;
use crate::tag::Subject;

/// How to take off the labels that a copy has pushed.
#[derive(Clone)]
pub(super) struct Undo {
    /// The Ethernet type that each of them replaced.
    pub eth_types: Vec<u16>,
    /// The packet before the first.
    pub before: Version,
}

impl<'a> Walk<'a> {
    /// Runs `body`, which must deal with its own [`Stop::Freeze`], and then puts the packet back.
    pub fn on_copy(&mut self, body: impl FnOnce(&mut Self) -> Flow) -> Flow {
        let saved = self.save();
        let (origin, rule, start) = (self.origin, self.rule, self.out.actions.len());
        let flow = body(self);
        (self.origin, self.rule) = (origin, rule);
        self.put_back(saved, start);
        flow
    }

    /// Kept off the stack, since copies nest deeply.
    #[inline(never)]
    fn save(&mut self) -> Box<(Version, Version, Progress)> {
        self.out.work += self.progress.action_set.len();
        let saved = (self.fields.now.clone(), self.fields.sent.clone(), self.progress.clone());
        (self.progress.irreversible, self.progress.undo) = (false, None);
        Box::new(saved)
    }

    #[inline(never)]
    fn put_back(&mut self, saved: Box<(Version, Version, Progress)>, start: usize) {
        let (now, sent, progress) = *saved;
        let copy = std::mem::replace(&mut self.progress, progress);
        if copy.irreversible {
            self.end_actions(start);
            let actions = self.out.actions.drain(start..).collect();
            self.out.actions.push(Action::Clone(actions));
            self.fields.sent = sent;
        } else if let Some(undo) = copy.undo {
            let pops = undo.eth_types.iter().rev().map(|&eth_type| Edit::PopMpls { eth_type });
            self.out.actions.extend(pops.map(Action::Edit));
            let hidden = NETWORK.iter().chain(&slot::MPLS).chain(&[slot::ETH_TYPE]);
            hidden.for_each(|slot| self.fields.sent.take(&undo.before, *slot));
        }
        self.fields.restore(now);
    }

    pub fn clone(&mut self, actions: &[flow::Action]) -> Flow {
        let stack = self.stack.clone();
        self.out.work += stack.len() / ITEMS_PER_WORK;
        let flow = self.nested(false, |walk| {
            walk.on_copy(|walk| {
                let flow = walk.run(actions);
                walk.conclude(flow)
            })
        });
        self.stack = stack;
        flow
    }

    pub fn send_to_patch(&mut self, patch: &Patch) -> Flow {
        self.out.tags.push(Subject::patch(&patch.peer).tag(BridgeId::default()));
        let far_end = self.snapshot.patches.get(&patch.peer).and_then(|(bridge, number)| {
            let bridge = self.snapshot.bridges.get(bridge)?;
            let peer =
                bridge.ports.get(number)?.patch.as_ref().filter(|peer| peer.peer == patch.name)?;
            Some((bridge, *number, peer))
        });
        let Some((bridge, number, peer)) = far_end else {
            self.refuse(DropReason::NoSuchPort, "patch port has no peer, dropping");
            return Ok(());
        };
        self.xlate_cache.entries.push(Entry::Crossing(patch.sent.clone()));
        self.xlate_cache.entries.push(Entry::Crossing(peer.received.clone()));
        self.enter(bridge, number, |_| ())
    }

    /// Gives a copy to `bridge` as if it had come in on `in_port`. Of its metadata only the mark,
    /// the queue and the packet type go along; `prepare` may then change anything.
    pub fn enter(
        &mut self,
        bridge: &'a BridgeView,
        in_port: PortNo,
        prepare: impl FnOnce(&mut Self),
    ) -> Flow {
        const KEPT: [Slot; 3] = [slot::PKT_MARK, slot::SKB_PRIORITY, slot::PACKET_TYPE];
        let (outer, stack) = (self.bridge, std::mem::take(&mut self.stack));
        let (mirrored, exits) = (self.mirroring.done, self.exits);
        if bridge.id != outer.id {
            self.mirroring.done = 0;
        }
        self.switch_to(bridge);
        let body = |walk: &mut Self| {
            let kept = KEPT.map(|slot| walk.fields.now.key.get(slot));
            walk.fields.set_registers(&flow::Key::BLANK);
            KEPT.into_iter()
                .zip(kept)
                .for_each(|(slot, value)| walk.fields.now.key.set(slot, value));
            walk.fields.clear_block(Block::Conntrack);
            walk.fields.clear_block(Block::Tunnel);
            walk.fields.write(slot::IN_PORT, in_port.0);
            (walk.progress.action_set, walk.progress.first_rule) = (Vec::new(), None);
            walk.origin = Origin::NO_RULE;
            prepare(walk);
            let flow = walk.receive();
            walk.conclude(flow)
        };
        let flow = self.nested(true, |walk| {
            let title = |_: &_| format!("bridge(\"{}\")", bridge.name);
            walk.under(Kind::Bridge, title, |walk| walk.on_copy(body))
        });
        self.switch_to(outer);
        (self.stack, self.exits) = (stack, exits);
        if bridge.id != outer.id {
            self.mirroring.done = mirrored;
        }
        without_exit(flow)
    }
}

/// For a copy whose `exit` does not concern the original.
pub(super) fn without_exit(flow: Flow) -> Flow {
    if let Err(Stop::Exit) = flow { Ok(()) } else { flow }
}
