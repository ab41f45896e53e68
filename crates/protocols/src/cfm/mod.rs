//! The continuity check of Connectivity Fault Management (IEEE 802.1ag).

mod show;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::BTreeMap;

use flow::{Narrow, named_enum};
use serde::{Deserialize, Serialize};
pub use wire::{Ccm, ETH_TYPE, INTERVALS, MAX_MPID, destination};

use crate::{Mac, Millis};

/// The most remote maintenance points.
pub const MAX_REMOTES: usize = 256;
/// Health is judged over this many intervals.
const HEALTH_INTERVALS: u64 = 21;
/// In demand mode, the port's counters need this long to show traffic.
const MIN_DEMAND_INTERVAL: Millis = 500;
/// Traffic stands in for messages for this many intervals.
const MAX_SILENT_INTERVALS: Millis = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub mpid: u64,
    /// One of [`INTERVALS`], or in extended mode anything from 1 to 65,535.
    pub interval: Millis,
    pub is_extended: bool,
    /// Any traffic shows that the link works.
    pub is_on_demand: bool,
    /// Asks the far end not to use the link. Only in extended mode.
    pub is_down: bool,
    pub vlan: Vlan,
    pub pcp: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Vlan {
    Fixed(u16),
    Random,
}

named_enum! {
    #[derive(PartialOrd, Ord, Serialize, Deserialize)]
    pub enum Fault: u8 {
        Silence = 0 => "recv",
        RemoteDefect = 1 => "rdi",
        OtherAssociation = 2 => "maid",
        Loopback = 3 => "loopback",
        Overflow = 4 => "overflow",
        Override = 5 => "override",
        Interval = 6 => "interval",
    }
}

/// The `cfm_*` columns.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub faults: Vec<Fault>,
    pub flaps: u64,
    pub health: Option<u8>,
    pub remotes: Vec<u64>,
    /// Only in extended mode.
    pub is_remote_up: Option<bool>,
}

#[derive(Serialize, Deserialize)]
struct Remote {
    last: Ccm,
    heard: Millis,
}

/// The messages since `start`.
#[derive(Default, Serialize, Deserialize)]
struct Tally {
    start: Millis,
    healthy: u64,
    unhealthy: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Endpoint {
    settings: Settings,
    remotes: BTreeMap<u64, Remote>,
    /// The faults that single messages have shown, and when each lapses.
    defects: BTreeMap<Fault, Millis>,
    /// Until then the far end may still be starting, so neither its silence nor its RDI counts.
    patient_until: Millis,
    /// The port's count of received packets, and when it was last seen to move.
    traffic: (u64, Millis),
    tally: Tally,
    next_tx: Millis,
    sequence: u32,
    forced: Option<bool>,
    is_deaf: bool,
    status: Status,
    #[serde(skip)]
    rng: fastrand::Rng,
}

impl Endpoint {
    pub fn new(settings: Settings, seed: u64, now: Millis) -> Self {
        let mut endpoint = Self {
            settings,
            remotes: BTreeMap::new(),
            defects: BTreeMap::new(),
            patient_until: 0,
            traffic: (0, 0),
            tally: Tally { start: now, ..Tally::default() },
            next_tx: now,
            sequence: 0,
            forced: None,
            is_deaf: false,
            status: Status {
                is_remote_up: settings.is_extended.then_some(true),
                ..Status::default()
            },
            rng: fastrand::Rng::with_seed(seed),
        };
        endpoint.patient_until = now + endpoint.lifetime();
        endpoint
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// As of the last [`Self::run`].
    pub fn status(&self) -> &Status {
        &self.status
    }

    /// Takes effect at the next [`Self::run`].
    pub fn configure(&mut self, new: Settings, now: Millis) {
        let (lifetime, old) = (self.lifetime(), std::mem::replace(&mut self.settings, new));
        if self.lifetime() < lifetime {
            self.remotes.values_mut().for_each(|remote| remote.heard = now);
        }
        if old.interval != new.interval {
            (self.next_tx, self.tally) = (now, Tally { start: now, ..Tally::default() });
        }
    }

    /// Overrules the protocol, or with `None` stops doing so.
    pub fn force(&mut self, has_fault: Option<bool>) {
        self.forced = has_fault;
    }

    /// Whether the link may carry traffic.
    pub fn is_healthy(&self) -> bool {
        self.status.faults.is_empty() && self.status.is_remote_up != Some(false)
    }

    /// Returns whether the message is from a remote maintenance point.
    pub fn receive(&mut self, ccm: Ccm, now: Millis) -> bool {
        let is_new = !self.remotes.contains_key(&ccm.mpid);
        let defects = [
            (!ccm.is_ours, Fault::OtherAssociation),
            (ccm.mpid == self.settings.mpid, Fault::Loopback),
            (ccm.interval == 0, Fault::Interval),
            (is_new && self.remotes.len() >= MAX_REMOTES, Fault::Overflow),
        ];
        if let Some((_, fault)) = defects.into_iter().find(|(holds, _)| *holds) {
            self.defects.insert(fault, now + self.lifetime());
            self.tally.unhealthy += 1;
            return false;
        }
        if self.remotes.is_empty() {
            self.tally = Tally { start: now, ..Tally::default() };
        }
        let before = self.remotes.insert(ccm.mpid, Remote { last: ccm, heard: now });
        let is_next = before.is_none_or(|it| it.last.sequence.wrapping_add(1) == ccm.sequence);
        if is_next && !ccm.rdi && ccm.interval == self.settings.interval {
            self.tally.healthy += 1;
        } else if !is_new {
            self.tally.unhealthy += 1;
        }
        true
    }

    /// Returns a frame to send, if one is due. `received` counts all packets of the port.
    pub fn run(&mut self, now: Millis, received: u64, port_mac: Mac) -> Option<Vec<u8>> {
        if self.traffic.0 != received {
            self.traffic = (received, now);
        }
        let lost = self.remotes.iter().filter(|(_, remote)| self.expiry(remote) <= now);
        for mpid in Vec::from_iter(lost.map(|(mpid, _)| *mpid)) {
            self.remotes.remove(&mpid);
        }
        self.defects.retain(|_, lapse| now < *lapse);
        self.judge_health(now);
        self.judge_faults(now);
        (self.next_tx <= now).then(|| self.transmit(now, port_mac))
    }

    /// When [`Self::run`] next has work.
    pub fn deadline(&self, now: Millis) -> Millis {
        let expiries = self.remotes.values().map(|remote| self.expiry(remote));
        let grace = Some(self.patient_until).filter(|until| now < *until);
        expiries.chain(self.defects.values().copied()).chain(grace).fold(self.next_tx, Millis::min)
    }

    /// How long what a message says holds.
    fn lifetime(&self) -> Millis {
        let least = if self.settings.is_on_demand { MIN_DEMAND_INTERVAL } else { 0 };
        (self.settings.interval.max(least) * 7).div_ceil(2)
    }

    fn expiry(&self, remote: &Remote) -> Millis {
        let by_messages = remote.heard + self.lifetime();
        // Among several remote points, traffic does not say whose it is.
        if !self.settings.is_on_demand || self.remotes.len() > 1 {
            return by_messages;
        }
        let limit = remote.heard + MAX_SILENT_INTERVALS * self.settings.interval;
        (self.traffic.1 + self.lifetime()).min(limit).max(by_messages)
    }

    fn judge_health(&mut self, now: Millis) {
        if now < self.tally.start + HEALTH_INTERVALS * self.settings.interval {
            return;
        }
        let Tally { healthy, unhealthy, .. } =
            std::mem::replace(&mut self.tally, Tally { start: now, ..Tally::default() });
        self.status.health = match self.remotes.len() {
            0 => Some(0),
            // One message may have fallen just outside the period.
            1 if unhealthy == 0 && healthy + 1 >= HEALTH_INTERVALS => Some(100),
            1 => Some((100 * healthy / HEALTH_INTERVALS.max(healthy + unhealthy)).narrow::<u8>()),
            _ => None,
        };
    }

    fn judge_faults(&mut self, now: Millis) {
        let is_started = self.patient_until <= now;
        let any = |holds: fn(&Ccm) -> bool| self.remotes.values().any(|it| holds(&it.last));
        self.is_deaf = is_started && self.remotes.is_empty();
        let found = (self.is_deaf.then_some(Fault::Silence).into_iter())
            .chain((is_started && any(|ccm| ccm.rdi)).then_some(Fault::RemoteDefect))
            .chain(self.defects.keys().copied());
        let faults: Vec<_> = match self.forced {
            Some(has_fault) => has_fault.then_some(Fault::Override).into_iter().collect(),
            None => found.collect(),
        };
        self.status = Status {
            flaps: self.status.flaps
                + u64::from(faults.is_empty() != self.status.faults.is_empty()),
            faults,
            health: self.status.health,
            remotes: self.remotes.keys().copied().collect(),
            is_remote_up: self.settings.is_extended.then(|| !any(|ccm| ccm.is_down)),
        };
    }

    fn transmit(&mut self, now: Millis, source: Mac) -> Vec<u8> {
        let Settings { mpid, interval, is_extended, is_down, vlan, pcp, .. } = self.settings;
        // The schedule does not drift when a message is late, and missed messages are not sent in a
        // burst.
        self.next_tx = now + interval - (now - self.next_tx) % interval;
        self.sequence = self.sequence.wrapping_add(1);
        let vlan = match vlan {
            Vlan::Fixed(vlan) => vlan,
            Vlan::Random => self.rng.u16(1..4095),
        };
        let tci = Some(u16::from(pcp) << 13 | vlan).filter(|tci| *tci != 0);
        let (rdi, sequence) = (self.is_deaf, self.sequence);
        Ccm { rdi, sequence, mpid, is_ours: true, interval, is_down }.to_frame(
            source,
            is_extended,
            tci,
        )
    }
}
