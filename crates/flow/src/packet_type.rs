//! What a packet starts with.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::text::Hex;

/// A namespace in the upper half, and a type within it in the lower.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PacketType(pub u32);

impl PacketType {
    pub const ETHERNET: Self = Self(0);
    /// In `decap`: whatever the removed header says.
    pub const NEXT_PROTOCOL: Self = Self(0xfffe);
    pub const UNKNOWN: Self = Self(u32::MAX);
    /// The highest namespace that OpenFlow defines.
    pub const LAST_NAMESPACE: u16 = 4;
    const ETH_TYPES: u16 = 1;

    pub const fn new(namespace: u16, kind: u16) -> Self {
        Self((namespace as u32) << 16 | kind as u32)
    }

    /// A packet that starts with what an Ethernet frame of this type carries.
    pub const fn bare(eth_type: u16) -> Self {
        Self::new(Self::ETH_TYPES, eth_type)
    }

    pub const fn namespace(self) -> u16 {
        (self.0 >> 16) as u16
    }

    pub const fn kind(self) -> u16 {
        (self.0 & 0xffff) as u16
    }

    #[inline]
    pub fn eth_type(self) -> Option<u16> {
        (self.namespace() == Self::ETH_TYPES).then_some(self.kind())
    }
}

impl fmt::Display for PacketType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "({},{})", self.namespace(), Hex(self.kind()))
    }
}
