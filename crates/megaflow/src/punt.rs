//! Punting: handing a frame to one of the switch's own protocols instead of forwarding it.

use std::fmt;
use std::sync::Arc;

use flow::PortNo;
use packet::DropReason;

/// The protocol that a frame is punted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PuntCause {
    Bfd,
    Cfm,
    Lacp,
    Lldp,
    Stp,
    /// An IGMP or MLD message, with the port that it came in on and its VLAN.
    Snooping {
        port: PortNo,
        vlan: u16,
    },
}

/// Takes frames on a poll-mode thread, so it must be quick and must not wait.
pub trait PuntHandler: Send + Sync {
    fn punt(&self, frame: &[u8], cause: PuntCause) -> Result<(), DropReason>;
}

/// A handler as a snapshot holds it. Two are equal if they are the same handler.
#[derive(Clone)]
pub struct PuntTarget(pub Arc<dyn PuntHandler>);

impl PartialEq for PuntTarget {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for PuntTarget {}

impl fmt::Debug for PuntTarget {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("PuntTarget").finish_non_exhaustive()
    }
}
