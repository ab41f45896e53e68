//! The daemon's coverage counters. Drops are gathered from the ports, off the packet path.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use datapath::Stage;
use megaflow::Port;
use packet::DropReason;
use runtime::coverage::Counter;
use switch::SharedSwitch;

pub static RECONFIGURED: Counter = Counter::new("bridge_reconfigure");
pub static PORT_ADDED: Counter = Counter::new("dpif_port_add");
pub static PORT_REMOVED: Counter = Counter::new("dpif_port_del");
static DROPS: LazyLock<Vec<Counter>> = LazyLock::new(|| {
    let counter = |reason: &DropReason| Counter::new(format!("drop_{}", reason.name()).leak());
    DropReason::ALL.iter().map(counter).collect()
});

/// The datapath counts the drops of packet-outs, which come from no port, under this one.
const NO_PORT: Port = 0;

pub fn register() {
    let events = [&RECONFIGURED, &PORT_ADDED, &PORT_REMOVED];
    events.into_iter().chain(&*DROPS).for_each(Counter::register);
}

/// Adds the ports' drops to the coverage counters, which outlive the ports.
pub struct DropTotals {
    switch: SharedSwitch,
    /// For each datapath port, the drops that have been added so far, by reason.
    counted: BTreeMap<Port, [u64; DropReason::COUNT]>,
}

impl DropTotals {
    pub fn new(switch: SharedSwitch) -> Self {
        Self { switch, counted: [(NO_PORT, [0; DropReason::COUNT])].into() }
    }

    pub fn add_port(&mut self, port: Port) {
        self.counted.entry(port).or_insert([0; DropReason::COUNT]);
    }

    /// Counts a port's drops for the last time.
    pub fn remove_port(&mut self, port: Port) {
        self.count(port);
        self.counted.remove(&port);
    }

    /// Adds what a port has dropped since it was last counted.
    pub fn count(&mut self, port: Port) {
        let Some(counted) = self.counted.get_mut(&port) else { return };
        let earlier = std::mem::replace(counted, [0; DropReason::COUNT]);
        let stats = self.switch.borrow().datapath().port_stats(port);
        for (reason, count) in Stage::ALL.into_iter().flat_map(|stage| stats.drops(stage)) {
            counted[reason as usize] += count;
        }
        for ((counter, now), earlier) in DROPS.iter().zip(*counted).zip(earlier) {
            if now > earlier {
                counter.add(now - earlier);
            }
        }
    }

    /// Brings the totals up to date. Otherwise they move with each round of statistics.
    pub fn count_all(&mut self) {
        Vec::from_iter(self.counted.keys().copied()).into_iter().for_each(|port| self.count(port));
    }

    pub fn total(&self, reason: DropReason) -> u64 {
        DROPS[reason as usize].total()
    }
}
