//! Drives the link protocols: gives them their frames and the time, and acts on what they decide.

mod agenda;
mod inlet;
mod watch;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use datapath::{Millis, Sink};
use flow::field::tunnel_flags;
use flow::{Action, PortNo, slot};
use protocols::bfd;

pub(crate) use agenda::{Agenda, Task};
pub(crate) use inlet::Inlet;
pub use watch::{LinkSettings, LinkStatus};

use crate::translate::{Job, Metadata};
use crate::{BridgeId, BridgeMut, Event, SharedSwitch, Switch};
use watch::Watch;

pub(crate) type Place = (BridgeId, PortNo);

/// Which of a port's frames are for its protocols, and where they go.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Ears {
    pub bfd: Option<(bfd::Settings, Sink)>,
    pub lacp: Option<Sink>,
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
}

impl BridgeMut<'_> {
    /// Has the daemon write what the protocols say of a port.
    pub(crate) fn report_link(&mut self, number: PortNo) {
        if let Some(name) = self.port(number).map(|port| port.desc.name.clone()) {
            self.bridge.notify(&Event::LinkStatus(name));
        }
    }

    /// Sends a protocol's frame. `is_oam` marks it as such in a tunnel.
    pub(crate) fn send_frame(&mut self, port: PortNo, frame: &[u8], is_oam: bool) {
        let mut metadata = Box::<Metadata>::default();
        metadata.key.set(slot::IN_PORT, PortNo::NONE.0);
        metadata.key.set(slot::TUN_FLAGS, if is_oam { tunnel_flags::OAM } else { 0 });
        let actions = [Action::output(port)].into();
        self.inject(frame, Job::PacketOut { bridge: self.id(), metadata, actions, tables: None });
    }
}

impl Switch {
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
