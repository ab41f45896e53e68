//! Classes of Ethernet addresses.

pub const MULTICAST: u64 = 1 << 40;

pub const BROADCAST: u64 = 0xffff_ffff_ffff;

/// The addresses of link-local control protocols, each with the mask of its range.
const RESERVED: [(u64, u64); 7] = [
    (0x0180_c200_0000, !0xf),
    (0x00e0_2b00_0000, !0),
    (0x00e0_2b00_0004, !0x2),
    (0x0100_0c00_0000, !0),
    (0x0100_0ccc_cccc, !0x1),
    (0x0100_0ccd_cdcd, !0),
    (0x0100_0ccc_ccc0, !0x7),
];

pub fn is_reserved(destination: u64) -> bool {
    RESERVED.iter().any(|(address, mask)| destination & mask == *address)
}
