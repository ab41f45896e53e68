//! What a packet must be for a field to exist in it.

use crate::key::Key;
use crate::narrow::Narrow;
use crate::packet_type::PacketType;
use crate::slot;

pub mod eth_type {
    pub const IPV4: u16 = 0x0800;
    pub const ARP: u16 = 0x0806;
    pub const RARP: u16 = 0x8035;
    pub const VLAN: u16 = 0x8100;
    pub const IPV6: u16 = 0x86dd;
    pub const MPLS: u16 = 0x8847;
    pub const MPLS_MULTICAST: u16 = 0x8848;
    pub const QINQ: u16 = 0x88a8;
    pub const PBB: u16 = 0x88e7;
    pub const NSH: u16 = 0x894f;
}

pub mod ip_proto {
    pub const ICMP: u8 = 1;
    pub const IGMP: u8 = 2;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const ICMPV6: u8 = 58;
    pub const SCTP: u8 = 132;
}

pub mod ct_state {
    pub const NEW: u8 = 1;
    pub const ESTABLISHED: u8 = 2;
    pub const RELATED: u8 = 4;
    pub const REPLY: u8 = 8;
    pub const INVALID: u8 = 0x10;
    pub const TRACKED: u8 = 0x20;
    pub const SOURCE_NAT: u8 = 0x40;
    pub const DESTINATION_NAT: u8 = 0x80;
}

/// Only `OAM` can be matched or written.
pub mod tunnel_flags {
    pub const OAM: u16 = 1;
    pub const DONT_FRAGMENT: u16 = 2;
    pub const CHECKSUM: u16 = 4;
    pub const KEY: u16 = 8;
}

const NEIGHBOR_SOLICIT: u128 = 135;
const NEIGHBOR_ADVERT: u128 = 136;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prerequisite {
    None,
    Ethernet,
    Vlan,
    Mpls,
    Arp,
    Ipv4,
    Ipv6,
    /// IPv4 or IPv6.
    Ip,
    Tcp,
    Udp,
    Sctp,
    Icmpv4,
    Icmpv6,
    /// A neighbour solicitation or advertisement.
    Nd,
    NdSolicit,
    NdAdvert,
    Nsh,
    Pbb,
    /// The packet has been tracked, and is not invalid.
    Connection,
}

impl Prerequisite {
    /// Whether `key`, of a packet or the value of a match, meets the prerequisite. It reads
    /// [`Self::slots`] and the packet type, and nothing else.
    #[inline]
    pub fn holds(self, key: &Key) -> bool {
        let eth_type = key.network_type();
        let is_ip = matches!(eth_type, eth_type::IPV4 | eth_type::IPV6);
        let carries = |proto: u8| key.get(slot::NW_PROTO) == proto.into();
        let has_ports = || is_ip && key.get(slot::NW_FRAG).low::<u8>() & slot::FRAG_LATER == 0;
        let is_nd = |icmp_type| {
            Self::Icmpv6.holds(key)
                && key.get(slot::TP_SRC) == icmp_type
                && key.get(slot::TP_DST) == 0
        };
        match self {
            Self::None => true,
            Self::Ethernet => key.packet_type() == PacketType::ETHERNET,
            Self::Vlan => key.get(slot::VLAN_TCI).low::<u16>() & slot::VLAN_PRESENT != 0,
            Self::Mpls => matches!(eth_type, eth_type::MPLS | eth_type::MPLS_MULTICAST),
            Self::Arp => matches!(eth_type, eth_type::ARP | eth_type::RARP),
            Self::Ipv4 => eth_type == eth_type::IPV4,
            Self::Ipv6 => eth_type == eth_type::IPV6,
            Self::Ip => is_ip,
            Self::Tcp => has_ports() && carries(ip_proto::TCP),
            Self::Udp => has_ports() && carries(ip_proto::UDP),
            Self::Sctp => has_ports() && carries(ip_proto::SCTP),
            Self::Icmpv4 => eth_type == eth_type::IPV4 && carries(ip_proto::ICMP),
            Self::Icmpv6 => eth_type == eth_type::IPV6 && carries(ip_proto::ICMPV6),
            Self::Nd => is_nd(NEIGHBOR_SOLICIT) || is_nd(NEIGHBOR_ADVERT),
            Self::NdSolicit => is_nd(NEIGHBOR_SOLICIT),
            Self::NdAdvert => is_nd(NEIGHBOR_ADVERT),
            Self::Nsh => eth_type == eth_type::NSH,
            Self::Pbb => eth_type == eth_type::PBB,
            Self::Connection => {
                let state = key.get(slot::CT_STATE).low::<u8>();
                state != 0 && state & ct_state::INVALID == 0
            }
        }
    }

    /// The slots on which [`Self::holds`] depends.
    pub fn slots(self) -> &'static [crate::Slot] {
        use slot::{ETH_TYPE, NW_FRAG, NW_PROTO, TP_DST, TP_SRC, VLAN_TCI};
        match self {
            Self::None | Self::Ethernet => &[],
            Self::Nsh | Self::Pbb => &[ETH_TYPE],
            Self::Connection => &[slot::CT_STATE],
            Self::Vlan => &[VLAN_TCI],
            Self::Mpls | Self::Arp | Self::Ipv4 | Self::Ipv6 | Self::Ip => &[ETH_TYPE],
            Self::Tcp | Self::Udp | Self::Sctp => &[ETH_TYPE, NW_PROTO, NW_FRAG],
            Self::Icmpv4 | Self::Icmpv6 => &[ETH_TYPE, NW_PROTO],
            Self::Nd | Self::NdSolicit | Self::NdAdvert => &[ETH_TYPE, NW_PROTO, TP_SRC, TP_DST],
        }
    }
}
