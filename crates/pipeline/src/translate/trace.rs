//! A translation's account of itself.

use std::sync::Arc;

use flow::{Action, Key};
use packet::DropReason;

use crate::BridgeId;
use crate::rule::Rule;

#[derive(Default)]
pub(crate) struct Trace {
    /// Each with the number of lookups and buckets that it is inside of.
    pub steps: Vec<(usize, Step)>,
    /// Whether the packet may teach the MAC table.
    pub learns: bool,
    /// Why the translation was given up.
    pub failure: Option<DropReason>,
    pub bridge: Option<BridgeId>,
    /// The key as the first table saw it, and as the last action left it.
    pub first: Key,
    pub last: Key,
}

pub(crate) enum Step {
    Lookup(u8, Option<Arc<Rule>>),
    /// A lookup that was not made, since fragments are dropped.
    Fragment(u8),
    Action(Action),
    Bucket(u32),
    ActionSet,
    /// What an action came to.
    Detail(&'static str),
    /// Why it came to nothing.
    Warning(&'static str),
}
