//! Runs a port's LACP and its bond, and acts on what they decide.

use datapath::{Millis, Sink};
use flow::PortNo;
use openflow::PortState;
use protocols::{Mac, bond, lacp};

use super::{BondId, BondStatus};
use crate::BridgeMut;
use crate::links::Ears;
use crate::mac::Station;
use crate::vlan::VlanTag;

/// The most learning packets that a bond sends in a millisecond.
const ANNOUNCEMENTS: usize = 128;
const SHORTEST_FRAME: usize = 60;

impl BridgeMut<'_> {
    /// Returns its next deadline, unless the port is gone.
    pub(crate) fn serve_bond(&mut self, id: BondId) -> Option<Millis> {
        for (number, pdu) in self.run_lacp(id).unwrap_or_default() {
            let mac = self.port(PortNo(number)).map_or([0; 6], |port| port.desc.mac);
            self.send_frame(PortNo(number), &pdu.to_frame(mac), false);
        }
        self.common.bonds.all.get(&id)?;
        self.attend_members(id);
        self.steer_bond(id);
        self.announce_stations(id);
        self.report_bond(id);

        let aggregate = self.common.bonds.all.get(&id)?;
        let deadlines = [
            aggregate.lacp.as_ref().map(|(_, lacp)| lacp.deadline()),
            aggregate.bond.as_ref().map(|(_, bond)| bond.deadline()),
            aggregate.unannounced.first().map(|_| self.common.clock.now() + 1),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Has the members' ports listen for LACP, and show what it has decided.
    pub(super) fn attend_members(&mut self, id: BondId) {
        let Some(aggregate) = self.common.bonds.all.get(&id) else { return };
        let sinks = (aggregate.members.iter())
            .map(|(number, it)| (*number, aggregate.lacp.as_ref().map(|_| it.inlet.sink())));
        for (number, sink) in Vec::from_iter(sinks) {
            self.listen_for_lacp(number, sink);
            self.refresh_port(number);
        }
    }

    pub(super) fn listen_for_lacp(&mut self, number: PortNo, sink: Option<Sink>) {
        self.edit_port(number, |port| {
            port.ears = Ears::edited(port.ears.as_ref(), |ears| ears.lacp = sink)
        });
    }

    fn run_lacp(&mut self, id: BondId) -> Option<Vec<(bond::MemberId, lacp::Pdu)>> {
        let [_, _, fallback @ ..] = self.settings().datapath_id.to_be_bytes();
        let system = self.port(PortNo::LOCAL).map_or(fallback, |local| local.desc.mac);
        let (aggregate, now) = (self.common.bonds.all.get_mut(&id)?, self.common.clock.now());
        let (settings, lacp) = aggregate.lacp.as_mut()?;
        let links = aggregate.members.iter().filter_map(|(number, member)| {
            let desc = &self.bridge.port(*number)?.desc;
            let has_carrier = !desc.state.contains(PortState::LINK_DOWN);
            Some(lacp::Link {
                id: number.0,
                name: &desc.name,
                settings: member.settings,
                has_carrier,
            })
        });
        lacp.observe(*settings, system, &Vec::from_iter(links), now);
        for (number, member) in &aggregate.members {
            member.inlet.drain(|frame| {
                lacp::Pdu::parse(frame).is_some_and(|pdu| lacp.receive(number.0, pdu, now))
            });
        }
        Some(lacp.run(now))
    }

    /// Has the bond choose its members, and forwarding follow.
    pub(super) fn steer_bond(&mut self, id: BondId) {
        let must_announce = self.run_bond(id).unwrap_or(false);
        self.publish_bond(id);
        if let (true, Some(view), Some(aggregate)) =
            (must_announce, self.bridge.view.bonds.get(&id), self.common.bonds.all.get_mut(&id))
        {
            let entries = self.bridge.view.macs.entries().into_iter();
            let ours = entries.filter(|(_, entry)| self.bridge.view.lead(entry.port) != view.lead);
            aggregate.unannounced = ours.map(|(station, _)| station).collect();
        }
    }

    fn run_bond(&mut self, id: BondId) -> Option<bool> {
        let (aggregate, now) = (self.common.bonds.all.get_mut(&id)?, self.common.clock.now());
        let (settings, bond) = aggregate.bond.as_mut()?;
        let links = aggregate.members.keys().filter_map(|number| {
            let desc = &self.bridge.port(*number)?.desc;
            let may_enable = desc.state.contains(PortState::LIVE);
            Some(bond::Link { id: number.0, name: &desc.name, mac: desc.mac, may_enable })
        });
        let lacp = aggregate.lacp.as_ref().map(|(_, lacp)| lacp.negotiation()).unwrap_or_default();
        bond.observe(settings, lacp, &Vec::from_iter(links), now);
        bond.count(&aggregate.balancer.totals());
        let must_announce = bond.run(now);

        let active = bond.roles().active;
        let label =
            |(id, name)| format!(" {name}{}", if active == Some(id) { " (active)" } else { "" });
        let enabled: String = bond.enabled().map(label).collect();
        if enabled != aggregate.logged {
            let list = if enabled.is_empty() { " none" } else { &enabled };
            tracing::info!(target: "bond", "bond {}: enabled members:{list}", aggregate.name);
            aggregate.logged = enabled;
        }
        Some(must_announce)
    }

    fn announce_stations(&mut self, id: BondId) {
        let Some(aggregate) = self.common.bonds.all.get_mut(&id) else { return };
        let waiting = &mut aggregate.unannounced;
        for station in waiting.split_off(waiting.len().saturating_sub(ANNOUNCEMENTS)) {
            if let Some((member, frame)) = self.announcement(id, station) {
                self.send_frame(member, &frame, false);
            }
        }
    }

    /// A frame from `station`, and the member that its own frames take.
    fn announcement(&self, id: BondId, station: Station) -> Option<(PortNo, Vec<u8>)> {
        let (view, entry) = (self.view.bonds.get(&id)?, self.view.macs.get(station)?);
        let [from, to] = [entry.port, view.lead].map(|number| self.view.ports.get(&number));
        let (from, to) = from.zip(to).filter(|(from, _)| from.bond != Some(id))?;
        let tags = from.vlans.sample_tags(station.vlan());
        if !to.vlans.carries(tags) || from.protected && to.protected {
            return None;
        }
        let tags = to.vlans.egress(tags, VlanTag::default());
        let member = match view.roles.mode {
            bond::Mode::BalanceSlb => view.owner(view.source_bucket(station.mac(), tags[0].vid())),
            _ => view.active(),
        };
        Some((member?, reverse_arp(station.mac(), tags)))
    }

    fn report_bond(&mut self, id: BondId) {
        let Some(aggregate) = self.common.bonds.all.get_mut(&id) else { return };
        let active_mac = aggregate.bond.as_ref().map(|(_, bond)| bond.active_mac());
        let mut changed = Vec::new();
        for (number, member) in &mut aggregate.members {
            let lacp_current = aggregate.lacp.as_ref().map(|(_, lacp)| lacp.is_current(number.0));
            let status = BondStatus { active_mac, lacp_current };
            changed.extend(
                (std::mem::replace(&mut member.status, status) != status).then_some(*number),
            );
        }
        changed.into_iter().for_each(|number| self.report_link(number));
    }
}

/// A broadcast that teaches switches, and that hosts ignore (RFC 903).
fn reverse_arp(mac: Mac, tags: [VlanTag; 2]) -> Vec<u8> {
    const REQUEST: [u8; 10] = [0x80, 0x35, 0, 1, 8, 0, 6, 4, 0, 3];
    let tags = tags.into_iter().filter(|tag| tag.is_present());
    let tags =
        Vec::from_iter(tags.flat_map(|tag| [tag.tpid, tag.vid()]).flat_map(u16::to_be_bytes));
    let mut frame = [&[0xff; 6][..], &mac, &tags, &REQUEST, &mac, &[0; 4], &mac].concat();
    frame.resize(SHORTEST_FRAME, 0);
    frame
}
