//! Copies for mirrors, made as a packet comes in and each time that it leaves.

use flow::{PortNo, slot};
use megaflow::Action;
use smallvec::SmallVec;

use super::Interpreter;
use crate::mirror::{Mirror, MirrorSet, MirrorTarget};
use crate::snapshot::PortView;
use crate::tag::Subject;
use crate::translate::event::Event;
use crate::translate::stages::addresses::is_reserved;
use crate::translate::stages::mirror::passes;
use crate::translate::stop::Outcome;
use crate::translate::xlate_cache::Entry;
use crate::vlan::{VlanStack, VlanTag};

impl Interpreter<'_> {
    #[inline]
    pub fn mirror_arrival(&mut self) -> Outcome {
        let number = self.packet.fields.in_port();
        let chosen = self.cx.roles(number).arrivals;
        let Some(port) = (chosen != 0).then(|| self.cx.port(number)).flatten() else {
            return Ok(());
        };
        self.mirror(port, chosen)?;
        if self.nesting.is_outermost() {
            self.only_mirrored = self.packet.actions.len();
        }
        Ok(())
    }

    pub fn mirror_departure(&mut self, number: PortNo, port: &PortView) -> Outcome {
        self.mirror(port, self.cx.roles(number).departures)
    }

    /// A packet that goes nowhere but to mirrors still counts as dropped.
    #[inline]
    pub fn drop_if_only_mirrored(&mut self) {
        let is_edit = |action: &Action| matches!(action, Action::Edit(_));
        let (actions, start) = (&mut self.packet.actions, self.only_mirrored);
        if start > 0 && actions.get(start..).is_some_and(|rest| rest.iter().all(is_edit)) {
            actions.splice(start.., [Action::Drop(self.cx.drop.reason)]);
        }
    }

    #[inline(never)]
    fn mirror(&mut self, port: &PortView, chosen: MirrorSet) -> Outcome {
        let bridge = self.cx.bridge;
        let Some(mirrors) = bridge.mirrors.as_ref().filter(|_| chosen & !self.mirroring.done != 0)
        else {
            return Ok(());
        };
        let outside = self.packet.fields.vlans();
        let Some(tags) = port.vlans.ingress(outside) else { return Ok(()) };
        let (before, why) = (Box::new(self.packet.fields.now.clone()), self.cx.drop);
        let (snaplen, egress) = (self.mirroring.snaplen, self.sampler.egress);
        // All are chosen first, so that none is left with a copy of another one's copy.
        let mut due = SmallVec::<[&Mirror; 4]>::new();
        for (index, mirror) in mirrors.list.iter().enumerate() {
            let vlans = &mirror.settings.vlans;
            if (chosen & !self.mirroring.done) >> index & 1 != 0
                && (vlans.is_empty() || vlans.contains(&tags[0].vid()))
                && passes(&mut self.packet.fields, &mirror.settings.filter)
            {
                self.mirroring.done |= mirror.twins;
                due.push(mirror);
            }
        }
        for mirror in due {
            self.mirroring.snaplen = mirror.settings.snaplen.into_iter().chain(snaplen).min();
            self.copy_to(mirror, tags, outside[0])?;
        }
        (self.mirroring.snaplen, self.sampler.egress, self.cx.drop) = (snaplen, egress, why);
        self.packet.fields.restore(*before);
        Ok(())
    }

    fn copy_to(&mut self, mirror: &Mirror, tags: VlanStack, received: VlanTag) -> Outcome {
        match mirror.settings.target {
            MirrorTarget::Port(ref members) => {
                let Some(port) = members.first().and_then(|member| self.cx.port(*member)) else {
                    return Ok(());
                };
                self.cx.note(|| Event::MirrorToPort);
                self.cx.credit(Entry::Counters(mirror.counters.clone()));
                self.send_tagged(port, tags, received)
            }
            MirrorTarget::Vlan(vlan) => {
                // Other switches would take a link protocol's frame for their own.
                let destination = self.packet.fields.read(slot::ETH_DST) as u64;
                if vlan == tags[0].vid() || is_reserved(destination) {
                    return Ok(());
                }
                self.cx.note(|| Event::MirrorToVlan(vlan));
                self.cx.credit(Entry::Counters(mirror.counters.clone()));
                self.copy_to_vlan([tags[0].with_vid(vlan), tags[1]], received)
            }
        }
    }

    fn copy_to_vlan(&mut self, tags: VlanStack, received: VlanTag) -> Outcome {
        self.cx.depend(Subject::Flooding);
        let bridge = self.cx.bridge;
        for (&number, port) in &bridge.ports {
            self.cx.spend()?;
            if bridge.lead(number) == number
                && port.vlans.carries(tags)
                && !self.cx.is_mirror_target(number)
            {
                self.send_tagged(port, tags, received)?;
            }
        }
        Ok(())
    }
}
