//! A bridge's part in a spanning tree.

mod bequest;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;

use datapath::Millis;
use flow::PortNo;
use protocols::Mac;
use protocols::tree::{self, Bpdu, BridgeReport, Output, PortReport, Protocol, State, Tree};

pub(super) use bequest::TreeRecord;

use super::{Ears, Inlet, Links, Place, Task};
use crate::{Bridge, BridgeId, BridgeMut, Event};

/// What a link that does not know its speed counts as, in Mbit/s.
const DEFAULT_SPEED: u32 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreeSettings {
    pub protocol: Protocol,
    pub priority: u16,
    /// By default, that of the local port.
    pub address: Option<Mac>,
    pub machine: tree::Settings,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreePort {
    pub protocol: Protocol,
    pub number: Option<u16>,
    pub priority: u8,
    /// By default, it follows the link's speed.
    pub cost: Option<u32>,
    pub edge: tree::Edge,
}

/// What a tree says of a bridge or a port, in the terms of the database.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TreeStatus {
    pub protocol: Protocol,
    pub status: Vec<(&'static str, String)>,
    pub statistics: Vec<(&'static str, u64)>,
}

/// What a port may do, and who says so.
pub(crate) type Gate = (Protocol, State);

struct Member {
    settings: TreePort,
    inlet: Arc<Inlet>,
    /// What the state machine has been told. A port without a number stays closed.
    known_as: Option<tree::PortSettings>,
    /// Why it does not have the number that it should.
    complaint: Option<&'static str>,
    report: Option<PortReport>,
    joined: Millis,
    changed: Millis,
    sent: u64,
    received: u64,
    /// The BPDUs of a later protocol.
    foreign: u64,
}

impl Member {
    fn state(&self) -> State {
        self.report.map_or(State::Disabled, |report| report.state)
    }
}

#[derive(Default)]
pub(super) struct Span {
    machine: Option<Box<dyn Tree>>,
    protocol: Option<Protocol>,
    report: Option<BridgeReport>,
    members: BTreeMap<PortNo, Member>,
    departed: Vec<PortNo>,
    /// Whether the state machine has been told of every change.
    is_current: bool,
}

impl Span {
    /// Brings the state machine into line with the settings and the links.
    fn review(&mut self, bridge: &Bridge, now: Millis) {
        let settings = bridge.settings().tree;
        let protocol = settings.map(|it| it.protocol);
        if mem::replace(&mut self.protocol, protocol) != protocol {
            (self.machine, self.report) = (None, None);
            self.members.values_mut().for_each(|member| member.known_as = None);
        }
        let departed = mem::take(&mut self.departed);
        let Some(TreeSettings { protocol, priority, address, machine: settings }) = settings else {
            return;
        };
        let [_, _, fallback @ ..] = bridge.settings().datapath_id.to_be_bytes();
        let local = bridge.port(PortNo::LOCAL).map(|port| port.desc.mac);
        let id = tree::BridgeId::new(priority, address.or(local).unwrap_or(fallback));
        let numbers = self.number_members(protocol);
        let machine = self.machine.get_or_insert_with(|| protocol.start(id, settings, now));
        machine.configure(id, settings, now);
        departed.into_iter().for_each(|port| machine.remove_port(port.0, now));
        for (port, member) in &mut self.members {
            let Some(device) = bridge.port(*port).map(|port| &port.device) else { continue };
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

    /// Returns what is to be done, and the old and new states of the ports that have news.
    fn run(&mut self, now: Millis) -> (Output, Vec<(PortNo, State, Gate)>) {
        let Some(machine) = &mut self.machine else { return Default::default() };
        for (port, Member { inlet, received, foreign, .. }) in &mut self.members {
            inlet.drain(|frame| {
                let Some(bpdu) = Bpdu::parse(frame) else { return false };
                *(if machine.receive(port.0, bpdu, now) {
                    &mut *received
                } else {
                    &mut *foreign
                }) += 1;
                machine.port(port.0).is_some_and(|port| port.relies_on(bpdu))
            });
        }
        let (output, mut news) = (machine.run(now), Vec::new());
        for (port, _) in &output.bpdus {
            self.members.entry(PortNo(*port)).and_modify(|member| member.sent += 1);
        }
        for (port, member) in &mut self.members {
            let (old, report) = (member.state(), machine.port(port.0));
            if mem::replace(&mut member.report, report) != report {
                member.changed = if member.state() == old { member.changed } else { now };
                news.push((*port, old, (member.settings.protocol, member.state())));
            }
        }
        (output, news)
    }
}

impl Links {
    /// Has a port join its bridge's tree, stay in it or leave it. A new member is closed.
    pub fn configure_tree(
        &mut self,
        place @ (bridge, port): Place,
        settings: Option<TreePort>,
        now: Millis,
        ears: &mut Ears,
    ) -> Option<Gate> {
        if self.member(place).map(|it| it.settings.protocol) != settings.map(|it| it.protocol) {
            self.leave_tree(place);
        }
        ears.bpdu = None;
        let settings = settings?;
        let is_sound = |frame: &[u8]| Bpdu::parse(frame).is_some();
        let members = &mut self.trees.entry(bridge).or_default().members;
        let member = members.entry(port).or_insert_with(|| Member {
            settings,
            inlet: Inlet::new("stp", is_sound, Task::Tree(bridge), &self.agenda),
            known_as: None,
            complaint: None,
            report: None,
            joined: now,
            changed: now,
            sent: 0,
            received: 0,
            foreign: 0,
        });
        (member.settings, ears.bpdu) = (settings, Some(member.inlet.sink()));
        let gate = (settings.protocol, member.state());
        self.review_tree(bridge);
        Some(gate)
    }

    pub(super) fn leave_tree(&mut self, (bridge, port): Place) {
        if let Some(span) = self.trees.get_mut(&bridge)
            && span.members.remove(&port).is_some()
        {
            span.departed.push(port);
            self.review_tree(bridge);
        }
    }

    /// To be called when a bridge's settings or links may have changed.
    pub fn review_tree(&mut self, bridge: BridgeId) {
        if let Some(span) = self.trees.get_mut(&bridge) {
            span.is_current = false;
            self.agenda.wake(Task::Tree(bridge));
        }
    }

    pub fn start_tree(&mut self, bridge: BridgeId) {
        self.trees.entry(bridge).or_default();
        self.review_tree(bridge);
    }

    pub fn remove_tree(&mut self, bridge: BridgeId) {
        self.trees.remove(&bridge);
    }

    fn member(&self, (bridge, port): Place) -> Option<&Member> {
        self.trees.get(&bridge)?.members.get(&port)
    }

    pub fn tree(&self, bridge: BridgeId) -> Option<&dyn Tree> {
        self.trees.get(&bridge)?.machine.as_deref()
    }

    pub fn force_topology_change(&mut self, bridge: BridgeId, now: Millis) {
        if let Some(machine) = self.trees.get_mut(&bridge).and_then(|span| span.machine.as_mut()) {
            machine.force_topology_change(now);
            self.agenda.wake(Task::Tree(bridge));
        }
    }

    pub(super) fn bridge_status(&self, bridge: BridgeId) -> Option<TreeStatus> {
        let span = self.trees.get(&bridge)?;
        let status = span.report?.status();
        Some(TreeStatus { protocol: span.protocol?, status, statistics: Vec::new() })
    }

    pub(super) fn member_status(&self, place: Place, now: Millis) -> Option<TreeStatus> {
        let member @ &Member { sent, received, foreign, .. } = self.member(place)?;
        let (protocol, errors) = (member.settings.protocol, foreign + member.inlet.malformed());
        let seconds_since = |then| now.saturating_sub(then) / 1000;
        let report = member.report.map(|it| it.status(protocol, seconds_since(member.changed)));
        let mut status = report.unwrap_or_default();
        status.extend(member.complaint.map(|text| ("error", text.to_owned())));
        let statistics = match protocol {
            Protocol::Stp => {
                vec![
                    ("stp_tx_count", sent),
                    ("stp_rx_count", received),
                    ("stp_error_count", errors),
                ]
            }
            Protocol::Rstp => vec![
                ("rstp_tx_count", sent),
                ("rstp_rx_count", received),
                ("rstp_error_count", errors),
                ("rstp_uptime", seconds_since(member.joined)),
            ],
        };
        Some(TreeStatus { protocol, status, statistics })
    }
}

impl BridgeMut<'_> {
    pub(super) fn serve_tree(&mut self) -> Option<Millis> {
        let (id, now) = (self.id(), self.common.clock.now());
        let span = self.common.links.trees.get_mut(&id)?;
        let old_report = span.report;
        if !mem::replace(&mut span.is_current, true) {
            span.review(self.bridge, now);
        }
        let (Output { bpdus, stale }, mut news) = span.run(now);
        span.report = span.machine.as_ref().map(|machine| machine.report());
        let (protocol, due) = (span.protocol, span.machine.as_ref().map(|it| it.deadline()));
        if span.report != old_report {
            self.bridge.notify(&Event::LinkStatus(self.bridge.name().to_owned()));
        }
        if due.is_none() && span.members.is_empty() {
            self.common.links.remove_tree(id);
        }
        // Ports close before others open, and both before a neighbour hears of it.
        news.sort_by_key(|(.., (_, state))| *state);
        news.into_iter().for_each(|(port, old, gate)| self.set_gate(port, old, gate));
        if !stale.is_empty() {
            self.edit_macs(|macs| match protocol {
                Some(Protocol::Stp) => macs.flush(),
                _ => stale.into_iter().for_each(|port| macs.flush_port(PortNo(port))),
            });
            self.edit_groups(protocols::snooping::Table::flush);
        }
        for (port, bpdu) in bpdus {
            if let Some(mac) = self.port(PortNo(port)).map(|port| port.desc.mac) {
                self.send_frame(PortNo(port), &bpdu.to_frame(mac), false);
            }
        }
        due
    }

    fn set_gate(&mut self, number: PortNo, old: State, gate @ (protocol, state): Gate) {
        if let Some(port) = self.port(number).filter(|_| state != old) {
            let [old, new] = [old, state].map(|state| protocol.state_name(state));
            let (port, protocol) = (&port.desc.name, protocol.name());
            tracing::debug!(target: "ofproto_dpif", "port {port}: {protocol} state changed from {old} to {new}");
            self.edit_port(number, |port| port.tree = Some(gate));
            self.refresh_port(number);
        }
        self.report_link(number);
    }
}
