//! Showing a random share of the packets to an observer.

use std::any::Any;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use packet::Packet;

use crate::{Lanes, Millis};

/// Looks at packets on a poll-mode thread, so it must be quick and must not wait. It prints as a
/// datapath action.
pub trait Observe: Any + Send + Sync + fmt::Display {
    fn observe(&self, packets: &[Packet], lanes: Lanes, now: Millis);

    /// Whether one can stand in for the other, so that megaflows may share it.
    fn equals(&self, other: &dyn Observe) -> bool;

    /// The same for all that are equal.
    fn digest(&self) -> u64;
}

/// A probability, out of `u32::MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Chance(u32);

impl Chance {
    pub const CERTAIN: Self = Self(u32::MAX);

    /// `part` out of `whole`, and never zero.
    pub fn new(part: u32, whole: u32) -> Self {
        let scaled = u64::from(u32::MAX) * u64::from(part) / u64::from(whole.max(1));
        Self(scaled.clamp(1, u32::MAX.into()) as u32)
    }

    /// Out of `u32::MAX`.
    pub fn get(self) -> u32 {
        self.0
    }

    /// The largest `class` such that one in 2<sup>class</sup> is at least as likely.
    pub fn class(self) -> u32 {
        self.0.leading_zeros()
    }
}

#[derive(Clone)]
pub struct Sample {
    pub chance: Chance,
    pub observer: Arc<dyn Observe>,
}

impl PartialEq for Sample {
    fn eq(&self, other: &Self) -> bool {
        self.chance == other.chance && self.observer.equals(&*other.observer)
    }
}

impl Eq for Sample {}

impl Hash for Sample {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.chance, self.observer.digest()).hash(state);
    }
}

impl fmt::Debug for Sample {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.chance == Chance::CERTAIN {
            return self.observer.fmt(f);
        }
        let percent = 100.0 * f64::from(self.chance.0) / f64::from(u32::MAX);
        write!(f, "sample(sample={percent:.1}%,actions({}))", self.observer)
    }
}
