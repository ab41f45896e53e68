//! One port's bond and LACP.
//!
//! A run has three steps, and the bridge makes the edits of each before the next: LACP says which
//! links may carry traffic, the bond chooses among those that are then live, and the result is announced.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;

use flow::PortNo;
use megaflow::{Balancer, Millis};
use openflow::PortState;
use pipeline::bond::{BondId, BondView};
use pipeline::mac::Station;
use pipeline::snapshot::BridgeView;
use protocols::{Mac, bond, lacp};

use super::announce;
use crate::edit::Edit;
use crate::port::Ports;
use crate::punt_queue::PuntQueue;
use crate::timers::{Protocol, Scheduler};

/// The most learning packets that a bond sends in a millisecond.
const ANNOUNCEMENTS: usize = 128;

/// An interface's part in a port that is a bond, speaks LACP, or both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    /// The port's name. Its members all state the same `bond` and `lacp`.
    pub port: String,
    pub bond: Option<bond::Settings>,
    pub lacp: Option<lacp::Settings>,
    pub own: lacp::MemberSettings,
}

/// What the database is told of a member and its port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BondStatus {
    pub active_mac: Option<Mac>,
    pub lacp_current: Option<bool>,
}

pub struct Member {
    settings: lacp::MemberSettings,
    pub queue: Arc<PuntQueue>,
    /// As last reported.
    status: BondStatus,
}

/// A port that is a bond, speaks LACP, or both.
pub struct Aggregate {
    pub id: BondId,
    pub name: String,
    pub members: BTreeMap<PortNo, Member>,
    pub bond: Option<(bond::Settings, bond::Bond)>,
    pub lacp: Option<(lacp::Settings, lacp::Lacp)>,
    pub balancer: Arc<Balancer>,
    /// The bond has changed members, so all stations are to be announced again.
    must_announce: bool,
    /// The stations that the far end has yet to be told of.
    unannounced: Vec<Station>,
    /// What the log last said of the members.
    logged: String,
}

/// Gives a state machine new settings, and starts or ends it as they come and go.
fn reconfigure<S, M>(running: &mut Option<(S, M)>, settings: Option<S>, start: impl Fn(&S) -> M) {
    *running = settings.map(|settings| {
        let machine = running.take().map_or_else(|| start(&settings), |(_, machine)| machine);
        (settings, machine)
    });
}

impl Aggregate {
    pub(super) fn new(id: BondId, name: &str) -> Self {
        Self {
            id,
            name: name.to_owned(),
            members: BTreeMap::new(),
            bond: None,
            lacp: None,
            balancer: Arc::new(Balancer::new(id)),
            must_announce: false,
            unannounced: Vec::new(),
            logged: String::new(),
        }
    }

    pub(super) fn configure(&mut self, member: PortNo, wanted: Membership, scheduler: &Scheduler) {
        let Membership { bond, lacp, own, .. } = wanted;
        reconfigure(&mut self.bond, bond, bond::Bond::new);
        reconfigure(&mut self.lacp, lacp, |_| lacp::Lacp::default());
        let is_sound = |frame: &[u8]| lacp::Pdu::parse(frame).is_some();
        let new = || Member {
            settings: own,
            queue: PuntQueue::new(is_sound, Protocol::Bond(self.id), scheduler),
            status: BondStatus::default(),
        };
        self.members.entry(member).or_insert_with(new).settings = own;
    }

    pub(super) fn status(&self, member: PortNo) -> BondStatus {
        self.members.get(&member).map(|member| member.status).unwrap_or_default()
    }

    /// The first step. `system` is the bridge's address.
    pub(crate) fn run_lacp(&mut self, ports: &Ports, system: Mac, now: Millis) -> Vec<Edit> {
        let Some((settings, lacp)) = &mut self.lacp else { return self.refresh_members() };
        let links = self.members.iter().filter_map(|(number, member)| {
            let desc = &ports.get(number)?.desc;
            let has_carrier = !desc.state.contains(PortState::LINK_DOWN);
            let settings = member.settings;
            Some(lacp::Link { id: number.0, name: &desc.name, settings, has_carrier })
        });
        lacp.observe(*settings, system, &Vec::from_iter(links), now);
        for (number, member) in &self.members {
            member.queue.drain(|frame| {
                lacp::Pdu::parse(frame).is_some_and(|pdu| lacp.receive(number.0, pdu, now))
            });
        }
        let frames = lacp.run(now).into_iter().map(|(number, pdu)| {
            let mac = ports.get(&PortNo(number)).map_or([0; 6], |port| port.desc.mac);
            Edit::send(PortNo(number), pdu.to_frame(mac))
        });
        frames.chain(self.refresh_members()).collect()
    }

    /// Has the members' ports hand over their LACP frames, and show what LACP has decided.
    pub(super) fn refresh_members(&self) -> Vec<Edit> {
        let edits = self.members.iter().flat_map(|(number, member)| {
            let target = self.lacp.as_ref().map(|_| member.queue.target());
            [Edit::PuntLacp(*number, target), Edit::RefreshPort(*number)]
        });
        edits.collect()
    }

    /// The second step: has the bond choose its members, and forwarding follow.
    pub(crate) fn run_bond(&mut self, ports: &Ports, bridge: &BridgeView, now: Millis) -> Edit {
        if let Some((settings, bond)) = &mut self.bond {
            let links = self.members.keys().filter_map(|number| {
                let desc = &ports.get(number)?.desc;
                let may_enable = desc.state.contains(PortState::LIVE);
                Some(bond::Link { id: number.0, name: &desc.name, mac: desc.mac, may_enable })
            });
            let lacp = self.lacp.as_ref().map(|(_, lacp)| lacp.negotiation()).unwrap_or_default();
            bond.observe(settings, lacp, &Vec::from_iter(links), now);
            bond.count(&self.balancer.totals());
            self.must_announce |= bond.run(now);
            self.log_members();
        }
        self.publish(ports, bridge.bonds.get(&self.id).map(|old| old.lead))
    }

    fn log_members(&mut self) {
        let Some((_, bond)) = &self.bond else { return };
        let active = bond.roles().active;
        let label =
            |(id, name)| format!(" {name}{}", if active == Some(id) { " (active)" } else { "" });
        let enabled: String = bond.enabled().map(label).collect();
        if enabled != self.logged {
            let list = if enabled.is_empty() { " none" } else { &enabled };
            tracing::info!(target: "bond", "bond {}: enabled members:{list}", self.name);
            self.logged = enabled;
        }
    }

    /// Gives the datapath's table of buckets its new members, and translation its new view. `lead`
    /// stays the lead, or becomes it, if it is a member.
    pub(super) fn publish(&self, ports: &Ports, lead: Option<PortNo>) -> Edit {
        let lead = lead.filter(|lead| self.members.contains_key(lead));
        let lead = lead.or(self.members.keys().next().copied());
        let view = self.bond.as_ref().zip(lead).map(|((_, bond), lead)| {
            let (roles, owners) = (bond.roles(), *bond.owners());
            let port = |owner: Option<_>| Some(ports.get(&PortNo(owner?))?.datapath_port);
            self.balancer.set(roles.basis, owners.map(port));
            Arc::new(BondView { lead, roles, owners, balancer: self.balancer.clone() })
        });
        Edit::SetBond(self.id, view)
    }

    /// The last step: sends some learning packets, and reports the members whose status has changed.
    pub(crate) fn announce(&mut self, bridge: &BridgeView) -> Vec<Edit> {
        if mem::take(&mut self.must_announce) {
            self.unannounced = announce::stations(bridge, self.id);
        }
        let due = self.unannounced.split_off(self.unannounced.len().saturating_sub(ANNOUNCEMENTS));
        let frames = due.into_iter().filter_map(|it| announce::announcement(bridge, self.id, it));
        let mut edits = Vec::from_iter(frames.map(|(member, frame)| Edit::send(member, frame)));
        let active_mac = self.bond.as_ref().map(|(_, bond)| bond.active_mac());
        for (number, member) in &mut self.members {
            let lacp_current = self.lacp.as_ref().map(|(_, lacp)| lacp.is_current(number.0));
            let status = BondStatus { active_mac, lacp_current };
            if mem::replace(&mut member.status, status) != status {
                edits.push(Edit::ReportPort(*number));
            }
        }
        edits
    }

    pub(crate) fn deadline(&self, now: Millis) -> Option<Millis> {
        let deadlines = [
            self.lacp.as_ref().map(|(_, lacp)| lacp.deadline()),
            self.bond.as_ref().map(|(_, bond)| bond.deadline()),
            self.unannounced.first().map(|_| now + 1),
        ];
        deadlines.into_iter().flatten().min()
    }
}
