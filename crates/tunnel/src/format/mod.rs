//! The headers, one protocol a module. `write` appends a header whose lengths, checksums and
//! counters are zero. `read` takes the header with all that follows, and is None if it is malformed.

pub(crate) mod erspan;
pub(crate) mod geneve;
pub(crate) mod gre;
pub(crate) mod gtpu;
pub(crate) mod ip;
pub(crate) mod srv6;
pub(crate) mod vxlan;

use std::ops::Range;

use packet::layout::eth_type;

/// The Ethernet type that stands for an Ethernet frame.
pub(crate) const ETHERNET: u16 = 0x6558;

/// What follows a tunnel header.
pub(crate) struct Payload {
    /// The header's length.
    pub at: usize,
    /// An Ethernet type.
    pub kind: u16,
    /// Where Geneve options are in the header.
    pub options: Range<usize>,
}

impl Payload {
    #[inline]
    fn new(at: usize, kind: u16) -> Self {
        Self { at, kind, options: 0..0 }
    }
}

#[inline]
pub(crate) fn read32(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().map(|word| u32::from_be_bytes(*word))
}

/// The Ethernet type of an IP packet.
#[inline]
pub(crate) fn ip_version(packet: &[u8]) -> Option<u16> {
    match packet.first()? >> 4 {
        4 => Some(eth_type::IPV4),
        6 => Some(eth_type::IPV6),
        _ => None,
    }
}
