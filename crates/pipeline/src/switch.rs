//! All bridges, and the datapath that they share.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use datapath::{Change, Clock, Datapath, Millis, Settings, Topology, Translate, Upcall};
use tokio::sync::{Notify, mpsc};

use crate::bonds::Bonds;
use crate::journal::{Journals, Saved};
use crate::links::{Links, Place};
use crate::reclaim::{MANY, Trimmer, free_in_background};
use crate::rule_events::Removals;
use crate::snapshot::Snapshot;
use crate::tag::Subject;
use crate::underlay::Registry;
use crate::{Bridge, BridgeId, BridgeMut, Event, Translator, event};

/// How long an unused bundle stays open, unless configured otherwise.
pub const BUNDLE_TIMEOUT: Millis = 10_000;

/// The switch as the control plane's tasks hold it. No borrow may last across an `await`.
pub type SharedSwitch = Rc<RefCell<Switch>>;

pub struct Switch {
    pub(crate) bridges: BTreeMap<BridgeId, Bridge>,
    pub(crate) common: Common,
    pub(crate) upcalls: mpsc::Receiver<Upcall>,
    pub(crate) traced: crate::translate::Memory,
    last_bridge: u32,
    pub bundle_timeout: Millis,
}

/// What a bridge needs of the switch in order to change.
pub(crate) struct Common {
    pub datapath: Datapath<Translator>,
    pub clock: Clock,
    pub snapshot: Snapshot,
    /// Snapshots that a thread may still read. Keeping them here spares it from freeing them.
    in_use: Vec<Arc<Snapshot>>,
    /// How many of the oldest of those may be all that is left of many rules.
    large_in_use: usize,
    pub trimmer: Trimmer,
    pub removed: Removals,
    /// Signals that a bridge has upkeep to do.
    pub upkeep_due: Rc<Notify>,
    /// None until a bridge first has an exporter.
    pub export_service: Option<crate::export::Service>,
    /// None while the switch has no folder for them.
    pub journals: Option<Journals>,
    /// The predecessor's tables, for each bridge that has not taken them. None if it has failed to.
    pub inherited: BTreeMap<String, Option<Saved>>,
    pub tunnels: Registry,
    pub links: Links,
    pub bonds: Bonds,
    /// The numbers of the packet-outs that the datapath may not have handled yet. A mere count
    /// would fall twice when two tasks wait for the same ones.
    pub packet_outs: Range<usize>,
}

impl Common {
    pub fn publish(&mut self, changes: &[Change]) {
        let snapshot = Arc::new(self.snapshot.clone());
        self.datapath.publish(Arc::clone(&snapshot), changes);
        self.in_use.push(snapshot);
        self.free_snapshots();
    }

    /// Whether no protocol keeps traffic off a link.
    pub fn is_healthy(&self, place: Place) -> bool {
        self.links.is_healthy(place) && self.bonds.permits(place)
    }

    pub fn free_snapshots(&mut self) {
        let is_unused = |snapshot: &mut Arc<Snapshot>| Arc::strong_count(snapshot) == 1;
        let large = Vec::from_iter(self.in_use.extract_if(..self.large_in_use, is_unused));
        self.large_in_use -= large.len();
        if !large.is_empty() {
            free_in_background(large);
        }
        self.in_use.extract_if(self.large_in_use.., is_unused).for_each(drop);
    }

    /// Call it before publishing a snapshot that lacks much of what the earlier ones have.
    pub fn free_old_snapshots_in_background(&mut self) {
        self.large_in_use = self.in_use.len();
    }
}

impl Switch {
    /// Starts the datapath. Timeouts and packet-ins need [`run`](crate::run) as well.
    pub fn start(topology: Topology) -> Result<SharedSwitch, datapath::Error> {
        let clock = Clock::default();
        let (datapath, upcalls) = Datapath::new(Arc::default(), topology, clock.clone())?;
        let common = Common {
            datapath,
            clock,
            snapshot: Snapshot::default(),
            in_use: Vec::new(),
            large_in_use: 0,
            trimmer: Trimmer::default(),
            removed: Removals::default(),
            upkeep_due: Rc::default(),
            export_service: None,
            journals: None,
            inherited: BTreeMap::new(),
            tunnels: Registry::default(),
            links: Links::default(),
            bonds: Bonds::default(),
            packet_outs: 0..0,
        };
        Ok(Rc::new(RefCell::new(Self {
            bridges: BTreeMap::new(),
            common,
            upcalls,
            traced: Default::default(),
            last_bridge: 0,
            bundle_timeout: BUNDLE_TIMEOUT,
        })))
    }

    /// [`sync`](crate::sync) before and after moving it.
    pub fn clock(&self) -> &Clock {
        &self.common.clock
    }

    pub fn datapath(&self) -> &Datapath<Translator> {
        &self.common.datapath
    }

    /// A slow path like a thread's, for the tables as they are now.
    pub fn translator(&self) -> Translator {
        Translator::new(Arc::new(self.common.snapshot.clone()))
    }

    /// Changes some of the datapath's settings. After an error everything runs as before.
    pub fn configure(&mut self, edit: impl FnOnce(&mut Settings)) -> Result<(), datapath::Error> {
        let mut settings = self.datapath().settings().clone();
        edit(&mut settings);
        if settings == *self.datapath().settings() {
            Ok(())
        } else {
            self.common.datapath.configure(settings)
        }
    }

    /// The new bridge has no ports and no rules.
    pub fn add_bridge(&mut self, name: &str) -> BridgeId {
        self.last_bridge += 1;
        let id = BridgeId(self.last_bridge);
        let bridge =
            self.bridges.entry(id).or_insert(Bridge::new(id, name, self.common.clock.clone()));
        BridgeMut::new(bridge, &mut self.common).publish(&[]);
        id
    }

    pub fn remove_bridge(&mut self, id: BridgeId) {
        let Some(bridge) = self.bridges.remove(&id) else { return };
        let mut changes = vec![Subject::Bridge.change(id)];
        for port in bridge.ports() {
            self.common.forget_port(&bridge, port, &mut changes);
            self.common.links.remove((id, port.desc.number));
            self.common.snapshot.ports.remove_mut(&port.datapath_port);
        }
        for patch in bridge.ports().filter_map(|port| port.device.patch()) {
            self.common.snapshot.patches.remove_mut(&patch.name);
        }
        self.common.snapshot.lessons.forget_sizes(id);
        self.common.links.remove_tree(id);
        self.common.bonds.remove_bridge(id);
        self.common.snapshot.bridges.remove_mut(&id);
        let is_large = bridge.rule_count() + bridge.view.groups.size() >= MANY;
        if is_large {
            self.common.free_old_snapshots_in_background();
        }
        self.common.publish(&changes);
        bridge.ports().for_each(|port| self.common.datapath.remove_port(port.datapath_port));
        if is_large {
            free_in_background(bridge.into_tables());
        }
    }

    pub fn bridges(&self) -> impl Iterator<Item = &Bridge> {
        self.bridges.values()
    }

    pub fn bridge(&self, id: BridgeId) -> Option<&Bridge> {
        self.bridges.get(&id)
    }

    pub fn bridge_named(&self, name: &str) -> Option<&Bridge> {
        self.bridges().find(|bridge| bridge.name() == name)
    }

    pub fn bridge_mut(&mut self, id: BridgeId) -> Option<BridgeMut<'_>> {
        Some(BridgeMut::new(self.bridges.get_mut(&id)?, &mut self.common))
    }

    /// Whether so many packet-outs wait that their sender should pause for a [`barrier`](crate::barrier).
    pub fn is_backlogged(&self) -> bool {
        self.common.packet_outs.len() >= 256
    }

    pub(crate) fn deliver(&mut self, upcall: Upcall) {
        let port = upcall.port;
        let Some((bridge, event)) = event::packet_in(upcall) else { return };
        self.bridges.get_mut(&bridge).into_iter().for_each(|bridge| bridge.notify(&event));
        if let Event::PacketIn(packet) = event
            && let Some(reason) = packet.loss.get()
        {
            self.common.datapath.count_drops(port, reason, 1);
        }
    }

    /// Reports the removals up to that number.
    pub(crate) fn report_removals(&mut self, end: usize) {
        while let Some((bridge, events)) = self.common.removed.pop_before(end) {
            self.notify(bridge, Event::FlowsRemoved(events));
        }
    }

    pub(crate) fn tell_time(&mut self) {
        let tick = Event::Tick { now: self.clock().now(), bundle_timeout: self.bundle_timeout };
        self.bridges.values_mut().for_each(|bridge| bridge.notify(&tick));
        self.tend_exports();
    }

    fn notify(&mut self, bridge: BridgeId, event: Event) {
        if let Some(bridge) = self.bridges.get_mut(&bridge) {
            bridge.notify(&event);
        }
    }
}
