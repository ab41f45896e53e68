//! What a connection keeps for its application-level helper.

use flow::Narrow;
use serde::{Deserialize, Serialize};

use crate::protocol::tcp::{ACK, Segment, not_after};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Helper {
    Ftp,
    Tftp,
}

/// How one peer's sequence numbers move because payloads were rewritten to another length.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Shift {
    /// The sequence number of the latest such segment.
    at: Option<u32>,
    before: u32,
    after: u32,
}

impl Shift {
    pub fn exists(&self) -> bool {
        self.at.is_some()
    }

    pub fn to_words(self) -> [u64; 2] {
        let at = self.at.map_or(0, |at| 1 << 32 | u64::from(at));
        [at, u64::from(self.before) << 32 | u64::from(self.after)]
    }

    pub fn from_words([at, amounts]: [u64; 2]) -> Self {
        let (before, after) = ((amounts >> 32) as u32, amounts.low());
        Self { at: (at != 0).then(|| at.low()), before, after }
    }

    pub(crate) fn of_sequence(&self, number: u32) -> u32 {
        if self.at.is_some_and(|at| not_after(number, at)) { self.before } else { self.after }
    }

    /// For a segment from the other peer.
    pub fn of_acknowledgement(&self, segment: &[u8]) -> u32 {
        let segment =
            Segment::parse(segment).filter(|segment| self.exists() && segment.flags & ACK != 0);
        segment
            .map_or(0, |segment| self.of_sequence(segment.acknowledged.wrapping_sub(self.before)))
    }

    /// A retransmission has been counted already.
    pub(crate) fn grow(&mut self, at: u32, by: u32) {
        if by != 0 && self.at.is_none_or(|latest| !not_after(at, latest)) {
            *self = Self { at: Some(at), before: self.after, after: self.after.wrapping_add(by) };
        }
    }
}
