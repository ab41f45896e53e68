//! Spanning trees: STP (IEEE 802.1D-1998) and RSTP (IEEE 802.1D-2004), behind one interface.

mod rstp;
mod show;
mod stp;
#[cfg(test)]
mod tests;
mod wire;

use serde::{Deserialize, Serialize};

pub use show::show;
pub use wire::{Bpdu, DESTINATION};

use crate::{Mac, Millis};

/// The caller's name for a port.
pub type Handle = u16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Protocol {
    Stp,
    Rstp,
}

impl Protocol {
    pub fn start(self, id: BridgeId, settings: Settings, now: Millis) -> Box<dyn Tree> {
        match self {
            Self::Stp => Box::new(stp::Bridge::new(id, settings, now)),
            Self::Rstp => Box::new(rstp::Bridge::new(id, settings, now)),
        }
    }

    pub fn resume(self, saved: serde_json::Value) -> serde_json::Result<Box<dyn Tree>> {
        Ok(match self {
            Self::Stp => Box::new(stp::Bridge::deserialize(saved)?),
            Self::Rstp => Box::new(rstp::Bridge::deserialize(saved)?),
        })
    }

    /// The highest port number. The priority has the other bits of a port's identifier.
    pub fn max_port(self) -> u16 {
        match self {
            Self::Stp => 0xff,
            Self::Rstp => 0xfff,
        }
    }

    pub fn port_id(self, priority: u8, number: u16) -> u16 {
        u16::from(priority) << 8 & !self.max_port() | number
    }

    /// The recommended cost of a link.
    pub fn path_cost(self, megabits: u32) -> u32 {
        match (self, megabits) {
            (Self::Stp, 10_000..) => 2,
            (Self::Stp, 1000..) => 4,
            (Self::Stp, 100..) => 19,
            (Self::Stp, 16..) => 62,
            (Self::Stp, 10..) => 100,
            (Self::Stp, _) => 250,
            (Self::Rstp, _) => (20_000_000 / 10u32.pow(megabits.max(1).ilog10())).max(2),
        }
    }
}

/// A priority and an address. The lowest becomes the root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BridgeId(u64);

impl BridgeId {
    pub fn new(priority: u16, [a, b, c, d, e, f]: Mac) -> Self {
        Self(u64::from(priority) << 48 | u64::from_be_bytes([0, 0, a, b, c, d, e, f]))
    }

    fn priority(self) -> u16 {
        (self.0 >> 48) as u16
    }

    fn address(self) -> Mac {
        let [_, _, address @ ..] = self.0.to_be_bytes();
        address
    }
}

/// A way to the root, as the port `port` of `bridge` offers it. Lower is better.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Vector {
    root: BridgeId,
    cost: u32,
    bridge: BridgeId,
    port: u16,
}

impl Vector {
    /// What a bridge has while it knows of no better one.
    fn own(id: BridgeId) -> Self {
        Self { root: id, cost: 0, bridge: id, port: 0 }
    }

    /// The same way, as `bridge` offers it on `link`.
    fn offered_by(self, bridge: BridgeId, link: &PortSettings) -> Self {
        Self { bridge, port: link.id, ..self }
    }

    fn across(self, link: &PortSettings) -> Self {
        Self { cost: self.cost.saturating_add(link.cost), ..self }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Times {
    /// Of the information since it left the root.
    pub age: Millis,
    pub max_age: Millis,
    pub hello: Millis,
    pub forward_delay: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// For the whole tree, while this bridge is its root.
    pub times: Times,
    /// RSTP only: how many BPDUs a port may send in a burst.
    pub hold_count: u8,
    /// RSTP only: behaves as STP does.
    pub is_compatible: bool,
}

impl Default for Settings {
    fn default() -> Self {
        let times = Times { age: 0, max_age: 20_000, hello: 2000, forward_delay: 15_000 };
        Self { times, hold_count: 6, is_compatible: false }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortSettings {
    /// Unique in the bridge.
    pub id: u16,
    pub cost: u32,
    pub is_up: bool,
    /// RSTP only: the link may have several other bridges.
    pub is_shared: bool,
    pub edge: Edge,
}

/// RSTP's knowledge of what is behind a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edge {
    /// No bridge is expected, so the port forwards at once.
    pub is_assumed: bool,
    /// The port forwards if no bridge answers it.
    pub is_detected: bool,
    /// Turning this on tests whether the STP bridges have left the link.
    pub checks_migration: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    #[default]
    Disabled,
    Root,
    Designated,
    Alternate,
    Backup,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum State {
    #[default]
    Disabled,
    Blocking,
    /// RSTP's discarding.
    Listening,
    Learning,
    Forwarding,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BridgeReport {
    protocol: Protocol,
    id: BridgeId,
    own_times: Times,
    root: Vector,
    root_times: Times,
    /// With its identifier.
    root_port: Option<(Handle, u16)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortReport {
    pub role: Role,
    pub state: State,
    id: u16,
    cost: u32,
    /// The best that is on offer on its link.
    designated: Vector,
}

impl PortReport {
    /// Whether `bpdu` is from the link's designated port, whose silence would change the tree.
    pub fn relies_on(&self, bpdu: Bpdu) -> bool {
        matches!(bpdu, Bpdu::Configuration(it) | Bpdu::Rapid(it) if it.vector == self.designated)
    }
}

/// What the caller must do, after it has given the ports their states.
#[derive(Debug, Default)]
pub struct Output {
    pub bpdus: Vec<(Handle, Bpdu)>,
    /// The ports whose learned addresses may be elsewhere now.
    pub stale: Vec<Handle>,
}

/// One bridge's part in a tree. Changes and BPDUs have all their effects by the next `run`.
pub trait Tree {
    /// What another daemon can [resume](Protocol::resume).
    fn save(&self) -> serde_json::Result<serde_json::Value>;
    fn configure(&mut self, id: BridgeId, settings: Settings, now: Millis);
    /// Adds a port or changes it.
    fn set_port(&mut self, port: Handle, settings: PortSettings, now: Millis);
    fn remove_port(&mut self, port: Handle, now: Millis);
    /// Returns whether the protocol knows this kind of BPDU.
    fn receive(&mut self, port: Handle, bpdu: Bpdu, now: Millis) -> bool;
    fn force_topology_change(&mut self, now: Millis);
    fn run(&mut self, now: Millis) -> Output;
    /// When `run` next has work.
    fn deadline(&self) -> Millis;
    fn report(&self) -> BridgeReport;
    fn port(&self, port: Handle) -> Option<PortReport>;
}
