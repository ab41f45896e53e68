//! What offload knows of the datapath's ports, and what it has counted for them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ahash::AHashMap;
use megaflow::{Counts, Port};
use netdev::KernelPort;
use packet::DropReason;
use parking_lot::Mutex;

use crate::refusal::Refusal;

#[derive(Clone, Default, PartialEq)]
pub struct PortProfile {
    /// None if only the threads have its frames.
    pub kernel: Option<KernelPort>,
    pub is_policed: bool,
    pub is_shaped: bool,
}

/// What offloaded flows have done with a port's packets.
#[derive(Clone, Debug, Default)]
pub struct PortCounts {
    pub rx: Counts,
    pub tx: Counts,
    pub drops: BTreeMap<DropReason, u64>,
}

/// A flow holds those of its ports, so its last packets never count for a later port of that number.
pub type SharedCounts = Arc<Mutex<PortCounts>>;

#[derive(Default)]
pub struct Ports {
    known: AHashMap<Port, (PortProfile, SharedCounts)>,
    /// Those that a capture listens on.
    pub captured: BTreeSet<Port>,
    /// Those whose devices take frames from XDP programs now.
    pub xdp_targets: BTreeSet<Port>,
}

impl Ports {
    /// Says whether that is a change.
    pub fn set(&mut self, port: Port, profile: PortProfile) -> bool {
        let (known, _) = self.known.entry(port).or_default();
        let is_change = *known != profile;
        if is_change {
            *known = profile;
            self.xdp_targets.remove(&port);
        }
        is_change
    }

    pub fn remove(&mut self, port: Port) {
        self.known.remove(&port);
        self.xdp_targets.remove(&port);
    }

    pub fn counts(&self, port: Port) -> SharedCounts {
        self.known.get(&port).map(|(_, counts)| Arc::clone(counts)).unwrap_or_default()
    }

    pub fn profile(&self, port: Port) -> Option<&PortProfile> {
        self.known.get(&port).map(|(profile, _)| profile)
    }

    pub fn kernel_ports(&self) -> impl Iterator<Item = (Port, &KernelPort)> {
        self.known.iter().filter_map(|(port, (profile, _))| Some((*port, profile.kernel.as_ref()?)))
    }

    /// The device of a port whose frames a program may take.
    pub fn source(&self, port: Port) -> Result<&KernelPort, Refusal> {
        let profile = self.profile(port).ok_or(Refusal::InPort)?;
        let device = profile.kernel.as_ref().filter(|it| it.xdp().is_none_or(|xdp| xdp.is_native));
        if profile.is_policed { Err(Refusal::RateLimit) } else { device.ok_or(Refusal::InPort) }
    }

    /// The device of a port that a program may send to, from XDP or else from tc.
    pub fn target(&self, port: Port, is_from_xdp: bool) -> Result<&KernelPort, Refusal> {
        let profile = self.profile(port).ok_or(Refusal::OutPort)?;
        let is_reachable = |it: &&KernelPort| {
            if is_from_xdp { self.xdp_targets.contains(&port) } else { it.xdp().is_none() }
        };
        match profile.kernel.as_ref().filter(is_reachable) {
            None => Err(Refusal::OutPort),
            Some(_) if profile.is_shaped => Err(Refusal::RateLimit),
            Some(device) if !device.is_up => Err(Refusal::PortDown),
            Some(device) => Ok(device),
        }
    }
}
