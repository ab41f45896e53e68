//! Drives the link protocols: gives them their frames and the time, and acts on what they decide.

mod agenda;
mod bequest;
mod inlet;
mod tree;
mod watch;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use datapath::{Millis, Sink};
use flow::field::tunnel_flags;
use flow::{PortNo, slot};
use protocols::{Mac, bfd, cfm, lldp};

pub(crate) use agenda::{Agenda, Ready, Task};
pub(crate) use inlet::Inlet;
pub(crate) use tree::Gate;
pub use tree::{TreePort, TreeSettings, TreeStatus};
pub(crate) use watch::Watch;

use crate::translate::{Job, Metadata};
use crate::{BridgeId, BridgeMut, Event, SharedSwitch, Switch};
use tree::Span;

pub(crate) type Place = (BridgeId, PortNo);

/// The protocols that are to run on a port.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkSettings {
    pub bfd: Option<bfd::Settings>,
    pub cfm: Option<cfm::Settings>,
    pub lldp: Option<lldp::Settings>,
    /// The port is closed until the bridge runs this protocol, and that opens it.
    pub tree: Option<TreePort>,
}

/// What the protocols say of a port, in the terms of the database.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkStatus {
    pub bfd: Vec<(&'static str, String)>,
    pub cfm: Option<cfm::Status>,
    pub tree: Option<TreeStatus>,
}

/// Which of a port's frames are for its protocols, and where they go.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Ears {
    pub bfd: Option<(bfd::Settings, Sink)>,
    /// With the address of its frames.
    pub cfm: Option<(Mac, Sink)>,
    pub lacp: Option<Sink>,
    pub lldp: Option<Sink>,
    pub bpdu: Option<Sink>,
}

impl Ears {
    /// What `ears` become through `edit`. A port that listens for nothing has none.
    pub fn edited(ears: Option<&Arc<Self>>, edit: impl FnOnce(&mut Self)) -> Option<Arc<Self>> {
        let mut ears = ears.map(|ears| Self::clone(ears)).unwrap_or_default();
        edit(&mut ears);
        (ears != Self::default()).then(|| Arc::new(ears))
    }
}

#[derive(Default)]
pub(crate) struct Links {
    pub agenda: Agenda,
    watches: BTreeMap<Place, Watch>,
    trees: BTreeMap<BridgeId, Span>,
}

impl Links {
    pub fn remove(&mut self, place: Place) {
        self.watches.remove(&place);
        self.leave_tree(place);
    }
}

impl BridgeMut<'_> {
    /// Has the daemon write what the protocols say of a port.
    pub(crate) fn report_link(&mut self, number: PortNo) {
        if let Some(name) = self.port(number).map(|port| port.desc.name.clone()) {
            self.bridge.notify(&Event::LinkStatus(name));
        }
    }

    /// Sends a protocol's frame, even if a tree has closed the port. `is_oam` marks it as such in a tunnel.
    pub(crate) fn send_frame(&mut self, port: PortNo, frame: &[u8], is_oam: bool) {
        let mut metadata = Box::<Metadata>::default();
        metadata.key.set(slot::IN_PORT, PortNo::NONE.0);
        metadata.key.set(slot::TUN_FLAGS, if is_oam { tunnel_flags::OAM } else { 0 });
        self.inject(frame, Job::Send { bridge: self.id(), metadata, port });
    }
}

impl Switch {
    pub fn link_status(&self, bridge: BridgeId, number: PortNo) -> LinkStatus {
        let (links, place) = (&self.common.links, (bridge, number));
        let (bfd, cfm) = links.watch(place).map(Watch::status).unwrap_or_default();
        let tree = links.member_status(place, self.clock().now());
        LinkStatus { bfd: bfd.into_iter().flatten().collect(), cfm, tree }
    }

    pub fn tree_status(&self, bridge: BridgeId) -> Option<TreeStatus> {
        self.common.links.bridge_status(bridge)
    }

    /// Runs the protocols that have frames or a deadline. Returns whether there were any.
    pub(crate) fn serve_links(&mut self) -> bool {
        let tasks = self.common.links.agenda.take_due(self.common.clock.now());
        for &task in &tasks {
            let due = self.serve_task(task).unwrap_or(Millis::MAX);
            self.common.links.agenda.schedule(task, due);
        }
        !tasks.is_empty()
    }

    /// Returns the task's next deadline, unless the task is no more.
    fn serve_task(&mut self, task: Task) -> Option<Millis> {
        match task {
            Task::Port((bridge, number)) => self.bridge_mut(bridge)?.serve_port(number),
            Task::Tree(bridge) => self.bridge_mut(bridge)?.serve_tree(),
            Task::Bond(bridge, id) => self.bridge_mut(bridge)?.serve_bond(id),
            Task::Snooping(bridge) => self.bridge_mut(bridge)?.serve_snooping(),
        }
    }
}

/// Never ends.
pub(crate) async fn run(switch: &SharedSwitch) {
    let ready = switch.borrow().common.links.agenda.ready.clone();
    loop {
        let wait = {
            let switch = &mut *switch.borrow_mut();
            switch.serve_links();
            let next = switch.common.links.agenda.next_deadline();
            Duration::from_millis(
                next.saturating_sub(switch.clock().now()).clamp(1, u32::MAX.into()),
            )
        };
        // However fast frames come, the thread's other work gets its turn.
        tokio::task::yield_now().await;
        _ = tokio::time::timeout(wait, ready.notify.notified()).await;
    }
}
