//! What an IPFIX record says. One pass writes its values and lists its fields, so that a record and
//! its template cannot disagree.

use std::sync::Arc;

use flow::field::{eth_type, ip_proto};
use flow::{Key, Narrow, slot};

use super::MAX_LABEL;
use crate::Mac;
use crate::export::{Time, Tunnel, TunnelKind, Usage};

const FIRST_TEMPLATE: u16 = 256;
const VARIABLE: u16 = u16::MAX;
/// Marks an element that is not IANA's. Those that Open vSwitch uses are VMware's.
const PRIVATE: u16 = 0x8000;
const VMWARE: u32 = 6876;

/// The information elements, by their names in IANA's registry and in ovs-vswitchd.conf.db(5).
#[derive(Clone, Copy)]
#[repr(u16)]
enum Element {
    OctetDeltaCount = 1,
    PacketDeltaCount = 2,
    ProtocolIdentifier = 4,
    IpClassOfService = 5,
    TcpControlBits = 6,
    SourceTransportPort = 7,
    SourceIpv4Address = 8,
    IngressInterface = 10,
    DestinationTransportPort = 11,
    DestinationIpv4Address = 12,
    EgressInterface = 14,
    SourceIpv6Address = 27,
    DestinationIpv6Address = 28,
    FlowLabelIpv6 = 31,
    SourceMacAddress = 56,
    VlanId = 58,
    IpVersion = 60,
    FlowDirection = 61,
    DestinationMacAddress = 80,
    InterfaceName = 82,
    FlowEndReason = 136,
    ObservationPointId = 138,
    FlowStartMilliseconds = 152,
    FlowEndMilliseconds = 153,
    IcmpTypeIpv4 = 176,
    IcmpCodeIpv4 = 177,
    IcmpTypeIpv6 = 178,
    IcmpCodeIpv6 = 179,
    IpTtl = 192,
    IpDiffServCodePoint = 195,
    IpPrecedence = 196,
    EthernetHeaderLength = 240,
    Dot1qVlanId = 243,
    Dot1qPriority = 244,
    EthernetType = 256,
    Layer2OctetDeltaCount = 352,
    TunnelType = PRIVATE | 891,
    TunnelKey = PRIVATE | 892,
    TunnelSourceIpv4Address = PRIVATE | 893,
    TunnelDestinationIpv4Address = PRIVATE | 894,
    TunnelProtocolIdentifier = PRIVATE | 895,
    TunnelSourceTransportPort = PRIVATE | 896,
    TunnelDestinationTransportPort = PRIVATE | 897,
    VirtualObsId = PRIVATE | 898,
}

use Element::*;

/// Why a record ends.
#[derive(Clone, Copy)]
pub(super) enum EndReason {
    Active = 2,
    Forced = 4,
    NoRoom = 5,
}

/// The parts of a packet that tell its flow from others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Headers {
    macs: [Mac; 2],
    eth_type: u16,
    /// With the bit that says that there is a tag.
    tci: u16,
    link_len: u8,
    /// An IPv4 address is in the last four bytes.
    addresses: [[u8; 16]; 2],
    label: u32,
    protocol: u8,
    tos: u8,
    ttl: u8,
    ports: [u16; 2],
}

impl Headers {
    pub fn of(key: &Key) -> Self {
        let eth_type = key.get(slot::ETH_TYPE).narrow::<u16>();
        // ARP borrows some of these slots.
        let of_ip = |slot| match eth_type {
            eth_type::IPV4 | eth_type::IPV6 => key.get(slot),
            _ => 0,
        };
        let addresses = match eth_type {
            eth_type::IPV6 => [slot::IPV6_SRC, slot::IPV6_DST],
            _ => [slot::NW_SRC, slot::NW_DST],
        };
        let mac = |slot| std::array::from_fn(|index| key.bytes(slot)[index]);
        Self {
            macs: [slot::ETH_SRC, slot::ETH_DST].map(mac),
            eth_type,
            tci: key.get(slot::VLAN_TCI).narrow::<u16>(),
            link_len: 14
                + 4 * slot::VLAN.iter().filter(|tag| key.get(**tag) != 0).count().narrow::<u8>(),
            addresses: addresses.map(|slot| of_ip(slot).to_be_bytes()),
            label: of_ip(slot::IPV6_LABEL).narrow::<u32>(),
            protocol: of_ip(slot::NW_PROTO).narrow::<u8>(),
            tos: of_ip(slot::NW_TOS).narrow::<u8>(),
            ttl: of_ip(slot::NW_TTL).narrow::<u8>(),
            ports: [slot::TP_SRC, slot::TP_DST].map(|slot| of_ip(slot).narrow::<u16>()),
        }
    }

    /// 0 for IPv4 and 1 for IPv6.
    pub(super) fn family(&self) -> Option<usize> {
        [eth_type::IPV4, eth_type::IPV6].iter().position(|known| *known == self.eth_type)
    }

    pub(super) fn has_transport(&self) -> bool {
        self.has_ports() || self.is_icmp()
    }

    fn has_ports(&self) -> bool {
        matches!(self.protocol, ip_proto::TCP | ip_proto::UDP | ip_proto::SCTP)
    }

    fn is_icmp(&self) -> bool {
        self.family().is_some_and(|at| self.protocol == [ip_proto::ICMP, ip_proto::ICMPV6][at])
    }
}

/// Samples that are equal in all of this share a record.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub domain: u32,
    pub point: u32,
    pub is_egress: bool,
    /// The indexes of the interfaces where the packets came in and left; zero if unknown.
    pub interfaces: [u32; 2],
    /// The name of the ingress interface.
    pub interface_name: Arc<str>,
    pub headers: Headers,
    pub tunnel: Option<Tunnel>,
}

#[derive(Default)]
pub(super) struct Record {
    pub values: Vec<u8>,
    fields: Vec<(Element, u16)>,
    /// A bit for each optional group of fields, in the order in which they were considered.
    shape: u16,
}

impl Record {
    pub fn template_id(&self) -> u16 {
        FIRST_TEMPLATE + self.shape
    }

    pub fn template(&self) -> Vec<u8> {
        let mut bytes =
            [self.template_id(), self.fields.len().narrow::<u16>()].map(u16::to_be_bytes).concat();
        for &(element, len) in &self.fields {
            bytes.extend([element as u16, len].into_iter().flat_map(u16::to_be_bytes));
            if element as u16 & PRIVATE != 0 {
                bytes.extend(VMWARE.to_be_bytes());
            }
        }
        bytes
    }

    fn put(&mut self, element: Element, value: &[u8]) {
        self.fields.push((element, value.len().narrow::<u16>()));
        self.values.extend(value);
    }

    fn put_variable(&mut self, element: Element, value: &[u8]) {
        let value = &value[..value.len().min(MAX_LABEL)];
        self.fields.push((element, VARIABLE));
        self.values.push(value.len().narrow::<u8>());
        self.values.extend(value);
    }

    fn has(&mut self, is_present: bool) -> bool {
        self.shape = self.shape << 1 | u16::from(is_present);
        is_present
    }

    pub fn describe(
        &mut self,
        flow: &Flow,
        usage: Usage,
        ending: EndReason,
        label: Option<&str>,
        time: Time,
    ) {
        self.values.clear();
        self.fields.clear();
        self.shape = 0;
        self.put(ObservationPointId, &flow.point.to_be_bytes());
        self.put(FlowDirection, &[flow.is_egress.into()]);
        self.put(IngressInterface, &flow.interfaces[0].to_be_bytes());
        self.put(EgressInterface, &flow.interfaces[1].to_be_bytes());
        self.put(FlowStartMilliseconds, &time.unix_of(usage.first).to_be_bytes());
        self.put(FlowEndMilliseconds, &time.unix_of(usage.last).to_be_bytes());
        self.put(FlowEndReason, &[ending as u8]);
        self.put(PacketDeltaCount, &usage.packets.to_be_bytes());
        self.link(&flow.headers, usage);
        self.network(&flow.headers, usage);
        self.transport(&flow.headers, usage);
        self.has(flow.tunnel.is_some());
        flow.tunnel.iter().for_each(|tunnel| self.tunnel(tunnel));
        self.put_variable(InterfaceName, flow.interface_name.as_bytes());
        self.has(label.is_some());
        label.iter().for_each(|label| self.put_variable(VirtualObsId, label.as_bytes()));
    }

    fn link(&mut self, headers: &Headers, usage: Usage) {
        let overhead = usage.packets.saturating_mul(headers.link_len.into());
        self.put(Layer2OctetDeltaCount, &usage.bytes.saturating_add(overhead).to_be_bytes());
        self.put(SourceMacAddress, &headers.macs[0]);
        self.put(DestinationMacAddress, &headers.macs[1]);
        self.put(EthernetType, &headers.eth_type.to_be_bytes());
        self.put(EthernetHeaderLength, &[headers.link_len]);
        if self.has(headers.tci != 0) {
            self.put(VlanId, &(headers.tci & 0xfff).to_be_bytes());
            self.put(Dot1qVlanId, &(headers.tci & 0xfff).to_be_bytes());
            self.put(Dot1qPriority, &[(headers.tci >> 13) as u8]);
        }
    }

    fn network(&mut self, headers: &Headers, usage: Usage) {
        let [source, destination] = &headers.addresses;
        if self.has(headers.eth_type == eth_type::IPV4) {
            self.put(IpVersion, &[4]);
            self.put(SourceIpv4Address, &source[12..]);
            self.put(DestinationIpv4Address, &destination[12..]);
        }
        if self.has(headers.eth_type == eth_type::IPV6) {
            self.put(IpVersion, &[6]);
            self.put(SourceIpv6Address, source);
            self.put(DestinationIpv6Address, destination);
            self.put(FlowLabelIpv6, &headers.label.to_be_bytes());
        }
        if headers.family().is_some() {
            self.put(OctetDeltaCount, &usage.bytes.to_be_bytes());
            self.put(ProtocolIdentifier, &[headers.protocol]);
            self.put(IpTtl, &[headers.ttl]);
            self.put(IpClassOfService, &[headers.tos]);
            self.put(IpDiffServCodePoint, &[headers.tos >> 2]);
            self.put(IpPrecedence, &[headers.tos >> 5]);
        }
    }

    fn transport(&mut self, headers: &Headers, usage: Usage) {
        let [first, second] = headers.ports;
        if self.has(headers.has_ports()) {
            self.put(SourceTransportPort, &first.to_be_bytes());
            self.put(DestinationTransportPort, &second.to_be_bytes());
        }
        if self.has(headers.protocol == ip_proto::TCP) {
            self.put(TcpControlBits, &[usage.tcp_flags]);
        }
        if self.has(headers.is_icmp()) {
            let is_ipv4 = headers.eth_type == eth_type::IPV4;
            self.put(if is_ipv4 { IcmpTypeIpv4 } else { IcmpTypeIpv6 }, &[first.low::<u8>()]);
            self.put(if is_ipv4 { IcmpCodeIpv4 } else { IcmpCodeIpv6 }, &[second.low::<u8>()]);
        }
    }

    fn tunnel(&mut self, tunnel: &Tunnel) {
        let (kind, key_len) = match tunnel.kind {
            TunnelKind::Other => (0, 4),
            TunnelKind::Vxlan => (1, 3),
            TunnelKind::Gre => (2, 4),
            TunnelKind::Geneve => (7, 3),
        };
        self.put(TunnelSourceIpv4Address, &tunnel.source.octets());
        self.put(TunnelDestinationIpv4Address, &tunnel.destination.octets());
        self.put(TunnelProtocolIdentifier, &[tunnel.protocol()]);
        // The tunnel's source port is a hash of the inner packet, which the tables never see.
        self.put(TunnelSourceTransportPort, &[0; 2]);
        self.put(TunnelDestinationTransportPort, &tunnel.destination_port.to_be_bytes());
        self.put(TunnelType, &[kind]);
        self.put_variable(TunnelKey, &tunnel.key.to_be_bytes()[4 - key_len..]);
    }
}
