//! One link's receive and transmit machines.

use serde::{Deserialize, Serialize};

use super::Link;
use super::wire::{End, Marker, Pdu, State};
use crate::Millis;

const FAST_PERIOD: Millis = 1000;
const SLOW_PERIOD: Millis = 30_000;
/// How many periods may pass without an LACPDU before the partner's information expires.
const TIMEOUT_PERIODS: Millis = 3;
/// The most frames in a fast period.
const BURST: usize = 3;
const MARKER_PAUSE: Millis = 100;
/// The bits of our state that the partner must echo correctly. If it does not, we send again at
/// once.
const ECHOED: State =
    State::ACTIVITY.union(State::TIMEOUT).union(State::AGGREGATION).union(State::SYNCHRONIZED);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Status {
    Current,
    Expired,
    Defaulted,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Counters {
    pub sent: u64,
    pub received: u64,
    pub markers: u64,
    pub expired: u64,
    pub defaulted: u64,
    pub carrier_changes: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Member {
    pub name: String,
    pub port: u16,
    pub priority: u16,
    pub key: Option<u16>,
    pub has_carrier: bool,
    pub is_attached: bool,
    pub status: Status,
    pub partner: End,
    pub counters: Counters,
    /// When `status` goes from current to expired, or from expired to defaulted.
    timeout: Millis,
    /// What was last sent and when, unless the partner has shown that it missed it.
    told: Option<(End, Millis)>,
    /// When each of the last frames stops counting towards the burst, the oldest first.
    recent: [Millis; BURST],
    marker: Option<Marker>,
    next_marker: Millis,
}

fn period(asker: End) -> Millis {
    if asker.state.contains(State::TIMEOUT) { FAST_PERIOD } else { SLOW_PERIOD }
}

impl Member {
    pub fn new(link: &Link, is_active: bool, now: Millis) -> Self {
        let mut member = Self {
            name: link.name.to_owned(),
            port: link.id,
            priority: 0,
            key: None,
            has_carrier: link.has_carrier,
            is_attached: false,
            status: Status::Defaulted,
            partner: End::default(),
            counters: Counters::default(),
            timeout: Millis::MAX,
            told: None,
            recent: [0; BURST],
            marker: None,
            next_marker: 0,
        };
        if is_active {
            member.expire(now);
        }
        member
    }

    pub fn observe(&mut self, link: &Link, is_active: bool, now: Millis) {
        self.port = link.settings.port.unwrap_or(link.id);
        (self.priority, self.key) = (link.settings.priority, link.settings.key);
        if std::mem::replace(&mut self.has_carrier, link.has_carrier) != link.has_carrier {
            self.counters.carrier_changes += 1;
            self.told = None;
            // After a change of link the partner may be another system.
            if is_active || self.status == Status::Current {
                self.expire(now);
            }
        }
    }

    fn expire(&mut self, now: Millis) {
        (self.status, self.timeout) = (Status::Expired, now + TIMEOUT_PERIODS * FAST_PERIOD);
        self.partner.state = (self.partner.state - State::SYNCHRONIZED) | State::TIMEOUT;
    }

    pub fn age(&mut self, now: Millis) {
        if now < self.timeout {
            return;
        }
        if self.status == Status::Current {
            self.counters.expired += 1;
            self.expire(now);
        } else {
            self.counters.defaulted += 1;
            (self.status, self.timeout) = (Status::Defaulted, Millis::MAX);
            self.partner = End::default();
        }
    }

    /// Returns whether the frame was the partner's.
    pub fn receive(&mut self, pdu: Pdu, ours: End, now: Millis) -> bool {
        match pdu {
            _ if !self.has_carrier => return false,
            Pdu::Lacp { actor, partner } => self.record(actor, partner, ours, now),
            Pdu::MarkerRequest(marker) => {
                self.counters.markers += 1;
                self.marker = Some(marker);
            }
            Pdu::MarkerResponse(_) => {}
        }
        matches!(pdu, Pdu::Lacp { .. })
    }

    fn record(&mut self, theirs: End, ours_to_them: End, ours: End, now: Millis) {
        self.counters.received += 1;
        (self.status, self.timeout) = (Status::Current, now + TIMEOUT_PERIODS * period(ours));
        self.partner = theirs;
        // The partner is in sync only if its view of this end matches ours.
        if ours_to_them.keeping(State::AGGREGATION) != ours.keeping(State::AGGREGATION)
            && theirs.state.contains(State::AGGREGATION)
        {
            self.partner.state -= State::SYNCHRONIZED;
        }
        if ours_to_them.keeping(ECHOED) != ours.keeping(ECHOED) {
            self.told = None;
        }
    }

    fn next_transmission(&self, ours: End) -> Millis {
        let speaks = (ours.state | self.partner.state).contains(State::ACTIVITY);
        match self.told {
            _ if !speaks || !self.has_carrier => Millis::MAX,
            Some((told, at)) if told == ours => self.recent[0].max(at + period(self.partner)),
            _ => self.recent[0],
        }
    }

    pub fn transmit(&mut self, ours: End, now: Millis) -> impl Iterator<Item = Pdu> + use<> {
        let own = (self.next_transmission(ours) <= now).then(|| {
            self.counters.sent += 1;
            self.told = Some((ours, now));
            self.recent[0] = now + FAST_PERIOD;
            self.recent.rotate_left(1);
            Pdu::Lacp { actor: ours, partner: self.partner }
        });
        // Frames are never held back, so all that came before the marker have been forwarded.
        let marker = self.marker.take_if(|_| self.next_marker <= now);
        if marker.is_some() {
            self.next_marker = now + MARKER_PAUSE;
        }
        own.into_iter().chain(marker.map(Pdu::MarkerResponse))
    }

    pub fn deadline(&self, ours: End) -> Millis {
        let marker = self.marker.map_or(Millis::MAX, |_| self.next_marker);
        self.timeout.min(self.next_transmission(ours)).min(marker)
    }
}
