//! All that translation reads. A clone is cheap, and a change copies only what it touches.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use classifier::Classifier;
use datapath::Meter;
use flow::PortNo;
use openflow::{FragHandling, PortConfig, TableMiss, TlvMapping};
use rpds::{HashTrieMapSync, RedBlackTreeMapSync};

use crate::bonds::{BondId, BondView};
use crate::export::Exports;
use crate::group::Group;
use crate::in_band::InBand;
use crate::lessons::Lessons;
use crate::links::{Ears, Gate};
use crate::mac::MacTable;
use crate::mirror::Mirrors;
use crate::rule::Stored;
use crate::snooping::{SnoopingOptions, SnoopingView};
use crate::underlay::{TunnelView, Underlay};
use crate::{TABLES, VlanSet, Vlans};

/// Never used twice. No bridge has the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BridgeId(pub(crate) u32);

#[derive(Clone, Default)]
pub struct Snapshot {
    pub(crate) bridges: RedBlackTreeMapSync<BridgeId, Arc<BridgeView>>,
    pub(crate) ports: RedBlackTreeMapSync<datapath::Port, (BridgeId, PortNo)>,
    /// The patch ports, by name.
    pub(crate) patches: HashTrieMapSync<String, (BridgeId, PortNo)>,
    pub(crate) underlay: Arc<Underlay>,
    pub(crate) lessons: Arc<Lessons>,
    /// The number of the first lesson that these tables lack.
    pub(crate) learned: u64,
}

/// What the bridge's connections want to hear of without a rule that says so.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interest {
    /// Packets that miss in a table whose behaviour is not set.
    pub table_miss: bool,
    pub invalid_ttl: bool,
    /// A controller is connected, which makes buckets that watch it live.
    pub connected: bool,
}

#[derive(Clone)]
pub(crate) struct BridgeView {
    pub id: BridgeId,
    pub name: Arc<str>,
    /// Up to the highest that has been used.
    pub tables: Vec<Arc<Table>>,
    pub table_counters: Arc<TableCounters>,
    pub groups: HashTrieMapSync<u32, Arc<Group>>,
    pub meters: HashTrieMapSync<u32, Arc<Meter>>,
    pub ports: RedBlackTreeMapSync<PortNo, PortView>,
    pub bonds: RedBlackTreeMapSync<BondId, Arc<BondView>>,
    pub macs: Arc<MacTable>,
    pub snooping: Option<SnoopingView>,
    /// Which Geneve option each `tun_metadata` field holds, by ascending index.
    pub tlvs: Arc<[TlvMapping]>,
    pub behaviour: Behaviour,
    pub interest: Interest,
    pub in_band: Option<Arc<InBand>>,
    pub mirrors: Option<Arc<Mirrors>>,
    pub exports: Option<Arc<Exports>>,
}

/// The settings that every megaflow of a bridge depends on.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Behaviour {
    pub frags: FragHandling,
    /// NORMAL handles every packet, whatever the tables say.
    pub fail_open: bool,
    pub awaits_flows: bool,
    pub forward_bpdu: bool,
    pub flood_vlans: Arc<VlanSet>,
    pub ct_dialect: conntrack::Dialect,
}

#[derive(Clone, Default)]
pub(crate) struct Table {
    pub rules: Classifier<Stored>,
    pub miss: Option<TableMiss>,
}

/// For each table, the packets that missed and the packets that matched.
pub(crate) struct TableCounters(pub [[AtomicU64; 2]; TABLES]);

impl Default for TableCounters {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Default::default()))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PortView {
    pub number: PortNo,
    pub datapath_port: datapath::Port,
    /// Without `PORT_DOWN`, which is the device's.
    pub config: PortConfig,
    pub live: bool,
    pub protected: bool,
    pub vlans: Vlans,
    pub bond: Option<BondId>,
    pub snooping: SnoopingOptions,
    pub qos: Option<Arc<datapath::qos::Qos>>,
    pub patch: Option<Arc<netdev::Patch>>,
    pub tunnel: Option<Arc<TunnelView>>,
    pub ears: Option<Arc<Ears>>,
    /// If it takes part in a spanning tree.
    pub tree: Option<Gate>,
}

impl BridgeView {
    pub fn table(&self, id: u8) -> Option<&Table> {
        self.tables.get(usize::from(id)).map(|table| &**table)
    }

    pub fn table_mut(&mut self, id: u8) -> &mut Table {
        if self.tables.len() <= usize::from(id) {
            self.tables.resize_with(usize::from(id) + 1, Arc::default);
        }
        Arc::make_mut(&mut self.tables[usize::from(id)])
    }
}
