//! The Link Layer Discovery Protocol (IEEE 802.1AB), as an Auto Attach client.

mod show;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::BTreeMap;

pub use wire::{Advertisement, ETH_TYPE, MAX_MAPPINGS, MAX_TEXT};

use crate::{Mac, Millis};
use wire::{Assignment, Element, Id};

/// The most neighbours of one port.
pub const MAX_NEIGHBOURS: usize = 16;
const INTERVAL: Millis = 5000;
const SECONDS_TO_LIVE: u16 = 120;
/// The kind of Auto Attach element that a virtual switch is.
const VIRTUAL_SWITCH: u8 = 14;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub port_name: String,
    pub system_name: Option<String>,
    pub system_description: Option<String>,
    /// The VLAN that the server is asked to attach to each service.
    pub mappings: BTreeMap<u32, u16>,
}

struct Neighbour {
    said: Advertisement,
    expiry: Millis,
}

#[derive(Default)]
struct Counters {
    sent: u64,
    received: u64,
    unrecognized: u64,
    aged: u64,
    inserted: u64,
    deleted: u64,
    /// New neighbours for whom there was no room.
    dropped: u64,
}

pub struct Agent {
    settings: Settings,
    /// By chassis and port.
    neighbours: BTreeMap<(Id, Id), Neighbour>,
    next_tx: Millis,
    counters: Counters,
}

impl Agent {
    pub fn new(settings: Settings) -> Self {
        Self { settings, neighbours: BTreeMap::new(), next_tx: 0, counters: Counters::default() }
    }

    /// A change is advertised at the next [`Self::run`].
    pub fn configure(&mut self, settings: Settings) {
        if settings != self.settings {
            (self.settings, self.next_tx) = (settings, 0);
        }
    }

    /// Returns whether the sender was a neighbour already. A newcomer displaces nobody.
    pub fn receive(&mut self, said: Advertisement, now: Millis) -> bool {
        self.counters.received += 1;
        self.counters.unrecognized += said.unrecognized;
        let key = (said.chassis.clone(), said.port.clone());
        let is_known = self.neighbours.remove(&key).is_some();
        if said.time_to_live == 0 {
            self.counters.deleted += u64::from(is_known);
        } else if self.neighbours.len() >= MAX_NEIGHBOURS {
            self.counters.dropped += 1;
        } else {
            self.counters.inserted += u64::from(!is_known);
            let expiry = now + 1000 * Millis::from(said.time_to_live);
            self.neighbours.insert(key, Neighbour { said, expiry });
        }
        is_known
    }

    /// Returns a frame to send, if one is due.
    pub fn run(&mut self, now: Millis, port_mac: Mac) -> Option<Vec<u8>> {
        let aged = self.neighbours.extract_if(.., |_, it| it.expiry <= now).count() as u64;
        self.counters.aged += aged;
        self.counters.deleted += aged;
        if now < self.next_tx {
            return None;
        }
        self.next_tx = now + INTERVAL;
        self.counters.sent += 1;
        let mut system_id = [0; 10];
        system_id[..6].copy_from_slice(&port_mac);
        let request = |(&isid, &vlan)| Assignment { status: 0, vlan, isid };
        let advertisement = Advertisement {
            time_to_live: SECONDS_TO_LIVE,
            name: self.settings.system_name.clone(),
            description: self.settings.system_description.clone(),
            element: Some(Element { kind: VIRTUAL_SWITCH, system_id }),
            assignments: self.settings.mappings.iter().map(request).collect(),
            ..self.identity(port_mac)
        };
        Some(advertisement.to_frame(port_mac))
    }

    /// When [`Self::run`] next has work.
    pub fn deadline(&self) -> Millis {
        self.neighbours.values().map(|it| it.expiry).fold(self.next_tx, Millis::min)
    }

    /// The frame that makes the neighbours forget this port.
    pub fn farewell(self, port_mac: Mac) -> Vec<u8> {
        self.identity(port_mac).to_frame(port_mac)
    }

    fn identity(&self, port_mac: Mac) -> Advertisement {
        Advertisement {
            chassis: Id(wire::CHASSIS_MAC, port_mac.into()),
            port: Id(wire::PORT_NAME, self.settings.port_name.clone().into()),
            ..Advertisement::default()
        }
    }
}
