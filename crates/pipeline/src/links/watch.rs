//! The protocols that concern one port alone.

use std::sync::Arc;

use datapath::Millis;
use flow::PortNo;
use protocols::bfd;

use super::{Ears, Inlet, Links, Place, Task};
use crate::{BridgeId, BridgeMut, Switch};

/// The protocols that are to run on a port.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkSettings {
    pub bfd: Option<bfd::Settings>,
}

/// What the protocols say of a port, in the terms of the Interface table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkStatus {
    pub bfd: Vec<(&'static str, String)>,
}

#[derive(Default)]
pub(super) struct Watch {
    bfd: Option<(bfd::Session, Arc<Inlet>)>,
    status: LinkStatus,
}

impl Links {
    /// Starts, changes and stops a port's protocols, and has `ears` listen for them.
    pub fn configure(
        &mut self,
        place: Place,
        settings: LinkSettings,
        now: Millis,
        ears: &mut Ears,
    ) {
        let (mut watch, task) =
            (self.watches.remove(&place).unwrap_or_default(), Task::Port(place));
        watch.bfd = settings.bfd.map(|settings| match watch.bfd.take() {
            Some((mut session, inlet)) => {
                session.configure(settings, now);
                (session, inlet)
            }
            None => {
                let is_sound = |frame: &[u8]| bfd::Control::parse(frame).is_some();
                let session = bfd::Session::new(settings, fastrand::u64(..), now);
                (session, Inlet::new("bfd", is_sound, task, &self.agenda))
            }
        });
        ears.bfd =
            watch.bfd.as_ref().map(|(session, inlet)| (session.settings().clone(), inlet.sink()));
        if watch.bfd.is_some() {
            self.watches.insert(place, watch);
            self.agenda.wake(task);
        }
    }

    pub fn remove(&mut self, place: Place) {
        self.watches.remove(&place);
    }

    /// Whether no protocol has found fault with the link.
    pub fn is_healthy(&self, place: Place) -> bool {
        self.bfd(place).is_none_or(bfd::Session::is_forwarding)
    }

    pub fn bfd(&self, place: Place) -> Option<&bfd::Session> {
        Some(&self.watches.get(&place)?.bfd.as_ref()?.0)
    }

    pub fn bfd_mut(&mut self, place: Place) -> Option<&mut bfd::Session> {
        self.agenda.wake(Task::Port(place));
        Some(&mut self.watches.get_mut(&place)?.bfd.as_mut()?.0)
    }
}

impl BridgeMut<'_> {
    pub(super) fn serve_port(&mut self, number: PortNo) -> Option<Millis> {
        let port = self.port(number)?;
        let received = self.common.datapath.port_stats(port.datapath_port).rx.packets;
        let (place, mac, now) = ((self.id(), number), port.desc.mac, self.common.clock.now());
        let watch = self.common.links.watches.get_mut(&place)?;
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
        if std::mem::replace(&mut watch.status, status.clone()) != status {
            self.refresh_port(number);
            self.report_link(number);
        }
        frames.into_iter().for_each(|(frame, is_oam)| self.send_frame(number, &frame, is_oam));
        Some(due)
    }
}

impl Switch {
    pub fn link_status(&self, bridge: BridgeId, number: PortNo) -> LinkStatus {
        let watch = self.common.links.watches.get(&(bridge, number));
        watch.map(|watch| watch.status.clone()).unwrap_or_default()
    }
}
