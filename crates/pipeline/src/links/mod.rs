//! Drives the protocols that watch a port's link.

mod inlet;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use datapath::{Millis, Sink};
use flow::field::tunnel_flags;
use flow::{Action, PortNo, slot};
use protocols::bfd;

use crate::translate::{Job, Metadata};
use crate::{BridgeId, BridgeMut, Event, SharedSwitch, Switch};
use inlet::{Inlet, Ready};

pub(crate) type Place = (BridgeId, PortNo);

/// The protocols that are to run on a port.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkSettings {
    pub bfd: Option<bfd::Settings>,
}

/// Which of a port's frames are for its protocols, and where they go.
#[derive(Debug, PartialEq)]
pub(crate) struct Ears {
    pub bfd: Option<(bfd::Settings, Sink)>,
}

/// What the protocols say of a port, in the terms of the Interface table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkStatus {
    pub bfd: Vec<(&'static str, String)>,
}

#[derive(Default)]
struct Watch {
    bfd: Option<(bfd::Session, Arc<Inlet>)>,
    due: Millis,
    status: LinkStatus,
}

#[derive(Default)]
pub(crate) struct Links {
    watches: BTreeMap<Place, Watch>,
    agenda: BTreeSet<(Millis, Place)>,
    ready: Arc<Ready>,
}

impl Links {
    /// Starts, changes and stops a port's protocols.
    pub fn configure(
        &mut self,
        place: Place,
        settings: LinkSettings,
        now: Millis,
    ) -> Option<Arc<Ears>> {
        let mut watch = self.watches.remove(&place).unwrap_or_default();
        if settings == LinkSettings::default() {
            self.agenda.remove(&(watch.due, place));
            return None;
        }
        watch.bfd = settings.bfd.map(|settings| match watch.bfd.take() {
            Some((mut session, inlet)) => {
                session.configure(settings, now);
                (session, inlet)
            }
            None => {
                let is_sound = |frame: &[u8]| bfd::Control::parse(frame).is_some();
                let session = bfd::Session::new(settings, fastrand::u64(..), now);
                (session, Inlet::new("bfd", is_sound, place, &self.ready))
            }
        });
        let bfd =
            watch.bfd.as_ref().map(|(session, inlet)| (session.settings().clone(), inlet.sink()));
        self.watches.insert(place, watch);
        self.ready.insert(place);
        Some(Arc::new(Ears { bfd }))
    }

    pub fn remove(&mut self, place: Place) {
        self.configure(place, LinkSettings::default(), 0);
    }

    /// Whether no protocol has found fault with the link.
    pub fn is_healthy(&self, place: Place) -> bool {
        self.bfd(place).is_none_or(bfd::Session::is_forwarding)
    }

    pub fn bfd(&self, place: Place) -> Option<&bfd::Session> {
        Some(&self.watches.get(&place)?.bfd.as_ref()?.0)
    }

    pub fn bfd_mut(&mut self, place: Place) -> Option<&mut bfd::Session> {
        self.ready.insert(place);
        Some(&mut self.watches.get_mut(&place)?.bfd.as_mut()?.0)
    }

    fn take_due(&mut self, now: Millis) -> BTreeSet<Place> {
        let mut due = self.ready.take();
        due.extend(self.agenda.iter().take_while(|entry| entry.0 <= now).map(|entry| entry.1));
        due
    }
}

impl BridgeMut<'_> {
    fn serve_link(&mut self, number: PortNo) {
        let Some(port) = self.port(number) else { return };
        let received = self.common.datapath.port_stats(port.datapath_port).rx.packets;
        let (place, mac, now) = ((self.id(), number), port.desc.mac, self.common.clock.now());
        let Links { watches, agenda, .. } = &mut self.common.links;
        let Some(watch) = watches.get_mut(&place) else { return };
        let (mut frames, mut status, mut due) = (Vec::new(), LinkStatus::default(), Millis::MAX);
        if let Some((session, inlet)) = &mut watch.bfd {
            inlet.drain(|frame| {
                bfd::Control::parse(frame).is_some_and(|it| session.receive(it, now))
            });
            frames.extend(
                session.run(now, received, mac).map(|frame| (frame, session.settings().oam)),
            );
            (status.bfd, due) = (session.status().into(), session.deadline(now));
        }
        agenda.remove(&(std::mem::replace(&mut watch.due, due), place));
        agenda.insert((due, place));
        if std::mem::replace(&mut watch.status, status.clone()) != status {
            self.refresh_port(number);
            self.report_link(number);
        }
        frames.into_iter().for_each(|(frame, is_oam)| self.send_frame(number, &frame, is_oam));
    }

    fn report_link(&mut self, number: PortNo) {
        if let Some(name) = self.port(number).map(|port| port.desc.name.clone()) {
            self.bridge.notify(&Event::LinkStatus(name));
        }
    }

    fn send_frame(&mut self, port: PortNo, frame: &[u8], is_oam: bool) {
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
        let due = self.common.links.take_due(self.common.clock.now());
        for &(bridge, number) in &due {
            self.bridge_mut(bridge).into_iter().for_each(|mut bridge| bridge.serve_link(number));
        }
        !due.is_empty()
    }

    pub fn link_status(&self, bridge: BridgeId, number: PortNo) -> LinkStatus {
        let watch = self.common.links.watches.get(&(bridge, number));
        watch.map(|watch| watch.status.clone()).unwrap_or_default()
    }
}

/// Never ends.
pub(crate) async fn run(switch: &SharedSwitch) {
    let ready = switch.borrow().common.links.ready.clone();
    loop {
        let wait = {
            let switch = &mut *switch.borrow_mut();
            switch.serve_links();
            let next = switch.common.links.agenda.first().map_or(Millis::MAX, |entry| entry.0);
            Duration::from_millis(
                next.saturating_sub(switch.clock().now()).clamp(1, u32::MAX.into()),
            )
        };
        // However fast frames come, the thread's other work gets its turn.
        tokio::task::yield_now().await;
        _ = tokio::time::timeout(wait, ready.notify.notified()).await;
    }
}
