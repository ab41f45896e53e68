//! All bridges, and the datapath that they share.

mod journals;
mod tunnels;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::mem;
use std::rc::Rc;
use std::sync::Arc;

use datapath::{Datapath, Settings, Topology};
use flow::PortNo;
use megaflow::{Clock, Millis, Translate, Upcall};
use openflow::{PortStats, QueueStats};
use pipeline::bond::BondId;
use pipeline::learn_queue::LearnQueue;
use pipeline::snapshot::Snapshot;
use pipeline::tables::{Learning, MANY};
use pipeline::tag::Subject;
use pipeline::translate::Translator;
use pipeline::{BridgeId, packet_in};
use takeover::Descriptors;

use crate::bonds::BondStatus;
use crate::bridge::{Bridge, BridgeMut, Shared};
use crate::connection_file::ConnectionKeeper;
use crate::dataplane::Dataplane;
use crate::event::Event;
use crate::link_protocols::{LinkProtocols, LinkStatus};
use crate::notifier::Notifier;
use crate::port::{Port, Ports};
use crate::reclaim::free_in_background;
use crate::stp::TreeStatus;
use crate::timers::TimerQueue;
use crate::underlay::Underlay;

/// How long an unused bundle stays open, unless configured otherwise.
pub const BUNDLE_TIMEOUT: Millis = 10_000;

/// The switch as the control plane's tasks hold it. No borrow may last across an `await`.
pub type SharedSwitch = Rc<RefCell<Switch>>;

pub struct Switch {
    bridges: BTreeMap<BridgeId, Bridge>,
    pub(crate) shared: Shared,
    pub(crate) timers: TimerQueue,
    pub(crate) upcalls: datapath::UpcallReceiver,
    /// Notified when a thread has put something in the learn queue.
    pub(crate) has_learned: Notifier,
    /// The recirculation ids of earlier traces.
    pub traced: pipeline::translate::TraceIds,
    pub connection_keeper: ConnectionKeeper,
    last_bridge: u32,
    last_bond: Rc<Cell<BondId>>,
    pub bundle_timeout: Millis,
}

impl Switch {
    /// Starts the datapath. Timeouts and packet-ins need [`run`](crate::run) as well.
    /// The tunnels' sockets are claimed from `descriptors`, and registered there.
    pub fn start(
        topology: Topology,
        descriptors: Descriptors,
    ) -> Result<SharedSwitch, datapath::Error> {
        let (clock, has_learned, underlay) =
            (Clock::default(), Notifier::default(), Underlay::new(descriptors));
        let snapshot = Snapshot {
            underlay: Arc::clone(underlay.view()),
            learn_queue: Arc::new(LearnQueue::new(has_learned.waker())),
            ..Snapshot::default()
        };
        let (datapath, upcalls) =
            Datapath::new(Arc::new(snapshot.clone()), topology, clock.clone())?;
        let connection_keeper = ConnectionKeeper::new(datapath.conntrack().clone(), clock.clone());
        let shared = Shared {
            dataplane: Dataplane::new(datapath, clock, snapshot),
            underlay,
            table_work: Default::default(),
            export_thread: None,
            journals: None,
            inherited: BTreeMap::new(),
        };
        Ok(Rc::new(RefCell::new(Self {
            bridges: BTreeMap::new(),
            shared,
            timers: TimerQueue::default(),
            upcalls,
            has_learned,
            traced: Default::default(),
            connection_keeper,
            last_bridge: 0,
            last_bond: Rc::default(),
            bundle_timeout: BUNDLE_TIMEOUT,
        })))
    }

    /// [`sync`](crate::sync) before and after moving it.
    pub fn clock(&self) -> &Clock {
        &self.shared.dataplane.clock
    }

    pub fn datapath(&self) -> &Datapath<Translator> {
        &self.shared.dataplane.datapath
    }

    /// For its threads, queues and captures. Ports and snapshots are the switch's to change.
    pub fn datapath_mut(&mut self) -> &mut Datapath<Translator> {
        &mut self.shared.dataplane.datapath
    }

    /// What translation reads now.
    pub fn snapshot(&self) -> &Snapshot {
        &self.shared.dataplane.snapshot
    }

    /// A slow path like a thread's, for the tables as they are now.
    pub fn translator(&self) -> Translator {
        Translator::new(Arc::new(self.snapshot().clone()))
    }

    /// Changes some of the datapath's settings. After an error everything runs as before.
    pub fn configure(&mut self, edit: impl FnOnce(&mut Settings)) -> Result<(), datapath::Error> {
        let mut settings = self.datapath().settings().clone();
        edit(&mut settings);
        if settings == *self.datapath().settings() {
            Ok(())
        } else {
            self.datapath_mut().configure(settings)
        }
    }

    /// The new bridge has no ports and no rules.
    pub fn add_bridge(&mut self, name: &str) -> BridgeId {
        self.last_bridge += 1;
        let id = BridgeId(self.last_bridge);
        let protocols = LinkProtocols::new(self.timers.scheduler(id), Rc::clone(&self.last_bond));
        let mut bridge = Bridge::new(id, name, protocols, self.clock().clone());
        self.shared.journals.iter().for_each(|journals| journals.connect(&mut bridge.journal));
        BridgeMut::new(self.bridges.entry(id).or_insert(bridge), &mut self.shared)
            .view_mut()
            .publish(&[]);
        id
    }

    /// Takes the bridge and all its ports away in one snapshot.
    pub fn remove_bridge(&mut self, id: BridgeId) {
        let Some(mut bridge) = self.bridges.remove(&id) else { return };
        let (ports, mut changes) = (mem::take(&mut bridge.ports), vec![Subject::Bridge.change(id)]);
        let mut handle = BridgeMut::new(&mut bridge, &mut self.shared);
        ports.values().for_each(|port| changes.extend(handle.ports_mut().unlist(port)));
        let dataplane = &mut self.shared.dataplane;
        dataplane.snapshot.learn_queue.forget_sizes(id);
        dataplane.snapshot.bridges.remove_mut(&id);
        let is_large = bridge.rule_count() + bridge.view().groups.size() >= MANY;
        if is_large {
            dataplane.free_old_snapshots_in_background();
        }
        dataplane.publish(&changes);
        ports.values().for_each(|port| dataplane.datapath.remove_port(port.datapath_port));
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
        Some(BridgeMut::new(self.bridges.get_mut(&id)?, &mut self.shared))
    }

    pub fn for_each_bridge(&mut self, mut visit: impl FnMut(BridgeMut)) {
        self.bridges.values_mut().for_each(|it| visit(BridgeMut::new(it, &mut self.shared)));
    }

    /// Always up to date.
    pub fn port_stats(&self, bridge: BridgeId, number: PortNo) -> Option<PortStats> {
        let port = self.bridge(bridge)?.port(number)?;
        Some(port.stats(&self.datapath().port_stats(port.datapath_port), self.clock().now()))
    }

    pub fn queue_stats(&self, port: &Port) -> Vec<QueueStats> {
        port.queue_stats(self.datapath().qos(port.datapath_port))
    }

    pub fn link_status(&self, bridge: BridgeId, port: PortNo) -> LinkStatus {
        let now = self.clock().now();
        self.bridge(bridge).map(|it| it.protocols.status(port, now)).unwrap_or_default()
    }

    pub fn bond_status(&self, bridge: BridgeId, member: PortNo) -> BondStatus {
        self.bridge(bridge).map(|it| it.protocols.bonds.status(member)).unwrap_or_default()
    }

    pub fn tree_status(&self, bridge: BridgeId) -> Option<TreeStatus> {
        self.bridge(bridge)?.protocols.stp.status()
    }

    /// Whether so many packet-outs wait that their sender should pause for a [`barrier`](crate::barrier).
    pub fn is_backlogged(&self) -> bool {
        self.shared.dataplane.injected.len() >= 256
    }

    /// Gives a packet that the datapath has handed up to its bridge's controllers.
    pub fn deliver(&mut self, Upcall { frame, cookie, port }: Upcall) {
        let Some((bridge, packet)) = packet_in::packet_in(frame, &cookie) else { return };
        let event = Event::PacketIn(Box::new(packet));
        self.notify(bridge, &event);
        if let Event::PacketIn(packet) = event
            && let Some(reason) = packet.loss.get()
        {
            self.datapath_mut().count_drops(port, reason, 1);
        }
    }

    /// Puts what is in the learn queue into the tables, as far as no transaction is in the way.
    pub fn take_learned(&mut self) {
        let queue = Arc::clone(&self.snapshot().learn_queue);
        for run in queue.from(self.snapshot().learned).chunk_by(|a, b| a.0 == b.0) {
            if self.bridge(run[0].0).is_some_and(|bridge| bridge.tables.index.is_none()) {
                break;
            }
            self.shared.dataplane.snapshot.learned += run.len() as u64;
            if let Some(mut bridge) = self.bridge_mut(run[0].0) {
                let job = Learning(run.iter().map(|it| it.1.clone()).collect());
                _ = bridge.tables_mut().try_quickly(job, &Ports::new(), None);
            }
            // Even if nothing changed, the threads must stop looking at these entries.
            self.shared.dataplane.publish(&[]);
        }
        queue.advance(self.snapshot().learned);
    }

    /// Runs the link protocols that have frames or a deadline. Returns whether there were any.
    pub fn run_link_protocols(&mut self) -> bool {
        let tasks = self.timers.take_due(self.clock().now());
        for &task @ (protocol, bridge) in &tasks {
            let due =
                self.bridge_mut(bridge).and_then(|mut it| it.ports_mut().run_protocol(protocol));
            self.timers.schedule(task, due.unwrap_or(Millis::MAX));
        }
        !tasks.is_empty()
    }

    /// Reports the removals up to that number.
    pub(crate) fn report_removals(&mut self, end: usize) {
        while let Some((bridge, events)) = self.shared.table_work.removals.pop_before(end) {
            self.notify(bridge, &Event::FlowsRemoved(events));
        }
    }

    /// Tells the listeners, exporters and journals that time has passed.
    pub(crate) fn tick(&mut self) {
        let tick = Event::Tick { now: self.clock().now(), bundle_timeout: self.bundle_timeout };
        self.bridges.values_mut().for_each(|bridge| bridge.listeners.notify(&tick));
        self.for_each_bridge(|mut bridge| {
            bridge.poll_exporters();
            bridge.tables_mut().tend_journal();
        });
        self.shared.export_thread.iter().for_each(|thread| thread.tick());
        self.shared.journals.iter().for_each(|journals| journals.flush());
    }

    /// Whether something will expire unless counters that have yet to come in save it.
    pub(crate) fn has_expiry_due(&mut self) -> bool {
        self.bridges.values_mut().any(Bridge::has_expiry_due)
    }

    /// Sends all that the exporters hold, and ends their thread. It is for a daemon that exits.
    pub fn finish_exports(&mut self) {
        self.shared.export_thread = None;
    }

    fn notify(&mut self, bridge: BridgeId, event: &Event) {
        self.bridges.get_mut(&bridge).into_iter().for_each(|it| it.listeners.notify(event));
    }
}
