//! BFD, CFM and LLDP: the protocols that concern one port alone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::{io, mem};

use flow::PortNo;
use megaflow::Millis;
use pipeline::punt::PuntFilter;
use protocols::{Mac, bfd, cfm, lldp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, from_value, to_value};

use crate::edit::Edit;
use crate::punt_queue::PuntQueue;
use crate::timers::{Protocol, Scheduler};

/// Those of one port, each with the queue of its frames.
#[derive(Default)]
pub struct Monitor {
    pub bfd: Option<(bfd::Session, Arc<PuntQueue>)>,
    pub cfm: Option<(cfm::Endpoint, Arc<PuntQueue>)>,
    pub lldp: Option<(lldp::Agent, Arc<PuntQueue>)>,
    /// An agent that has been stopped, and has yet to tell its neighbours.
    leaving: Option<lldp::Agent>,
    /// What was last reported.
    status: MonitorStatus,
}

type MonitorStatus = (Option<[(&'static str, String); 6]>, Option<cfm::Status>);

impl Monitor {
    fn is_empty(&self) -> bool {
        self.bfd.is_none() && self.cfm.is_none() && self.lldp.is_none() && self.leaving.is_none()
    }

    pub(crate) fn status(&self) -> MonitorStatus {
        (
            self.bfd.as_ref().map(|(session, _)| session.status()),
            self.cfm.as_ref().map(|(endpoint, _)| endpoint.status().clone()),
        )
    }
}

/// Those of all ports of a bridge.
pub struct Monitors {
    by_port: BTreeMap<PortNo, Monitor>,
    scheduler: Scheduler,
}

/// A port's sessions, for a successor.
#[derive(Serialize, Deserialize)]
pub(crate) struct MonitorRecord {
    port: u16,
    bfd: Option<Value>,
    cfm: Option<Value>,
}

impl Monitors {
    pub(crate) fn new(scheduler: Scheduler) -> Self {
        Self { by_port: BTreeMap::new(), scheduler }
    }

    /// Starts, changes and stops a port's protocols, and has `filter` take their frames.
    pub(crate) fn configure(
        &mut self,
        port: PortNo,
        (bfd, cfm, lldp): (Option<bfd::Settings>, Option<cfm::Settings>, Option<lldp::Settings>),
        now: Millis,
        filter: &mut PuntFilter,
    ) {
        let mut monitor = self.by_port.remove(&port).unwrap_or_default();
        let task = Protocol::Monitors(port);
        let new_queue =
            |is_sound: fn(&[u8]) -> bool| PuntQueue::new(is_sound, task, &self.scheduler);
        (filter.bfd, filter.cfm, filter.lldp) = (None, None, None);
        monitor.bfd = bfd.map(|settings| {
            let (mut session, queue) = monitor.bfd.take().unwrap_or_else(|| {
                let session = bfd::Session::new(settings.clone(), fastrand::u64(..), now);
                (session, new_queue(|frame| bfd::Control::parse(frame).is_some()))
            });
            filter.bfd = Some((settings.clone(), queue.target()));
            session.configure(settings, now);
            (session, queue)
        });
        monitor.cfm = cfm.map(|settings| {
            let (mut endpoint, queue) = monitor.cfm.take().unwrap_or_else(|| {
                let endpoint = cfm::Endpoint::new(settings, fastrand::u64(..), now);
                (endpoint, new_queue(|frame| cfm::Ccm::parse(frame).is_some()))
            });
            filter.cfm = Some((cfm::destination(settings.is_extended), queue.target()));
            endpoint.configure(settings, now);
            (endpoint, queue)
        });
        let mut old_lldp = monitor.lldp.take();
        monitor.lldp = lldp.map(|settings| {
            let (mut agent, queue) = old_lldp.take().unwrap_or_else(|| {
                let agent = lldp::Agent::new(settings.clone());
                (agent, new_queue(|frame| lldp::Advertisement::parse(frame).is_some()))
            });
            filter.lldp = Some(queue.target());
            agent.configure(settings);
            (agent, queue)
        });
        monitor.leaving = old_lldp.map(|(agent, _)| agent).or(monitor.leaving);
        if !monitor.is_empty() {
            self.by_port.insert(port, monitor);
            self.scheduler.wake(task);
        }
    }

    /// Whether the link may carry traffic. Where both BFD and CFM run, either can vouch for it.
    pub(crate) fn is_healthy(&self, port: PortNo) -> bool {
        let Some(Monitor { bfd, cfm, .. }) = self.get(port) else { return true };
        let bfd = bfd.as_ref().map(|(session, _)| session.is_forwarding());
        let cfm = cfm.as_ref().map(|(endpoint, _)| endpoint.is_healthy());
        bfd.max(cfm).unwrap_or(true)
    }

    pub fn get(&self, port: PortNo) -> Option<&Monitor> {
        self.by_port.get(&port)
    }

    /// The port's protocols run soon afterwards.
    pub fn get_mut(&mut self, port: PortNo) -> Option<&mut Monitor> {
        self.scheduler.wake(Protocol::Monitors(port));
        self.by_port.get_mut(&port)
    }

    pub(crate) fn remove(&mut self, port: PortNo) {
        self.by_port.remove(&port);
    }

    /// Runs the protocols of a port that has the address `mac` and has `received` so many packets.
    /// Returns their edits and their next deadline, unless the port has none.
    pub(crate) fn run(
        &mut self,
        port: PortNo,
        mac: Mac,
        received: u64,
        now: Millis,
    ) -> Option<(Vec<Edit>, Millis)> {
        let monitor = self.by_port.get_mut(&port)?;
        let (mut edits, mut due) = (Vec::new(), Millis::MAX);
        let mut send = |frame: Option<_>, is_oam| {
            edits.extend(frame.map(|frame| Edit::Send { port, frame, is_oam }));
        };
        if let Some((session, queue)) = &mut monitor.bfd {
            queue.drain(|frame| {
                bfd::Control::parse(frame).is_some_and(|it| session.receive(it, now))
            });
            send(session.run(now, received, mac), session.settings().oam);
            due = session.deadline(now);
        }
        if let Some((endpoint, queue)) = &mut monitor.cfm {
            queue.drain(|frame| cfm::Ccm::parse(frame).is_some_and(|it| endpoint.receive(it, now)));
            send(endpoint.run(now, received, mac), false);
            due = due.min(endpoint.deadline(now));
        }
        send(monitor.leaving.take().map(|agent| agent.farewell(mac)), false);
        if let Some((agent, queue)) = &mut monitor.lldp {
            queue.drain(|frame| {
                lldp::Advertisement::parse(frame).is_some_and(|it| agent.receive(it, now))
            });
            send(agent.run(now, mac), false);
            due = due.min(agent.deadline());
        }
        let status = monitor.status();
        if mem::replace(&mut monitor.status, status) != monitor.status {
            // Forwarding follows a new state before the peer hears of it.
            edits.splice(..0, [Edit::RefreshPort(port), Edit::ReportPort(port)]);
        }
        if monitor.is_empty() {
            self.by_port.remove(&port);
        }
        Some((edits, due))
    }

    pub(crate) fn save(&self) -> io::Result<Vec<MonitorRecord>> {
        let record = |(port, monitor): (&PortNo, &Monitor)| {
            Ok(MonitorRecord {
                port: port.0,
                bfd: monitor.bfd.as_ref().map(|(session, _)| to_value(session)).transpose()?,
                cfm: monitor.cfm.as_ref().map(|(endpoint, _)| to_value(endpoint)).transpose()?,
            })
        };
        self.by_port.iter().map(record).collect()
    }

    pub(crate) fn restore(&mut self, records: Vec<MonitorRecord>) -> io::Result<Vec<Edit>> {
        let mut edits = Vec::new();
        for MonitorRecord { port, bfd, cfm } in records {
            let Some(monitor) = self.get_mut(PortNo(port)) else { continue };
            if let Some(((session, _), saved)) = monitor.bfd.as_mut().zip(bfd) {
                *session = from_value(saved)?;
            }
            if let Some(((endpoint, _), saved)) = monitor.cfm.as_mut().zip(cfm) {
                *endpoint = from_value(saved)?;
            }
            edits.push(Edit::RefreshPort(PortNo(port)));
        }
        Ok(edits)
    }
}
