//! What translation knows of multicast snooping.

use std::sync::Arc;

use flow::PortNo;
use megaflow::PuntTarget;
use protocols::snooping::Audience;
use rpds::HashTrieMapSync;

/// What a port gets whatever has been learned of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SnoopingOptions {
    /// All multicast but reports.
    pub flood: bool,
    pub flood_reports: bool,
}

#[derive(Clone)]
pub struct SnoopingView {
    /// The listeners of each group, and the routers of each VLAN, in ascending order.
    pub audiences: HashTrieMapSync<Audience, Arc<[PortNo]>, ahash::RandomState>,
    pub floods_unregistered: bool,
    /// Takes the IGMP and MLD messages.
    pub punt_target: PuntTarget,
}

impl SnoopingView {
    pub fn ports(&self, audience: Audience) -> &[PortNo] {
        self.audiences.get(&audience).map_or(&[], |ports| ports)
    }
}
