//! The Spanning Tree Protocol of IEEE 802.1D-1998, clause 8.

use std::collections::BTreeMap;
use std::mem;

use serde::{Deserialize, Serialize};

use super::wire::{Message, flag};
use super::{
    Bpdu, BridgeId, BridgeReport, Handle, Output, PortReport, PortSettings, Protocol, Role,
    Settings, State, Times, Tree, Vector,
};
use crate::Millis;

/// The least time between two configuration BPDUs on a port.
const HOLD_TIME: Millis = 1000;
/// What each bridge adds to the age of the root's information.
const AGE_INCREMENT: Millis = 1000;

#[derive(Default, Serialize, Deserialize)]
struct Port {
    settings: PortSettings,
    role: Role,
    state: State,
    /// Another port's offer for this link, while that is better than ours.
    heard: Option<ReceivedBpdu>,
    /// When listening or learning ends.
    advance: Option<Millis>,
    is_due: bool,
    owes_ack: bool,
    held_until: Millis,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct ReceivedBpdu {
    message: Message,
    at: Millis,
}

impl ReceivedBpdu {
    fn expiry(&self) -> Millis {
        self.at + self.message.times.max_age.saturating_sub(self.message.times.age)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Bridge {
    id: BridgeId,
    own_times: Times,
    ports: BTreeMap<Handle, Port>,
    root: Vector,
    root_port: Option<Handle>,
    next_hello: Millis,
    /// When to tell the root of a change, until it acknowledges that.
    next_notification: Option<Millis>,
    /// Until when this bridge, as the root, announces a change.
    changing_until: Option<Millis>,
    /// While the root announces a change, addresses last no longer than the forward delay.
    next_flush: Option<Millis>,
    #[serde(skip)]
    output: Output,
}

impl Bridge {
    pub fn new(id: BridgeId, settings: Settings, now: Millis) -> Self {
        Self {
            id,
            own_times: settings.times,
            ports: BTreeMap::new(),
            root: Vector::own(id),
            root_port: None,
            next_hello: now,
            next_notification: None,
            changing_until: None,
            next_flush: None,
            output: Output::default(),
        }
    }

    fn root_bpdu(&self) -> Option<ReceivedBpdu> {
        self.ports.get(&self.root_port?)?.heard
    }

    fn times(&self) -> Times {
        self.root_bpdu().map_or(self.own_times, |heard| heard.message.times)
    }

    fn is_changing(&self) -> bool {
        self.root_bpdu().map_or(self.changing_until.is_some(), |it| it.message.has(flag::CHANGE))
    }

    fn offer(&self, port: &Port) -> Vector {
        self.root.offered_by(self.id, &port.settings)
    }

    /// Chooses the root port, the designated ports, and every port's state.
    fn select(&mut self, now: Millis) {
        let ways = self.ports.iter().filter_map(|(handle, port)| {
            let vector = port.heard?.message.vector;
            let is_usable = vector.root < self.id && vector.bridge != self.id;
            is_usable.then(|| (vector.across(&port.settings), port.settings.id, *handle))
        });
        let (best, was_root) = (ways.min(), self.root_port.is_none());
        self.root = best.map_or(Vector::own(self.id), |best| best.0);
        self.root_port = best.map(|best| best.2);
        let (forward_delay, mut has_closed) = (self.times().forward_delay, false);
        for (handle, port) in &mut self.ports {
            let offer = self.root.offered_by(self.id, &port.settings);
            port.heard.take_if(|it| offer <= it.message.vector && Some(*handle) != self.root_port);
            let role = match port.heard {
                _ if !port.settings.is_up => Role::Disabled,
                _ if Some(*handle) == self.root_port => Role::Root,
                None => Role::Designated,
                Some(_) => Role::Alternate,
            };
            has_closed |= port.take_role(role, now + forward_delay);
        }
        let is_root = self.root_port.is_none();
        let has_news = match (was_root, is_root) {
            (false, true) => {
                (self.next_hello, self.next_notification) = (now, None);
                true
            }
            (true, false) => self.changing_until.take().is_some(),
            _ => false,
        };
        if has_closed || has_news {
            self.force_topology_change(now);
        }
    }

    fn advertise(&mut self) {
        self.ports.values_mut().for_each(|port| port.is_due |= port.role == Role::Designated);
    }

    fn receive_configuration(&mut self, handle: Handle, message: Message, now: Millis) {
        let Some(port) = self.ports.get(&handle) else { return };
        let (new, offer) = (message.vector, self.offer(port));
        let known = port.heard.map_or(offer, |heard| heard.message.vector);
        // The designated bridge may move its offer to another of its ports.
        let is_moved = new.bridge != self.id && Vector { port: known.port, ..new } == known;
        let Some(port) = self.ports.get_mut(&handle).filter(|_| new != offer) else { return };
        if new > known && !is_moved {
            port.is_due |= port.role == Role::Designated;
            return;
        }
        port.heard = Some(ReceivedBpdu { message, at: now });
        self.select(now);
        if self.root_port == Some(handle) {
            self.advertise();
            self.next_notification.take_if(|_| message.has(flag::CHANGE_ACK));
        }
    }

    fn run_timers(&mut self, now: Millis) {
        let is_over = |time: &mut Millis| *time <= now;
        let expired = (self.ports.values_mut())
            .filter_map(|port| port.heard.take_if(|heard| heard.expiry() <= now));
        if expired.count() > 0 {
            self.select(now);
        }
        let (forward_delay, mut has_opened) = (self.times().forward_delay, false);
        for port in self.ports.values_mut() {
            match (port.advance.take_if(is_over), port.state) {
                (None, _) => {}
                (_, State::Listening) => {
                    (port.state, port.advance) = (State::Learning, Some(now + forward_delay));
                }
                _ => (port.state, has_opened) = (State::Forwarding, true),
            }
        }
        self.changing_until.take_if(is_over);
        if has_opened && self.ports.values().any(|port| port.role == Role::Designated) {
            self.force_topology_change(now);
        }
        if self.root_port.is_none() && self.next_hello <= now {
            self.next_hello = now + self.own_times.hello;
            self.advertise();
        }
        if !self.is_changing() {
            self.next_flush = None;
        } else if self.next_flush.is_none_or(|time| time <= now) {
            self.next_flush = Some(now + forward_delay);
            self.flush();
        }
    }

    fn flush(&mut self) {
        self.output.stale = self.ports.keys().copied().collect();
    }

    fn transmit(&mut self, now: Millis) {
        if let Some(port) = self.root_port
            && self.next_notification.is_some_and(|time| time <= now)
        {
            self.next_notification = Some(now + self.own_times.hello);
            self.output.bpdus.push((port, Bpdu::Notification));
        }
        let age = self.root_bpdu().map_or(0, |heard| {
            heard.message.times.age + now.saturating_sub(heard.at) + AGE_INCREMENT
        });
        let (times, change) = (Times { age, ..self.times() }, u8::from(self.is_changing()));
        for (handle, port) in self.ports.iter_mut().filter(|(_, port)| port.held_until <= now) {
            if mem::take(&mut port.is_due) && age < times.max_age {
                let ack = u8::from(mem::take(&mut port.owes_ack));
                let flags = (change * flag::CHANGE) | (ack * flag::CHANGE_ACK);
                let vector = self.root.offered_by(self.id, &port.settings);
                port.held_until = now + HOLD_TIME;
                let message = Message { flags, vector, times };
                self.output.bpdus.push((*handle, Bpdu::Configuration(message)));
            }
        }
    }
}

impl Port {
    /// Returns whether the port has stopped learning.
    fn take_role(&mut self, role: Role, listen_until: Millis) -> bool {
        let was_open = self.state >= State::Learning;
        self.role = role;
        (self.state, self.advance) = match role {
            Role::Disabled => (State::Disabled, None),
            Role::Alternate | Role::Backup => (State::Blocking, None),
            _ if self.state < State::Listening => (State::Listening, Some(listen_until)),
            _ => (self.state, self.advance),
        };
        if role != Role::Designated {
            (self.is_due, self.owes_ack) = (false, false);
        }
        was_open && self.state < State::Learning
    }
}

impl Tree for Bridge {
    fn save(&self) -> serde_json::Result<serde_json::Value> {
        serde_json::to_value(self)
    }

    fn configure(&mut self, id: BridgeId, settings: Settings, now: Millis) {
        if (id, settings.times) != (self.id, self.own_times) {
            (self.id, self.own_times, self.next_hello) = (id, settings.times, now);
            self.select(now);
        }
    }

    fn set_port(&mut self, handle: Handle, settings: PortSettings, now: Millis) {
        let port = self.ports.entry(handle).or_default();
        let old = mem::replace(&mut port.settings, settings);
        if old != settings {
            port.heard.take_if(|_| !settings.is_up);
            // A link that has just come up need not wait for the root's next hello.
            port.is_due |= !old.is_up;
            self.select(now);
        }
    }

    fn remove_port(&mut self, handle: Handle, now: Millis) {
        self.set_port(handle, PortSettings::default(), now);
        self.ports.remove(&handle);
    }

    fn receive(&mut self, handle: Handle, bpdu: Bpdu, now: Millis) -> bool {
        match (bpdu, self.ports.get_mut(&handle).filter(|port| port.settings.is_up)) {
            (Bpdu::Rapid(_), _) => return false,
            (Bpdu::Configuration(message), Some(_)) => {
                self.receive_configuration(handle, message, now);
            }
            (Bpdu::Notification, Some(port)) if port.role == Role::Designated => {
                (port.is_due, port.owes_ack) = (true, true);
                self.force_topology_change(now);
            }
            _ => {}
        }
        true
    }

    fn force_topology_change(&mut self, now: Millis) {
        self.flush();
        if self.root_port.is_some() {
            self.next_notification.get_or_insert(now);
        } else {
            self.changing_until = Some(now + self.own_times.max_age + self.own_times.forward_delay);
        }
    }

    fn run(&mut self, now: Millis) -> Output {
        self.run_timers(now);
        self.transmit(now);
        mem::take(&mut self.output)
    }

    fn deadline(&self) -> Millis {
        let ports = self.ports.values().flat_map(|port| {
            [port.heard.map(|it| it.expiry()), port.advance, port.is_due.then_some(port.held_until)]
        });
        let hello = self.root_port.is_none().then_some(self.next_hello);
        let own = [hello, self.next_notification, self.changing_until, self.next_flush];
        ports.chain(own).flatten().fold(Millis::MAX, Millis::min)
    }

    fn report(&self) -> BridgeReport {
        BridgeReport {
            protocol: Protocol::Stp,
            id: self.id,
            own_times: self.own_times,
            root: self.root,
            root_times: Times { age: 0, ..self.times() },
            root_port: self.root_port.map(|handle| (handle, self.ports[&handle].settings.id)),
        }
    }

    fn port(&self, handle: Handle) -> Option<PortReport> {
        let port @ &Port { role, state, settings, .. } = self.ports.get(&handle)?;
        let designated = port.heard.map_or(self.offer(port), |heard| heard.message.vector);
        Some(PortReport { role, state, id: settings.id, cost: settings.cost, designated })
    }
}
