//! All that translation reads. A clone is cheap, and a change copies only what it touches.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use classifier::Classifier;
use flow::PortNo;
use megaflow::{Change, Meter};
use openflow::{FragHandling, PortConfig, PortMod, TableMiss, TlvMapping};
use protocols::tree;
use rpds::{HashTrieMapSync, RedBlackTreeMapSync};

use crate::bond::{BondId, BondView};
use crate::bridge_id::BridgeId;
use crate::export::Exports;
use crate::group::Group;
use crate::in_band::InBand;
use crate::learn_queue::LearnQueue;
use crate::mac::MacTable;
use crate::mirror::Mirrors;
use crate::punt::PuntFilter;
use crate::recirculation::RecirculationIds;
use crate::rule::{Rule, Stored};
use crate::snooping::{SnoopingOptions, SnoopingView};
use crate::tag::Subject;
use crate::underlay::{TunnelView, UnderlayView};
use crate::vlan::{VlanSet, Vlans};

/// How many flow tables a bridge has.
pub const TABLES: usize = 255;

/// A port's state in a spanning tree, with the protocol that has set it.
pub type StpState = (tree::Protocol, tree::State);

#[derive(Clone, Default)]
pub struct Snapshot {
    pub bridges: RedBlackTreeMapSync<BridgeId, Arc<BridgeView>>,
    pub ports: RedBlackTreeMapSync<megaflow::Port, (BridgeId, PortNo)>,
    /// The patch ports, by name.
    pub patches: HashTrieMapSync<String, (BridgeId, PortNo)>,
    pub underlay: Arc<UnderlayView>,
    pub recirculation_ids: Arc<RecirculationIds>,
    pub learn_queue: Arc<LearnQueue>,
    /// The number of the first entry of the learn queue that these tables lack.
    pub learned: u64,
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
pub struct BridgeView {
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
pub struct Behaviour {
    pub frags: FragHandling,
    /// NORMAL handles every packet, whatever the tables say.
    pub fail_open: bool,
    pub awaits_flows: bool,
    pub forward_bpdu: bool,
    pub flood_vlans: Arc<VlanSet>,
    pub ct_dialect: conntrack::Dialect,
}

#[derive(Clone, Default)]
pub struct Table {
    pub rules: Classifier<Stored>,
    pub miss: Option<TableMiss>,
}

/// For each table, the packets that missed and the packets that matched.
pub struct TableCounters(pub [[AtomicU64; 2]; TABLES]);

impl Default for TableCounters {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Default::default()))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct PortView {
    pub number: PortNo,
    pub datapath_port: megaflow::Port,
    /// Without `PORT_DOWN`, which is the device's.
    pub config: PortConfig,
    pub live: bool,
    /// Its device is the kernel's, and `pkt_mark` crosses it.
    pub carries_marks: bool,
    pub protected: bool,
    pub vlans: Vlans,
    pub bond: Option<BondId>,
    pub snooping: SnoopingOptions,
    pub qos: Option<Arc<megaflow::qos::Qos>>,
    pub patch: Option<Arc<tunnel::Patch>>,
    pub tunnel: Option<Arc<TunnelView>>,
    pub punt_filter: Option<Arc<PuntFilter>>,
    /// If it takes part in a spanning tree.
    pub stp: Option<StpState>,
}

impl BridgeView {
    /// A bridge without ports or rules.
    pub fn new(id: BridgeId, name: &str, mac_limit: usize) -> Self {
        Self {
            id,
            name: name.into(),
            tables: Vec::new(),
            table_counters: Arc::default(),
            groups: Default::default(),
            meters: Default::default(),
            ports: Default::default(),
            bonds: Default::default(),
            macs: Arc::new(MacTable::new(id, mac_limit)),
            snooping: None,
            tlvs: Arc::default(),
            behaviour: Behaviour::default(),
            interest: Interest::default(),
            in_band: None,
            mirrors: None,
            exports: None,
        }
    }

    pub fn table(&self, id: u8) -> Option<&Table> {
        self.tables.get(usize::from(id)).map(|table| &**table)
    }

    pub fn table_mut(&mut self, id: u8) -> &mut Table {
        if self.tables.len() <= usize::from(id) {
            self.tables.resize_with(usize::from(id) + 1, Arc::default);
        }
        Arc::make_mut(&mut self.tables[usize::from(id)])
    }

    pub fn table_len(&self, id: u8) -> usize {
        self.table(id).map_or(0, |table| table.rules.len())
    }

    pub fn rule_count(&self) -> usize {
        self.tables.iter().map(|table| table.rules.len()).sum()
    }

    pub fn for_each_rule<'a>(&'a self, mut visit: impl FnMut(&'a Arc<Rule>)) {
        let everything = flow::PackedMatch::default();
        for table in &self.tables {
            table.rules.for_each_overlapping(&everything, |stored| visit(&stored.0));
        }
    }

    /// The number that stands for the whole port that `number` is an interface of.
    pub fn lead(&self, number: PortNo) -> PortNo {
        let bond = self.ports.get(&number).and_then(|port| self.bonds.get(&port.bond?));
        bond.map_or(number, |bond| bond.lead)
    }

    pub fn modify_port(&mut self, request: &PortMod, changes: &mut Vec<Change>) {
        let Some(port) = self.ports.get(&request.port) else { return };
        let config = ((port.config - request.mask) | (request.config & request.mask))
            - PortConfig::PORT_DOWN;
        self.put_port(request.port, Some(PortView { config, ..port.clone() }), changes);
    }

    /// Stores a port, and lists what that affects.
    pub fn put_port(&mut self, number: PortNo, port: Option<PortView>, changes: &mut Vec<Change>) {
        let old = self.ports.get(&number);
        let is_live = |port: Option<&PortView>| port.is_some_and(|port| port.live);
        let settings =
            |port: Option<&PortView>| port.map(|port| PortView { live: false, ..port.clone() });
        if is_live(old) != is_live(port.as_ref()) {
            changes.push(Subject::Liveness(number).change(self.id));
        }
        if settings(old) != settings(port.as_ref()) {
            changes.extend(
                [Subject::Port(number), Subject::Flooding].map(|subject| subject.change(self.id)),
            );
        }
        match port {
            Some(port) => self.ports.insert_mut(number, port),
            None => _ = self.ports.remove_mut(&number),
        }
    }
}
