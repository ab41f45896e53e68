//! Header sizes and protocol numbers, and access to big-endian fields.

pub use flow::field::eth_type;

pub const ETH_HEADER: usize = 14;
pub const VLAN_HEADER: usize = 4;
pub const UDP_HEADER: usize = 8;
/// Without options.
pub const TCP_HEADER: usize = 20;
/// In the first byte of a GRE header.
pub(crate) const GRE_HAS_CHECKSUM: u8 = 0x80;

pub mod protocol {
    pub use flow::field::ip_proto::*;

    pub const HOP_BY_HOP: u8 = 0;
    pub const IPV4: u8 = 4;
    pub const IPV6: u8 = 41;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const GRE: u8 = 47;
    pub const ENCRYPTED: u8 = 50;
    pub const AUTHENTICATION: u8 = 51;
    pub const NO_NEXT_HEADER: u8 = 59;
    pub const DESTINATION_OPTIONS: u8 = 60;
}

#[inline]
pub fn read16(data: &[u8], at: usize) -> Option<u16> {
    data.get(at..)?.first_chunk().map(|bytes| u16::from_be_bytes(*bytes))
}

#[inline]
pub fn write16(data: &mut [u8], at: usize, value: u16) {
    data[at..at + 2].copy_from_slice(&value.to_be_bytes());
}
