//! Ports that have several interfaces or speak LACP: who belongs to which.

mod bequest;
mod serve;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;

use datapath::Balancer;
use flow::PortNo;
use protocols::{Mac, bond, lacp};

pub(crate) use view::BondView;

use crate::links::{Inlet, Place, Task};
use crate::mac::Station;
use crate::{BridgeId, BridgeMut, Switch};

/// Unique in the switch.
pub(crate) type BondId = u32;

/// An interface's part in a port that is a bond, speaks LACP, or both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    /// The port's name. Its members all state the same `bond` and `lacp`.
    pub port: String,
    pub bond: Option<bond::Settings>,
    pub lacp: Option<lacp::Settings>,
    pub own: lacp::MemberSettings,
}

/// What the database is told of a member and its port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BondStatus {
    pub active_mac: Option<Mac>,
    pub lacp_current: Option<bool>,
}

pub(crate) struct Member {
    settings: lacp::MemberSettings,
    pub inlet: Arc<Inlet>,
    status: BondStatus,
}

pub(crate) struct Aggregate {
    pub name: String,
    pub bridge: BridgeId,
    pub members: BTreeMap<PortNo, Member>,
    pub bond: Option<(bond::Settings, bond::Bond)>,
    pub lacp: Option<(lacp::Settings, lacp::Lacp)>,
    pub balancer: Arc<Balancer>,
    /// The stations that the far end has yet to be told of.
    unannounced: Vec<Station>,
    /// What the log last said of the members.
    logged: String,
}

#[derive(Default)]
pub(crate) struct Bonds {
    pub all: BTreeMap<BondId, Aggregate>,
    of_member: BTreeMap<Place, BondId>,
    last_id: BondId,
}

impl Bonds {
    /// Whether LACP, if it runs there, lets the link carry traffic.
    pub fn permits(&self, place: Place) -> bool {
        let lacp = self.of(place).and_then(|aggregate| aggregate.lacp.as_ref());
        lacp.is_none_or(|(_, lacp)| lacp.may_enable(place.1.0))
    }

    fn of(&self, place: Place) -> Option<&Aggregate> {
        self.all.get(self.of_member.get(&place)?)
    }

    pub fn remove_bridge(&mut self, bridge: BridgeId) {
        self.all.retain(|_, aggregate| aggregate.bridge != bridge);
        self.of_member.retain(|place, _| place.0 != bridge);
    }

    fn find_or_add(&mut self, bridge: BridgeId, name: &str) -> (BondId, &mut Aggregate) {
        let known = self.all.iter().find(|(_, it)| it.bridge == bridge && it.name == name);
        let id = known.map_or(self.last_id + 1, |(id, _)| *id);
        self.last_id = self.last_id.max(id);
        let aggregate = self.all.entry(id).or_insert_with(|| Aggregate {
            name: name.to_owned(),
            bridge,
            members: BTreeMap::new(),
            bond: None,
            lacp: None,
            balancer: Arc::new(Balancer::new(id)),
            unannounced: Vec::new(),
            logged: String::new(),
        });
        (id, aggregate)
    }
}

/// Gives a state machine new settings, and starts or ends it as they come and go.
fn reconfigure<S, M>(running: &mut Option<(S, M)>, settings: Option<S>, start: impl Fn(&S) -> M) {
    *running = settings.map(|settings| {
        let machine = running.take().map_or_else(|| start(&settings), |(_, machine)| machine);
        (settings, machine)
    });
}

impl BridgeMut<'_> {
    /// Makes a port a member, or no longer one. Returns its bond, which uses it once that has run.
    pub(crate) fn enrol(&mut self, number: PortNo, wanted: Option<Membership>) -> Option<BondId> {
        let place = (self.id(), number);
        let present = self.common.bonds.of(place).map(|aggregate| &aggregate.name);
        if present != wanted.as_ref().map(|wanted| &wanted.port) {
            self.leave_bond(number);
        }
        let Membership { port, bond, lacp, own } = wanted?;
        let (id, aggregate) = self.common.bonds.find_or_add(place.0, &port);
        let (task, agenda) = (Task::Bond(place.0, id), &self.common.links.agenda);
        let is_bond = bond.is_some();
        reconfigure(&mut aggregate.bond, bond, bond::Bond::new);
        reconfigure(&mut aggregate.lacp, lacp, |_| lacp::Lacp::default());
        let new = || Member {
            settings: own,
            inlet: Inlet::new("lacp", |frame| lacp::Pdu::parse(frame).is_some(), task, agenda),
            status: BondStatus::default(),
        };
        aggregate.members.entry(number).or_insert_with(new).settings = own;
        self.common.bonds.of_member.insert(place, id);
        agenda.wake(task);
        is_bond.then_some(id)
    }

    /// No packet goes out through the bond and this member afterwards.
    pub(crate) fn leave_bond(&mut self, number: PortNo) {
        let bonds = &mut self.common.bonds;
        let Some(id) = bonds.of_member.remove(&(self.bridge.id(), number)) else { return };
        let Some(aggregate) = bonds.all.get_mut(&id) else { return };
        aggregate.members.remove(&number);
        if aggregate.members.is_empty() {
            bonds.all.remove(&id);
        }
        self.listen_for_lacp(number, None);
        self.steer_bond(id);
        self.common.links.agenda.wake(Task::Bond(self.id(), id));
    }

    /// Tells the bonds that it concerns of a change in a port's link. The local port's address
    /// concerns them all.
    pub(crate) fn review_bonds(&self, number: PortNo) {
        let (bridge, bonds) = (self.id(), &self.common.bonds);
        let (first, last) = match number {
            PortNo::LOCAL => (PortNo(0), PortNo::LOCAL),
            _ => (number, number),
        };
        for (_, id) in bonds.of_member.range((bridge, first)..=(bridge, last)) {
            self.common.links.agenda.wake(Task::Bond(bridge, *id));
        }
    }
}

impl Switch {
    pub fn bond_status(&self, bridge: BridgeId, number: PortNo) -> BondStatus {
        let member = self.common.bonds.of((bridge, number)).and_then(|it| it.members.get(&number));
        member.map(|member| member.status).unwrap_or_default()
    }
}
