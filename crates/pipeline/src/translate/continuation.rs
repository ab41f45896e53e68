//! What is left to do for a packet that must go round the datapath again, or wait for a controller.

use std::net::IpAddr;

use flow::Action;

use super::origin::Origin;
use super::packet_state::fields::Metadata;
use super::stack::Stack;
use crate::bridge_id::BridgeId;
use crate::mirror::MirrorSet;

/// What goes with a packet through clones, recirculations and pauses.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Mirroring {
    /// The mirrors of the present bridge whose target has had a copy since the last rewrite.
    pub done: MirrorSet,
    /// For a copy: how much of it leaves, in whichever bridge that happens.
    pub snaplen: Option<u16>,
}

/// The rest of an action list that was under way.
pub type Frame = (Origin, Box<[Action]>);

/// What the datapath does to a packet between two passes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum BetweenPasses {
    Nothing,
    /// Nothing, and the packet then starts at the first table.
    Entry,
    Hash,
    /// It brings the state of its connection.
    Conntrack,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Continuation {
    pub bridge: BridgeId,
    pub between: BetweenPasses,
    pub metadata: Metadata,
    /// Otherwise the datapath brings the state of the packet's connection.
    pub holds_connection: bool,
    /// Innermost first.
    pub(super) frames: Vec<Frame>,
    pub action_set: Vec<Action>,
    pub(super) first_rule: Option<Origin>,
    pub(super) stack: Stack,
    pub(super) mirroring: Mirroring,
    pub tunnel_end: Option<IpAddr>,
}
