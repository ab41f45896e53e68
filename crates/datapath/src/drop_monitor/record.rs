//! What is recorded of one packet.

use std::time::SystemTime;

use flow::Key;
use megaflow::{DroppingRule, Port};
use packet::DropReason;

use crate::counters::Stage;

/// Where at a port a packet was seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TracePoint {
    Received,
    /// Handed to the port's device.
    Sent,
    Dropped {
        stage: Stage,
        reason: DropReason,
        dropping_rule: Option<DroppingRule>,
    },
}

impl TracePoint {
    pub(crate) fn dropped(stage: Stage, reason: DropReason) -> Self {
        Self::Dropped { stage, reason, dropping_rule: None }
    }

    pub fn dropping_rule(self) -> Option<DroppingRule> {
        if let Self::Dropped { dropping_rule, .. } = self { dropping_rule } else { None }
    }

    /// Whether the port is the one that the packet came in on.
    pub fn is_inbound(self) -> bool {
        !matches!(self, Self::Sent | Self::Dropped { stage: Stage::Transmit, .. })
    }
}

/// What is remembered of a dropped packet.
#[derive(Clone, Debug)]
pub struct Dropped {
    pub headers: Key,
    /// The key that it was last looked up with, if a rule has dropped it.
    pub last_pass: Option<Key>,
}

/// A packet, with its bytes or what is remembered of them as `content`.
#[derive(Clone, Debug)]
pub struct PacketRecord<T> {
    pub time: SystemTime,
    pub port: Port,
    pub point: TracePoint,
    pub len: usize,
    pub content: T,
}
