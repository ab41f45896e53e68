//! A bridge's part in a spanning tree, by STP or RSTP.

mod member;
mod settings;
mod upgrade;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use flow::PortNo;
use megaflow::Millis;
use pipeline::punt::PuntFilter;
use pipeline::snapshot::StpState;
use protocols::Mac;
use protocols::tree::{self, Bpdu, BridgeReport, Output, Protocol, State, Tree};

use member::Member;
pub use settings::{TreePort, TreeSettings, TreeStatus};
pub(crate) use upgrade::StpRecord;

use crate::edit::Edit;
use crate::port::Ports;
use crate::punt_queue::PuntQueue;
use crate::timers::{self, Scheduler};

/// What a link that does not know its speed counts as, in Mbit/s.
const DEFAULT_SPEED: u32 = 10_000;

pub struct StpInstance {
    settings: Option<TreeSettings>,
    machine: Option<Box<dyn Tree>>,
    /// That of the machine, which follows the settings when it next runs.
    protocol: Option<Protocol>,
    report: Option<BridgeReport>,
    members: BTreeMap<PortNo, Member>,
    /// The ports that have left, and that the machine still has.
    departed: Vec<PortNo>,
    /// Whether the machine has been told of every change.
    is_current: bool,
    scheduler: Scheduler,
}

impl StpInstance {
    pub(crate) fn new(scheduler: Scheduler) -> Self {
        Self {
            settings: None,
            machine: None,
            protocol: None,
            report: None,
            members: BTreeMap::new(),
            departed: Vec::new(),
            is_current: false,
            scheduler,
        }
    }

    pub(crate) fn configure(&mut self, settings: Option<TreeSettings>) {
        self.settings = settings;
        self.note_change();
    }

    /// Has a port join the tree, stay in it or leave it. A new member is closed.
    pub(crate) fn configure_port(
        &mut self,
        port: PortNo,
        settings: Option<TreePort>,
        now: Millis,
        filter: &mut PuntFilter,
    ) -> Option<StpState> {
        if self.members.get(&port).map(|it| it.settings.protocol) != settings.map(|it| it.protocol)
        {
            self.remove_port(port);
        }
        filter.bpdu = None;
        let settings = settings?;
        let is_sound = |frame: &[u8]| Bpdu::parse(frame).is_some();
        let member = self.members.entry(port).or_insert_with(|| {
            let queue = PuntQueue::new(is_sound, timers::Protocol::Stp, &self.scheduler);
            Member::new(settings, queue, now)
        });
        (member.settings, filter.bpdu) = (settings, Some(member.queue.target()));
        let state = member.state();
        self.note_change();
        Some((settings.protocol, state))
    }

    pub(crate) fn remove_port(&mut self, port: PortNo) {
        if self.members.remove(&port).is_some() && self.machine.is_some() {
            self.departed.push(port);
            self.note_change();
        }
    }

    /// To be called when the bridge's settings or links may have changed.
    pub(crate) fn note_change(&mut self) {
        if self.settings.is_some() || self.machine.is_some() {
            self.is_current = false;
            self.scheduler.wake(timers::Protocol::Stp);
        }
    }

    pub fn machine(&self) -> Option<&dyn Tree> {
        self.machine.as_deref()
    }

    pub fn force_topology_change(&mut self, now: Millis) {
        if let Some(machine) = &mut self.machine {
            machine.force_topology_change(now);
            self.scheduler.wake(timers::Protocol::Stp);
        }
    }

    pub fn status(&self) -> Option<TreeStatus> {
        let status = self.report?.status();
        Some(TreeStatus { protocol: self.protocol?, status, statistics: Vec::new() })
    }

    pub(crate) fn port_status(&self, port: PortNo, now: Millis) -> Option<TreeStatus> {
        Some(self.members.get(&port)?.status(now))
    }

    /// Returns the edits, and the next deadline while the tree runs.
    pub(crate) fn run(
        &mut self,
        ports: &Ports,
        own_address: Mac,
        now: Millis,
    ) -> (Vec<Edit>, Option<Millis>) {
        let (old_report, mut edits) = (self.report, Vec::new());
        if !mem::replace(&mut self.is_current, true) {
            self.update_machine(ports, own_address, now);
        }
        let (Output { bpdus, stale }, mut changed) = self.run_machine(now);
        self.report = self.machine.as_ref().map(|machine| machine.report());
        edits.extend((self.report != old_report).then_some(Edit::ReportBridge));
        // Ports close before others open, and both before a neighbour hears of it.
        changed.sort_by_key(|(port, _)| self.members[port].state());
        changed.into_iter().for_each(|(port, old)| self.show_state(ports, port, old, &mut edits));
        if !stale.is_empty() {
            match self.protocol {
                Some(Protocol::Stp) => edits.push(Edit::FlushMacs(None)),
                _ => edits.extend(stale.into_iter().map(|it| Edit::FlushMacs(Some(PortNo(it))))),
            }
            edits.push(Edit::FlushMulticast);
        }
        edits.extend(bpdus.into_iter().filter_map(|(port, bpdu)| {
            Some(Edit::send(PortNo(port), bpdu.to_frame(ports.get(&PortNo(port))?.desc.mac)))
        }));
        (edits, self.machine.as_ref().map(|machine| machine.deadline()))
    }

    /// Adds the edits for a member whose report has changed, and whose state was `old`.
    fn show_state(&self, ports: &Ports, number: PortNo, old: State, edits: &mut Vec<Edit>) {
        let member = &self.members[&number];
        let (protocol, state) = (member.settings.protocol, member.state());
        if let Some(port) = ports.get(&number).filter(|_| state != old) {
            let [old, new] = [old, state].map(|state| protocol.state_name(state));
            let (port, name) = (&port.desc.name, protocol.name());
            tracing::debug!(target: "ofproto_dpif", "port {port}: {name} state changed from {old} to {new}");
            edits.extend([Edit::SetStpState(number, (protocol, state)), Edit::RefreshPort(number)]);
        }
        edits.push(Edit::ReportPort(number));
    }

    /// Brings the state machine into line with the settings and the links.
    fn update_machine(&mut self, ports: &Ports, own_address: Mac, now: Millis) {
        let settings = self.settings;
        let protocol = settings.map(|it| it.protocol);
        if mem::replace(&mut self.protocol, protocol) != protocol {
            (self.machine, self.report) = (None, None);
            self.members.values_mut().for_each(|member| member.known_as = None);
        }
        let departed = mem::take(&mut self.departed);
        let Some(TreeSettings { protocol, priority, address, machine: settings }) = settings else {
            return;
        };
        let id = tree::BridgeId::new(priority, address.unwrap_or(own_address));
        let numbers = self.number_members(protocol);
        let machine = self.machine.get_or_insert_with(|| protocol.start(id, settings, now));
        machine.configure(id, settings, now);
        departed.into_iter().for_each(|port| machine.remove_port(port.0, now));
        for (port, member) in &mut self.members {
            let Some(device) = ports.get(port).map(|port| &port.device) else { continue };
            let (link, number) = (device.link(), numbers.get(port).copied());
            let wanted = number.map(|number| tree::PortSettings {
                id: protocol.port_id(member.settings.priority, number),
                cost: (member.settings.cost)
                    .unwrap_or(protocol.path_cost(link.speed.unwrap_or(DEFAULT_SPEED))),
                is_up: link.admin_up && link.carrier,
                is_shared: link.speed.is_some() && !link.full_duplex,
                edge: member.settings.edge,
            });
            if mem::replace(&mut member.known_as, wanted) != wanted {
                match wanted {
                    Some(settings) => machine.set_port(port.0, settings, now),
                    None => machine.remove_port(port.0, now),
                }
            }
            let complaint = match (number, member.settings.number) {
                (None, _) => Some("no port number is left, so the port stays blocked"),
                (_, Some(_)) if number != member.settings.number => {
                    Some("another port has the port number that this one asks for")
                }
                _ => None,
            };
            if let Some(text) = complaint.filter(|_| complaint != member.complaint) {
                tracing::warn!(target: "bridge", "port {}: {}: {text}", device.name(), protocol.name());
            }
            member.complaint = complaint;
        }
    }

    /// A port gets the number that it asks for, or else the one that it has, or else its OpenFlow
    /// number, which outlasts a restart, or else the lowest.
    fn number_members(&self, protocol: Protocol) -> BTreeMap<PortNo, u16> {
        let max = protocol.max_port();
        let (mut numbers, mut taken) = (BTreeMap::new(), BTreeSet::new());
        for round in 0..4 {
            for (port, member) in &self.members {
                if member.settings.protocol != protocol || numbers.contains_key(port) {
                    continue;
                }
                let number = match round {
                    0 => member.settings.number,
                    1 => member.known_as.map(|known| known.id & max),
                    2 => Some(port.0).filter(|number| *number <= max),
                    _ => (1..=max).find(|number| !taken.contains(number)),
                };
                numbers.extend(number.filter(|it| taken.insert(*it)).map(|it| (*port, it)));
            }
        }
        numbers
    }

    /// Gives the state machine its frames and the time. Returns what it asks for, and the ports whose
    /// reports have changed, each with its old state.
    fn run_machine(&mut self, now: Millis) -> (Output, Vec<(PortNo, State)>) {
        let Some(machine) = &mut self.machine else { return Default::default() };
        for (port, Member { queue, received, foreign, .. }) in &mut self.members {
            queue.drain(|frame| {
                let Some(bpdu) = Bpdu::parse(frame) else { return false };
                *(if machine.receive(port.0, bpdu, now) {
                    &mut *received
                } else {
                    &mut *foreign
                }) += 1;
                machine.port(port.0).is_some_and(|port| port.relies_on(bpdu))
            });
        }
        let (output, mut changed) = (machine.run(now), Vec::new());
        for (port, _) in &output.bpdus {
            self.members.entry(PortNo(*port)).and_modify(|member| member.sent += 1);
        }
        for (port, member) in &mut self.members {
            let (old, report) = (member.state(), machine.port(port.0));
            if mem::replace(&mut member.report, report) != report {
                member.changed = if member.state() == old { member.changed } else { now };
                changed.push((*port, old));
            }
        }
        (output, changed)
    }
}
