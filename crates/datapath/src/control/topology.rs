//! The cores that threads may run on, and their NUMA nodes.

use std::collections::BTreeMap;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

#[derive(Clone, Debug)]
pub struct Topology {
    cores: BTreeMap<usize, Core>,
    /// False for a topology that a test has made up, whose cores no thread can be pinned to.
    real: bool,
}

#[derive(Clone, Copy, Debug)]
struct Core {
    node: u32,
    /// The lowest number among the hardware threads of its physical core.
    physical: usize,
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
        let describe = |core| {
            let physical = first_sibling(core).unwrap_or(core);
            (core, Core { node: node_of(core).unwrap_or(0), physical })
        };
        Self { cores: cores_of(&allowed).map(describe).collect(), real: true }
    }

    /// A machine whose core `n` is on node `nodes[n]`.
    pub fn imagined(nodes: &[u32]) -> Self {
        let describe = |(core, &node)| (core, Core { node, physical: core });
        Self { cores: nodes.iter().enumerate().map(describe).collect(), real: false }
    }

    pub fn node(&self, core: usize) -> Option<u32> {
        Some(self.cores.get(&core)?.node)
    }

    /// A number that the hardware threads of one physical core share.
    pub fn physical_core(&self, core: usize) -> Option<usize> {
        Some(self.cores.get(&core)?.physical)
    }

    pub(crate) fn is_real(&self) -> bool {
        self.real
    }

    /// The cores that the process has been given, as they are now.
    pub(crate) fn own_cores(&self) -> Vec<usize> {
        let own = sched_getaffinity(Pid::from_raw(0)).ok().filter(|_| self.real);
        own.map_or(Vec::new(), |own| cores_of(&own).collect())
    }

    /// Where the first thread starts unless told otherwise: the process's last core, since interrupts
    /// and other programs favour the first.
    pub(crate) fn default_core(&self) -> usize {
        self.own_cores().pop().unwrap_or(0)
    }

    pub(crate) fn pin(&self, thread: Pid, core: usize) -> nix::Result<()> {
        if !self.real {
            return Ok(());
        }
        let mut set = CpuSet::new();
        set.set(core)?;
        sched_setaffinity(thread, &set)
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

fn first_sibling(core: usize) -> Option<usize> {
    let path = format!("/sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list");
    std::fs::read_to_string(path).ok()?.trim().split([',', '-']).next()?.parse().ok()
}
