//! Copies for mirrors, made as a packet comes in and each time that it leaves.

use flow::{Field, PortNo, slot};
use megaflow::Action;
use smallvec::SmallVec;

use super::trace::Kind;
use super::walk::{Flow, Walk};
use super::xlate_cache::Entry;
use crate::mirror::{Mirror, MirrorSet, MirrorTarget, Roles};
use crate::snapshot::PortView;
use crate::tag::Subject;
use crate::vlan::{VlanStack, VlanTag};

/// What goes with a packet through clones, recirculations and pauses.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Mirroring {
    /// The mirrors of the present bridge whose target has had a copy since the last rewrite.
    pub done: MirrorSet,
    /// For a copy: how much of it leaves, in whichever bridge that happens.
    pub snaplen: Option<u16>,
}

impl Walk<'_> {
    fn roles(&self, port: PortNo) -> Roles {
        self.bridge.mirrors.as_ref().map(|mirrors| mirrors.roles(port)).unwrap_or_default()
    }

    /// Whether NORMAL must leave the port alone.
    pub fn is_mirror_target(&self, port: PortNo) -> bool {
        self.roles(port).is_target
    }

    #[inline]
    pub fn mirror_arrival(&mut self) -> Flow {
        let number = self.fields.in_port();
        let chosen = self.roles(number).arrivals;
        let Some(port) = (chosen != 0).then(|| self.port(number)).flatten() else { return Ok(()) };
        self.mirror(port, chosen)?;
        if self.is_outermost() {
            self.only_mirrored = self.out.actions.len();
        }
        Ok(())
    }

    /// A packet that goes nowhere but to mirrors still counts as dropped.
    #[inline]
    pub fn drop_if_only_mirrored(&mut self) {
        let is_edit = |action: &Action| matches!(action, Action::Edit(_));
        let (actions, start) = (&mut self.out.actions, self.only_mirrored);
        if start > 0 && actions.get(start..).is_some_and(|rest| rest.iter().all(is_edit)) {
            actions.splice(start.., [Action::Drop(self.reason)]);
        }
    }

    /// A rewritten packet may be another one, such as a reply, which no mirror has seen yet. Like
    /// NORMAL, rules that only change VLAN tags carry the same packet on.
    #[inline(never)]
    pub fn mirror_again_after(&mut self, action: &flow::Action) {
        use flow::Action::*;
        let field = match action {
            SetField(set) => Some(set.field()),
            Modify { field, .. } => Some(*field),
            ModTpSrc(_) | ModTpDst(_) | DecTtl { .. } => Some(Field::NwTtl),
            DecMplsTtl | PopMpls(_) | CopyTtlIn | CopyTtlOut => Some(Field::MplsTtl),
            DecNshTtl => Some(Field::NshTtl),
            Conntrack(ct) if ct.actions.iter().any(|it| matches!(it, Nat(_))) => Some(Field::NwTtl),
            PushMpls(_) | PushPbb(_) | PopPbb | Encap(_) | Decap(_) => {
                return self.mirroring.done = 0;
            }
            _ => action.written_run().map(|run| run.field),
        };
        let is_header = |field: &Field| !field.is_metadata() && field.info().slot != slot::VLAN_TCI;
        if field.filter(is_header).is_some_and(|field| self.fields.has(field)) {
            self.mirroring.done = 0;
        }
    }

    pub fn mirror_departure(&mut self, number: PortNo, port: &PortView) -> Flow {
        self.mirror(port, self.roles(number).departures)
    }

    #[inline(never)]
    fn mirror(&mut self, port: &PortView, chosen: MirrorSet) -> Flow {
        let bridge = self.bridge;
        let Some(mirrors) = bridge.mirrors.as_ref().filter(|_| chosen & !self.mirroring.done != 0)
        else {
            return Ok(());
        };
        let outside = self.fields.vlans();
        let Some(tags) = port.vlans.ingress(outside) else { return Ok(()) };
        let (before, why) = (Box::new(self.fields.now.clone()), (self.reason, self.blame));
        let (snaplen, exits) = (self.mirroring.snaplen, self.exits);
        // All are chosen first, so that none is left with a copy of another one's copy.
        let mut due = SmallVec::<[&Mirror; 4]>::new();
        for (index, mirror) in mirrors.list.iter().enumerate() {
            let vlans = &mirror.settings.vlans;
            if (chosen & !self.mirroring.done) >> index & 1 != 0
                && (vlans.is_empty() || vlans.contains(&tags[0].vid()))
            {
                self.mirroring.done |= mirror.twins;
                due.push(mirror);
            }
        }
        for mirror in due {
            self.mirroring.snaplen = mirror.settings.snaplen.into_iter().chain(snaplen).min();
            self.copy_to(mirror, tags, outside[0])?;
        }
        (self.mirroring.snaplen, self.exits, (self.reason, self.blame)) = (snaplen, exits, why);
        self.fields.restore(*before);
        Ok(())
    }

    fn copy_to(&mut self, mirror: &Mirror, tags: VlanStack, received: VlanTag) -> Flow {
        match mirror.settings.target {
            MirrorTarget::Port(ref members) => {
                let Some(port) = members.first().and_then(|member| self.port(*member)) else {
                    return Ok(());
                };
                self.note(Kind::Detail, |_| "mirroring to a port".into());
                self.xlate_cache.entries.push(Entry::Counters(mirror.counters.clone()));
                self.send_tagged(port, tags, received)
            }
            MirrorTarget::Vlan(vlan) => {
                // Other switches would take a link protocol's frame for their own.
                let destination = self.fields.read(slot::ETH_DST) as u64;
                if vlan == tags[0].vid() || super::normal::is_reserved(destination) {
                    return Ok(());
                }
                self.note(Kind::Detail, |_| format!("mirroring to VLAN {vlan}"));
                self.xlate_cache.entries.push(Entry::Counters(mirror.counters.clone()));
                self.copy_to_vlan([tags[0].with_vid(vlan), tags[1]], received)
            }
        }
    }

    fn copy_to_vlan(&mut self, tags: VlanStack, received: VlanTag) -> Flow {
        self.depend(Subject::Flooding);
        let bridge = self.bridge;
        for (&number, port) in &bridge.ports {
            self.spend()?;
            if bridge.lead(number) == number
                && port.vlans.carries(tags)
                && !self.is_mirror_target(number)
            {
                self.send_tagged(port, tags, received)?;
            }
        }
        Ok(())
    }
}
