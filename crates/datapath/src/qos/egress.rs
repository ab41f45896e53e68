//! The limits on what a port sends.

use std::sync::Arc;

use super::policer::Policer;
use super::shaper::Shaper;
use super::{Discipline, Qos, QosReport};

#[derive(Clone)]
pub enum Egress {
    Police(Arc<Policer>),
    Shape(Arc<Shaper>),
}

impl Egress {
    /// Queues of `old` that stay keep their counters and frames. Also returns how many frames were lost.
    pub fn new(old: Option<Self>, qos: &Qos, link_rate: u64, now: u64) -> (Self, usize) {
        if matches!(qos.port, Discipline::Shape(_)) {
            let shaper = if let Some(Self::Shape(shaper)) = old { shaper } else { Arc::default() };
            let lost = shaper.configure(qos, link_rate, now);
            return (Self::Shape(shaper), lost);
        }
        let policer = if let Some(Self::Police(policer)) = &old { Some(&**policer) } else { None };
        (
            Self::Police(Arc::new(Policer::new(policer, qos, now))),
            old.map_or(0, |old| old.discard()),
        )
    }

    /// Empties the queues, and returns how many frames they held.
    pub fn discard(&self) -> usize {
        if let Self::Shape(shaper) = self { shaper.discard() } else { 0 }
    }

    pub fn report(&self, now: u64) -> QosReport {
        match self {
            Self::Police(policer) => policer.report(now),
            Self::Shape(shaper) => shaper.report(now),
        }
    }
}
