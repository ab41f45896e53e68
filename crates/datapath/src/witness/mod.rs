//! What a thread notes of single packets: the last few that it dropped, and those that a capture wants.

mod capture;
mod verdicts;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::time::SystemTime;

use flow::{Key, slot};
use packet::{DropReason, Drops, Packet};

pub(crate) use capture::Tap;
pub use capture::{Capture, CaptureReader, Selection};
pub use verdicts::Verdict;
pub(crate) use verdicts::Verdicts;

use crate::{Decider, Port, Stage};

/// How many dropped packets are remembered for each port. No more than that are looked at in one
/// period, so a flood costs a comparison for each batch.
pub(crate) const RECENT_DROPS: usize = 8;
/// A period is 2^24 cycles, or some 5 ms.
const PERIOD_BITS: u32 = 24;
/// Ports whose numbers differ by this much share their allowance.
const ALLOWANCES: usize = 1024;

/// What became of a packet at a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Received,
    /// Handed to the port's device.
    Sent,
    Dropped {
        stage: Stage,
        reason: DropReason,
        decider: Option<Decider>,
    },
}

impl Fate {
    pub(crate) fn dropped(stage: Stage, reason: DropReason) -> Self {
        Self::Dropped { stage, reason, decider: None }
    }

    pub fn decider(self) -> Option<Decider> {
        if let Self::Dropped { decider, .. } = self { decider } else { None }
    }

    /// Whether the port is the one that the packet came in on.
    pub fn is_inbound(self) -> bool {
        !matches!(self, Self::Sent | Self::Dropped { stage: Stage::Transmit, .. })
    }
}

/// A packet, of which `content` has the headers or the bytes.
#[derive(Clone, Debug)]
pub struct Sighting<T> {
    pub time: SystemTime,
    pub port: Port,
    pub fate: Fate,
    pub len: usize,
    pub content: T,
}

pub(crate) struct Witness {
    taps: Vec<Tap>,
    captures_traffic: bool,
    captures_drops: bool,
    period: u64,
    /// By port, how many drops have been remembered in this period.
    taken: [Cell<u8>; ALLOWANCES],
    recent: RefCell<BTreeMap<Port, VecDeque<Sighting<Key>>>>,
}

impl Default for Witness {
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

impl Witness {
    pub fn set_taps(&mut self, taps: Vec<Tap>) {
        self.captures_drops = taps.iter().any(Tap::wants_drops);
        self.captures_traffic = !taps.iter().all(Tap::wants_drops);
        self.taps = taps;
    }

    /// Renews the allowances if a period has passed.
    #[inline]
    pub fn tell_time(&mut self, cycles: u64) {
        if std::mem::replace(&mut self.period, cycles >> PERIOD_BITS) != self.period {
            self.taken = [const { Cell::new(0) }; _];
        }
    }

    pub fn forget(&mut self, port: Port) {
        self.recent.get_mut().remove(&port);
    }

    pub fn recent(&self) -> Vec<Sighting<Key>> {
        self.recent.borrow().values().flatten().cloned().collect()
    }

    /// For packets that are received or sent.
    #[inline]
    pub fn passing(&self, port: Port, fate: Fate, packets: &[Packet]) {
        if self.captures_traffic {
            self.capture(port, fate, packets);
        }
    }

    #[cold]
    fn capture(&self, port: Port, fate: Fate, packets: &[Packet]) {
        self.taps.iter().for_each(|tap| tap.offer(port, fate, packets.iter().map(Packet::data)));
    }

    #[inline]
    pub fn wants_drops(&self, port: Port) -> bool {
        usize::from(self.taken(port).get()) < RECENT_DROPS || self.captures_drops
    }

    #[inline]
    fn taken(&self, port: Port) -> &Cell<u8> {
        &self.taken[usize::from(port) % ALLOWANCES]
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
            self.dropped(port, Fate::dropped(stage, *reason), frame);
        }
    }

    #[inline]
    pub fn dropped(&self, port: Port, fate: Fate, frame: &[u8]) {
        if self.wants_drops(port) {
            self.note_drop(port, fate, frame);
        }
    }

    #[cold]
    fn note_drop(&self, port: Port, fate: Fate, frame: &[u8]) {
        self.taps.iter().for_each(|tap| tap.offer(port, fate, std::iter::once(frame)));
        let taken = self.taken(port);
        if usize::from(taken.get()) == RECENT_DROPS {
            return;
        }
        taken.update(|count| count + 1);
        let mut content = Key::ZERO;
        packet::extract(frame, 0, slot::VLAN.len(), &mut content);
        let mut recent = self.recent.borrow_mut();
        let recent = recent.entry(port).or_default();
        if recent.len() == RECENT_DROPS {
            recent.pop_front();
        }
        recent.push_back(Sighting {
            time: SystemTime::now(),
            port,
            fate,
            len: frame.len(),
            content,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_looked_at_once_a_period_and_hides_no_other_port() {
        let (mut witness, fate) =
            (Witness::default(), Fate::dropped(Stage::Forward, DropReason::Rule));
        let lengths = |witness: &Witness| Vec::from_iter(witness.recent().iter().map(|it| it.len));
        (1..100).for_each(|len| witness.dropped(1, fate, &vec![0; len]));
        assert!(!witness.wants_drops(1) && witness.wants_drops(2));
        witness.dropped(2, fate, &[0; 60]);
        assert_eq!(lengths(&witness), [1, 2, 3, 4, 5, 6, 7, 8, 60]);
        witness.tell_time(1 << PERIOD_BITS);
        witness.dropped(1, fate, &[0; 100]);
        witness.forget(2);
        assert_eq!(lengths(&witness), [2, 3, 4, 5, 6, 7, 8, 100]);
    }
}
