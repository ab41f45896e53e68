//! What translation knows of multicast snooping.

use std::sync::Arc;

use flow::PortNo;
use megaflow::Sink;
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
    /// Gives the place for the IGMP and MLD messages that come in on a port, in a VLAN.
    pub sink: Arc<dyn Fn(PortNo, u16) -> Sink + Send + Sync>,
}

impl SnoopingView {
    pub fn ports(&self, audience: Audience) -> &[PortNo] {
        self.audiences.get(&audience).map_or(&[], |ports| ports)
    }
}
