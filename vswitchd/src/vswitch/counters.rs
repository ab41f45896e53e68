//! The daemon's coverage counters. Drops are gathered from the ports, off the packet path.

use std::sync::LazyLock;

use datapath::{PortStats, Stage};
use packet::DropReason;
use runtime::coverage::Counter;

use super::Vswitch;

pub static RECONFIGURED: Counter = Counter::new("bridge_reconfigure");
pub static PORT_ADDED: Counter = Counter::new("dpif_port_add");
pub static PORT_REMOVED: Counter = Counter::new("dpif_port_del");
static DROPS: LazyLock<Vec<Counter>> = LazyLock::new(|| {
    let counter = |reason: &DropReason| Counter::new(format!("drop_{}", reason.name()).leak());
    DropReason::ALL.iter().map(counter).collect()
});

pub fn register() {
    let events = [&RECONFIGURED, &PORT_ADDED, &PORT_REMOVED];
    events.into_iter().chain(&*DROPS).for_each(Counter::register);
}

/// As of the last [`Vswitch::count_drops`].
pub fn dropped(reason: DropReason) -> u64 {
    DROPS[reason as usize].total()
}

/// The drops of one port that the switch's totals include, by reason.
#[derive(Clone, Copy)]
pub struct CountedDrops([u64; DropReason::COUNT]);

impl Default for CountedDrops {
    fn default() -> Self {
        Self([0; DropReason::COUNT])
    }
}

impl CountedDrops {
    pub fn catch_up(&mut self, stats: &PortStats) {
        let earlier = std::mem::take(self);
        for (reason, count) in Stage::ALL.into_iter().flat_map(|stage| stats.drops(stage)) {
            self.0[reason as usize] += count;
        }
        for ((counter, now), earlier) in DROPS.iter().zip(self.0).zip(earlier.0) {
            if now > earlier {
                counter.add(now - earlier);
            }
        }
    }
}

impl Vswitch {
    pub(super) fn count_drops_of(&mut self, name: &str) {
        if let Some(place) = self.interfaces.get_mut(name).and_then(|it| it.place.as_mut()) {
            place.drops.catch_up(&self.switch.borrow().datapath().port_stats(place.datapath_port));
        }
    }

    /// Brings the totals up to date. Otherwise they move with each round of statistics.
    pub fn count_drops(&mut self) {
        self.count_shared_drops();
        let switch = self.switch.borrow();
        for place in self.interfaces.values_mut().filter_map(|it| it.place.as_mut()) {
            place.drops.catch_up(&switch.datapath().port_stats(place.datapath_port));
        }
        // Packet-outs come from no port.
        self.portless_drops.catch_up(&switch.datapath().port_stats(0));
    }
}
