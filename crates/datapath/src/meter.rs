//! Token buckets that drop what exceeds a rate.

use std::hash::{Hash, Hasher};

use packet::Batch;
use parking_lot::Mutex;

use crate::{Counts, Millis};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Kilobits,
    Packets,
}

/// A rate in units a second, and a burst in units.
#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub rate: u32,
    pub burst: u32,
}

/// All threads share a meter, and lock it once for each batch. It equals only itself.
#[derive(Debug)]
pub struct Meter {
    pub id: u32,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    unit: Unit,
    bands: Vec<Band>,
    refilled: Millis,
    seen: Counts,
}

#[derive(Debug)]
struct Band {
    limit: Limit,
    /// In thousandths of a unit, so that a millisecond adds `rate` of them.
    tokens: u64,
    dropped: Counts,
}

impl Band {
    fn capacity(&self) -> u64 {
        1000 * u64::from(self.limit.burst)
    }
}

impl Meter {
    pub fn new(id: u32) -> Self {
        let state =
            State { unit: Unit::Packets, bands: Vec::new(), refilled: 0, seen: Counts::default() };
        Self { id, state: Mutex::new(state) }
    }

    /// Starts afresh, with full buckets.
    pub fn configure(&self, unit: Unit, limits: impl Iterator<Item = Limit>) {
        let bands = limits
            .map(|limit| Band { limit, tokens: u64::MAX, dropped: Counts::default() })
            .collect();
        *self.state.lock() = State { unit, bands, refilled: 0, seen: Counts::default() };
    }

    /// What the meter has seen, and what each band has dropped.
    pub fn counts(&self) -> (Counts, Vec<Counts>) {
        let state = self.state.lock();
        (state.seen, state.bands.iter().map(|band| band.dropped).collect())
    }

    /// Removes the packets that exceed a band.
    pub(crate) fn police(&self, batch: &mut Batch, now: Millis) {
        let state = &mut *self.state.lock();
        // Another thread's idea of now may be a little ahead.
        let passed = now.saturating_sub(state.refilled);
        state.refilled += passed;
        for band in &mut state.bands {
            let earned = passed.saturating_mul(band.limit.rate.into());
            band.tokens = band.tokens.saturating_add(earned).min(band.capacity());
        }
        batch.retain(|packet| state.admit(packet.len()));
    }
}

impl State {
    fn admit(&mut self, len: usize) -> bool {
        let packet = Counts { packets: 1, bytes: len as u64 };
        let cost = match self.unit {
            Unit::Kilobits => 8 * packet.bytes,
            Unit::Packets => 1000,
        };
        self.seen += packet;
        let mut exceeded: Option<&mut Band> = None;
        for band in &mut self.bands {
            if band.tokens >= cost {
                band.tokens -= cost;
            } else if exceeded.as_ref().is_none_or(|fastest| band.limit.rate > fastest.limit.rate) {
                exceeded = Some(band);
            }
        }
        exceeded.map(|band| band.dropped += packet).is_none()
    }
}

impl PartialEq for Meter {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Meter {}

impl Hash for Meter {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

#[cfg(test)]
mod tests {
    use packet::Packet;

    use super::*;

    fn passed(meter: &Meter, packets: usize, now: Millis) -> usize {
        let mut batch: Batch =
            (0..packets).map(|_| Packet::from_slice(&[0; 125]).unwrap()).collect();
        meter.police(&mut batch, now);
        batch.len()
    }

    #[test]
    fn a_burst_passes_and_then_the_rate_holds() {
        for unit in [Unit::Packets, Unit::Kilobits] {
            let meter = Meter::new(1);
            meter.configure(unit, [Limit { rate: 10, burst: 5 }].into_iter());
            assert_eq!(passed(&meter, 8, 1), 5);
            assert_eq!(passed(&meter, 8, 201), 2);
            assert_eq!(passed(&meter, 8, 100_000), 5);
            let (seen, bands) = meter.counts();
            assert_eq!((seen.packets, bands[0]), (24, Counts { packets: 12, bytes: 1500 }));
        }
    }
}
