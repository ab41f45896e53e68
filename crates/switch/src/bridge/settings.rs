//! What the database sets for a whole bridge.

use std::collections::BTreeMap;

use megaflow::Millis;
use pipeline::vlan::VlanSet;
use protocols::snooping;

use crate::stp::TreeSettings;
use crate::tables::TableSettings;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BridgeSettings {
    pub datapath_id: u64,
    /// No packet meets the tables, because they are still being restored.
    pub awaits_flows: bool,
    pub forward_bpdu: bool,
    pub ct_dialect: conntrack::Dialect,
    /// The VLANs in which NORMAL learns nothing.
    pub flood_vlans: VlanSet,
    pub mac_aging: Millis,
    pub mac_limit: usize,
    pub snooping: Option<snooping::Settings>,
    pub tables: BTreeMap<u8, TableSettings>,
    pub tree: Option<TreeSettings>,
}

impl Default for BridgeSettings {
    fn default() -> Self {
        Self {
            datapath_id: 0,
            awaits_flows: false,
            forward_bpdu: false,
            ct_dialect: conntrack::Dialect::default(),
            flood_vlans: VlanSet::new(),
            mac_aging: 300_000,
            mac_limit: 8192,
            snooping: None,
            tables: BTreeMap::new(),
            tree: None,
        }
    }
}
