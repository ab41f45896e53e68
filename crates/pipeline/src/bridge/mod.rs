//! One bridge, as the control plane reads and changes it.

mod bequest;
mod commit;
mod dumps;
mod eviction;
mod flows;
mod groups;
mod index;
mod injection;
mod jobs;
mod journalling;
mod learning;
mod meters;
mod port_memory;
mod ports;
mod requests;
mod restore;
mod selection;
mod shapes;
mod stats;
mod tables;
mod tlvs;
mod transaction;
mod upkeep;

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use datapath::{Change, Clock, Millis};
use flow::PortNo;
use openflow::{ALL_TABLES, Error, FragHandling};
use protocols::snooping;

pub use groups::MAX_GROUPS;
pub use jobs::FlowTables;
pub use meters::{MAX_BANDS, MAX_METERS, burst_for_tcp};
pub(crate) use port_memory::PortMemory;
pub use ports::{Port, PortOptions};
pub use requests::{Changes, Refusal};
pub use tables::TableSettings;
pub(crate) use upkeep::expire_rules;
pub use upkeep::finish_upkeep;

use crate::journal::Record;
use crate::mac::{MacTable, Writer};
use crate::reclaim::MANY;
use crate::rule::Rule;
use crate::snapshot::{Behaviour, BridgeView};
use crate::switch::Common;
use crate::tag::Subject;
use crate::{BridgeId, Event, Interest, VlanSet};
use index::RuleIndex;
use meters::MeterEntry;
use tables::TableRequests;

pub const TABLES: usize = 255;
/// The most rules in one table.
pub const MAX_RULES: usize = 1 << 24;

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
    pub tree: Option<crate::TreeSettings>,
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

type Listener = Box<dyn FnMut(&Event)>;

pub struct Bridge {
    name: String,
    settings: BridgeSettings,
    pub(crate) view: Arc<BridgeView>,
    /// `None` while a transaction has it.
    index: Option<Box<RuleIndex>>,
    /// Held by the task whose transaction is next, or under way.
    turn: Arc<tokio::sync::Mutex<()>>,
    upkeep: upkeep::Upkeep,
    is_in_upkeep: bool,
    admin_changes: Vec<ports::AdminChange>,
    meters: BTreeMap<u32, MeterEntry>,
    ports: BTreeMap<PortNo, Port>,
    pub(crate) multicast: snooping::Table,
    table_requests: BTreeMap<u8, TableRequests>,
    port_memory: PortMemory,
    tally: journalling::Tally,
    /// During a hand-over, the rules that have come, with `true`, and gone since the last update.
    unsent_rules: Option<Vec<(bool, Arc<Rule>)>>,
    listeners: Vec<Listener>,
    /// Whether anyone wants [`Event::Rules`].
    is_watched: bool,
    pub(crate) clock: Clock,
}

impl Bridge {
    pub(crate) fn new(id: BridgeId, name: &str, clock: Clock) -> Self {
        let settings = BridgeSettings::default();
        let view = BridgeView {
            id,
            name: name.into(),
            tables: Vec::new(),
            table_counters: Arc::default(),
            groups: Default::default(),
            meters: Default::default(),
            ports: Default::default(),
            bonds: Default::default(),
            macs: Arc::new(MacTable::new(id, settings.mac_limit)),
            snooping: None,
            tlvs: Arc::default(),
            behaviour: Behaviour::default(),
            interest: Interest::default(),
            in_band: None,
            mirrors: None,
            exports: None,
        };
        Self {
            name: name.to_owned(),
            settings,
            view: Arc::new(view),
            index: Some(Box::default()),
            turn: Arc::default(),
            upkeep: Default::default(),
            is_in_upkeep: false,
            admin_changes: Vec::new(),
            meters: BTreeMap::new(),
            ports: BTreeMap::new(),
            multicast: snooping::Table::default(),
            table_requests: BTreeMap::new(),
            port_memory: PortMemory::default(),
            tally: Default::default(),
            unsent_rules: None,
            listeners: Vec::new(),
            is_watched: false,
            clock,
        }
    }

    pub fn id(&self) -> BridgeId {
        self.view.id
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn has_failed_open(&self) -> bool {
        self.view.behaviour.fail_open
    }

    pub fn settings(&self) -> &BridgeSettings {
        &self.settings
    }

    pub fn frags(&self) -> FragHandling {
        self.view.behaviour.frags
    }

    pub(crate) fn view_mut(&mut self) -> &mut BridgeView {
        Arc::make_mut(&mut self.view)
    }

    /// All of a removed bridge that may take long to free.
    pub(crate) fn into_tables(self) -> impl Send {
        (self.view, self.index, self.meters)
    }

    pub(crate) fn notify(&mut self, event: &Event) {
        self.listeners.iter_mut().for_each(|listener| listener(event));
    }

    fn mac_deadline(&self) -> Millis {
        self.clock.now().saturating_sub(self.settings.mac_aging)
    }

    /// Whether something will expire unless counters that have yet to come in save it.
    pub(crate) fn has_expiry_due(&mut self) -> bool {
        let deadline = self.mac_deadline();
        let now = self.clock.now();
        let has_expired = |index: &mut Box<RuleIndex>| {
            // This sets aside the rules that are known to have been used.
            index.expired(now, MANY);
            index.due(now).next().is_some()
        };
        self.index.as_mut().is_some_and(has_expired)
            || self.view.macs.edit(&mut Vec::new(), |macs| macs.has_silent(deadline))
    }
}

/// A bridge that can be changed. Every change is in force when its method returns.
pub struct BridgeMut<'a> {
    pub(crate) bridge: &'a mut Bridge,
    pub(crate) common: &'a mut Common,
}

impl Deref for BridgeMut<'_> {
    type Target = Bridge;

    fn deref(&self) -> &Bridge {
        self.bridge
    }
}

impl<'a> BridgeMut<'a> {
    pub(crate) fn new(bridge: &'a mut Bridge, common: &'a mut Common) -> Self {
        Self { bridge, common }
    }

    pub(crate) fn publish(&mut self, changes: &[Change]) {
        self.common.snapshot.bridges.insert_mut(self.bridge.id(), Arc::clone(&self.bridge.view));
        self.common.publish(changes);
    }

    /// `listener` hears every event while the bridge lasts. It must not borrow the switch.
    pub fn listen(&mut self, listener: impl FnMut(&Event) + 'static) {
        self.bridge.listeners.push(Box::new(listener));
    }

    pub fn configure(&mut self, settings: BridgeSettings) {
        let relearn = settings.flood_vlans != self.settings.flood_vlans;
        self.behave(|behaviour| {
            behaviour.awaits_flows = settings.awaits_flows;
            behaviour.forward_bpdu = settings.forward_bpdu;
            behaviour.ct_dialect = settings.ct_dialect;
            behaviour.flood_vlans = Arc::new(settings.flood_vlans.clone());
        });
        self.edit_macs(|macs| {
            macs.limit = settings.mac_limit;
            macs.shrink_to(if relearn { 0 } else { settings.mac_limit });
        });
        self.configure_snooping(settings.snooping);
        let old = std::mem::replace(&mut self.bridge.settings, settings);
        if old.tree.or(self.settings.tree).is_some() {
            self.common.links.start_tree(self.id());
        }
        if old.tables != self.settings.tables {
            self.review_tables();
        }
    }

    pub fn set_watched(&mut self, is_watched: bool) {
        self.bridge.is_watched = is_watched;
    }

    pub fn set_frags(&mut self, frags: FragHandling) -> Result<(), Error> {
        if frags == FragHandling::Reassemble {
            return Err(Error::OFPSCFC_BAD_FLAGS);
        }
        if frags != self.frags() {
            self.behave(|behaviour| behaviour.frags = frags);
            self.record_settings();
        }
        Ok(())
    }

    /// While this is on, NORMAL handles every packet, whatever the tables say.
    pub fn set_fail_open(&mut self, on: bool) {
        if on != self.has_failed_open() {
            self.behave(|behaviour| behaviour.fail_open = on);
            self.record(vec![Record::FailOpen { on }.into()], 0);
        }
    }

    fn behave(&mut self, edit: impl FnOnce(&mut Behaviour)) {
        let mut behaviour = self.view.behaviour.clone();
        edit(&mut behaviour);
        if behaviour != self.view.behaviour {
            self.bridge.view_mut().behaviour = behaviour;
            self.publish(&[Subject::Bridge.change(self.id())]);
        }
    }

    pub fn set_interest(&mut self, interest: Interest) {
        if interest != self.view.interest {
            self.bridge.view_mut().interest = interest;
            self.publish(&[Subject::Interest.change(self.id())]);
        }
    }

    pub(crate) fn edit_macs<R>(&mut self, edit: impl FnOnce(&mut Writer) -> R) -> R {
        let mut changes = Vec::new();
        let result = self.view.macs.edit(&mut changes, edit);
        if !changes.is_empty() {
            self.common.datapath.invalidate(&changes);
        }
        result
    }

    /// Forgets the stations behind a port that has gone. Other bridges forget them too: those of a
    /// guest that has moved were learned by a way that no longer leads to it.
    fn forget_stations(&mut self, port: PortNo) {
        let (gone, mut changes) = (self.edit_macs(|macs| macs.remove_port(port)), Vec::new());
        for bridge in self.common.snapshot.bridges.values().filter(|_| !gone.is_empty()) {
            bridge.macs.edit(&mut changes, |macs| gone.iter().for_each(|it| macs.unlearn(*it)));
        }
        if !changes.is_empty() {
            self.common.datapath.invalidate(&changes);
        }
    }

    pub(crate) fn expire_macs(&mut self) {
        let deadline = self.mac_deadline();
        self.edit_macs(|macs| macs.expire(deadline));
    }
}

/// The tables that a request for `table` is about.
fn tables(table: u8) -> std::ops::Range<u8> {
    if table == ALL_TABLES { 0..ALL_TABLES } else { table..table + 1 }
}
