//! Nicira's messages about Geneve options, connection tracking and IPFIX.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use flow::field::ip_proto;
use flow::text::Hex;
use flow::{TLV_FIELDS, Wide, named_enum};

use crate::Result;
use crate::check::ensure;
use crate::error::Error;

/// The most bytes of all mapped Geneve options together.
pub const MAX_TLV_SPACE: u32 = 256;

/// Ties a Geneve option to a `tun_metadata` field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TlvMapping {
    pub class: u16,
    pub kind: u8,
    /// In bytes.
    pub len: u8,
    pub index: u8,
}

impl TlvMapping {
    pub fn check(&self) -> Result<()> {
        let fits = self.len.is_multiple_of(4) && usize::from(self.len) <= Wide::BYTES;
        ensure(fits, Error::NXTTMFC_BAD_OPT_LEN)?;
        ensure(self.index < TLV_FIELDS, Error::NXTTMFC_BAD_FIELD_IDX)
    }
}

named_enum! {
    pub enum TlvCommand: u16 {
        Add = 0 => "ADD",
        Delete = 1 => "DEL",
        Clear = 2 => "CLEAR",
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TlvMod {
    pub command: TlvCommand,
    pub mappings: Vec<TlvMapping>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TlvTable {
    pub max_space: u32,
    pub max_fields: u16,
    pub mappings: Vec<TlvMapping>,
}

/// One direction of the connections to forget. What is `None` can be anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CtTuple {
    pub source: Option<IpAddr>,
    pub destination: Option<IpAddr>,
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
    pub icmp_id: Option<u16>,
    pub icmp_type: Option<u8>,
    pub icmp_code: Option<u8>,
}

/// The bits that a connection's mark or label must have. With an empty mask, any will do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CtBits {
    pub value: u128,
    pub mask: u128,
}

impl CtBits {
    pub fn covers(self, actual: u128) -> bool {
        (actual ^ self.value) & self.mask == 0
    }

    fn write(self, f: &mut fmt::Formatter, name: &str, exact: u128) -> fmt::Result {
        match self.mask {
            0 => Ok(()),
            mask if mask == exact => write!(f, "{name}={} ", Hex(self.value)),
            mask => write!(f, "{name}={}/{mask:#x} ", Hex(self.value)),
        }
    }
}

/// Which connections to forget.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CtFlush {
    pub zone: Option<u16>,
    /// Zero for any.
    pub protocol: u8,
    pub original: CtTuple,
    pub reply: CtTuple,
    pub mark: CtBits,
    pub label: CtBits,
}

impl CtFlush {
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        [self.original, self.reply].into_iter().flat_map(|it| [it.source, it.destination]).flatten()
    }

    /// Whether its addresses are all of one family.
    pub fn is_consistent(&self) -> bool {
        self.addresses().all(|it| it.is_ipv4()) || self.addresses().all(|it| it.is_ipv6())
    }

    fn write_tuple(&self, f: &mut fmt::Formatter, tuple: &CtTuple) -> fmt::Result {
        let family = if self.addresses().any(|it| it.is_ipv4()) { "nw" } else { "ipv6" };
        let [source, destination] = [tuple.source, tuple.destination]
            .map(|address| address.unwrap_or(Ipv6Addr::UNSPECIFIED.into()));
        write!(f, "ct_{family}_src={source},ct_{family}_dst={destination},")?;
        if matches!(self.protocol, ip_proto::ICMP | ip_proto::ICMPV6) {
            let [kind, code] = [tuple.icmp_type, tuple.icmp_code].map(Option::unwrap_or_default);
            write!(f, "icmp_id={},icmp_type={kind},icmp_code={code}", tuple.icmp_id.unwrap_or(0))
        } else {
            let ports = [tuple.source_port, tuple.destination_port].map(Option::unwrap_or_default);
            write!(f, "ct_tp_src={},ct_tp_dst={}", ports[0], ports[1])
        }
    }
}

impl fmt::Display for CtFlush {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "zone={} ", self.zone.unwrap_or(0))?;
        self.mark.write(f, "mark", u32::MAX.into())?;
        self.label.write(f, "labels", u128::MAX)?;
        f.write_str("'")?;
        self.write_tuple(f, &self.original)?;
        write!(f, ",ct_nw_proto={}' '", self.protocol)?;
        self.write_tuple(f, &self.reply)?;
        f.write_str("'")
    }
}

/// The counters of an IPFIX exporter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IpfixStats {
    pub total_flows: u64,
    pub current_flows: u64,
    pub sampled: u64,
    pub ipv4_sampled: u64,
    pub ipv6_sampled: u64,
    pub errors: u64,
    pub ipv4_errors: u64,
    pub ipv6_errors: u64,
    pub sent: u64,
    pub send_errors: u64,
    /// Zero for a bridge's own exporter.
    pub collector_set: u32,
}
