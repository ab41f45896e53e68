//! The Link Aggregation Control Protocol (IEEE 802.1AX), for the links of one port.
//!
//! A port has one aggregator. The links to the best partner attach to it, and the others stand by.

mod member;
mod show;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use wire::{End, Pdu, State};

use crate::bond::{MemberId, Negotiation};
use crate::{Mac, Millis};
use member::{Member, Status};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// Speaks without having been spoken to.
    pub is_active: bool,
    /// Asks partners for a frame every second, rather than every 30.
    pub is_fast: bool,
    /// The port is a bond, so its links may be aggregated.
    pub aggregates: bool,
    /// While no link has a partner, all may be used.
    pub falls_back: bool,
    /// By default the bridge's address.
    pub system: Option<Mac>,
    pub system_priority: u16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MemberSettings {
    /// By default the member's number.
    pub port: Option<u16>,
    pub priority: u16,
    /// By default the `port` of the first member.
    pub key: Option<u16>,
}

/// A member as the switch sees it.
pub struct Link<'a> {
    pub id: MemberId,
    pub name: &'a str,
    pub settings: MemberSettings,
    pub has_carrier: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Lacp {
    settings: Settings,
    system: Mac,
    members: BTreeMap<MemberId, Member>,
    /// The member that lends the others its port ID as their key.
    first: MemberId,
    is_negotiated: bool,
}

impl Lacp {
    /// Takes in the present settings and all present links.
    pub fn observe(&mut self, settings: Settings, bridge: Mac, links: &[Link], now: Millis) {
        (self.settings, self.system) = (settings, settings.system.unwrap_or(bridge));
        self.members.retain(|id, _| links.iter().any(|link| link.id == *id));
        for link in links {
            let new = || Member::new(link, settings.is_active, now);
            self.members.entry(link.id).or_insert_with(new).observe(link, settings.is_active, now);
        }
        if !self.members.contains_key(&self.first) {
            self.first = self.members.keys().next().copied().unwrap_or_default();
        }
    }

    /// Returns whether the frame was the partner's.
    pub fn receive(&mut self, id: MemberId, pdu: Pdu, now: Millis) -> bool {
        let ours = self.members.get(&id).map(|member| self.actor(member));
        let member = self.members.get_mut(&id).zip(ours);
        member.is_some_and(|(member, ours)| member.receive(pdu, ours, now))
    }

    /// Returns what is to be sent, and on which members.
    pub fn run(&mut self, now: Millis) -> Vec<(MemberId, Pdu)> {
        self.members.values_mut().for_each(|member| member.age(now));
        self.select();
        let actors: Vec<_> = self.members.values().map(|member| self.actor(member)).collect();
        let members = self.members.iter_mut().zip(actors);
        members.flat_map(|((id, it), ours)| it.transmit(ours, now).map(|pdu| (*id, pdu))).collect()
    }

    /// When [`Self::run`] next has work.
    pub fn deadline(&self) -> Millis {
        let deadlines = self.members.values().map(|member| member.deadline(self.actor(member)));
        deadlines.min().unwrap_or(Millis::MAX)
    }

    pub fn negotiation(&self) -> Negotiation {
        match self.is_negotiated {
            true => Negotiation::Negotiated,
            false => Negotiation::Configured { falls_back: self.settings.falls_back },
        }
    }

    /// Whether the member may carry traffic.
    pub fn may_enable(&self, id: MemberId) -> bool {
        self.members.get(&id).is_some_and(|member| {
            let agrees = member.partner.state.contains(State::SYNCHRONIZED);
            member.is_attached && (agrees || !self.is_negotiated)
        })
    }

    /// Whether the member has heard from its partner in time.
    pub fn is_current(&self, id: MemberId) -> bool {
        self.members.get(&id).is_some_and(|member| member.status == Status::Current)
    }

    fn key(&self, member: &Member) -> u16 {
        member.key.unwrap_or_else(|| self.members.get(&self.first).unwrap_or(member).port)
    }

    fn actor(&self, member: &Member) -> End {
        let mut state = State::empty();
        state.set(State::ACTIVITY, self.settings.is_active);
        state.set(State::TIMEOUT, self.settings.is_fast);
        state.set(State::AGGREGATION, self.settings.aggregates);
        state.set(State::SYNCHRONIZED, member.is_attached);
        state.set(
            State::COLLECTING | State::DISTRIBUTING,
            member.is_attached || !self.is_negotiated,
        );
        state.set(State::DEFAULTED, member.status == Status::Defaulted);
        state.set(State::EXPIRED, member.status == Status::Expired);
        End {
            system_priority: self.settings.system_priority,
            system: self.system,
            key: self.key(member),
            port_priority: member.priority,
            port: member.port,
            state,
        }
    }

    /// Lower is better. Both ends rank a link alike, by the end of the better system.
    fn rank(&self, member: &Member) -> impl Ord + use<> {
        let rank = |end: End| (end.system_priority, end.system, end.port_priority, end.port);
        (member.status != Status::Current, rank(self.actor(member)).min(rank(member.partner)))
    }

    fn can_aggregate(&self, a: &Member, b: &Member) -> bool {
        let group = |it: &Member| (self.key(it), it.partner.system, it.partner.key);
        let is_individual = |it: &Member| {
            it.status == Status::Current && !it.partner.state.contains(State::AGGREGATION)
        };
        group(a) == group(b) && !is_individual(a) && !is_individual(b)
    }

    fn select(&mut self) {
        let has_partner =
            |member: &Member| member.has_carrier && member.status != Status::Defaulted;
        let candidates = self.members.iter().filter(|(_, member)| has_partner(member));
        let best = candidates.min_by_key(|(_, member)| self.rank(member));
        let attaches = |(id, member): (&MemberId, &Member)| match best {
            Some((best_id, best)) => {
                id == best_id || has_partner(member) && self.can_aggregate(member, best)
            }
            None => member.has_carrier && self.settings.falls_back,
        };
        let verdicts: Vec<_> = self.members.iter().map(attaches).collect();
        self.is_negotiated = best.is_some();
        self.members.values_mut().zip(verdicts).for_each(|(it, verdict)| it.is_attached = verdict);
    }
}
