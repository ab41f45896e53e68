//! What a port receives and sends: the information, migration and transmit machines.

use std::mem;

use serde::{Deserialize, Serialize};

use super::{Ticks, ticks};
use crate::tree::wire::{Message, flag};
use crate::tree::{Bpdu, BridgeId, PortSettings, Protocol, Role, State, Times, Vector};

/// How long a port waits for its neighbour to show what kind of bridge it is, if any.
pub const MIGRATE_TIME: Ticks = 3;

/// How long a BPDU may be under way: at least a second.
const FLIGHT_TIME: Ticks = 2;

/// Where a port's vector comes from.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    #[default]
    Disabled,
    Aged,
    Mine,
    Received,
}

/// Each counts down to zero.
#[derive(Default, Serialize, Deserialize)]
pub struct Timers {
    pub edge_delay: Ticks,
    pub forward_delay: Ticks,
    pub recent_backup: Ticks,
    pub recent_root: Ticks,
    pub change: Ticks,
    hello: Ticks,
    information: Ticks,
    migration: Ticks,
    /// The BPDUs sent lately.
    sent: Ticks,
}

/// The best root that a port has offered lately.
///
/// An agreement does not say which offer it answers. If the ends of a link swap roles and swap back,
/// each may take the other's old agreement, and both open. The standard lets that close a loop.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Offers {
    root: BridgeId,
    ticks_left: Ticks,
}

impl Offers {
    fn renewed(old: Option<Self>, root: BridgeId) -> Option<Self> {
        Some(Self { root: old.map_or(root, |old| old.root.min(root)), ticks_left: FLIGHT_TIME })
    }

    fn aged(self) -> Option<Self> {
        (self.ticks_left > 1).then_some(Self { ticks_left: self.ticks_left - 1, ..self })
    }
}

/// The flags have the names that 17.19 gives them.
#[derive(Default, Serialize, Deserialize)]
pub struct Port {
    pub settings: PortSettings,
    pub role: Role,
    pub state: State,
    pub origin: Origin,
    /// The best that is on offer on the link.
    pub vector: Vector,
    pub times: Times,
    pub timers: Timers,
    pub change: Change,
    pub oper_edge: bool,
    pub send_rstp: bool,
    pub new_info: bool,
    pub proposing: bool,
    pub proposed: bool,
    pub agree: bool,
    pub agreed: bool,
    pub disputed: bool,
    pub sync: bool,
    pub synced: bool,
    pub re_root: bool,
    offers: Option<Offers>,
    /// Those that it has taken back by agreeing itself. An agreement to them does not count.
    withdrawn: Option<Offers>,
}

impl Port {
    pub fn configure(&mut self, new: PortSettings, is_rapid: bool, times: Times) {
        let old = mem::replace(&mut self.settings, new);
        if !(old.is_up && new.is_up) {
            *self = Self {
                settings: new,
                origin: if new.is_up { Origin::Aged } else { Origin::Disabled },
                timers: Timers { forward_delay: ticks(times.max_age), ..Timers::default() },
                change: mem::take(&mut self.change),
                oper_edge: new.edge.is_assumed,
                ..Self::default()
            };
            return self.check_migration(is_rapid);
        }
        if old.edge.is_assumed != new.edge.is_assumed {
            // A port that has received a BPDU is not an edge port, whatever is configured.
            self.oper_edge = new.edge.is_assumed && self.role == Role::Designated && !self.agreed;
        }
        if new.edge.checks_migration && !old.edge.checks_migration {
            self.check_migration(is_rapid);
        }
    }

    pub fn check_migration(&mut self, is_rapid: bool) {
        (self.send_rstp, self.timers.migration) = (is_rapid, MIGRATE_TIME);
    }

    pub fn tick(&mut self) {
        let it = &mut self.timers;
        let timers = [
            &mut it.edge_delay,
            &mut it.forward_delay,
            &mut it.recent_backup,
            &mut it.recent_root,
            &mut it.change,
            &mut it.hello,
            &mut it.information,
            &mut it.migration,
            &mut it.sent,
        ];
        timers.into_iter().for_each(|timer| *timer = timer.saturating_sub(1));
        self.offers = self.offers.and_then(Offers::aged);
        if let Some(withdrawn) = self.withdrawn {
            self.withdrawn = withdrawn.aged();
            self.new_info |= self.proposing && self.withdrawn.is_none();
        }
    }

    pub fn age_information(&mut self) {
        if self.origin == Origin::Received && self.timers.information == 0 {
            self.origin = Origin::Aged;
        }
    }

    /// Makes this bridge's offer the best of the link.
    pub fn update(&mut self, offer: Vector, times: Times) {
        if (self.origin, self.vector, self.times) == (Origin::Mine, offer, times) {
            return;
        }
        (self.proposing, self.proposed, self.agree) = (false, false, false);
        self.agreed &= self.origin == Origin::Mine && offer <= self.vector;
        self.synced &= self.agreed;
        (self.origin, self.vector, self.times, self.new_info) = (Origin::Mine, offer, times, true);
    }

    pub fn receive(&mut self, bpdu: Bpdu, bridge: BridgeId, is_rapid: bool) {
        (self.oper_edge, self.timers.edge_delay) = (false, MIGRATE_TIME);
        let is_rapid_bpdu = matches!(bpdu, Bpdu::Rapid(_));
        if self.timers.migration == 0 && self.send_rstp != (is_rapid_bpdu && is_rapid) {
            self.check_migration(is_rapid_bpdu && is_rapid);
        }
        let (message, role) = match bpdu {
            Bpdu::Notification => return self.change.is_notified = true,
            Bpdu::Configuration(message) => (message, flag::DESIGNATED),
            Bpdu::Rapid(message) => (message, message.flags & flag::ROLE),
        };
        let (new, known) = (message.vector, self.vector);
        let number = |vector: Vector| vector.port & Protocol::Rstp.max_port();
        let sender = |vector: Vector| (vector.bridge.address(), number(vector));
        match role {
            // Our own BPDU has come back, so the link is a loop by itself.
            flag::DESIGNATED if (new.bridge, new.port) == (bridge, self.settings.id) => {
                (self.disputed, self.agreed) = (true, false);
                self.timers.forward_delay =
                    self.timers.forward_delay.max(2 * ticks(self.times.hello));
                return;
            }
            flag::DESIGNATED if new <= known || sender(new) == sender(known) => {
                self.record(message)
            }
            // A neighbour that opens its port against our better offer is not receiving our BPDUs,
            // so the link is disputed.
            flag::DESIGNATED if message.has(flag::LEARNING) && self.role == Role::Designated => {
                return (self.disputed, self.agreed) = (true, false);
            }
            flag::ROOT | flag::ALTERNATE if new >= known => {
                // An agreement to another root is one to an offer that we no longer make.
                self.agreed = is_rapid
                    && !self.settings.is_shared
                    && message.has(flag::AGREEMENT)
                    && new.root == known.root
                    && self.withdrawn.is_none_or(|offers| new.root < offers.root);
                self.proposing &= !self.agreed;
            }
            _ => return,
        }
        self.change.is_announced |= message.has(flag::CHANGE);
        self.change.is_acknowledged |= message.has(flag::CHANGE_ACK);
    }

    /// Takes in what the link's designated port says.
    fn record(&mut self, message: Message) {
        let Message { vector, times, .. } = message;
        if (self.origin, self.vector, self.times) != (Origin::Received, vector, times) {
            (self.agreed, self.proposing, self.disputed) = (false, false, false);
            self.agree &= self.origin == Origin::Received && vector <= self.vector;
            (self.origin, self.vector, self.times) = (Origin::Received, vector, times);
        }
        self.proposed |= message.has(flag::PROPOSAL);
        let is_fresh = ticks(times.age) < ticks(times.max_age);
        self.timers.information = if is_fresh { 3 * ticks(times.hello) } else { 0 };
    }

    pub fn transmit(&mut self, vector: Vector, times: Times, hold_count: u8) -> Option<Bpdu> {
        let is_changing = self.timers.change != 0;
        let has_say = self.role == Role::Designated || self.role == Role::Root && is_changing;
        if self.timers.hello == 0 {
            self.timers.hello = ticks(times.hello);
            self.new_info |= has_say;
        }
        if self.timers.sent >= hold_count.into() || !mem::take(&mut self.new_info) {
            return None;
        }
        let message = |flags: &[(bool, u8)]| {
            let set = flags.iter().filter(|(is_set, _)| *is_set);
            let change = if is_changing { flag::CHANGE } else { 0 };
            Message { flags: set.fold(change, |flags, (_, flag)| flags | flag), vector, times }
        };
        let owes_ack = mem::take(&mut self.change.owes_ack);
        let bpdu = match (self.role, self.send_rstp) {
            (Role::Disabled, _) => return None,
            (role, true) => Bpdu::Rapid(message(&[
                (role == Role::Root, flag::ROOT),
                (role == Role::Designated, flag::DESIGNATED),
                (matches!(role, Role::Alternate | Role::Backup), flag::ALTERNATE),
                (self.proposing, flag::PROPOSAL),
                (self.agree, flag::AGREEMENT),
                (self.state >= State::Learning, flag::LEARNING),
                (self.state == State::Forwarding, flag::FORWARDING),
            ])),
            (Role::Designated, _) if times.age >= times.max_age => return None,
            (Role::Designated, _) => Bpdu::Configuration(message(&[(owes_ack, flag::CHANGE_ACK)])),
            _ if has_say => Bpdu::Notification,
            _ => return None,
        };
        if self.role == Role::Designated {
            self.offers = Offers::renewed(self.offers, vector.root);
        } else if let Some(offers) = self.offers.take_if(|_| self.agree) {
            self.withdrawn = Offers::renewed(self.withdrawn, offers.root);
        }
        (self.timers.sent, self.timers.hello) = (self.timers.sent + 1, ticks(times.hello));
        Some(bpdu)
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Change {
    /// The port may have learned addresses.
    pub has_learned: bool,
    /// It joins this bridge to another one.
    pub is_active: bool,
    /// These three came from the link.
    pub is_notified: bool,
    pub is_announced: bool,
    pub is_acknowledged: bool,
    /// Another port has seen a topology change.
    pub must_propagate: bool,
    pub owes_ack: bool,
}
