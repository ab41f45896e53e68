//! The protocols that run on one bridge's links.

use std::cell::Cell;
use std::rc::Rc;

use flow::PortNo;
use megaflow::Millis;
use pipeline::bond::BondId;
use protocols::{bfd, cfm, lldp};

use crate::bonds::Bonds;
use crate::monitors::{Monitor, Monitors};
use crate::snooping::Snooping;
use crate::stp::{StpInstance, TreePort, TreeStatus};
use crate::timers::Scheduler;

/// The protocols that are to run on a port.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkSettings {
    pub bfd: Option<bfd::Settings>,
    pub cfm: Option<cfm::Settings>,
    pub lldp: Option<lldp::Settings>,
    /// The port is closed until the bridge runs this protocol, and that opens it.
    pub tree: Option<TreePort>,
}

/// What the protocols say of a port, in the terms of the database.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkStatus {
    pub bfd: Vec<(&'static str, String)>,
    pub cfm: Option<cfm::Status>,
    pub tree: Option<TreeStatus>,
}

pub struct LinkProtocols {
    pub monitors: Monitors,
    pub stp: StpInstance,
    pub bonds: Bonds,
    pub snooping: Snooping,
}

impl LinkProtocols {
    pub(crate) fn new(scheduler: Scheduler, last_bond: Rc<Cell<BondId>>) -> Self {
        Self {
            monitors: Monitors::new(scheduler.clone()),
            stp: StpInstance::new(scheduler.clone()),
            bonds: Bonds::new(scheduler.clone(), last_bond),
            snooping: Snooping::new(scheduler),
        }
    }

    /// Whether no protocol keeps traffic off a port's link.
    pub(crate) fn is_healthy(&self, port: PortNo) -> bool {
        self.monitors.is_healthy(port) && self.bonds.permits(port)
    }

    pub fn status(&self, port: PortNo, now: Millis) -> LinkStatus {
        let (bfd, cfm) = self.monitors.get(port).map(Monitor::status).unwrap_or_default();
        let tree = self.stp.port_status(port, now);
        LinkStatus { bfd: bfd.into_iter().flatten().collect(), cfm, tree }
    }
}
