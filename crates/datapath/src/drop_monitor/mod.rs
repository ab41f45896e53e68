//! What a thread records of single packets: the last few that it dropped, and those that a capture wants.

mod capture;
mod record;
mod report;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::time::SystemTime;

use flow::{Key, slot};
use megaflow::Port;
use packet::{Drops, Packet};

pub(crate) use capture::Tap;
pub use capture::{Capture, CaptureReader, Filter, Selection};
pub use record::{Dropped, PacketRecord, TracePoint};
pub use report::DropReport;

use crate::counters::Stage;

/// How many dropped packets are remembered for each port. No more than that are looked at in one
/// period, so a flood costs a comparison for each batch.
pub(crate) const RECENT_DROPS: usize = 8;
/// A period is 2^24 cycles, or some 5 ms.
const PERIOD_BITS: u32 = 24;
/// Ports whose numbers differ by this much share their quota.
const QUOTAS: usize = 1024;

pub(crate) struct DropMonitor {
    taps: Vec<Tap>,
    captures_traffic: bool,
    captures_drops: bool,
    period: u64,
    /// By port, how many drops have been remembered in this period.
    taken: [Cell<u8>; QUOTAS],
    recent: RefCell<BTreeMap<Port, VecDeque<PacketRecord<Dropped>>>>,
}

impl Default for DropMonitor {
    fn default() -> Self {
        Self {
            taps: Vec::new(),
            captures_traffic: false,
            captures_drops: false,
            period: 0,
            taken: [const { Cell::new(0) }; _],
            recent: RefCell::default(),
        }
    }
}

impl DropMonitor {
    pub fn set_taps(&mut self, taps: Vec<Tap>) {
        self.captures_drops = taps.iter().any(Tap::wants_drops);
        self.captures_traffic = !taps.iter().all(Tap::wants_drops);
        self.taps = taps;
    }

    /// Renews the quotas if a period has passed.
    #[inline]
    pub fn set_time(&mut self, cycles: u64) {
        if std::mem::replace(&mut self.period, cycles >> PERIOD_BITS) != self.period {
            self.taken = [const { Cell::new(0) }; _];
        }
    }

    pub fn forget(&mut self, port: Port) {
        self.recent.get_mut().remove(&port);
    }

    pub fn recent(&self) -> BTreeMap<Port, Vec<PacketRecord<Dropped>>> {
        self.recent.borrow().iter().map(|(port, it)| (*port, it.clone().into())).collect()
    }

    /// Offers packets that are received or sent to the captures.
    #[inline]
    pub fn capture(&self, port: Port, point: TracePoint, packets: &[Packet]) {
        if self.captures_traffic {
            self.offer_to_taps(port, point, packets);
        }
    }

    #[cold]
    fn offer_to_taps(&self, port: Port, point: TracePoint, packets: &[Packet]) {
        self.taps.iter().for_each(|tap| tap.offer(port, point, packets.iter().map(Packet::data)));
    }

    #[inline]
    pub fn wants_drops(&self, port: Port) -> bool {
        usize::from(self.taken(port).get()) < RECENT_DROPS || self.captures_drops
    }

    #[inline]
    fn taken(&self, port: Port) -> &Cell<u8> {
        &self.taken[usize::from(port) % QUOTAS]
    }

    /// Has `drops` keep frames for [`Self::dropped_those`], if they are wanted.
    #[inline]
    pub fn prepare(&self, port: Port, drops: &mut Drops) {
        if self.wants_drops(port) {
            drops.keep_frames();
        }
    }

    pub fn dropped_those(&self, port: Port, stage: Stage, drops: &Drops) {
        for (reason, frame) in drops.frames() {
            self.dropped(port, TracePoint::dropped(stage, *reason), frame);
        }
    }

    #[inline]
    pub fn dropped(&self, port: Port, point: TracePoint, frame: &[u8]) {
        if self.wants_drops(port) {
            self.record_drop(port, point, frame, None);
        }
    }

    /// For a packet whose lookup with `key` has found a drop-only flow.
    pub fn dropped_by_rule(&self, port: Port, point: TracePoint, frame: &[u8], key: &Key) {
        if self.wants_drops(port) {
            self.record_drop(port, point, frame, Some(key));
        }
    }

    #[cold]
    fn record_drop(&self, port: Port, point: TracePoint, frame: &[u8], key: Option<&Key>) {
        self.taps.iter().for_each(|tap| tap.offer(port, point, std::iter::once(frame)));
        let taken = self.taken(port);
        if usize::from(taken.get()) == RECENT_DROPS {
            return;
        }
        taken.update(|count| count + 1);
        let mut content = Dropped { headers: Key::ZERO, last_pass: key.copied() };
        packet::extract(frame, 0, slot::VLAN.len(), &mut content.headers);
        let mut recent = self.recent.borrow_mut();
        let recent = recent.entry(port).or_default();
        if recent.len() == RECENT_DROPS {
            recent.pop_front();
        }
        recent.push_back(PacketRecord {
            time: SystemTime::now(),
            port,
            point,
            len: frame.len(),
            content,
        });
    }
}

#[cfg(test)]
mod tests {
    use packet::DropReason;

    use super::*;

    #[test]
    fn a_flood_is_looked_at_once_a_period_and_hides_no_other_port() {
        let (mut monitor, point) =
            (DropMonitor::default(), TracePoint::dropped(Stage::Forward, DropReason::Rule));
        let lengths = |monitor: &DropMonitor| {
            Vec::from_iter(monitor.recent().values().flatten().map(|it| it.len))
        };
        (1..100).for_each(|len| monitor.dropped(1, point, &vec![0; len]));
        assert!(!monitor.wants_drops(1) && monitor.wants_drops(2));
        monitor.dropped(2, point, &[0; 60]);
        assert_eq!(lengths(&monitor), [1, 2, 3, 4, 5, 6, 7, 8, 60]);
        monitor.set_time(1 << PERIOD_BITS);
        monitor.dropped(1, point, &[0; 100]);
        monitor.forget(2);
        assert_eq!(lengths(&monitor), [2, 3, 4, 5, 6, 7, 8, 100]);
    }
}
