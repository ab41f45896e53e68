//! The hash that spreads flows over buckets and queues.

use flow::{Key, Slot, slot};

/// A folded multiplication: both halves of the product, XORed together.
#[inline(always)]
pub fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

/// Stable across runs, never zero, and the same for both directions of a connection. Ports count
/// only for unfragmented packets, so that the fragments of a datagram stay together.
pub fn flow_hash(key: &Key) -> u32 {
    const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mix = |hash: u64, value: u128| {
        fold(fold(hash ^ value as u64, SPREAD) ^ (value >> 64) as u64, SPREAD)
    };
    let has_ports = key.get(slot::NW_FRAG) == 0;
    let end = |mac: Slot, ipv4: Slot, ipv6: Slot, port: Slot| {
        let port = if has_ports { key.get(port) } else { 0 };
        mix(mix(SPREAD, key.get(mac) << 48 | key.get(ipv4) << 16 | port), key.get(ipv6))
    };
    let source = end(slot::ETH_SRC, slot::NW_SRC, slot::IPV6_SRC, slot::TP_SRC);
    let destination = end(slot::ETH_DST, slot::NW_DST, slot::IPV6_DST, slot::TP_DST);
    let label = key.get(slot::MPLS[0]) >> 12;
    let common = label << 32 | (key.get(slot::VLAN_TCI) & 0xfff) << 16 | key.get(slot::ETH_TYPE);
    (mix(source.wrapping_add(destination), common) as u32).max(1)
}
