//! The outer header's addresses and ECN marks.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use flow::{Slot, slot};

use crate::translate::packet_state::fields::Fields;

pub const SOURCE: [Slot; 2] = [slot::TUN_SRC, slot::TUN_IPV6_SRC];

pub const DESTINATION: [Slot; 2] = [slot::TUN_DST, slot::TUN_IPV6_DST];

pub const ECN: u8 = 3;

pub const NOT_ECT: u8 = 0;

pub const ECT_1: u8 = 1;

pub const ECT_0: u8 = 2;

pub const CONGESTED: u8 = 3;

/// The address in the IPv4 or else the IPv6 slot. Zero stands for none.
pub fn address([v4, v6]: [Slot; 2], mut get: impl FnMut(Slot) -> u128) -> Option<IpAddr> {
    let v4 = Some(get(v4)).filter(|bits| *bits != 0).map(|bits| Ipv4Addr::from(bits as u32).into());
    v4.or_else(|| Some(get(v6)).filter(|bits| *bits != 0).map(|bits| Ipv6Addr::from(bits).into()))
}

impl Fields {
    pub fn address(&mut self, slots: [Slot; 2]) -> Option<IpAddr> {
        address(slots, |slot| self.read(slot))
    }
}
