//! The one declaration of every field.

use super::{Code, FieldInfo, Format, Prerequisite, low_bits};
use crate::slot::*;
use crate::version::Version::{self, V10, V12, V13, V15};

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

const fn nicira_only(name: &'static str, number: u8) -> Code {
    Code { since: V10, ..nicira(name, number) }
}

const fn nsh(name: &'static str, number: u8) -> Code {
    Code { experimenter: 0x005a_d650, ..onf(name, number) }
}

const fn ericsson(name: &'static str, number: u8) -> Code {
    Code { class: 0x1000, ..nxm_of(name, number) }
}

const fn nsh_context(index: usize) -> Slot {
    Slot::new(NSH_CONTEXT.offset + 4 * index, 4)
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

/// Takes the fields before the `tun_metadata` ones, those with their numbers, and the rest.
macro_rules! fields {
    ({$($before:tt)*} [$($tlv:ident $index:literal)*] {$($after:tt)*}) => {
        fields! {
            $($before)*
            $(
                /// A Geneve option that the TLV table maps here.
                $tlv(
                    (concat!("tun_metadata", $index)), 124, 992, Hex, None, MASK | WRITE
                ) at (TUN_ID, stored 0)
                    [nxm_nx(concat!("NXM_NX_TUN_METADATA", $index), 40 + $index)];
            )*
            $($after)*
        }
    };
    ($(
        #[doc = $summary:literal]
        $field:ident(
            $name:tt $(| $alias:literal)?,
            $bytes:literal, $bits:literal, $format:ident, $prerequisite:ident, $access:expr
        ) $(at ($slot:expr $(, shift $shift:literal)? $(, stored $stored:literal)?))?
        [$($code:expr),*];
    )*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Field {
            $(#[doc = $summary] $field,)*
        }

        impl Field {
            pub const ALL: &[Self] = &[$(Self::$field),*];
        }

        /// For each field, the bytes that it adds to the key.
        pub(super) const ADDED_BYTES: &[usize] = &[$(first!($(first!(0, $slot),)? $bytes)),*];

        #[allow(unused_parens, reason = "they keep a computed name in one piece")]
        static INFO: [FieldInfo; Field::ALL.len()] = [$(FieldInfo {
            name: $name,
            alias: first!($(Some($alias),)? None),
            summary: $summary.trim_ascii(),
            bytes: $bytes,
            bits: $bits,
            slot: first!($($slot,)? super::added::slot(Field::$field)),
            shift: first!($($($shift,)?)? 0),
            stored: first!($($($stored,)?)? low_bits($bits)),
            format: Format::$format,
            prerequisite: Prerequisite::$prerequisite,
            maskable: $access & MASK != READ,
            writable: $access & WRITE != READ,
            codes: &[$($code),*],
        }),*];

        #[allow(unused_parens, reason = "they keep a computed name in one piece")]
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
// Metadata comes first, and a field comes after its prerequisites. A field of a header above
// Ethernet needs no place: see `added`.
fields! {
    {
    /// Hash computed by the datapath.
    DpHash("dp_hash", 4, 32, Hex, None, MASK) at (DP_HASH) [nxm_nx("NXM_NX_DP_HASH", 35), nicira("NXOXM_ET_DP_HASH", 0)];
    /// Recirculation identifier.
    RecircId("recirc_id", 4, 32, Decimal, None, READ) at (RECIRC_ID)
        [nxm_nx("NXM_NX_RECIRC_ID", 36)];
    /// What the packet starts with, as in `(1,0x800)`; `eth` stands for `(0,0)`.
    PacketType("packet_type", 4, 32, PacketType, None, READ) at (PACKET_TYPE)
        [oxm("OXM_OF_PACKET_TYPE", 44, V15)];
    /// The conjunction whose clauses all hold.
    ConjId("conj_id", 4, 32, Decimal, None, READ) at (CONJ_ID) [nxm_nx("NXM_NX_CONJ_ID", 37)];
    /// Tunnel key.
    TunId("tun_id" | "tunnel_id", 8, 64, Hex, None, MASK | WRITE) at (TUN_ID)
        [nxm_nx("NXM_NX_TUN_ID", 16), oxm("OXM_OF_TUNNEL_ID", 38, V13)];
    /// Tunnel's IPv4 source.
    TunSrc("tun_src", 4, 32, Ipv4, None, MASK | WRITE) at (TUN_SRC)
        [nxm_nx("NXM_NX_TUN_IPV4_SRC", 31)];
    /// Tunnel's IPv4 destination.
    TunDst("tun_dst", 4, 32, Ipv4, None, MASK | WRITE) at (TUN_DST)
        [nxm_nx("NXM_NX_TUN_IPV4_DST", 32)];
    /// Tunnel's IPv6 source.
    TunIpv6Src("tun_ipv6_src", 16, 128, Ipv6, None, MASK | WRITE) at (TUN_IPV6_SRC)
        [nxm_nx("NXM_NX_TUN_IPV6_SRC", 109)];
    /// Tunnel's IPv6 destination.
    TunIpv6Dst("tun_ipv6_dst", 16, 128, Ipv6, None, MASK | WRITE) at (TUN_IPV6_DST)
        [nxm_nx("NXM_NX_TUN_IPV6_DST", 110)];
    /// Tunnel flags: `oam`.
    TunFlags("tun_flags", 2, 1, TunnelFlags, None, MASK | WRITE) at (TUN_FLAGS)
        [nxm_nx("NXM_NX_TUN_FLAGS", 104)];
    /// Tunnel's time to live.
    TunTtl("tun_ttl", 1, 8, Decimal, None, READ) at (TUN_TTL) [];
    /// Tunnel's DSCP and ECN.
    TunTos("tun_tos", 1, 8, Decimal, None, READ) at (TUN_TOS) [];
    /// VXLAN group policy.
    TunGbpId("tun_gbp_id", 2, 16, Decimal, None, MASK | WRITE) at (TUN_GBP_ID)
        [nxm_nx("NXM_NX_TUN_GBP_ID", 38)];
    /// VXLAN group policy flags.
    TunGbpFlags("tun_gbp_flags", 1, 8, Hex, None, MASK | WRITE) at (TUN_GBP_FLAGS)
        [nxm_nx("NXM_NX_TUN_GBP_FLAGS", 39)];
    /// ERSPAN version 1 index.
    TunErspanIdx("tun_erspan_idx", 4, 20, Hex, None, MASK | WRITE) at (TUN_ERSPAN_INDEX)
        [nicira_only("NXOXM_ET_ERSPAN_IDX", 11)];
    /// ERSPAN version.
    TunErspanVer("tun_erspan_ver", 1, 4, Decimal, None, MASK | WRITE) at (TUN_ERSPAN_VERSION)
        [nicira_only("NXOXM_ET_ERSPAN_VER", 12)];
    /// ERSPAN version 2 direction.
    TunErspanDir("tun_erspan_dir", 1, 1, Decimal, None, MASK | WRITE) at (TUN_ERSPAN_DIRECTION)
        [nicira_only("NXOXM_ET_ERSPAN_DIR", 13)];
    /// ERSPAN version 2 hardware.
    TunErspanHwid("tun_erspan_hwid", 1, 6, Hex, None, MASK | WRITE) at (TUN_ERSPAN_HARDWARE)
        [nicira_only("NXOXM_ET_ERSPAN_HWID", 14)];
    /// GTP-U flags.
    TunGtpuFlags("tun_gtpu_flags" | "gtpu_flags", 1, 8, Hex, None, MASK) at (TUN_GTPU_FLAGS)
        [nicira_only("NXOXM_ET_GTPU_FLAGS", 15)];
    /// GTP-U message type.
    TunGtpuMsgtype("tun_gtpu_msgtype" | "gtpu_msgtype", 1, 8, Decimal, None, MASK) at (TUN_GTPU_TYPE)
        [nicira_only("NXOXM_ET_GTPU_MSGTYPE", 16)];
    }
    [
        TunMetadata0 0 TunMetadata1 1 TunMetadata2 2 TunMetadata3 3 TunMetadata4 4
        TunMetadata5 5 TunMetadata6 6 TunMetadata7 7 TunMetadata8 8 TunMetadata9 9
        TunMetadata10 10 TunMetadata11 11 TunMetadata12 12 TunMetadata13 13 TunMetadata14 14
        TunMetadata15 15 TunMetadata16 16 TunMetadata17 17 TunMetadata18 18 TunMetadata19 19
        TunMetadata20 20 TunMetadata21 21 TunMetadata22 22 TunMetadata23 23 TunMetadata24 24
        TunMetadata25 25 TunMetadata26 26 TunMetadata27 27 TunMetadata28 28 TunMetadata29 29
        TunMetadata30 30 TunMetadata31 31 TunMetadata32 32 TunMetadata33 33 TunMetadata34 34
        TunMetadata35 35 TunMetadata36 36 TunMetadata37 37 TunMetadata38 38 TunMetadata39 39
        TunMetadata40 40 TunMetadata41 41 TunMetadata42 42 TunMetadata43 43 TunMetadata44 44
        TunMetadata45 45 TunMetadata46 46 TunMetadata47 47 TunMetadata48 48 TunMetadata49 49
        TunMetadata50 50 TunMetadata51 51 TunMetadata52 52 TunMetadata53 53 TunMetadata54 54
        TunMetadata55 55 TunMetadata56 56 TunMetadata57 57 TunMetadata58 58 TunMetadata59 59
        TunMetadata60 60 TunMetadata61 61 TunMetadata62 62 TunMetadata63 63
    ]
    {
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
    /// Connection state, as in `+trk-new`.
    CtState("ct_state", 4, 32, CtState, None, MASK) at (CT_STATE, stored 0xff)
        [nxm_nx("NXM_NX_CT_STATE", 105)];
    /// Connection's zone.
    CtZone("ct_zone", 2, 16, Hex, None, READ) at (CT_ZONE) [nxm_nx("NXM_NX_CT_ZONE", 106)];
    /// Connection's mark, written only within `ct`.
    CtMark("ct_mark", 4, 32, Hex, None, MASK | WRITE) at (CT_MARK)
        [nxm_nx("NXM_NX_CT_MARK", 107)];
    /// Connection's label, written only within `ct`.
    CtLabel("ct_label", 16, 128, Hex, None, MASK | WRITE) at (CT_LABEL)
        [nxm_nx("NXM_NX_CT_LABEL", 108)];
    /// IP protocol of the original direction.
    CtNwProto("ct_nw_proto", 1, 8, Decimal, Connection, READ) at (CT_NW_PROTO)
        [nxm_nx("NXM_NX_CT_NW_PROTO", 119)];
    /// IPv4 source of the original direction.
    CtNwSrc("ct_nw_src", 4, 32, Ipv4, Connection, MASK) at (CT_NW_SRC) [nxm_nx("NXM_NX_CT_NW_SRC", 120)];
    /// IPv4 destination of the original direction.
    CtNwDst("ct_nw_dst", 4, 32, Ipv4, Connection, MASK) at (CT_NW_DST) [nxm_nx("NXM_NX_CT_NW_DST", 121)];
    /// IPv6 source of the original direction.
    CtIpv6Src("ct_ipv6_src", 16, 128, Ipv6, Connection, MASK) at (CT_IPV6_SRC)
        [nxm_nx("NXM_NX_CT_IPV6_SRC", 122)];
    /// IPv6 destination of the original direction.
    CtIpv6Dst("ct_ipv6_dst", 16, 128, Ipv6, Connection, MASK) at (CT_IPV6_DST)
        [nxm_nx("NXM_NX_CT_IPV6_DST", 123)];
    /// Source port, or ICMP type, of the original direction.
    CtTpSrc("ct_tp_src", 2, 16, Decimal, Connection, MASK) at (CT_TP_SRC) [nxm_nx("NXM_NX_CT_TP_SRC", 124)];
    /// Destination port, or ICMP code, of the original direction.
    CtTpDst("ct_tp_dst", 2, 16, Decimal, Connection, MASK) at (CT_TP_DST) [nxm_nx("NXM_NX_CT_TP_DST", 125)];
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
    /// Register 16.
    Reg16("reg16", 4, 32, Hex, None, MASK | WRITE) at (register(16, 4))
        [nicira_only("NXOXM_ET_REG16", 17)];
    /// Register 17.
    Reg17("reg17", 4, 32, Hex, None, MASK | WRITE) at (register(17, 4))
        [nicira_only("NXOXM_ET_REG17", 18)];
    /// Register 18.
    Reg18("reg18", 4, 32, Hex, None, MASK | WRITE) at (register(18, 4))
        [nicira_only("NXOXM_ET_REG18", 19)];
    /// Register 19.
    Reg19("reg19", 4, 32, Hex, None, MASK | WRITE) at (register(19, 4))
        [nicira_only("NXOXM_ET_REG19", 20)];
    /// Register 20.
    Reg20("reg20", 4, 32, Hex, None, MASK | WRITE) at (register(20, 4))
        [nicira_only("NXOXM_ET_REG20", 21)];
    /// Register 21.
    Reg21("reg21", 4, 32, Hex, None, MASK | WRITE) at (register(21, 4))
        [nicira_only("NXOXM_ET_REG21", 22)];
    /// Register 22.
    Reg22("reg22", 4, 32, Hex, None, MASK | WRITE) at (register(22, 4))
        [nicira_only("NXOXM_ET_REG22", 23)];
    /// Register 23.
    Reg23("reg23", 4, 32, Hex, None, MASK | WRITE) at (register(23, 4))
        [nicira_only("NXOXM_ET_REG23", 24)];
    /// Register 24.
    Reg24("reg24", 4, 32, Hex, None, MASK | WRITE) at (register(24, 4))
        [nicira_only("NXOXM_ET_REG24", 25)];
    /// Register 25.
    Reg25("reg25", 4, 32, Hex, None, MASK | WRITE) at (register(25, 4))
        [nicira_only("NXOXM_ET_REG25", 26)];
    /// Register 26.
    Reg26("reg26", 4, 32, Hex, None, MASK | WRITE) at (register(26, 4))
        [nicira_only("NXOXM_ET_REG26", 27)];
    /// Register 27.
    Reg27("reg27", 4, 32, Hex, None, MASK | WRITE) at (register(27, 4))
        [nicira_only("NXOXM_ET_REG27", 28)];
    /// Register 28.
    Reg28("reg28", 4, 32, Hex, None, MASK | WRITE) at (register(28, 4))
        [nicira_only("NXOXM_ET_REG28", 29)];
    /// Register 29.
    Reg29("reg29", 4, 32, Hex, None, MASK | WRITE) at (register(29, 4))
        [nicira_only("NXOXM_ET_REG29", 30)];
    /// Register 30.
    Reg30("reg30", 4, 32, Hex, None, MASK | WRITE) at (register(30, 4))
        [nicira_only("NXOXM_ET_REG30", 31)];
    /// Register 31.
    Reg31("reg31", 4, 32, Hex, None, MASK | WRITE) at (register(31, 4))
        [nicira_only("NXOXM_ET_REG31", 32)];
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
    /// Registers 16 and 17.
    Xreg8("xreg8", 8, 64, Hex, None, MASK | WRITE) at (register(8, 8))
        [packet_register("OXM_OF_PKT_REG8", 8)];
    /// Registers 18 and 19.
    Xreg9("xreg9", 8, 64, Hex, None, MASK | WRITE) at (register(9, 8))
        [packet_register("OXM_OF_PKT_REG9", 9)];
    /// Registers 20 and 21.
    Xreg10("xreg10", 8, 64, Hex, None, MASK | WRITE) at (register(10, 8))
        [packet_register("OXM_OF_PKT_REG10", 10)];
    /// Registers 22 and 23.
    Xreg11("xreg11", 8, 64, Hex, None, MASK | WRITE) at (register(11, 8))
        [packet_register("OXM_OF_PKT_REG11", 11)];
    /// Registers 24 and 25.
    Xreg12("xreg12", 8, 64, Hex, None, MASK | WRITE) at (register(12, 8))
        [packet_register("OXM_OF_PKT_REG12", 12)];
    /// Registers 26 and 27.
    Xreg13("xreg13", 8, 64, Hex, None, MASK | WRITE) at (register(13, 8))
        [packet_register("OXM_OF_PKT_REG13", 13)];
    /// Registers 28 and 29.
    Xreg14("xreg14", 8, 64, Hex, None, MASK | WRITE) at (register(14, 8))
        [packet_register("OXM_OF_PKT_REG14", 14)];
    /// Registers 30 and 31.
    Xreg15("xreg15", 8, 64, Hex, None, MASK | WRITE) at (register(15, 8))
        [packet_register("OXM_OF_PKT_REG15", 15)];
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
    /// Registers 16 to 19.
    Xxreg4("xxreg4", 16, 128, Hex, None, MASK | WRITE) at (register(4, 16))
        [nicira_only("NXOXM_ET_XXREG4", 33)];
    /// Registers 20 to 23.
    Xxreg5("xxreg5", 16, 128, Hex, None, MASK | WRITE) at (register(5, 16))
        [nicira_only("NXOXM_ET_XXREG5", 34)];
    /// Registers 24 to 27.
    Xxreg6("xxreg6", 16, 128, Hex, None, MASK | WRITE) at (register(6, 16))
        [nicira_only("NXOXM_ET_XXREG6", 35)];
    /// Registers 28 to 31.
    Xxreg7("xxreg7", 16, 128, Hex, None, MASK | WRITE) at (register(7, 16))
        [nicira_only("NXOXM_ET_XXREG7", 36)];
    /// Ethernet source.
    EthSrc("eth_src" | "dl_src", 6, 48, Mac, Ethernet, MASK | WRITE) at (ETH_SRC)
        [nxm_of("NXM_OF_ETH_SRC", 2), oxm("OXM_OF_ETH_SRC", 4, V12)];
    /// Ethernet destination.
    EthDst("eth_dst" | "dl_dst", 6, 48, Mac, Ethernet, MASK | WRITE) at (ETH_DST)
        [nxm_of("NXM_OF_ETH_DST", 1), oxm("OXM_OF_ETH_DST", 3, V12)];
    /// Ethernet type, after any VLAN tags.
    EthType("eth_type" | "dl_type", 2, 16, Hex, Ethernet, WRITE) at (ETH_TYPE)
        [nxm_of("NXM_OF_ETH_TYPE", 3), oxm("OXM_OF_ETH_TYPE", 5, V12)];
    /// Outer VLAN tag; bit 12 says that there is one.
    VlanTci("vlan_tci", 2, 16, Hex, Ethernet, MASK | WRITE) at (VLAN_TCI)
        [nxm_of("NXM_OF_VLAN_TCI", 4)];
    /// VLAN ID as in OpenFlow 1.0; 0xffff for no tag.
    DlVlan("dl_vlan", 2, 12, Decimal, Ethernet, WRITE) at (VLAN_TCI) [];
    /// VLAN ID, plus 0x1000 if there is a tag.
    VlanVid("vlan_vid", 2, 12, Decimal, Ethernet, MASK | WRITE) at (VLAN_TCI, stored 0x1fff)
        [oxm("OXM_OF_VLAN_VID", 6, V12)];
    /// VLAN priority as in OpenFlow 1.0.
    DlVlanPcp("dl_vlan_pcp", 1, 3, Decimal, Ethernet, WRITE) at (VLAN_TCI, shift 13) [];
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
    /// Service instance of a backbone frame.
    PbbIsid("pbb_isid", 3, 24, Hex, Pbb, MASK | WRITE) at (PBB_TAG)
        [oxm("OXM_OF_PBB_ISID", 37, V13)];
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
    /// IPv6 extension headers, as OpenFlow's `OFPIEH_*` bits.
    Ipv6Exthdr("ipv6_exthdr", 2, 9, Hex, Ipv6, MASK) at (IPV6_EXTHDR)
        [oxm("OXM_OF_IPV6_EXTHDR", 39, V13)];
    /// IP protocol.
    NwProto("nw_proto" | "ip_proto", 1, 8, Decimal, Ip, WRITE) at (NW_PROTO)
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
    /// Neighbour discovery flags and reserved bits.
    NdReserved("nd_reserved", 4, 32, Decimal, Nd, WRITE) at (ND_RESERVED)
        [ericsson("ERICOXM_OF_ICMPV6_ND_RESERVED", 1)];
    /// Type of the first neighbour discovery option.
    NdOptionsType("nd_options_type", 1, 8, Decimal, Nd, WRITE) at (ND_OPTION)
        [ericsson("ERICOXM_OF_ICMPV6_ND_OPTIONS_TYPE", 2)];
    /// NSH flags.
    NshFlags("nsh_flags", 1, 8, Decimal, Nsh, MASK | WRITE) at (NSH_FLAGS)
        [nsh("NXOXM_NSH_FLAGS", 1)];
    /// NSH metadata type.
    NshMdtype("nsh_mdtype", 1, 8, Decimal, Nsh, READ) at (NSH_MD_TYPE) [nsh("NXOXM_NSH_MDTYPE", 2)];
    /// NSH next protocol.
    NshNp("nsh_np", 1, 8, Decimal, Nsh, READ) at (NSH_NEXT) [nsh("NXOXM_NSH_NP", 3)];
    /// NSH service path.
    NshSpi("nsh_spi" | "nsp", 4, 24, Hex, Nsh, WRITE) at (NSH_PATH, shift 8)
        [nsh("NXOXM_NSH_SPI", 4)];
    /// NSH service index.
    NshSi("nsh_si" | "nsi", 1, 8, Decimal, Nsh, WRITE) at (NSH_PATH) [nsh("NXOXM_NSH_SI", 5)];
    /// NSH context word 1.
    NshC1("nsh_c1" | "nshc1", 4, 32, Hex, Nsh, MASK | WRITE) at (nsh_context(0))
        [nsh("NXOXM_NSH_C1", 6)];
    /// NSH context word 2.
    NshC2("nsh_c2" | "nshc2", 4, 32, Hex, Nsh, MASK | WRITE) at (nsh_context(1))
        [nsh("NXOXM_NSH_C2", 7)];
    /// NSH context word 3.
    NshC3("nsh_c3" | "nshc3", 4, 32, Hex, Nsh, MASK | WRITE) at (nsh_context(2))
        [nsh("NXOXM_NSH_C3", 8)];
    /// NSH context word 4.
    NshC4("nsh_c4" | "nshc4", 4, 32, Hex, Nsh, MASK | WRITE) at (nsh_context(3))
        [nsh("NXOXM_NSH_C4", 9)];
    /// NSH time to live.
    NshTtl("nsh_ttl", 1, 8, Decimal, Nsh, WRITE) at (NSH_TTL) [nsh("NXOXM_NSH_TTL", 10)];
    }
}
