//! What translation knows of multicast snooping.

use std::sync::Arc;

use flow::PortNo;
use megaflow::PuntTarget;
use protocols::snooping::GroupKey;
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
    pub groups: HashTrieMapSync<GroupKey, Arc<[PortNo]>, ahash::RandomState>,
    pub floods_unregistered: bool,
    /// Takes the IGMP and MLD messages.
    pub punt_target: PuntTarget,
}

impl SnoopingView {
    pub fn ports(&self, key: GroupKey) -> &[PortNo] {
        self.groups.get(&key).map_or(&[], |ports| ports)
    }
}
