//! What translation knows of a bond.

use std::sync::Arc;

use flow::PortNo;
use megaflow::Balancer;
use protocols::Mac;
use protocols::bond::{self, Owners, Roles};

use crate::tag::Subject;

/// Unique in the switch.
pub type BondId = u32;

#[derive(PartialEq)]
pub struct BondView {
    /// The member whose number stands for the bond in the MAC and multicast tables.
    pub lead: PortNo,
    pub roles: Roles,
    /// The member that sends each bucket of the hash.
    pub owners: Owners,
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

/// What a change from one view of a bond to another affects.
pub fn differences(id: BondId, views: [Option<&BondView>; 2]) -> Vec<Subject> {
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
