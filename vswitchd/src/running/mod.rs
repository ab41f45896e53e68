//! What is running, as plain data. [`crate::reconcile`] reads it and [`crate::apply`] changes it.
//! The devices and sockets themselves belong to `apply`.

mod bridge;
mod interface;
mod numbers;
mod retries;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

pub use bridge::Bridge;
pub use interface::{Attachment, Device, Interface, KernelDevice, State};
pub use numbers::{DatapathNumbers, OpenFlowNumbers};
pub use retries::{Retries, Retry};

#[derive(Default)]
pub struct Running {
    pub bridges: BTreeMap<String, Bridge>,
    /// Why each of the other bridges in the database does not run.
    pub refusals: BTreeMap<String, String>,
    /// Every interface in the database, whether or not it works.
    pub interfaces: BTreeMap<String, Interface>,
    /// The interfaces that `dpctl/del-if` has taken out, until a setting next changes.
    pub withdrawn: BTreeSet<String>,
    pub pending: Pending,
}

/// Work that something other than a change to the database has made necessary.
#[derive(Default)]
pub struct Pending {
    /// The next plan attaches these interfaces, or brings their ports up to date.
    pub interfaces: BTreeSet<String>,
    /// The bridges whose address, MTU, mirrors and in-band rules must be worked out again.
    pub bridges: BTreeSet<String>,
    pub status: BTreeSet<StaleStatus>,
    pub retries: Retries,
}

/// A group of status columns that must be written to the database again.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StaleStatus {
    /// The `statistics` of the Open_vSwitch table.
    Host,
    /// A bridge's datapath ID, or why it does not run.
    Bridge(String),
    /// Those of a bridge's controllers.
    Controllers(String),
    /// Those of a bridge's mirrors.
    Mirrors(String),
    Interface(String),
    /// What BFD, CFM, LACP and the spanning trees say of an interface, or of a bridge of that name.
    Protocols(String),
}

impl Pending {
    pub fn report_interface(&mut self, name: &str) {
        self.status.insert(StaleStatus::Interface(name.to_owned()));
    }

    pub fn retry_interface(&mut self, name: &str) {
        self.retries.schedule(Retry::Interface(name.to_owned()), Instant::now());
    }
}
