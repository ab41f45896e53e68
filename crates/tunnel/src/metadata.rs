//! What a tunnel's headers say.

use std::net::{IpAddr, Ipv4Addr};

use flow::{Block, Key, slot};

/// Bits of [`Metadata::flags`].
pub mod flags {
    pub use flow::field::tunnel_flags::*;

    // Only the datapath's key has these.
    /// The payload has no Ethernet header.
    pub const BARE: u16 = 1 << 15;
    /// The packet came through the host's stack.
    pub const KERNEL_TUNNEL: u16 = 1 << 14;
    /// The key has a digest of the Geneve options, since they do not fit.
    pub const LONG_OPTIONS: u16 = 1 << 13;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Erspan {
    /// Zero in a packet that is not ERSPAN.
    pub version: u8,
    pub index: u32,
    pub direction: u8,
    pub hardware: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Metadata {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub id: u64,
    pub tos: u8,
    pub ttl: u8,
    pub flags: u16,
    pub gbp_id: u16,
    pub gbp_flags: u8,
    pub erspan: Erspan,
    pub gtpu_flags: u8,
    pub gtpu_type: u8,
}

impl Default for Metadata {
    fn default() -> Self {
        let nowhere = Ipv4Addr::UNSPECIFIED.into();
        Self {
            source: nowhere,
            destination: nowhere,
            id: 0,
            tos: 0,
            ttl: 0,
            flags: 0,
            gbp_id: 0,
            gbp_flags: 0,
            erspan: Erspan::default(),
            gtpu_flags: 0,
            gtpu_type: 0,
        }
    }
}

impl Metadata {
    #[inline]
    pub fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    #[inline]
    pub fn set(&mut self, flag: u16, is_set: bool) {
        self.flags = self.flags & !flag | if is_set { flag } else { 0 };
    }

    /// Fills the tunnel block of a key, which must be zero, but for the options.
    #[inline]
    pub fn store(&self, key: &mut Key) {
        let mut address = |ip, v4, v6| match ip {
            IpAddr::V4(ip) => key.set(v4, ip.to_bits()),
            IpAddr::V6(ip) => key.set(v6, ip.to_bits()),
        };
        address(self.source, slot::TUN_SRC, slot::TUN_IPV6_SRC);
        address(self.destination, slot::TUN_DST, slot::TUN_IPV6_DST);
        key.set(slot::TUN_ID, self.id);
        key.set(slot::TUN_FLAGS, self.flags);
        key.set(slot::TUN_TOS, self.tos);
        key.set(slot::TUN_TTL, self.ttl);
        key.set(slot::TUN_GBP_ID, self.gbp_id);
        key.set(slot::TUN_GBP_FLAGS, self.gbp_flags);
        key.set(slot::TUN_ERSPAN_VERSION, self.erspan.version);
        key.set(slot::TUN_ERSPAN_INDEX, self.erspan.index);
        key.set(slot::TUN_ERSPAN_DIRECTION, self.erspan.direction);
        key.set(slot::TUN_ERSPAN_HARDWARE, self.erspan.hardware);
        key.set(slot::TUN_GTPU_FLAGS, self.gtpu_flags);
        key.set(slot::TUN_GTPU_TYPE, self.gtpu_type);
        key.use_block(Block::Tunnel);
    }
}
