//! What identifies one direction of a connection.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use flow::Narrow;
use flow::action::NatSide;
use packet::layout::protocol;
use serde::{Deserialize, Serialize};

use crate::dialect::Dialect;

/// An IPv4 or IPv6 address as a number. Two words need less alignment than a `u128`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Address(pub(crate) [u64; 2]);

impl From<u128> for Address {
    #[inline(always)]
    fn from(number: u128) -> Self {
        Self([(number >> 64) as u64, number.low::<u64>()])
    }
}

impl From<Address> for u128 {
    #[inline(always)]
    fn from(Address([high, low]): Address) -> Self {
        Self::from(high) << 64 | Self::from(low)
    }
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => u128::from(address.to_bits()).into(),
            IpAddr::V6(address) => address.to_bits().into(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tuple {
    pub source: Address,
    pub destination: Address,
    /// For ICMP, the query's identifier.
    pub source_port: u16,
    /// For ICMP, the type in the high byte and the code in the low one.
    pub destination_port: u16,
    pub zone: u16,
    pub protocol: u8,
    pub ipv6: bool,
}

/// The ICMP and ICMPv6 types that ask, each with the type that answers it.
const QUERIES: [(u8, u8); 4] = [(8, 0), (13, 14), (15, 16), (17, 18)];
const QUERIES_V6: [(u8, u8); 2] = [(128, 129), (139, 140)];
/// The queries for an address mask and for node information, which only Linux tracks.
const KERNEL_ONLY: [u8; 2] = [17, 139];

impl Tuple {
    #[inline(always)]
    pub fn is_icmp(&self) -> bool {
        self.protocol == if self.ipv6 { protocol::ICMPV6 } else { protocol::ICMP }
    }

    #[inline(always)]
    pub fn has_ports(&self) -> bool {
        matches!(self.protocol, protocol::TCP | protocol::UDP | protocol::SCTP | UDP_LITE)
    }

    /// The type and the code.
    #[inline]
    pub fn icmp(&self) -> [u8; 2] {
        self.destination_port.to_be_bytes()
    }

    pub fn ip(&self, address: Address) -> IpAddr {
        let number = u128::from(address);
        if self.ipv6 {
            Ipv6Addr::from(number).into()
        } else {
            Ipv4Addr::from(number.low::<u32>()).into()
        }
    }

    #[inline]
    pub(crate) fn address(&self, side: NatSide) -> Address {
        match side {
            NatSide::Source => self.source,
            NatSide::Destination => self.destination,
        }
    }

    #[inline(always)]
    pub(crate) fn with_address(self, side: NatSide, address: Address) -> Self {
        match side {
            NatSide::Source => Self { source: address, ..self },
            NatSide::Destination => Self { destination: address, ..self },
        }
    }

    fn queries(&self) -> &'static [(u8, u8)] {
        if self.ipv6 { &QUERIES_V6 } else { &QUERIES }
    }

    /// Every type that a tracked ICMP packet of this family can have.
    pub fn icmp_types(&self) -> impl Iterator<Item = u8> + use<> {
        self.queries().iter().flat_map(|&(request, answer)| [request, answer])
    }

    pub(crate) fn is_icmp_request(&self, dialect: Dialect) -> bool {
        let [kind, code] = self.icmp();
        self.queries().iter().any(|(request, _)| *request == kind)
            && (dialect == Dialect::Kernel || code == 0 && !KERNEL_ONLY.contains(&kind))
    }

    /// The type of the other half of an ICMP query, if this is one.
    pub(crate) fn icmp_counterpart(&self) -> Option<u8> {
        let mut both_ways = self.queries().iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
        both_ways.find(|(kind, _)| *kind == self.icmp()[0]).map(|(_, other)| other)
    }

    /// The tuple of a packet that answers one with this tuple.
    #[inline(always)]
    pub fn reversed(&self) -> Self {
        let (source_port, destination_port) = if self.is_icmp() {
            (
                self.source_port,
                u16::from_be_bytes([self.icmp_counterpart().unwrap_or(0), self.icmp()[1]]),
            )
        } else {
            (self.destination_port, self.source_port)
        };
        let (source, destination) = (self.destination, self.source);
        Self { source, destination, source_port, destination_port, ..*self }
    }
}

/// A keyed hash that is the same for both directions, so that they share an index entry.
#[derive(Clone)]
pub(crate) struct Hasher([u64; 5]);

impl Default for Hasher {
    fn default() -> Self {
        let source = ahash::RandomState::new();
        Self(std::array::from_fn(|index| source.hash_one(index) | 1))
    }
}

impl Hasher {
    /// The same in every run.
    pub const STABLE: Self = Self([
        0x9e37_79b9_7f4a_7c15,
        0xbf58_476d_1ce4_e5b9,
        0x94d0_49bb_1331_11eb,
        0xd6e8_feb8_6659_fd93,
        0xa076_1d64_78bd_642f,
    ]);

    #[inline(always)]
    pub fn hash(&self, tuple: &Tuple) -> u64 {
        let [a, b, c, d, e] = self.0;
        let end = |Address([high, low]): Address, port: u16| {
            fold(fold(high ^ a, low ^ b) ^ u64::from(port), c)
        };
        let far_port = if tuple.is_icmp() { tuple.source_port } else { tuple.destination_port };
        let ends =
            end(tuple.source, tuple.source_port).wrapping_add(end(tuple.destination, far_port));
        fold(ends ^ d ^ (u64::from(tuple.zone) << 8 | u64::from(tuple.protocol)), e)
    }
}

#[inline(always)]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product.low::<u64>() ^ (product >> 64) as u64
}

pub(crate) const UDP_LITE: u8 = 136;
