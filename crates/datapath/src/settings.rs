//! What an operator can set. The defaults need no tuning.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use megaflow::Millis;

use crate::backend::BackendKind;
use crate::cache::Overrides;
use crate::implementation::Implementation;
use crate::qos::{Policing, Qos};

/// The highest `flow_limit` that one thread takes.
pub const MAX_FLOWS_PER_THREAD: usize = 1_000_000;

// One batch may need 33,000 slots more, for flows that are not installed.
const _: () = assert!(MAX_FLOWS_PER_THREAD + 33_000 < megaflow::MAX_FLOWS);

/// How packets go through the stages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BatchMode {
    /// Looks packets up both ways and reports any disagreement.
    Autovalidator,
    /// One packet goes through every stage before the next starts.
    Single,
    /// Each stage handles the whole batch.
    #[default]
    Batched,
}

/// How receive queues are shared out among threads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Assignment {
    /// The busiest queues first, back and forth over the threads.
    #[default]
    Cycles,
    RoundRobin,
    /// The busiest queues first, each to the thread with the least load so far.
    Group,
}

/// When to move queues because of their load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AutoBalance {
    pub interval: Duration,
    /// A thread must have been at least this busy, in percent.
    pub load_threshold: u8,
    /// The variance of the threads' loads must fall by this much, in percent.
    pub improvement_threshold: u8,
}

/// The longest that an idle thread sleeps. With none, it sleeps until there is work.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MaxSleep {
    pub default: Option<Duration>,
    pub by_core: BTreeMap<usize, Duration>,
}

impl MaxSleep {
    pub fn on_core(&self, core: usize) -> Option<Duration> {
        self.by_core.get(&core).copied().or(self.default)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// One thread runs on each of these. With none, the threads follow the load.
    pub cores: Vec<usize>,
    pub assignment: Assignment,
    /// Whether a thread with a pinned queue serves no others.
    pub isolate: bool,
    pub auto_balance: Option<AutoBalance>,
    pub max_sleep: MaxSleep,
    pub backend: BackendKind,
    pub caches: Overrides,
    /// Whether hot flows go to the kernel, where it can take them.
    pub kernel_offload: bool,
    /// The most megaflows, for all threads together.
    pub flow_limit: usize,
    pub max_idle: Millis,
    /// Each megaflow matches only one key, which is for debugging.
    pub exact_flows: bool,
    /// How many VLAN tags a key holds: 1 or 2.
    pub vlan_limit: usize,
    pub extraction: Implementation,
    pub comparison: Implementation,
    pub batch_mode: BatchMode,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            cores: Vec::new(),
            assignment: Assignment::default(),
            isolate: true,
            auto_balance: None,
            max_sleep: MaxSleep::default(),
            backend: BackendKind::default(),
            caches: Overrides::default(),
            kernel_offload: true,
            flow_limit: 200_000,
            max_idle: 10_000,
            exact_flows: false,
            vlan_limit: 1,
            extraction: Implementation::default(),
            comparison: Implementation::default(),
            batch_mode: BatchMode::default(),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortSettings {
    /// Pairs of a receive queue and the core that it is pinned to.
    pub affinity: Vec<(usize, usize)>,
    /// Forces the EMC on or off for packets from this port.
    pub emc: Option<bool>,
    /// Spreads packets over all transmit queues by flow, instead of using one for each thread.
    pub steer_by_hash: bool,
    /// Receives into buffers that no other port draws on.
    pub private_memory: bool,
    pub policing: Policing,
    pub qos: Option<Arc<Qos>>,
}
