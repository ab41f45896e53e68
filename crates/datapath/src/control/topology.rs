//! The cores that threads may run on, and their NUMA nodes.

use std::collections::BTreeMap;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

#[derive(Clone, Debug)]
pub struct Topology {
    nodes: BTreeMap<usize, u32>,
    /// False for a topology that a test has made up, whose cores no thread can be pinned to.
    real: bool,
}

impl Topology {
    /// The cores that this process could be moved to, whichever it was started on.
    pub fn detect() -> Self {
        let widest = || {
            let mut all = CpuSet::new();
            (0..CpuSet::count()).try_for_each(|core| all.set(core))?;
            sched_setaffinity(Pid::from_raw(0), &all)?;
            sched_getaffinity(Pid::from_raw(0))
        };
        let probe = std::thread::Builder::new()
            .spawn(widest)
            .ok()
            .and_then(|thread| thread.join().ok()?.ok());
        let Some(allowed) = probe.or_else(|| sched_getaffinity(Pid::from_raw(0)).ok()) else {
            return Self::imagined(&[0]);
        };
        Self {
            nodes: cores_of(&allowed).map(|core| (core, node_of(core).unwrap_or(0))).collect(),
            real: true,
        }
    }

    /// A machine whose core `n` is on node `nodes[n]`.
    pub fn imagined(nodes: &[u32]) -> Self {
        Self { nodes: nodes.iter().copied().enumerate().collect(), real: false }
    }

    pub fn node(&self, core: usize) -> Option<u32> {
        self.nodes.get(&core).copied()
    }

    /// Where the one thread runs unless told otherwise: the process's last core, since interrupts
    /// and other programs favour the first.
    pub(crate) fn default_core(&self) -> usize {
        let own = sched_getaffinity(Pid::from_raw(0)).ok().filter(|_| self.real);
        own.and_then(|own| cores_of(&own).last()).unwrap_or(0)
    }

    /// Pins the calling thread.
    pub(crate) fn pin(&self, core: usize) -> nix::Result<()> {
        if !self.real {
            return Ok(());
        }
        let mut set = CpuSet::new();
        set.set(core)?;
        sched_setaffinity(Pid::from_raw(0), &set)
    }
}

fn cores_of(set: &CpuSet) -> impl Iterator<Item = usize> {
    (0..CpuSet::count()).filter(|&core| set.is_set(core) == Ok(true))
}

fn node_of(core: usize) -> Option<u32> {
    let entries = std::fs::read_dir(format!("/sys/devices/system/cpu/cpu{core}")).ok()?;
    entries
        .flatten()
        .find_map(|entry| entry.file_name().to_str()?.strip_prefix("node")?.parse().ok())
}
