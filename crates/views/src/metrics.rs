//! A switch's counters at one moment. Both `top` and the Prometheus page are made from these.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Metrics {
    pub bridges: Vec<Bridge>,
    pub threads: Vec<Thread>,
    /// None unless the switch has loaded its program into the kernel.
    pub offload: Option<Offload>,
    /// For every reason, on all ports, including those that have gone.
    pub drops: Vec<Drops>,
    pub connections: u64,
    pub connection_limit: u64,
    pub megaflow_limit: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Bridge {
    pub name: String,
    pub rules: u64,
    pub ports: Vec<Port>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Port {
    pub name: String,
    pub is_up: bool,
    pub rx: Traffic,
    pub tx: Traffic,
    /// By reason, for those that have occurred.
    pub drops: Vec<(String, u64)>,
}

/// Where a lookup can end, from the fastest to the slowest.
pub const LEVELS: [&str; 5] = ["connection", "emc", "smc", "megaflow", "miss"];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Thread {
    pub core: usize,
    pub packets: u64,
    pub recirculations: u64,
    /// The lookups that ended at each of the [`LEVELS`].
    pub lookups: [u64; LEVELS.len()],
    pub busy_seconds: f64,
    /// Since the thread's counters began.
    pub seconds: f64,
    pub megaflows: u64,
    pub masks: u64,
}

/// What the kernel does in place of the threads.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Offload {
    pub flows: u64,
    /// Forwarded or dropped.
    pub traffic: Traffic,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Drops {
    pub reason: String,
    pub meaning: String,
    pub packets: u64,
}

impl Metrics {
    pub fn ports(&self) -> impl Iterator<Item = (&Bridge, &Port)> {
        self.bridges.iter().flat_map(|bridge| bridge.ports.iter().map(move |port| (bridge, port)))
    }

    pub fn megaflows(&self) -> u64 {
        self.threads.iter().map(|thread| thread.megaflows).sum()
    }
}

impl Port {
    pub fn dropped(&self) -> u64 {
        self.drops.iter().map(|(_, packets)| packets).sum()
    }
}
