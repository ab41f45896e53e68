//! The protocols that concern one port alone.

use std::mem;
use std::sync::Arc;

use datapath::Millis;
use flow::PortNo;
use protocols::{bfd, cfm, lldp};

use super::{Ears, Inlet, LinkSettings, Links, Place, Task};
use crate::BridgeMut;

#[derive(Default)]
pub(crate) struct Watch {
    pub bfd: Option<(bfd::Session, Arc<Inlet>)>,
    pub cfm: Option<(cfm::Endpoint, Arc<Inlet>)>,
    pub lldp: Option<(lldp::Agent, Arc<Inlet>)>,
    /// An agent that has been stopped, and has yet to tell its neighbours.
    leaving: Option<lldp::Agent>,
    /// What was last reported.
    status: WatchStatus,
}

type WatchStatus = (Option<[(&'static str, String); 6]>, Option<cfm::Status>);

impl Watch {
    fn is_empty(&self) -> bool {
        self.bfd.is_none() && self.cfm.is_none() && self.lldp.is_none() && self.leaving.is_none()
    }

    pub(super) fn status(&self) -> WatchStatus {
        (
            self.bfd.as_ref().map(|(session, _)| session.status()),
            self.cfm.as_ref().map(|(endpoint, _)| endpoint.status().clone()),
        )
    }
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
        let inlet =
            |name, is_sound: fn(&[u8]) -> bool| Inlet::new(name, is_sound, task, &self.agenda);
        (ears.bfd, ears.cfm, ears.lldp) = (None, None, None);
        watch.bfd = settings.bfd.map(|settings| {
            let (mut session, inlet) = watch.bfd.take().unwrap_or_else(|| {
                let session = bfd::Session::new(settings.clone(), fastrand::u64(..), now);
                (session, inlet("bfd", |frame| bfd::Control::parse(frame).is_some()))
            });
            ears.bfd = Some((settings.clone(), inlet.sink()));
            session.configure(settings, now);
            (session, inlet)
        });
        watch.cfm = settings.cfm.map(|settings| {
            let (mut endpoint, inlet) = watch.cfm.take().unwrap_or_else(|| {
                let endpoint = cfm::Endpoint::new(settings, fastrand::u64(..), now);
                (endpoint, inlet("cfm", |frame| cfm::Ccm::parse(frame).is_some()))
            });
            ears.cfm = Some((cfm::destination(settings.is_extended), inlet.sink()));
            endpoint.configure(settings, now);
            (endpoint, inlet)
        });
        let mut old_lldp = watch.lldp.take();
        watch.lldp = settings.lldp.map(|settings| {
            let (mut agent, inlet) = old_lldp.take().unwrap_or_else(|| {
                let agent = lldp::Agent::new(settings.clone());
                (agent, inlet("lldp", |frame| lldp::Advertisement::parse(frame).is_some()))
            });
            ears.lldp = Some(inlet.sink());
            agent.configure(settings);
            (agent, inlet)
        });
        watch.leaving = old_lldp.map(|(agent, _)| agent).or(watch.leaving);
        if !watch.is_empty() {
            self.watches.insert(place, watch);
            self.agenda.wake(task);
        }
    }

    /// Whether the link may carry traffic. Where both BFD and CFM run, either can vouch for it.
    pub fn is_healthy(&self, place: Place) -> bool {
        let Some(Watch { bfd, cfm, .. }) = self.watch(place) else { return true };
        let bfd = bfd.as_ref().map(|(session, _)| session.is_forwarding());
        let cfm = cfm.as_ref().map(|(endpoint, _)| endpoint.is_healthy());
        bfd.max(cfm).unwrap_or(true)
    }

    pub fn watch(&self, place: Place) -> Option<&Watch> {
        self.watches.get(&place)
    }

    pub fn watch_mut(&mut self, place: Place) -> Option<&mut Watch> {
        self.agenda.wake(Task::Port(place));
        self.watches.get_mut(&place)
    }
}

impl BridgeMut<'_> {
    pub(super) fn serve_port(&mut self, number: PortNo) -> Option<Millis> {
        let port = self.port(number)?;
        let received = self.common.datapath.port_stats(port.datapath_port).rx.packets;
        let (place, mac, now) = ((self.id(), number), port.desc.mac, self.common.clock.now());
        let watch = self.common.links.watches.get_mut(&place)?;
        let (mut frames, mut due) = (Vec::new(), Millis::MAX);
        let mut send = |frame: Option<_>, is_oam| frames.extend(frame.map(|it| (it, is_oam)));
        if let Some((session, inlet)) = &mut watch.bfd {
            inlet.drain(|frame| {
                bfd::Control::parse(frame).is_some_and(|it| session.receive(it, now))
            });
            send(session.run(now, received, mac), session.settings().oam);
            due = session.deadline(now);
        }
        if let Some((endpoint, inlet)) = &mut watch.cfm {
            inlet.drain(|frame| cfm::Ccm::parse(frame).is_some_and(|it| endpoint.receive(it, now)));
            send(endpoint.run(now, received, mac), false);
            due = due.min(endpoint.deadline(now));
        }
        send(watch.leaving.take().map(|agent| agent.farewell(mac)), false);
        if let Some((agent, inlet)) = &mut watch.lldp {
            inlet.drain(|frame| {
                lldp::Advertisement::parse(frame).is_some_and(|it| agent.receive(it, now))
            });
            send(agent.run(now, mac), false);
            due = due.min(agent.deadline());
        }
        let status = watch.status();
        let has_news = mem::replace(&mut watch.status, status) != watch.status;
        if watch.is_empty() {
            self.common.links.watches.remove(&place);
        }
        if has_news {
            self.refresh_port(number);
            self.report_link(number);
        }
        frames.into_iter().for_each(|(frame, is_oam)| self.send_frame(number, &frame, is_oam));
        Some(due)
    }
}
