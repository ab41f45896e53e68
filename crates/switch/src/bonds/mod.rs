//! Ports that have several interfaces or speak LACP: which interface belongs to which.

mod aggregate;
mod announce;
mod upgrade;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use flow::PortNo;
use pipeline::bond::BondId;

pub use aggregate::{Aggregate, BondStatus, Membership};

use crate::timers::{Protocol, Scheduler};

/// Those of one bridge.
pub struct Bonds {
    all: BTreeMap<BondId, Aggregate>,
    of_member: BTreeMap<PortNo, BondId>,
    /// All bridges share it, since ids are unique in the switch.
    last_id: Rc<Cell<BondId>>,
    scheduler: Scheduler,
}

impl Bonds {
    pub(crate) fn new(scheduler: Scheduler, last_id: Rc<Cell<BondId>>) -> Self {
        Self { all: BTreeMap::new(), of_member: BTreeMap::new(), last_id, scheduler }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Aggregate> {
        self.all.values()
    }

    /// The aggregate runs soon afterwards.
    pub fn named_mut(&mut self, name: &str) -> Option<&mut Aggregate> {
        let aggregate = self.all.values_mut().find(|it| it.name == name)?;
        self.scheduler.wake(Protocol::Bond(aggregate.id));
        Some(aggregate)
    }

    pub(crate) fn get_mut(&mut self, id: BondId) -> Option<&mut Aggregate> {
        self.all.get_mut(&id)
    }

    pub(crate) fn of(&self, member: PortNo) -> Option<&Aggregate> {
        self.all.get(self.of_member.get(&member)?)
    }

    /// Whether LACP, if it runs there, lets the link carry traffic.
    pub(crate) fn permits(&self, member: PortNo) -> bool {
        let lacp = self.of(member).and_then(|aggregate| aggregate.lacp.as_ref());
        lacp.is_none_or(|(_, lacp)| lacp.may_enable(member.0))
    }

    pub fn status(&self, member: PortNo) -> BondStatus {
        self.of(member).map(|aggregate| aggregate.status(member)).unwrap_or_default()
    }

    /// Makes an interface a member, or changes its settings. It must not be in another aggregate.
    /// Returns its bond, which uses it once that has run.
    pub(crate) fn join(&mut self, member: PortNo, wanted: Membership) -> Option<BondId> {
        let known = self.iter().find(|it| it.name == wanted.port).map(|it| it.id);
        let id = known.unwrap_or_else(|| {
            self.last_id.update(|last| last + 1);
            self.last_id.get()
        });
        let aggregate = self.all.entry(id).or_insert_with(|| Aggregate::new(id, &wanted.port));
        aggregate.configure(member, wanted, &self.scheduler);
        self.of_member.insert(member, id);
        self.scheduler.wake(Protocol::Bond(id));
        aggregate.bond.is_some().then_some(id)
    }

    /// Returns the aggregate that the interface was in. That is gone with its last member.
    pub(crate) fn leave(&mut self, member: PortNo) -> Option<BondId> {
        let id = self.of_member.remove(&member)?;
        let members = &mut self.all.get_mut(&id)?.members;
        members.remove(&member);
        if members.is_empty() {
            self.all.remove(&id);
        }
        self.scheduler.wake(Protocol::Bond(id));
        Some(id)
    }

    /// Has the aggregates run that a change in a port's link concerns. The local port's address
    /// concerns them all.
    pub fn note_link_change(&self, port: PortNo) {
        let first = if port == PortNo::LOCAL { PortNo(0) } else { port };
        let concerned = self.of_member.range(first..=port);
        concerned.for_each(|(_, id)| self.scheduler.wake(Protocol::Bond(*id)));
    }

    pub fn wake_all(&self) {
        self.all.keys().for_each(|id| self.scheduler.wake(Protocol::Bond(*id)));
    }
}
