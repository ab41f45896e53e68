//! The number by which snapshots and megaflows name a bridge.

/// Never used twice. No bridge has the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BridgeId(pub u32);
