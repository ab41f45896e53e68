//! The Rapid Spanning Tree Protocol of IEEE 802.1D-2004, clause 17.
//!
//! The standard runs its state machines side by side. Here a BPDU is taken in whole, roles are then
//! chosen in one step, and the transitions run until none applies. Only then is anything sent.

mod change;
mod port;
mod transitions;

use std::collections::BTreeMap;
use std::mem;

use flow::Narrow;
use serde::{Deserialize, Serialize};

use super::{
    Bpdu, BridgeId, BridgeReport, Handle, Output, PortReport, PortSettings, Protocol, Role,
    Settings, State, Times, Tree, Vector,
};
use crate::Millis;
use port::{Origin, Port};

/// Timers count these.
const TICK: Millis = 1000;

type Ticks = u16;

fn ticks(time: Millis) -> Ticks {
    ((time + TICK / 2) / TICK).saturate::<Ticks>()
}

#[derive(Serialize, Deserialize)]
pub struct Bridge {
    id: BridgeId,
    settings: Settings,
    ports: BTreeMap<Handle, Port>,
    root: Vector,
    /// The root's, but for the hello time, which is each bridge's own.
    times: Times,
    root_port: Option<Handle>,
    next_tick: Millis,
    #[serde(skip)]
    output: Output,
}

impl Bridge {
    pub fn new(id: BridgeId, settings: Settings, now: Millis) -> Self {
        Self {
            id,
            settings,
            ports: BTreeMap::new(),
            root: Vector::own(id),
            times: settings.times,
            root_port: None,
            next_tick: now + TICK,
            output: Output::default(),
        }
    }

    fn is_rapid(&self) -> bool {
        !self.settings.is_compatible
    }

    /// Port role selection (17.21.25).
    fn select(&mut self) {
        let is_ours = |vector: Vector| vector.bridge.address() == self.id.address();
        self.ports.values_mut().for_each(Port::age_information);
        // Ignore stale vectors that name this bridge as the root under an earlier priority, or they
        // would circulate.
        let is_echo =
            |vector: Vector| is_ours(vector) || vector.root.address() == self.id.address();
        let best = (self.ports.iter())
            .filter(|(_, port)| port.origin == Origin::Received && !is_echo(port.vector))
            .map(|(handle, port)| (port.vector.across(&port.settings), port.settings.id, *handle))
            .min()
            .filter(|best| best.0 < Vector::own(self.id));
        self.root = best.map_or(Vector::own(self.id), |best| best.0);
        self.root_port = best.map(|best| best.2);
        self.times = self.root_port.map_or(self.settings.times, |handle| {
            let times = self.ports[&handle].times;
            let age = Millis::from(ticks(times.age) + 1) * TICK;
            Times { age, hello: self.settings.times.hello, ..times }
        });
        for (handle, port) in &mut self.ports {
            let offer = self.root.offered_by(self.id, &port.settings);
            port.role = match port.origin {
                Origin::Disabled => Role::Disabled,
                Origin::Received if Some(*handle) == self.root_port => Role::Root,
                Origin::Received if port.vector <= offer && is_ours(port.vector) => Role::Backup,
                Origin::Received if port.vector <= offer => Role::Alternate,
                _ => Role::Designated,
            };
            if port.role == Role::Designated {
                port.update(offer, self.times);
            }
        }
    }

    fn settle(&mut self) {
        self.select();
        while self.step_roles() || self.step_changes() {}
    }
}

impl Tree for Bridge {
    fn save(&self) -> serde_json::Result<serde_json::Value> {
        serde_json::to_value(self)
    }

    fn configure(&mut self, id: BridgeId, settings: Settings, _: Millis) {
        let old = mem::replace(&mut self.settings, settings);
        self.id = id;
        if old.is_compatible != settings.is_compatible {
            self.ports.values_mut().for_each(|port| port.check_migration(!settings.is_compatible));
        }
    }

    fn set_port(&mut self, handle: Handle, settings: PortSettings, _: Millis) {
        let (is_rapid, times) = (self.is_rapid(), self.times);
        self.ports.entry(handle).or_default().configure(settings, is_rapid, times);
        if !settings.is_up {
            self.settle();
        }
    }

    fn remove_port(&mut self, handle: Handle, _: Millis) {
        self.ports.remove(&handle);
        self.settle();
    }

    fn receive(&mut self, handle: Handle, bpdu: Bpdu, _: Millis) -> bool {
        let (id, is_rapid) = (self.id, self.is_rapid());
        // A port that has just come up has no offer yet to compare this one with.
        if self.ports.get(&handle).is_some_and(|port| port.origin == Origin::Aged) {
            self.select();
        }
        if let Some(port) = self.ports.get_mut(&handle).filter(|port| port.settings.is_up) {
            port.receive(bpdu, id, is_rapid);
            self.settle();
        }
        true
    }

    fn force_topology_change(&mut self, _: Millis) {
        self.ports.values_mut().for_each(|port| port.change.must_propagate = true);
        self.output.stale = self.ports.keys().copied().collect();
    }

    fn run(&mut self, now: Millis) -> Output {
        self.settle();
        // Missed ticks are skipped: a bridge that has stalled must read its neighbours' BPDUs
        // before it times them out.
        if self.next_tick <= now {
            self.next_tick = now + TICK - (now - self.next_tick) % TICK;
            self.ports.values_mut().for_each(Port::tick);
            self.settle();
        }
        for (handle, port) in &mut self.ports {
            let offer = self.root.offered_by(self.id, &port.settings);
            let bpdu = port.transmit(offer, self.times, self.settings.hold_count);
            self.output.bpdus.extend(bpdu.map(|bpdu| (*handle, bpdu)));
        }
        let mut output = mem::take(&mut self.output);
        output.stale.sort_unstable();
        output.stale.dedup();
        output
    }

    fn deadline(&self) -> Millis {
        self.next_tick
    }

    fn report(&self) -> BridgeReport {
        BridgeReport {
            protocol: Protocol::Rstp,
            id: self.id,
            own_times: self.settings.times,
            root: self.root,
            root_times: self.times,
            root_port: self.root_port.map(|handle| (handle, self.ports[&handle].settings.id)),
        }
    }

    fn port(&self, handle: Handle) -> Option<PortReport> {
        let &Port { role, state, settings, vector, .. } = self.ports.get(&handle)?;
        let state = if settings.is_up { state.max(State::Listening) } else { State::Disabled };
        Some(PortReport { role, state, id: settings.id, cost: settings.cost, designated: vector })
    }
}
