//! What translation knows of a bond.

use std::sync::Arc;

use datapath::{Balancer, Change};
use flow::PortNo;
use protocols::Mac;
use protocols::bond::{self, Owners, Roles};

use super::BondId;
use crate::BridgeMut;
use crate::snapshot::BridgeView;
use crate::tag::Subject;

#[derive(PartialEq)]
pub(crate) struct BondView {
    /// The member whose number stands for the bond in the MAC and multicast tables.
    pub lead: PortNo,
    pub roles: Roles,
    owners: Owners,
    pub balancer: Arc<Balancer>,
}

impl BondView {
    pub fn members(&self) -> impl Iterator<Item = PortNo> {
        self.roles.intakes.keys().copied().map(PortNo)
    }

    pub fn active(&self) -> Option<PortNo> {
        self.roles.active.map(PortNo)
    }

    pub fn owner(&self, bucket: u8) -> Option<PortNo> {
        self.owners[usize::from(bucket)].map(PortNo)
    }

    pub fn source_bucket(&self, mac: Mac, vlan: u16) -> u8 {
        bond::source_bucket(mac, vlan, self.roles.basis)
    }
}

impl BridgeView {
    /// The number that stands for the whole port that `number` is an interface of.
    pub fn lead(&self, number: PortNo) -> PortNo {
        let bond = self.ports.get(&number).and_then(|port| self.bonds.get(&port.bond?));
        bond.map_or(number, |bond| bond.lead)
    }
}

/// What a change from one view of a bond to another affects.
fn differences(id: BondId, views: [Option<&BondView>; 2]) -> Vec<Subject> {
    let mut subjects = Vec::new();
    let [old, new] = views.map(|view| view.map(|view| (view.lead, &view.roles)));
    if old != new {
        subjects.push(Subject::Bond(id));
    } else if let [Some(old), Some(new)] = views {
        let moved = (0..=u8::MAX).filter(|bucket| old.owner(*bucket) != new.owner(*bucket));
        subjects.extend(moved.map(|bucket| Subject::Bucket(id, bucket)));
    }
    let [old, new] = views.map(|view| view.map(|view| (view.lead, view.roles.hears_echoes)));
    if old != new {
        subjects.extend([Subject::Echoes, Subject::Flooding]);
    }
    subjects
}

impl BridgeMut<'_> {
    pub(super) fn publish_bond(&mut self, id: BondId) {
        self.publish_bond_under(id, self.view.bonds.get(&id).map(|old| old.lead));
    }

    /// `lead` stays the lead, or becomes it, if it is a member.
    pub(super) fn publish_bond_under(&mut self, id: BondId, lead: Option<PortNo>) {
        let old = self.view.bonds.get(&id).cloned();
        let new = self.describe_bond(id, lead).map(Arc::new);
        if let Some(new) = &new {
            let port = |owner: Option<_>| Some(self.port(PortNo(owner?))?.datapath_port);
            new.balancer.set(new.roles.basis, new.owners.map(port));
        }
        if old == new {
            return;
        }
        let subjects = differences(id, [old.as_deref(), new.as_deref()]);
        let changes: Vec<Change> = subjects.into_iter().map(|it| it.change(self.id())).collect();
        let leads = old.zip(new.as_ref()).map(|(old, new)| (old.lead, new.lead));
        match new {
            Some(new) => self.bridge.view_mut().bonds.insert_mut(id, new),
            None => _ = self.bridge.view_mut().bonds.remove_mut(&id),
        }
        self.publish(&changes);
        if let Some((old, new)) = leads.filter(|(old, new)| old != new) {
            self.edit_macs(|macs| macs.hand_over(old, new));
            self.edit_groups(|groups| groups.remove_port(old.0, Some(new.0)));
        }
    }

    fn describe_bond(&self, id: BondId, lead: Option<PortNo>) -> Option<BondView> {
        let aggregate = self.common.bonds.all.get(&id)?;
        let (members, (_, bond)) = (&aggregate.members, aggregate.bond.as_ref()?);
        Some(BondView {
            lead: lead
                .filter(|lead| members.contains_key(lead))
                .or(members.keys().next().copied())?,
            roles: bond.roles(),
            owners: *bond.owners(),
            balancer: aggregate.balancer.clone(),
        })
    }
}
