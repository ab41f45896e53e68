//! The one declaration of every field.

use super::{Code, FieldInfo, Format, Prerequisite, low_bits};
use crate::Version::{self, V10, V12, V13, V15};
use crate::slot::*;

const READ: u8 = 0;
const WRITE: u8 = 1;
const MASK: u8 = 2;

const NXM_OF: u16 = 0;
const NXM_NX: u16 = 1;
const OXM_BASIC: u16 = 0x8000;
const OXM_REGISTER: u16 = 0x8001;

const fn nxm_of(name: &'static str, number: u8) -> Code {
    Code { name, class: NXM_OF, number, experimenter: 0, since: V10 }
}

const fn nxm_nx(name: &'static str, number: u8) -> Code {
    Code { class: NXM_NX, ..nxm_of(name, number) }
}

const fn oxm(name: &'static str, number: u8, since: Version) -> Code {
    Code { name, class: OXM_BASIC, number, experimenter: 0, since }
}

const fn packet_register(name: &'static str, number: u8) -> Code {
    Code { class: OXM_REGISTER, ..oxm(name, number, V13) }
}

const fn onf(name: &'static str, number: u8) -> Code {
    Code { name, class: Code::EXPERIMENTER, number, experimenter: 0x4f4e_4600, since: V13 }
}

const fn nicira(name: &'static str, number: u8) -> Code {
    Code { experimenter: 0x2320, since: V15, ..onf(name, number) }
}

const fn register(index: usize, len: usize) -> Slot {
    Slot::new(REG0.offset + index * len, len)
}

/// The first of its arguments.
macro_rules! first {
    ($first:expr $(, $rest:expr)?) => {
        $first
    };
}

macro_rules! fields {
    ($(
        #[doc = $summary:literal]
        $field:ident(
            $name:literal $(| $alias:literal)?,
            $bytes:literal, $bits:literal, $format:ident, $prerequisite:ident, $access:expr
        ) at ($slot:expr $(, shift $shift:literal)? $(, stored $stored:literal)?) $codes:expr;
    )*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Field {
            $(#[doc = $summary] $field,)*
        }

        impl Field {
            pub const ALL: &[Self] = &[$(Self::$field),*];
        }

        static INFO: [FieldInfo; Field::ALL.len()] = [$(FieldInfo {
            name: $name,
            alias: first!($(Some($alias),)? None),
            summary: $summary.trim_ascii(),
            bytes: $bytes,
            bits: $bits,
            slot: $slot,
            shift: first!($($shift,)? 0),
            stored: first!($($stored,)? low_bits($bits)),
            format: Format::$format,
            prerequisite: Prerequisite::$prerequisite,
            maskable: $access & MASK != READ,
            writable: $access & WRITE != READ,
            codes: &$codes,
        }),*];

        pub(super) fn by_name(name: &str) -> Option<Field> {
            match name {
                $($name $(| $alias)? => Some(Field::$field),)*
                _ => None,
            }
        }
    };
}

impl Field {
    #[inline]
    pub const fn info(self) -> &'static FieldInfo {
        &INFO[self as usize]
    }
}

const fn class_index(class: u16) -> Option<usize> {
    match class {
        NXM_OF => Some(0),
        NXM_NX => Some(1),
        OXM_BASIC => Some(2),
        OXM_REGISTER => Some(3),
        _ => None,
    }
}

static BY_CODE: [[Option<Field>; 128]; 4] = {
    let mut index = [[None; 128]; 4];
    let mut position = 0;
    while position < Field::ALL.len() {
        let field = Field::ALL[position];
        let mut codes = field.info().codes;
        while let [code, rest @ ..] = codes {
            if let Some(class) = class_index(code.class) {
                index[class][code.number as usize] = Some(field);
            }
            codes = rest;
        }
        position += 1;
    }
    index
};

/// Finds a field by a code that has no experimenter.
#[inline]
pub(super) fn by_code(class: u16, number: u8) -> Option<Field> {
    *BY_CODE[class_index(class)?].get(usize::from(number))?
}

// Name, bytes on the wire, bits, format, prerequisite, access; place in the key; codes.
// Metadata comes first, and a field comes after its prerequisites.
fields! {
    /// Hash computed by the datapath.
    DpHash("dp_hash", 4, 32, Hex, None, MASK) at (DP_HASH) [nxm_nx("NXM_NX_DP_HASH", 35), nicira("NXOXM_ET_DP_HASH", 0)];
    /// Recirculation identifier.
    RecircId("recirc_id", 4, 32, Decimal, None, READ) at (RECIRC_ID)
        [nxm_nx("NXM_NX_RECIRC_ID", 36)];
    /// Tunnel key.
    TunId("tun_id" | "tunnel_id", 8, 64, Hex, None, MASK | WRITE) at (TUN_ID)
        [nxm_nx("NXM_NX_TUN_ID", 16), oxm("OXM_OF_TUNNEL_ID", 38, V13)];
    /// Value passed between tables.
    Metadata("metadata", 8, 64, Hex, None, MASK | WRITE) at (METADATA)
        [oxm("OXM_OF_METADATA", 2, V12)];
    /// Ingress port, in 16 bits.
    InPort("in_port", 2, 16, Port, None, WRITE) at (IN_PORT) [nxm_of("NXM_OF_IN_PORT", 0)];
    /// Ingress port, in 32 bits.
    InPortOxm("in_port_oxm", 4, 32, Port, None, WRITE) at (IN_PORT, stored 0xffff)
        [oxm("OXM_OF_IN_PORT", 0, V12)];
    /// Output port in the action set.
    ActsetOutput("actset_output", 4, 32, Port, None, READ) at (ACTSET_OUTPUT, stored 0xffff)
        [onf("ONFOXM_ET_ACTSET_OUTPUT", 43), oxm("OXM_OF_ACTSET_OUTPUT", 43, V15)];
    /// Output queue.
    SkbPriority("skb_priority", 4, 32, Hex, None, READ) at (SKB_PRIORITY) [];
    /// Packet mark.
    PktMark("pkt_mark", 4, 32, Hex, None, MASK | WRITE) at (PKT_MARK)
        [nxm_nx("NXM_NX_PKT_MARK", 33)];
    /// Register 0.
    Reg0("reg0", 4, 32, Hex, None, MASK | WRITE) at (register(0, 4)) [nxm_nx("NXM_NX_REG0", 0)];
    /// Register 1.
    Reg1("reg1", 4, 32, Hex, None, MASK | WRITE) at (register(1, 4)) [nxm_nx("NXM_NX_REG1", 1)];
    /// Register 2.
    Reg2("reg2", 4, 32, Hex, None, MASK | WRITE) at (register(2, 4)) [nxm_nx("NXM_NX_REG2", 2)];
    /// Register 3.
    Reg3("reg3", 4, 32, Hex, None, MASK | WRITE) at (register(3, 4)) [nxm_nx("NXM_NX_REG3", 3)];
    /// Register 4.
    Reg4("reg4", 4, 32, Hex, None, MASK | WRITE) at (register(4, 4)) [nxm_nx("NXM_NX_REG4", 4)];
    /// Register 5.
    Reg5("reg5", 4, 32, Hex, None, MASK | WRITE) at (register(5, 4)) [nxm_nx("NXM_NX_REG5", 5)];
    /// Register 6.
    Reg6("reg6", 4, 32, Hex, None, MASK | WRITE) at (register(6, 4)) [nxm_nx("NXM_NX_REG6", 6)];
    /// Register 7.
    Reg7("reg7", 4, 32, Hex, None, MASK | WRITE) at (register(7, 4)) [nxm_nx("NXM_NX_REG7", 7)];
    /// Register 8.
    Reg8("reg8", 4, 32, Hex, None, MASK | WRITE) at (register(8, 4)) [nxm_nx("NXM_NX_REG8", 8)];
    /// Register 9.
    Reg9("reg9", 4, 32, Hex, None, MASK | WRITE) at (register(9, 4)) [nxm_nx("NXM_NX_REG9", 9)];
    /// Register 10.
    Reg10("reg10", 4, 32, Hex, None, MASK | WRITE) at (register(10, 4))
        [nxm_nx("NXM_NX_REG10", 10)];
    /// Register 11.
    Reg11("reg11", 4, 32, Hex, None, MASK | WRITE) at (register(11, 4))
        [nxm_nx("NXM_NX_REG11", 11)];
    /// Register 12.
    Reg12("reg12", 4, 32, Hex, None, MASK | WRITE) at (register(12, 4))
        [nxm_nx("NXM_NX_REG12", 12)];
    /// Register 13.
    Reg13("reg13", 4, 32, Hex, None, MASK | WRITE) at (register(13, 4))
        [nxm_nx("NXM_NX_REG13", 13)];
    /// Register 14.
    Reg14("reg14", 4, 32, Hex, None, MASK | WRITE) at (register(14, 4))
        [nxm_nx("NXM_NX_REG14", 14)];
    /// Register 15.
    Reg15("reg15", 4, 32, Hex, None, MASK | WRITE) at (register(15, 4))
        [nxm_nx("NXM_NX_REG15", 15)];
    /// Registers 0 and 1.
    Xreg0("xreg0", 8, 64, Hex, None, MASK | WRITE) at (register(0, 8))
        [packet_register("OXM_OF_PKT_REG0", 0)];
    /// Registers 2 and 3.
    Xreg1("xreg1", 8, 64, Hex, None, MASK | WRITE) at (register(1, 8))
        [packet_register("OXM_OF_PKT_REG1", 1)];
    /// Registers 4 and 5.
    Xreg2("xreg2", 8, 64, Hex, None, MASK | WRITE) at (register(2, 8))
        [packet_register("OXM_OF_PKT_REG2", 2)];
    /// Registers 6 and 7.
    Xreg3("xreg3", 8, 64, Hex, None, MASK | WRITE) at (register(3, 8))
        [packet_register("OXM_OF_PKT_REG3", 3)];
    /// Registers 8 and 9.
    Xreg4("xreg4", 8, 64, Hex, None, MASK | WRITE) at (register(4, 8))
        [packet_register("OXM_OF_PKT_REG4", 4)];
    /// Registers 10 and 11.
    Xreg5("xreg5", 8, 64, Hex, None, MASK | WRITE) at (register(5, 8))
        [packet_register("OXM_OF_PKT_REG5", 5)];
    /// Registers 12 and 13.
    Xreg6("xreg6", 8, 64, Hex, None, MASK | WRITE) at (register(6, 8))
        [packet_register("OXM_OF_PKT_REG6", 6)];
    /// Registers 14 and 15.
    Xreg7("xreg7", 8, 64, Hex, None, MASK | WRITE) at (register(7, 8))
        [packet_register("OXM_OF_PKT_REG7", 7)];
    /// Registers 0 to 3.
    Xxreg0("xxreg0", 16, 128, Hex, None, MASK | WRITE) at (register(0, 16))
        [nxm_nx("NXM_NX_XXREG0", 111)];
    /// Registers 4 to 7.
    Xxreg1("xxreg1", 16, 128, Hex, None, MASK | WRITE) at (register(1, 16))
        [nxm_nx("NXM_NX_XXREG1", 112)];
    /// Registers 8 to 11.
    Xxreg2("xxreg2", 16, 128, Hex, None, MASK | WRITE) at (register(2, 16))
        [nxm_nx("NXM_NX_XXREG2", 113)];
    /// Registers 12 to 15.
    Xxreg3("xxreg3", 16, 128, Hex, None, MASK | WRITE) at (register(3, 16))
        [nxm_nx("NXM_NX_XXREG3", 114)];
    /// Ethernet source.
    EthSrc("eth_src" | "dl_src", 6, 48, Mac, None, MASK | WRITE) at (ETH_SRC)
        [nxm_of("NXM_OF_ETH_SRC", 2), oxm("OXM_OF_ETH_SRC", 4, V12)];
    /// Ethernet destination.
    EthDst("eth_dst" | "dl_dst", 6, 48, Mac, None, MASK | WRITE) at (ETH_DST)
        [nxm_of("NXM_OF_ETH_DST", 1), oxm("OXM_OF_ETH_DST", 3, V12)];
    /// Ethernet type, after any VLAN tags.
    EthType("eth_type" | "dl_type", 2, 16, Hex, None, READ) at (ETH_TYPE)
        [nxm_of("NXM_OF_ETH_TYPE", 3), oxm("OXM_OF_ETH_TYPE", 5, V12)];
    /// Outer VLAN tag; bit 12 says that there is one.
    VlanTci("vlan_tci", 2, 16, Hex, None, MASK | WRITE) at (VLAN_TCI)
        [nxm_of("NXM_OF_VLAN_TCI", 4)];
    /// VLAN ID as in OpenFlow 1.0; 0xffff for no tag.
    DlVlan("dl_vlan", 2, 12, Decimal, None, WRITE) at (VLAN_TCI) [];
    /// VLAN ID, plus 0x1000 if there is a tag.
    VlanVid("vlan_vid", 2, 12, Decimal, None, MASK | WRITE) at (VLAN_TCI, stored 0x1fff)
        [oxm("OXM_OF_VLAN_VID", 6, V12)];
    /// VLAN priority as in OpenFlow 1.0.
    DlVlanPcp("dl_vlan_pcp", 1, 3, Decimal, None, WRITE) at (VLAN_TCI, shift 13) [];
    /// VLAN priority.
    VlanPcp("vlan_pcp", 1, 3, Decimal, Vlan, WRITE) at (VLAN_TCI, shift 13)
        [oxm("OXM_OF_VLAN_PCP", 7, V12)];
    /// Outermost MPLS label.
    MplsLabel("mpls_label", 4, 20, Decimal, Mpls, WRITE) at (MPLS[0], shift 12)
        [oxm("OXM_OF_MPLS_LABEL", 34, V12)];
    /// MPLS traffic class.
    MplsTc("mpls_tc", 1, 3, Decimal, Mpls, WRITE) at (MPLS[0], shift 9)
        [oxm("OXM_OF_MPLS_TC", 35, V12)];
    /// MPLS bottom-of-stack bit.
    MplsBos("mpls_bos", 1, 1, Decimal, Mpls, READ) at (MPLS[0], shift 8)
        [oxm("OXM_OF_MPLS_BOS", 36, V13)];
    /// MPLS time to live.
    MplsTtl("mpls_ttl", 1, 8, Decimal, Mpls, WRITE) at (MPLS[0]) [nxm_nx("NXM_NX_MPLS_TTL", 30)];
    /// IPv4 source.
    IpSrc("ip_src" | "nw_src", 4, 32, Ipv4, Ipv4, MASK | WRITE) at (NW_SRC)
        [nxm_of("NXM_OF_IP_SRC", 7), oxm("OXM_OF_IPV4_SRC", 11, V12)];
    /// IPv4 destination.
    IpDst("ip_dst" | "nw_dst", 4, 32, Ipv4, Ipv4, MASK | WRITE) at (NW_DST)
        [nxm_of("NXM_OF_IP_DST", 8), oxm("OXM_OF_IPV4_DST", 12, V12)];
    /// IPv6 source.
    Ipv6Src("ipv6_src", 16, 128, Ipv6, Ipv6, MASK | WRITE) at (IPV6_SRC)
        [nxm_nx("NXM_NX_IPV6_SRC", 19), oxm("OXM_OF_IPV6_SRC", 26, V12)];
    /// IPv6 destination.
    Ipv6Dst("ipv6_dst", 16, 128, Ipv6, Ipv6, MASK | WRITE) at (IPV6_DST)
        [nxm_nx("NXM_NX_IPV6_DST", 20), oxm("OXM_OF_IPV6_DST", 27, V12)];
    /// IPv6 flow label.
    Ipv6Label("ipv6_label", 4, 20, Hex, Ipv6, MASK | WRITE) at (IPV6_LABEL)
        [nxm_nx("NXM_NX_IPV6_LABEL", 27), oxm("OXM_OF_IPV6_FLABEL", 28, V12)];
    /// IP protocol.
    NwProto("nw_proto" | "ip_proto", 1, 8, Decimal, Ip, READ) at (NW_PROTO)
        [nxm_of("NXM_OF_IP_PROTO", 6), oxm("OXM_OF_IP_PROTO", 10, V12)];
    /// DSCP, in the upper six bits.
    NwTos("nw_tos", 1, 8, Decimal, Ip, WRITE) at (NW_TOS, stored 0xfc) [nxm_of("NXM_OF_IP_TOS", 5)];
    /// DSCP.
    IpDscp("ip_dscp", 1, 6, Decimal, Ip, WRITE) at (NW_TOS, shift 2)
        [oxm("OXM_OF_IP_DSCP", 8, V12)];
    /// Explicit congestion notification.
    NwEcn("nw_ecn" | "ip_ecn", 1, 2, Decimal, Ip, WRITE) at (NW_TOS)
        [nxm_nx("NXM_NX_IP_ECN", 28), oxm("OXM_OF_IP_ECN", 9, V12)];
    /// IPv4 time to live or IPv6 hop limit.
    NwTtl("nw_ttl", 1, 8, Decimal, Ip, WRITE) at (NW_TTL) [nxm_nx("NXM_NX_IP_TTL", 29)];
    /// Fragment: `no`, `yes`, `first`, `later` or `not_later`.
    IpFrag("ip_frag" | "nw_frag", 1, 2, Frag, Ip, MASK) at (NW_FRAG) [nxm_nx("NXM_NX_IP_FRAG", 26)];
    /// ARP opcode, up to 255.
    ArpOp("arp_op", 2, 16, Decimal, Arp, WRITE) at (NW_PROTO, stored 0xff)
        [nxm_of("NXM_OF_ARP_OP", 15), oxm("OXM_OF_ARP_OP", 21, V12)];
    /// ARP sender's IPv4 address.
    ArpSpa("arp_spa", 4, 32, Ipv4, Arp, MASK | WRITE) at (NW_SRC)
        [nxm_of("NXM_OF_ARP_SPA", 16), oxm("OXM_OF_ARP_SPA", 22, V12)];
    /// ARP target's IPv4 address.
    ArpTpa("arp_tpa", 4, 32, Ipv4, Arp, MASK | WRITE) at (NW_DST)
        [nxm_of("NXM_OF_ARP_TPA", 17), oxm("OXM_OF_ARP_TPA", 23, V12)];
    /// ARP sender's MAC.
    ArpSha("arp_sha", 6, 48, Mac, Arp, MASK | WRITE) at (ARP_SHA)
        [nxm_nx("NXM_NX_ARP_SHA", 17), oxm("OXM_OF_ARP_SHA", 24, V12)];
    /// ARP target's MAC.
    ArpTha("arp_tha", 6, 48, Mac, Arp, MASK | WRITE) at (ARP_THA)
        [nxm_nx("NXM_NX_ARP_THA", 18), oxm("OXM_OF_ARP_THA", 25, V12)];
    /// TCP source port.
    TcpSrc("tcp_src" | "tp_src", 2, 16, Decimal, Tcp, MASK | WRITE) at (TP_SRC)
        [nxm_of("NXM_OF_TCP_SRC", 9), oxm("OXM_OF_TCP_SRC", 13, V12)];
    /// TCP destination port.
    TcpDst("tcp_dst" | "tp_dst", 2, 16, Decimal, Tcp, MASK | WRITE) at (TP_DST)
        [nxm_of("NXM_OF_TCP_DST", 10), oxm("OXM_OF_TCP_DST", 14, V12)];
    /// TCP flags, as a number or as in `+syn-ack`.
    TcpFlags("tcp_flags", 2, 12, TcpFlags, Tcp, MASK) at (TCP_FLAGS)
        [nxm_nx("NXM_NX_TCP_FLAGS", 34), onf("ONFOXM_ET_TCP_FLAGS", 42), oxm("OXM_OF_TCP_FLAGS", 42, V15)];
    /// UDP source port.
    UdpSrc("udp_src", 2, 16, Decimal, Udp, MASK | WRITE) at (TP_SRC)
        [nxm_of("NXM_OF_UDP_SRC", 11), oxm("OXM_OF_UDP_SRC", 15, V12)];
    /// UDP destination port.
    UdpDst("udp_dst", 2, 16, Decimal, Udp, MASK | WRITE) at (TP_DST)
        [nxm_of("NXM_OF_UDP_DST", 12), oxm("OXM_OF_UDP_DST", 16, V12)];
    /// SCTP source port.
    SctpSrc("sctp_src", 2, 16, Decimal, Sctp, MASK | WRITE) at (TP_SRC)
        [oxm("OXM_OF_SCTP_SRC", 17, V12)];
    /// SCTP destination port.
    SctpDst("sctp_dst", 2, 16, Decimal, Sctp, MASK | WRITE) at (TP_DST)
        [oxm("OXM_OF_SCTP_DST", 18, V12)];
    /// ICMP type.
    IcmpType("icmp_type", 1, 8, Decimal, Icmpv4, WRITE) at (TP_SRC)
        [nxm_of("NXM_OF_ICMP_TYPE", 13), oxm("OXM_OF_ICMPV4_TYPE", 19, V12)];
    /// ICMP code.
    IcmpCode("icmp_code", 1, 8, Decimal, Icmpv4, WRITE) at (TP_DST)
        [nxm_of("NXM_OF_ICMP_CODE", 14), oxm("OXM_OF_ICMPV4_CODE", 20, V12)];
    /// ICMPv6 type.
    Icmpv6Type("icmpv6_type", 1, 8, Decimal, Icmpv6, WRITE) at (TP_SRC)
        [nxm_nx("NXM_NX_ICMPV6_TYPE", 21), oxm("OXM_OF_ICMPV6_TYPE", 29, V12)];
    /// ICMPv6 code.
    Icmpv6Code("icmpv6_code", 1, 8, Decimal, Icmpv6, WRITE) at (TP_DST)
        [nxm_nx("NXM_NX_ICMPV6_CODE", 22), oxm("OXM_OF_ICMPV6_CODE", 30, V12)];
    /// Neighbour discovery target.
    NdTarget("nd_target", 16, 128, Ipv6, Nd, MASK | WRITE) at (ND_TARGET)
        [nxm_nx("NXM_NX_ND_TARGET", 23), oxm("OXM_OF_IPV6_ND_TARGET", 31, V12)];
    /// Neighbour discovery source MAC.
    NdSll("nd_sll", 6, 48, Mac, NdSolicit, MASK | WRITE) at (ARP_SHA)
        [nxm_nx("NXM_NX_ND_SLL", 24), oxm("OXM_OF_IPV6_ND_SLL", 32, V12)];
    /// Neighbour discovery target MAC.
    NdTll("nd_tll", 6, 48, Mac, NdAdvert, MASK | WRITE) at (ARP_THA)
        [nxm_nx("NXM_NX_ND_TLL", 25), oxm("OXM_OF_IPV6_ND_TLL", 33, V12)];
}
